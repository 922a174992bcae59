"""A dask array made elsewhere is computed as dask itself would."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client, get_worker
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution import dask_blocks, tiling
from napari_microprep.engine.execution.job import Job

PIXELS = np.random.default_rng(0).integers(5, 255, (96, 96), np.uint8)
CALLS = []
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}


def note_call(block):
    try:
        CALLS.append(get_worker().name)
    except ValueError:
        CALLS.append(None)
    return block


@pytest.fixture
def source(monkeypatch):
    """36 blocks, read in tiles that straddle them."""
    # Not `tile_shape`: a module that is first imported meanwhile would keep the patch.
    monkeypatch.setattr(tiling, "_even_parts", lambda _, region, __: list(region.split(20, 12)))
    CALLS.clear()
    return da.from_array(PIXELS, 16).map_blocks(note_call, meta=PIXELS[:0])


def smoothed(block):
    return ndimage.maximum_filter(block, 3)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda x: x, PIXELS),
        (lambda x: x - x.min(), PIXELS - PIXELS.min()),
        (lambda x: x.map_overlap(smoothed, 1, boundary="none"), smoothed(PIXELS)),
    ],
)
def test_shared_work_is_done_once(source, make, expected):
    result = mp.erosion(mp.Image(make(source)), "square:3")
    np.testing.assert_array_equal(result, ndimage.minimum_filter(expected, 3))
    assert len(CALLS) == 36


def test_each_pass_over_an_array_too_large_to_keep_computes_it_once(source, monkeypatch):
    monkeypatch.setattr(dask_blocks, "MINIMUM_BYTES", 0)
    image = mp.Image(source.map_overlap(smoothed, 1, boundary="none"))
    for passes in (1, 2):
        with Job(workers=1).active():
            np.testing.assert_array_equal(image, smoothed(PIXELS))
        assert len(CALLS) <= 48 * passes


def test_a_corner_computes_only_its_blocks(source):
    mp.erosion(source, "square:3")[:8, :8].compute()
    assert len(CALLS) == 4


def test_it_runs_on_the_active_cluster(source):
    with Client(processes=False, n_workers=1, **LOOPBACK):
        result = np.asarray(mp.invert(mp.Image(source - source.min())))
    np.testing.assert_array_equal(result, ~(PIXELS - PIXELS.min()))
    assert CALLS == [0] * 36


def test_equal_work_has_equal_keys(tmp_path):
    mp.write(PIXELS, tmp_path / "a.tif")
    for open_it in lambda: mp.read(tmp_path / "a.tif"), lambda: mp.Image(da.from_array(PIXELS, 16)):
        names = [mp.erosion(open_it(), f"disk:{radius}").data.name for radius in (1, 1, 2)]
        assert names[0] == names[1] != names[2]
    assert mp.Image(PIXELS.copy()).data.name == mp.Image(PIXELS).data.name
    assert mp.Image(PIXELS + 1).data.name != mp.Image(PIXELS).data.name
