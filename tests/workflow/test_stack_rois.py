"""A mask with Z, T or C is a ROI plane for plane."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.workflow.catalogue import our_declarations
from tests.workflow.every_step import STEPS, input_for, required_values

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MASKS = np.zeros((2, 90, 100), bool)
MASKS[0, 5:70, 5:60] = MASKS[1, 2:88, 10:98] = True
DECLARED = {name: kind for name, kind in our_declarations().items() if kind.takes_roi}
MEASUREMENTS = [name for name, kind in DECLARED.items() if issubclass(kind, Measurement)]
FOR_ALL_PLANES = ("crop", "find_tissue", "project", "align")


def twice(image):
    frames = mp.Image(np.stack([image] * 2), axes=f"T{image.axes}", labels=image.labels)
    return frames.replace(classes=image.classes)


@pytest.mark.parametrize("name", [n for n in STEPS if n in DECLARED and n not in FOR_ALL_PLANES])
def test_a_step_keeps_to_the_mask_of_each_time_point(name):
    image, values = input_for(name), required_values(name)
    result = DECLARED[name].create(**values, roi=MASKS)(twice(image))
    for t, mask in enumerate(MASKS):
        expected = DECLARED[name].create(**values, roi=mask)(twice(image))
        assert_allclose(*(np.asarray(each.with_nan().select(t=t)) for each in (result, expected)))


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_measurement_keeps_to_the_mask_of_each_time_point(name):
    kind, values = DECLARED[name], required_values(name)
    fields = kind.parameters()
    image = input_for("keep_objects" if "intensity" in fields else "invert")
    values |= {"thresholds": [130, 175]} if "thresholds" in fields else {}
    values |= {"medium": 1} if "medium" in fields else {}
    image = mp.Image(np.asarray(image), labels=image.labels)

    def rows(roi, t):
        table = kind.create(**values, roi=roi).measure(twice(image))
        found = (dict(zip(table.columns, row, strict=True)) for row in table.rows)
        return [row for row in found if row["T"] == t and row.get("pixels") != 0]

    for t, mask in enumerate(MASKS):
        expected = rows(mask, t)
        assert expected
        for row, its_twin in zip(rows(MASKS, t), expected, strict=True):
            assert row == pytest.approx(its_twin)


def blobs(shape, seed, sigma):
    return ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), sigma) > 0.5


def test_objects_of_a_volume_are_those_inside_a_3d_mask():
    solid, tissue = blobs((12, 40, 50), 0, 1.2), blobs((12, 40, 50), 1, 4)
    image = mp.Image(np.stack([solid, tissue]), axes="CZYX", channels=["solid", "tissue"])
    recipe = mp.Recipe(
        [
            {"select": {"c": "tissue", "as": "tissue"}},
            {"select": {"from": "image", "c": "solid"}},
            {"opening": {"footprint": "cube:2"}},
            {"label": {"roi": "tissue", "as": "objects"}},
            "measure_objects",
            "count_objects",
        ]
    )
    opened = np.asarray(mp.opening(image.select(c=0), "cube:2"))
    expected, count = ndimage.label(opened & tissue, np.ones((3, 3, 3)))
    assert_array_equal(recipe(image), expected)
    *objects, counts = recipe.measure(image)
    assert [row["volume"] for row in objects] == list(np.bincount(expected.ravel())[1:])
    assert (counts["count"], counts["region_volume"]) == (count, tissue.sum())


def test_a_filter_across_z_changes_only_what_is_inside():
    volume = np.random.default_rng(0).integers(0, 256, (9, 30, 40), np.uint8)
    mask, image = blobs(volume.shape, 1, 3), mp.Image(volume, axes="ZYX")
    expected = np.where(mask, ndimage.minimum_filter(volume, 3), volume)
    assert_array_equal(mp.erosion(image, "cube:3", roi=mask), expected)


def test_nuclei_are_found_only_in_the_slices_of_the_mask():
    far, mask = np.ones((40, 48, 48), bool), np.zeros((40, 48, 48), bool)
    far[(10, 10, 30, 30), (12, 34, 12, 34), (12, 34, 34, 12)], mask[:20] = False, True
    balls = ndimage.gaussian_filter(200.0 * (ndimage.distance_transform_edt(far) < 6), 1)
    image = mp.Image(np.random.default_rng(0).poisson(balls + 10).astype(np.uint16), axes="ZYX")
    everywhere, inside = (np.asarray(mp.segment(image, 12, roi=roi)) for roi in (None, mask))
    assert (everywhere.max(), inside.max()) == (4, 2)
    assert_array_equal(inside > 0, (everywhere > 0) & mask)


@pytest.mark.parametrize("chosen", [{"t": 2}, {"t": [2, 0]}, {"c": 1}, {"c": 1, "t": "1:"}])
def test_the_mask_follows_the_planes_that_are_selected(chosen):
    pixels = np.random.default_rng(0).integers(0, 256, (3, 2, 20, 30), np.uint8)
    image = mp.Image(pixels, axes="TCYX")
    steps = [
        {"local_threshold": {"size": 9, "as": "mask"}},
        {"select": {"from": "image", **chosen}},
    ]
    recipe = mp.Recipe([*steps, {"invert": {"roi": "mask"}}])
    whole = mp.Image(np.where(recipe(image, result="mask"), ~pixels, pixels), axes="TCYX")
    assert_array_equal(recipe(image), whole.select(**chosen))


def test_a_measurement_of_one_channel_takes_that_channel_of_the_mask():
    image = mp.Image(np.full((2, 90, 100), 9, np.uint8), channels=["DAPI", "CD3"])
    masks = mp.Image(MASKS, axes="CYX")
    measure = {"area_fractions": {"thresholds": [5], "channel": "CD3", "roi": masks}}
    assert mp.Recipe([measure]).measure(image)[-1]["pixels"] == MASKS[1].sum()


def test_a_mask_is_the_same_along_an_axis_that_it_lacks_also_in_a_saved_recipe(tmp_path):
    image = mp.Image(np.zeros((2, 2, 90, 100), np.uint8), axes="TZYX")
    mp.Recipe([{"invert": {"roi": mp.Image(MASKS, axes="TYX")}}]).save(tmp_path / "r.yaml")
    inverted = np.asarray(mp.Recipe.load(tmp_path / "r.yaml")(image))
    assert_array_equal(inverted > 0, np.stack([MASKS] * 2, axis=1))
    with pytest.raises(ValueError, match="name the mask's axes"):
        mp.invert(image, roi=MASKS)


@pytest.mark.parametrize("step", ["invert", "histogram"])
def test_a_mask_with_other_planes_is_refused(step):
    image = mp.Image(np.random.default_rng(0).random((3, 20, 30)), axes="ZYX")
    steps = [{"local_threshold": {"size": 9, "as": "mask"}}, {"project": {"from": "image"}}]
    with pytest.raises(ValueError, match=r"'mask' has 3 planes \(ZYX\).*project the mask"):
        mp.Recipe([*steps, {step: {"roi": "mask"}}]).measure(image)
