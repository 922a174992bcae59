import io
import pickle

import dask.array as da
import numpy as np
import pytest
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from scipy import ndimage, signal

import napari_microprep as mp
from benchmarks import labelled
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.segmentation import contrast, network, search
from napari_microprep.filters.segmentation.example import like_example
from napari_microprep.filters.segmentation.functions import segment
from napari_microprep.filters.segmentation.steps import Segment
from napari_microprep.io.storage import spill
from napari_microprep.sample_nuclei import fluorescent_field, stained_section

SECTION = stained_section((260, 300))
FIELD = fluorescent_field((240, 280))
NUCLEI = FIELD.image[0]


def f1(labels, truth):
    return labelled.f1(lambda _: np.asarray(labels), [labelled.Field(None, truth, 0, "")])


def discs(shape, centres, radius):
    y, x = np.indices(shape)
    return sum(np.hypot(y - cy, x - cx) < radius for cy, cx in centres).clip(0, 1)


def same_objects(first, second):
    pairs = np.unique(np.stack([first.ravel(), second.ravel()]), axis=1)
    return pairs.shape[1] == len(np.unique(first)) == len(np.unique(second))


@pytest.mark.parametrize("options", [{}, {"polarity": "dark"}, {"channel": "hematoxylin"}])
def test_stained_nuclei_are_found_whichever_polarity_is_named(options):
    with Job().active() as job:
        labels = segment(SECTION.image, 18, **options)
    assert f1(labels, SECTION.labels) > 0.95
    assert (labels.dtype, np.unique(labels).tolist()) == ("u4", list(range(labels.max() + 1)))
    assert job.choices == ({} if "channel" in options else {"channel": "haematoxylin"})
    assert not job.warnings


def test_an_empty_field_of_a_batch_gets_the_channel_of_the_others():
    step, glass = Segment.create(diameter=18), np.full_like(SECTION.image, 240)
    stained, empty, grey = (step.survey_field(mp.Image(p)) for p in (SECTION.image, glass, NUCLEI))
    assert step.needs_all_fields()
    assert step.for_all_fields([empty, stained, stained]).channel == "haematoxylin"
    assert step.for_all_fields([grey, stained, stained]).channel == "auto"


def test_separated_stains_give_the_same_nuclei():
    stains = mp.separate_stains(mp.Image(SECTION.image))
    assert f1(segment(stains, 18, "dark"), SECTION.labels) > 0.95


def test_each_channel_is_judged_by_itself_or_is_chosen_by_name():
    image = mp.Image(np.stack([NUCLEI, NUCLEI // 16]), axes="CYX", channels=["strong", "weak"])
    assert min(f1(plane, FIELD.labels) for plane in np.asarray(segment(image, 18))) > 0.97
    chosen = segment(image, 18, channel="weak")
    assert (chosen.axes, chosen.labels, chosen.intensities.axes) == ("YX", True, "CYX")


@pytest.mark.parametrize("diameter", [8, 20, 70])
def test_a_sharp_disc_keeps_its_area_and_touching_ones_are_separated(diameter):
    shape, radius = (4 * diameter, 6 * diameter), diameter / 2
    centres = np.array([(1.02, 1.05), (2.6, 3), (2.6, 3.95)]) * diameter
    labels = segment(discs(shape, centres, radius).astype(bool), diameter)
    assert sorted(labels[tuple(centres.astype(int).T)]) == [1, 2, 3] == [*np.unique(labels)[1:]]
    assert (labels == 1).sum() == pytest.approx(discs(shape, centres[:1], radius).sum(), rel=0.07)


def test_the_scale_and_direction_of_the_greys_do_not_matter():
    expected = segment(NUCLEI, 18)
    assert np.mean(segment(NUCLEI / 2**40, 18) != expected) < 1e-3  # whole greys are rounded
    assert f1(segment(~NUCLEI, 18, "dark"), expected) == 1


def test_noise_and_empty_glass_hold_no_objects(rng):
    noise, file = rng.normal(size=(300, 300)), io.BytesIO()
    Picture.fromarray(np.uint8(240 + 2 * rng.normal(size=(300, 300, 3)))).save(file, "JPEG")
    slope = noise + np.arange(300) / 10
    for image in (noise, slope, rng.poisson(0.3, noise.shape), np.array(Picture.open(file))):
        assert not segment(image, 16).any()
    assert not segment(0 * noise, 16).any()
    assert not segment(np.nan * noise, 16).any()


def test_lettering_is_no_object():
    picture = Picture.new("L", (400, 100), 30)
    for y, size in ((10, 14), (50, 24)):
        font = ImageFont.load_default(size)
        ImageDraw.Draw(picture).text((10, y), "20.0 kV  500 x  100 um  Control", 255, font)
    assert not segment(np.array(picture), 16).any()


def test_faint_objects_are_found_beside_bright_ones(rng):
    brightness = np.append(0, rng.choice([100, 2000], FIELD.labels.max()))[FIELD.labels]
    image = rng.poisson(50 + ndimage.gaussian_filter(1.0 * brightness, 1))
    assert f1(segment(image, 18), FIELD.labels) > 0.97


@pytest.mark.parametrize("lamp", [(245, 245, 245), (223, 215, 190)])
@pytest.mark.parametrize(("tissue", "positive"), [(0.5, 0), (0, 1.2)])
def test_blue_nuclei_in_brown_tissue_and_pale_ones_beside_brown_ones(rng, lamp, tissue, positive):
    nuclei = ndimage.gaussian_filter(1.0 * (FIELD.labels > 0), 1)
    brown = tissue * (1 - nuclei) + positive * nuclei * (FIELD.labels % 3 == 1)
    blue = 0.03 + (0.15 if positive else 0.6) * nuclei
    density = np.dstack([blue, brown]) @ [(0.65, 0.70, 0.29), (0.27, 0.57, 0.78)]
    image = np.uint8(lamp * 10**-density + rng.normal(2, 1.5, density.shape))
    assert f1(segment(image, 18), FIELD.labels) > 0.95


def test_pixels_that_are_not_square():
    image = mp.Image(NUCLEI[1::3], pixel_size=(3, 1))
    assert f1(segment(image, 18), FIELD.labels[1::3]) > 0.95


def test_strong_noise_and_outliers_cost_little(rng):
    noisy = NUCLEI + rng.normal(0, 500, NUCLEI.shape)
    assert f1(segment(noisy, 18), FIELD.labels) > 0.9
    spoilt = NUCLEI.astype(np.float32)
    spoilt[0, 0], spoilt[-3:, 100:180] = 1e6, 4e4
    assert f1(segment(spoilt, 18), FIELD.labels) > 0.95


def test_more_sensitivity_only_adds_objects(rng):
    noisy = SECTION.image + rng.normal(0, 50, SECTION.image.shape)
    found = [segment(noisy, 18, "dark", "red", sensitivity=value) > 0 for value in (0, 0.5, 1)]
    assert 0 < found[0].sum() < found[2].sum()
    assert (found[0] <= found[1]).all()
    assert (found[1] <= found[2]).all()


def test_a_wrong_diameter_is_reported_and_an_absurd_one_refused():
    with pytest.warns(UserWarning, match="check the diameter"):
        segment(NUCLEI, 45, "bright")
    for diameter in (0, 2, 500, float("nan")):
        with pytest.raises(ValueError, match="diameter"):
            segment(NUCLEI, diameter)


def test_cells_leave_no_seams_and_chunks_threads_and_processes_change_nothing(monkeypatch):
    whole = segment(SECTION.image, 18)
    monkeypatch.setattr(search, "CELL_SIDE", 56)
    monkeypatch.setattr(spill, "MEMORY_BYTES", 4000)
    with Job(workers=1).active():
        in_cells = segment(SECTION.image, 18)
    assert (in_cells > 0).sum() == pytest.approx((whole > 0).sum(), rel=0.002)
    assert f1(in_cells, whole) == 1
    chunked = segment(da.from_array(SECTION.image, (70, 110, 3)), 18)
    np.testing.assert_array_equal(chunked.compute(), in_cells)
    prepared = segment(mp.Image(SECTION.image), 18).raster
    prepared.prepare()
    np.testing.assert_array_equal(mp.Image(pickle.loads(pickle.dumps(prepared))), in_cells)


def test_any_part_that_is_read_equals_the_whole(monkeypatch):
    monkeypatch.setattr(search, "CELL_SIDE", 56)
    # The cells are 100 pixels wide. These reach into the next row, and lie between two columns.
    large = discs((300, 300), [(y, x - 0.5) for y in (87, 187) for x in (100, 200)], 18)
    labels = segment(mp.Image(large), 20).raster
    whole = labels.read((), labels.bounds)
    assert whole.max() == 4
    assert np.sum((whole > 0) != large) < 4 * 2 * np.pi * 18  # a pixel along each outline
    for box in labels.bounds.split(11, 13):
        np.testing.assert_array_equal(labels.read((), box), whole[box.slices])


def test_cells_that_a_roi_does_not_touch_are_not_searched(monkeypatch):
    monkeypatch.setattr(search, "CELL_SIDE", 56)
    searched, outlines = [], search.Search.outlines
    monkeypatch.setattr(search.Search, "outlines", lambda *a: searched.append(a) or outlines(*a))
    corners = np.zeros(NUCLEI.shape, bool)
    corners[:30, :30] = corners[-30:, -30:] = True
    segment(NUCLEI, 18, "bright", roi=corners)
    assert len(searched) == 2


def test_a_roi_keeps_the_objects_whose_centres_it_holds():
    whole, roi = segment(NUCLEI, 18), mp.Roi.rectangle(40, 50, 190, 200)
    inside = roi.mask(Box(0, 0, *whole.shape))
    held = 1 + np.flatnonzero(inside[tuple(np.rint(labelled.centres_of(whole)).astype(int).T)])
    assert same_objects(segment(NUCLEI, 18, roi=roi), whole * np.isin(whole, held) * inside)


def test_padding_makes_no_objects_at_its_edge():
    padded = mp.Image(np.pad(SECTION.image, [(60, 0), (0, 50), (0, 0)]), nodata=0)
    labels = np.asarray(segment(padded, 18))
    assert f1(labels, np.pad(SECTION.labels, [(60, 0), (0, 50)])) > 0.95


def test_a_preview_shows_the_final_outlines():
    image, view = mp.Image(SECTION.image), Box(30, 40, 200, 220)
    preview = Previewer().preview(image, [Segment.create(diameter=18)], view)
    assert f1(preview.after, segment(SECTION.image, 18)[view.slices]) > 0.97


def test_an_example_gives_the_diameter_and_the_polarity():
    image = mp.Image(200 - 90 * discs((90, 90), [(40, 50)], 12))
    diameter, polarity = like_example(image, (), mp.Roi.ellipse(28, 38, 52, 62), "auto")
    assert (diameter, polarity) == (pytest.approx(24, abs=1), "dark")


@pytest.mark.parametrize(("name", "stride"), [("down2", 2), ("at4", 1), ("narrow", 1)])
def test_a_layer_is_a_correlation_with_a_bias_and_no_negative_values(rng, name, stride):
    with np.load(network.WEIGHTS) as stored:
        weights, bias = stored[name].astype(float), stored[f"{name}_bias"]
    inner = rng.normal(size=(6, 22, weights.shape[2])).astype(np.float32)
    framed = np.pad(inner, ((1, 1), (1, 1), (0, 0)))
    source = inner if len(weights) == 1 else framed
    sums = [signal.correlate(source, each, "valid", "fft") for each in np.moveaxis(weights, -1, 0)]
    expected = np.pad(
        (np.dstack(sums) + bias).clip(0)[::stride, ::stride], ((1, 1), (1, 1), (0, 0))
    )
    found = network._layer(name, framed, np.ones(expected.size, np.float32), stride=stride)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_weights_are_small():
    assert network.WEIGHTS.stat().st_size < 2_000_000


@pytest.mark.parametrize(("name", "minimum"), labelled.TARGETS.items())
def test_the_real_sets_without_a_warning(shared_data, name, minimum):
    fields = labelled.fields(name, shared_data / "labelled")
    with Job().active() as job:
        found = {id(f): segment(f.pixels, f.diameter, f.polarity) for f in fields}
    assert labelled.f1(lambda f: found[id(f)], fields) >= minimum
    if fields[0].has_masks:
        count = sum(int(labels.max()) for labels in found.values())
        assert count == pytest.approx(sum(f.count for f in fields), rel=0.1)
    assert not job.warnings


def test_the_surroundings_are_a_gaussian_blur_and_a_minimum_filter(rng):
    plane = rng.random((9, 40))
    blurred = ndimage.gaussian_filter(plane, 5, mode="constant", truncate=2.4)
    np.testing.assert_allclose(contrast._blurred(plane, 5), blurred)
    np.testing.assert_array_equal(contrast._lowest_nearby(plane), ndimage.minimum_filter(plane, 7))
