"""What Windows does, simulated."""

import ctypes
import errno
import io
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.io.storage import atomic, disk_raster, temp_folders

PIXELS = np.eye(8, dtype=np.uint8)


@pytest.fixture
def held(monkeypatch):
    """Makes renames fail while `is_held(source, target)`, as when a file is open elsewhere."""
    monkeypatch.setattr(atomic, "RETRY_SECONDS", (0, 0, 0))

    def hold(is_held):
        for name in ("rename", "replace", "link"):

            def rename(source, target, *, real=getattr(os, name)):  # noqa: B008
                if is_held(Path(source), Path(target)):
                    raise PermissionError(errno.EACCES, "Access is denied", str(source))
                real(source, target)

            monkeypatch.setattr(os, name, rename)

    return hold


@pytest.mark.parametrize("name", ["a.tif", "a.ome.zarr"])
@pytest.mark.parametrize("exists", [False, True])
def test_a_rename_that_fails_for_a_moment_is_tried_again(tmp_path, held, name, exists):
    if exists:
        mp.write(PIXELS * 0, tmp_path / name)
    refusals = iter(range(2))
    held(lambda source, target: target.name == name and next(refusals, None) is not None)
    mp.write(PIXELS, tmp_path / name, overwrite=exists)
    np.testing.assert_array_equal(mp.read(tmp_path / name), PIXELS)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("locked", ["a.ome.tif", "new.partial"])
def test_a_result_that_cannot_be_renamed_is_kept_and_named(tmp_path, held, locked):
    mp.write(PIXELS * 0, tmp_path / "a.ome.tif")
    before = (tmp_path / "a.ome.tif").read_bytes()
    held(lambda *paths: any(path.name == locked for path in paths))
    with pytest.raises(OSError, match="open in another program") as caught:
        mp.write(PIXELS, tmp_path / "a.ome.tif", overwrite=True)
    kept = Path(re.search("kept as (.*)", str(caught.value))[1])
    atomic.check_target(tmp_path / "b.tif", overwrite=False)  # which tidies the folder
    (tmp_path / "copy.tif").write_bytes(kept.read_bytes())
    np.testing.assert_array_equal(mp.read(tmp_path / "copy.tif"), PIXELS)
    assert (tmp_path / "a.ome.tif").read_bytes() == before


@pytest.mark.parametrize("length", [221, 259])
def test_a_long_path_is_written_or_refused_at_once(tmp_path, monkeypatch, length):
    def limited(path, *arguments, real=os.open, **options):
        if len(str(path)) >= 260:
            raise FileNotFoundError(errno.ENOENT, "The system cannot find the path", str(path))
        return real(path, *arguments, **options)

    (folder := tmp_path / ("x" * (length - len(str(tmp_path / "a.tif")) - 1))).mkdir()
    monkeypatch.setattr(os, "open", limited)
    if length == 221:
        mp.write(PIXELS, folder / "a.tif")
        np.testing.assert_array_equal(mp.read(folder / "a.tif"), PIXELS)
    else:
        with pytest.raises(OSError, match=r"a\.tif: its path may be too long"):
            mp.write(PIXELS, folder / "a.tif")


def test_long_paths_get_the_prefix_that_lifts_the_limit():
    long = "x" * 200
    assert temp_folders.extended(rf"C:\a\..\{long}") == rf"\\?\C:\{long}"
    assert temp_folders.extended(rf"\\lab\data\{long}") == rf"\\?\UNC\lab\data\{long}"
    assert temp_folders.extended(r"C:\short") == r"C:\short"


def test_a_scratch_file_is_sparse_and_is_not_filled(tmp_path, monkeypatch):
    codes = []
    kernel32 = SimpleNamespace(DeviceIoControl=lambda handle, code, *_: codes.append(code))
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(get_osfhandle=int))
    monkeypatch.setattr(disk_raster, "sys", SimpleNamespace(platform="win32"))
    raster = disk_raster.DiskRaster(tmp_path / "a", (9, 7), "u2", has_samples=False)
    raster.create()
    assert codes == [0x900C4]
    np.testing.assert_array_equal(raster.read((), raster.bounds), np.zeros((9, 7)))


@pytest.mark.parametrize("code_page", ["cp932", "cp936", "cp1251"])
@pytest.mark.parametrize("words", [["--help"], ["area-fractions", "--help"]])
def test_help_can_be_piped_under_any_code_page(monkeypatch, code_page, words):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), code_page))
    assert main(words) == 0
    pipe.flush()
    assert re.search("[uµ]m", pipe.buffer.getvalue().decode(code_page))
