"""The rules for no data, labels, saving and previews, for every step and the manual's example."""

import re
from pathlib import Path

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.steps import preview as previews
from napari_microprep.workflow.catalogue import our_declarations
from tests.workflow.every_step import STEPS, in_chunks, input_for, required_values

GAPS = np.zeros((90, 100), bool)
GAPS[28:36, 30:52] = GAPS[70, 8] = GAPS[:, 96:] = True

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=[*(name for name in STEPS if name != "align"), "example"])
def step(request):
    """Not `align`, which moves pixels and their gaps, and has tests of its own."""
    if request.param == "example":
        page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
        exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {"__name__": "page"})
        return names["BoxMean"].create(radius=3)
    if request.param == "no_data":
        return our_declarations()["no_data"].create(roi="rectangle:30,40,32,44")
    return our_declarations()[request.param].create(**required_values(request.param))


def spread(mask, image):
    """`mask`, which is of one plane, in the shape of `image`."""
    return np.broadcast_to(mask[..., None] if image.raster.samples else mask, image.shape)


def with_gaps(image, filler):
    gaps = spread(GAPS, image)
    pixels = np.where(gaps, image.dtype.type(filler), np.asarray(image))
    return mp.Image(np.ma.array(pixels, mask=gaps), axes=image.axes, labels=image.labels)


def test_no_data_takes_no_part_and_comes_out_unchanged(step):
    image = input_for(step.name)
    dark, bright = (step(with_gaps(image, filler)) for filler in (0, 255))
    gaps, pixels = spread(GAPS, dark), np.asarray(bright)
    np.testing.assert_array_equal(np.asarray(dark)[~gaps], pixels[~gaps])
    np.testing.assert_array_equal(step(in_chunks(with_gaps(image, 255))).data, pixels)
    assert (np.asarray(mp.Image(dark.gaps)) == GAPS).all()
    if bright.dtype == image.dtype and not step.gives_labels():
        assert (pixels[gaps] == image.dtype.type(255)).all()


def test_nan_stays_where_it_is_under_any_chunking(step):
    image = input_for(step.name)
    if image.labels or image.dtype == bool:
        pytest.skip("it works on masks or labels, which hold no NaN")
    pixels = np.where(spread(GAPS, image), np.nan, np.asarray(image)).astype(np.float32)
    result = step(floats := mp.Image(pixels, axes=image.axes))
    whole = np.asarray(result)
    np.testing.assert_allclose(step(in_chunks(floats)).data, whole, atol=1e-4)
    if whole.dtype.kind == "f":
        np.testing.assert_array_equal(np.isnan(whole), spread(GAPS, result))
    else:
        assert not whole[spread(GAPS, result)].any()


def test_labels_are_refused_or_stay_objects(step):
    labels = np.zeros((90, 100), np.uint8)
    labels[10:40, :30], labels[10:40, 30:60], labels[15:70, 60:90] = 50, 30, 90
    try:
        result = step(mp.Image(labels, labels=True))
    except ValueError as error:
        assert re.search("labels|colour|RGB|pages", str(error))
        return
    after = np.asarray(result)
    if step.name == "invert":
        np.testing.assert_array_equal(after, labels == 0)
    elif result.labels and not step.gives_labels():
        assert set(np.unique(after)) <= {0, 30, 50, 90}
        assert ((after == labels) | (after == 0) | (labels == 0)).all()
    else:  # new ids, or distances: they must not depend on which numbers the objects had
        again = step(mp.Image((255 - labels) * (labels > 0), labels=True))
        np.testing.assert_array_equal(np.asarray(again) > 0, after > 0)


def test_saving_the_result_changes_nothing(step, tmp_path):
    image = with_gaps(input_for(step.name), 0).replace(pixel_size=(0.5, 0.25), position={"X": 3})
    mp.write(result := step(image), tmp_path / "a.ome.tif")
    saved = mp.read(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(saved, result, strict=True)
    assert saved.replace(pixel_size_source=result.pixel_size_source).metadata == result.metadata
    np.testing.assert_array_equal(saved.with_nan(), result.with_nan())


def test_a_zoomed_out_preview_is_smaller_and_says_that_it_is_rough(step, monkeypatch):
    image = with_gaps(input_for(step.name), 0)
    plane, view = (0,) * len(image.raster.planes), image.raster.bounds
    near = previews.Previewer().preview(image, [step], view, plane)
    monkeypatch.setattr(previews, "EXACT_AREA", 0)
    monkeypatch.setattr(previews, "COARSE_AREA", view.area // 4)
    far = previews.Previewer().preview(image, [step], view, plane)
    assert (far.exact, far.after.shape[:2], far.after.dtype) == (False, (45, 50), near.after.dtype)
    assert far.before.shape[:2] == (45, 50)


@pytest.mark.parametrize(
    "step",
    [n for n in STEPS if our_declarations()[n].model_construct().gives_labels()],
    indirect=True,
)
def test_saved_labels_know_where_objects_were_looked_for(step, tmp_path):
    result = step.changed(roi="rectangle:10,10,59,69")(input_for(step.name))
    mp.write(result, tmp_path / "a.ome.tif")
    assert mp.count_objects(mp.read(tmp_path / "a.ome.tif"))["region_area"] == [50 * 60]
