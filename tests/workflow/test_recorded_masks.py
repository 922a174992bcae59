import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.workflow.batch.work import BatchWork


def slide(left):
    """Dots everywhere, and a brighter square that holds 9 of them."""
    pixels = np.zeros((60, 120), np.uint8)
    pixels[10:40, left : left + 30] = 50
    pixels[5::10, 5::10] = 200
    return mp.Image(pixels, pixel_size=(1, 1))


def above(image, level):
    return mp.keep_objects(mp.label_phases(image, [level]), ids=[2])


def dots_in(image, mask):
    return mp.label(above(image, 100), roi=mask)


def square_of(image):
    return mp.label(above(mp.opening(image, mp.footprints.square(3)), 20))


@pytest.mark.parametrize("from_file", [False, True])
def test_a_mask_that_steps_made_is_made_anew_for_another_image(tmp_path, from_file):
    first, second = slide(10), slide(70)
    mp.write(first, tmp_path / "first.tif")
    first, again = (mp.read(tmp_path / "first.tif") if from_file else first for _ in range(2))
    labels = dots_in(first, square_of(again))
    mp.write(labels, tmp_path / "dots.tif")
    repeated = mp.Recipe.load(tmp_path / "dots.tif")(second)
    np.testing.assert_array_equal(repeated, dots_in(second, square_of(second)))
    assert np.asarray(repeated)[15, 75] == 1
    reopened = mp.count_objects(mp.read(tmp_path / "dots.tif"))
    assert reopened["count_per_mm2"] == mp.count_objects(labels)["count_per_mm2"]


def test_the_mask_of_another_image_stays_as_it_is(tmp_path):
    labels = dots_in(slide(70), square_of(slide(10)))
    mp.write(labels, tmp_path / "dots.tif")
    np.testing.assert_array_equal(mp.Recipe.load(tmp_path / "dots.tif")(slide(70)), labels)


def test_a_bare_mask_is_not_used_on_another_file_in_silence(tmp_path):
    first, second, dots = (tmp_path / f"{name}.tif" for name in ("first", "second", "dots"))
    mp.write(slide(10), first)
    mp.write(slide(70), second)
    mp.write(dots_in(mp.read(first), np.asarray(square_of(slide(10)))), dots)
    recipe = mp.Recipe.load(dots)
    np.testing.assert_array_equal(recipe(mp.read(first)), mp.read(dots))
    with pytest.warns(UserWarning, match=r"ROI of step 3 .* for first.tif, and is used for second"):
        recipe(mp.read(second))
    for source, warnings in (first, 0), (second, 1):
        work = BatchWork(recipe, [source])
        with Job().active() as job:
            work.list_items()
        assert len(job.warnings) == warnings
