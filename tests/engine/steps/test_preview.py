import numpy as np

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.steps import preview as previews
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.extent.steps import Crop
from napari_microprep.filters.point.steps import Invert
from tests.engine.toy_steps import AboveLowest, Highest, Watched


def test_a_close_view_equals_the_result_and_reads_only_itself(rng):
    source = Watched(rng.integers(0, 255, (500, 500), np.uint8))
    view = Box(100, 200, 130, 260)
    preview = Previewer().preview(mp.Image(source), [Highest(rows=2)], view)
    assert (preview.exact, preview.corner, preview.scale) == (True, (100, 200), (1, 1))
    np.testing.assert_array_equal(preview.before, source.array[view.slices])
    np.testing.assert_array_equal(preview.after, Highest(rows=2).whole(source.array)[view.slices])
    assert all(box & view.grown(2, 1) == box for box in source.reads)


def test_panning_and_later_steps_do_not_prepare_again(rng):
    AboveLowest.preparations.clear()
    image, previewer = mp.Image(rng.random((50, 50))), Previewer()
    for size in (1, 2, 3):
        previewer.preview(image, [AboveLowest(), Highest(rows=size)], Box(size, 0, 20, 20))
    assert len(AboveLowest.preparations) == 1


def test_a_wide_view_uses_a_level_with_the_roi_in_place_and_says_so(monkeypatch):
    monkeypatch.setattr(previews, "EXACT_AREA", 2000)
    monkeypatch.setattr(previews, "COARSE_AREA", 1000)
    full = Watched(np.zeros((120, 120), np.uint8))
    levels = tuple(ArrayRaster(np.zeros((n, n), np.uint8)) for n in (60, 30, 15))
    image = mp.Image(full).replace(levels=levels)
    step = Invert(roi=mp.Roi.rectangle(40, 8, 79, 47))
    preview = Previewer().preview(image, [step], full.bounds)
    assert (preview.exact, preview.scale, preview.corner) == (False, (4, 4), (1.5, 1.5))
    assert preview.after[10:20, 2:12].all()
    assert np.count_nonzero(preview.after) == 100
    assert not full.reads


def test_without_levels_a_wide_view_is_thinned_out(monkeypatch, rng):
    monkeypatch.setattr(previews, "EXACT_AREA", 2000)
    monkeypatch.setattr(previews, "COARSE_AREA", 1000)
    pixels = rng.integers(0, 255, (120, 120), np.uint8)
    preview = Previewer().preview(mp.Image(pixels), [Invert()], Box(0, 0, 120, 120))
    np.testing.assert_array_equal(preview.after, 255 - pixels[::4, ::4])


def test_a_crop_is_previewed_where_it_lies(rng):
    image = mp.Image(rng.integers(0, 255, (60, 60), np.uint8))
    steps = [Invert(), Crop(roi=mp.Roi.rectangle(20, 30, 39, 49))]
    preview = Previewer().preview(image, steps, Box(0, 0, 30, 40))
    assert preview.corner == (20, 30)
    np.testing.assert_array_equal(preview.before, np.asarray(image)[20:30, 30:40])
    np.testing.assert_array_equal(preview.after, 255 - preview.before)
    assert Previewer().preview(image, steps, Box(0, 0, 10, 10)) is None
