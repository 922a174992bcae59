import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Cancelled, Job
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.pyramid import halve
from napari_microprep.io.storage import scratch

STORES = """
import sys, numpy as np, napari_microprep as mp
from napari_microprep.io.storage import scratch
scratch.MEMORY_BYTES = 0
kept = scratch.store(mp.Image(np.ones((10, 5000), "uint8")))
print("stored", flush=True)
sys.stdin.readline()
"""


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    """An empty scratch folder, which every store uses."""
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path / "scratch"))
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    monkeypatch.setattr(scratch, "_setting", lambda: tmp_path / "config" / "setting")
    return tmp_path / "scratch"


def is_empty(folder):
    return not any(folder.iterdir())


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize("shape", [(1100, 4099), (2, 45, 4101, 3)])
def test_a_store_holds_the_result_and_its_reductions(rng, place, monkeypatch, in_memory, shape):
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 1 << 30 if in_memory else 0)
    pixels = rng.integers(0, 256, shape, "uint8")
    image = mp.invert(mp.Image(pixels, pixel_size=(2, 3)).replace(origin=(4, 5)))
    stored = scratch.store(image)
    assert is_empty(place) == in_memory
    assert (stored.steps, stored.pixel_size, stored.origin) == (image.steps, (2, 3), (4, 5))
    assert len(stored.levels) == 3
    expected = 255 - pixels
    for level in (stored.raster, *stored.levels):
        np.testing.assert_array_equal(compute(level), expected)
        expected = halve(expected) if len(shape) == 2 else np.stack([*map(halve, expected)])


def test_windows_are_written_and_read_anywhere(rng):
    level = scratch.ScratchRaster((2, 50, 60, 3), "uint16", has_samples=True)
    expected = np.zeros(level.shape, "uint16")
    for box in (Box(3, 4, 20, 31), Box(40, 0, 50, 60)):
        expected[1][box.slices] = rng.integers(0, 65536, (*box.shape, 3))
        level.write((1,), box, expected[1][box.slices])
    np.testing.assert_array_equal(compute(level), expected)
    np.testing.assert_array_equal(level.read((1,), Box(9, 9, 45, 12)), expected[1, 9:45, 9:12])


def test_a_store_goes_with_its_last_user(place):
    stored = scratch.store(mp.Image(np.ones((10, 5000), "uint8")))
    later = mp.invert(stored)
    del stored
    assert (np.asarray(later) == 254).all()
    del later
    assert is_empty(place)


def test_a_cancelled_store_goes_at_once(place):
    job = Job(on_progress=lambda label, done, total: done and job.cancel())
    with job.active(), pytest.raises(Cancelled) as still_referenced:
        scratch.store(mp.Image(np.ones((2000, 5000), "uint8")))
    assert still_referenced.traceback
    assert is_empty(place)


@pytest.mark.parametrize("killed", [False, True])
def test_stores_go_at_exit_and_after_a_crash(place, killed):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", STORES], text=True, **pipes) as process:
        assert process.stdout.readline() == "stored\n"
        scratch.clean_up()
        assert len(list(place.rglob("pixels"))) == 4
        if killed:
            process.kill()
    assert is_empty(place) != killed
    scratch.clean_up()
    assert is_empty(place)


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on file size to set")
def test_a_disk_that_fills_up_is_reported(place):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))"
    result = subprocess.run([sys.executable, "-c", limit + STORES], capture_output=True, text=True)
    assert f"the scratch folder {place} is full" in result.stderr
    assert is_empty(place)


def test_a_result_that_would_not_fit_is_refused_beforehand(place, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2.5e9))
    mosaic = mp.Image(np.broadcast_to(np.uint8(0), (32000, 64000)))
    with pytest.raises(OSError, match=r"needs 3\.0 GB .* has 2\.5 GB free"):
        scratch.store(mosaic)
    assert is_empty(place)


def test_the_chosen_folder_is_remembered(tmp_path):
    scratch.set_folder(tmp_path / "größer")
    assert scratch.folder() == tmp_path / "größer"
    level = scratch.ScratchRaster((2, 2), "uint8", has_samples=False)
    assert level.path.is_relative_to(tmp_path / "größer")
    scratch.set_folder(None)
    assert not scratch.folder().is_relative_to(tmp_path)


def test_an_unusable_folder_is_refused(tmp_path, place):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"cannot use .*file as the scratch folder"):
        scratch.set_folder(tmp_path / "file")
    assert scratch.folder() == place
