import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from napari_microprep.io.storage import temp_folders
from napari_microprep.io.storage.atomic import atomic

ZARR_IMAGE = json.dumps({"attributes": {"ome": {"multiscales": [{}]}}})


def save(path, text, **options):
    with atomic(path, **options) as temporary:
        temporary.write_text(text)


def save_folder(path, text, **options):
    with atomic(path, folder=True, **options) as temporary:
        (temporary / "zarr.json").write_text(ZARR_IMAGE)
        (temporary / text).touch()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_the_name_appears_only_at_the_end(tmp_path):
    with atomic(tmp_path / "a.tif") as temporary:
        temporary.write_text("new")
        assert not list(tmp_path.rglob("*.tif*"))
    assert names(tmp_path) == ["a.tif"]


def test_nothing_is_overwritten_unless_asked(tmp_path):
    save(tmp_path / "a", "old")
    with pytest.raises(FileExistsError, match="exists already"):
        save(tmp_path / "a", "new")
    assert (tmp_path / "a").read_text() == "old"
    save(tmp_path / "a", "new", overwrite=True)
    assert (tmp_path / "a").read_text() == "new"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileExistsError), atomic(tmp_path / "a") as temporary:
        temporary.write_text("ours")
        save(tmp_path / "a", "theirs")
    assert (tmp_path / "a").read_text() == "theirs"


def test_a_drive_without_links_works(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    save(tmp_path / "a", "new")
    assert names(tmp_path) == ["a"]


def test_a_zarr_image_is_replaced_whole(tmp_path):
    save_folder(tmp_path / "a.zarr", "old")
    save_folder(tmp_path / "a.zarr", "new", overwrite=True)
    assert names(tmp_path / "a.zarr") == ["new", "zarr.json"]
    assert names(tmp_path) == ["a.zarr"]


@pytest.mark.parametrize("writer", [save, save_folder])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("thesis.txt", "years of work"),
        ("zarr.json", "not json"),
        ("zarr.json", '{"zarr_format": 3, "node_type": "group"}'),
        (".zattrs", '{"plate": {"wells": []}}'),
    ],
)
def test_other_folders_are_never_replaced(tmp_path, writer, name, text):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / name).write_text(text)
    with pytest.raises(FileExistsError, match="never replaced"):
        writer(tmp_path / "a.zarr", "new", overwrite=True)
    assert (tmp_path / "a.zarr" / name).read_text() == text


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent"):
        save(tmp_path / "absent" / "a", "new")


def test_a_read_only_folder_is_reported_under_the_real_name(tmp_path, monkeypatch):
    def refuse(path, *_):
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(Path, "mkdir", refuse)  # modes do not stop an administrator
    with pytest.raises(PermissionError, match=r"^cannot write .*a\.tif: Permission denied$"):
        save(tmp_path / "a.tif", "new")


@pytest.mark.skipif(sys.platform == "win32", reason="links and modes")
def test_a_link_and_the_permissions_survive(tmp_path):
    save(tmp_path / "real", "old")
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    save(tmp_path / "link", "new", overwrite=True)
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640


def test_many_writers_share_a_folder(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: save(tmp_path / f"{n:03}", str(n)), range(300)))
    assert [(tmp_path / name).read_text() for name in names(tmp_path)] == [*map(str, range(300))]


DIES_BETWEEN_RENAMES = """
import os, pathlib, sys
from napari_microprep.io.storage.atomic import atomic
rename = pathlib.Path.rename
pathlib.Path.rename = lambda self, to: (rename(self, to), os._exit(9))
with atomic(sys.argv[1], folder=True, overwrite=True):
    pass
"""


def test_a_folder_moved_aside_by_a_dead_run_comes_back(tmp_path):
    save_folder(tmp_path / "a.zarr", "old")
    subprocess.run([sys.executable, "-c", DIES_BETWEEN_RENAMES, tmp_path / "a.zarr"])
    assert not (tmp_path / "a.zarr").exists()
    save(tmp_path / "b", "unrelated")
    assert names(tmp_path) == ["a.zarr", "b"]
    assert (tmp_path / "a.zarr" / "old").exists()


def test_another_computers_leftovers_wait_a_week(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(temp_folders, "_HOST", "0000")
        other = temp_folders.WorkFolder(tmp_path / "parent")
        other.abandon()
    temp_folders.sweep(tmp_path / "parent")
    assert other.path.exists()
    os.utime(other.path.with_suffix(".lock"), (0, time.time() - 8 * 24 * 3600))
    temp_folders.sweep(tmp_path / "parent")
    assert names(tmp_path) == []
