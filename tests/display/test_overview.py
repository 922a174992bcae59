import pickle
import threading
import time

import numpy as np
import pytest
from skimage.measure import block_reduce

from napari_microprep.display import computed_levels
from napari_microprep.display import overview as module
from napari_microprep.display.overview import Overview
from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import ArrayRaster

PIXELS = np.add.outer(np.arange(1601) // 16, np.arange(8200) // 64).astype(np.uint8) + 9


class Gated(ArrayRaster):
    """A slow file: reads wait at a gate, which for sketches may be left open."""

    def __init__(self, array=PIXELS, block=None, *, sketches=True):
        super().__init__(array)
        self.block = block or self.block
        self.gate, self.sketches, self.reads, self.fault = threading.Event(), sketches, 0, None

    def read(self, plane, box):
        if not (self.sketches and box.shape[0] == 1):
            assert self.gate.wait(60)
            self.reads += 1
        if self.fault:
            raise self.fault
        return super().read(plane, box)


@pytest.fixture(autouse=True)
def small_drafts(monkeypatch):
    monkeypatch.setattr(module, "DRAFT_BYTES", 1 << 20)


def settle(overview):
    deadline = time.monotonic() + 60
    while overview.is_busy:
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("block", [None, (256, 256)], ids=["strips", "tiles"])
def test_every_level_shows_a_likeness_at_once_and_the_truth_later(block):
    overview = Overview(Image(source := Gated(block=block)))
    assert max(overview.levels[-1].shape) <= 1024
    assert overview.draft(()).sketched.wait(60)
    box = Box(10, 20, 90, 500)
    means = [block_reduce(PIXELS, 2**n, np.mean)[box.slices] for n in range(len(overview.levels))]
    for number, mean in enumerate(means):
        assert np.abs(overview.read_best_available(number, (), box) - mean).mean() < 15
    for level, mean in zip(overview.approximate_levels()[1:], means[2:], strict=True):
        assert np.abs(level.read((), box) - mean).mean() < 15
    assert source.reads == 0
    source.gate.set()
    for number, mean in enumerate(means):
        overview.read_best_available(number, (), box)
        settle(overview)
        np.testing.assert_allclose(
            overview.read_best_available(number, (), box), mean, atol=min(number, 1)
        )
    assert (overview.share_refined, overview.problems) == (1, [])


def test_a_file_slower_than_the_time_for_a_sketch_still_gets_one(monkeypatch):
    monkeypatch.setattr(computed_levels, "_SKETCH_SECONDS", 0)
    overview = Overview(Image(source := Gated(block=(256, 256))))
    draft = overview.draft(())
    assert draft.sketched.wait(60)
    assert draft.arrays[-1].all()
    source.gate.set()
    settle(overview)
    assert not overview.problems


def test_refined_levels_equal_the_reduction_of_the_whole(rng):
    pixels = rng.integers(0, 256, (2, 1301, 4111), np.uint8)
    overview = Overview(Image(pixels))
    for plane in ((0,), (1,)):
        draft = overview.draft(plane)
        settle(overview)
        coarsest = overview.levels[-1]
        np.testing.assert_array_equal(draft.arrays[-1], coarsest.read(plane, coarsest.bounds))


def test_gaps_in_a_pyramid_are_filled_and_a_huge_coarsest_level_is_continued():
    own = ArrayRaster(PIXELS[::4, ::4])
    overview = Overview(Image(PIXELS).replace(levels=(own,)))
    assert [level.width for level in overview.levels] == [8200, 4100, 2050, 1025, 513]
    assert overview.approximate_levels()[1] is own


def test_an_image_with_an_overview_can_be_sent_to_a_cluster():
    levels = Overview(Image(PIXELS)).approximate_levels()
    assert [level.shape for level in pickle.loads(pickle.dumps(levels))] == [
        level.shape for level in levels
    ]


def test_work_stops_when_told_and_resumes_when_asked():
    overview = Overview(Image(source := Gated()))
    assert overview.draft(()).sketched.wait(60)
    overview.stop()
    source.gate.set()
    settle(overview)
    assert overview.share_refined < 1
    overview.draft(())
    settle(overview)
    assert overview.share_refined == 1


def test_a_failure_is_told_once_and_ends_the_work():
    overview = Overview(Image(source := Gated()))
    source.fault = OSError("a.tif has changed")
    source.gate.set()
    overview.read_best_available(0, (), Box(0, 0, 900, 2000))
    settle(overview)
    assert (overview.problems, overview.changes) == (["a.tif has changed"], 0)
