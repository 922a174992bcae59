"""Classes, rings, spots and densities, on constructed cells with known answers."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.filters.objects.functions import expand_labels
from napari_microprep.measure.objects.functions import (
    classify_objects,
    count_objects,
    measure_objects,
)
from napari_microprep.measure.objects.measurements import (
    ClassifyObjects,
    CountObjects,
    MeasureObjects,
)
from napari_microprep.measure.objects.selection import KeepObjects
from napari_microprep.sample_nuclei import ki67_field
from tests.filters.reconstruction.support import cells_of

MARKER = "Ki-67 (Cy5/2)"
GRADES = {f"{n}+": f"mean {MARKER} > {limit}" for n, limit in ((1, 45), (2, 95), (3, 135))}


@pytest.fixture(params=[None, 16], ids=["whole", "small tiles"])
def tiles(request):
    with cells_of(request.param):
        yield


@pytest.fixture
def nuclei():
    """16 discs in four rows."""
    y, x = np.indices((80, 80))
    return (y // 20 * 4 + x // 20 + 1) * (np.hypot(y % 20 - 9, x % 20 - 10) < 6)


@pytest.fixture
def field(nuclei):
    """The marker is 10 times the id in each nucleus, and 40 between them."""
    pixels = np.stack([50 * (nuclei > 0), np.where(nuclei, 10 * nuclei, 40)]).astype(np.uint16)
    return mp.Image(pixels, axes="CYX", channels=["DAPI", MARKER], pixel_size=(0.5, 0.5))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"mean {MARKER} > 135", [14, 15, 16]),
        (f"MEAN {MARKER.lower()}/mean dapi <= 0.4 OR label = 9", [1, 2, 9]),
        (f"20 < median {MARKER} < 60 and not (label == 4 or std DAPI > 0)", [3, 5]),
        ("intensity_mean-1 - 2 * intensity_mean-0 ≥ 5e1, area > -1", [15, 16]),
    ],
)
def test_conditions(nuclei, field, text, expected):
    found = classify_objects(nuclei, {"positive": text}, field)
    assert found["label"][found["class"] == "positive"].tolist() == expected
    assert set(found["class"]) == {"positive", "negative"}
    assert np.unique(mp.keep_objects(nuclei, text, intensity=field))[1:].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mean DAPl > 3", "did you mean 'mean DAPI'"),
        ("brightness > 3", r"among others, 'area', 'mean DAPI'"),
        ("ring mean DAPI > 3", "needs a width"),
        ("area > 0,5", "not a condition"),
        ("area > 3 and", "not a condition"),
        ("2 > 1", "not a condition"),
        ("area ** 2 > 1", "not a condition"),
        ("area.max() > 1", "no measure"),
    ],
)
def test_a_wrong_condition_gets_a_short_answer(nuclei, field, text, message):
    with pytest.raises(ValueError, match=message) as error:
        classify_objects(nuclei, {"a": text}, field)
    assert len(str(error.value)) < 120


@pytest.mark.usefixtures("tiles")
@pytest.mark.parametrize("order", [1, -1])
def test_grades_in_any_order_give_the_h_score(nuclei, field, order):
    classes = dict(list(GRADES.items())[::order])
    rois = [mp.Roi.rectangle(0, 0, 39, 79), mp.Roi.rectangle(40, 0, 79, 79)]
    counts = count_objects(nuclei, classes=classes, intensity=field, roi=rois)
    assert [counts[f"count {n}"][-1] for n in ("negative", *GRADES)] == [4, 5, 4, 3]
    assert_allclose(counts["share positive"], [0.5, 1, 0.75])
    assert_allclose(counts["H-score"], [50, 100 * (1 + 8 + 9) / 8, 100 * (5 + 8 + 9) / 16])
    settings = ClassifyObjects.create(classes=classes, intensity=field)
    figures = settings.figures(settings.measure(mp.Image(nuclei)))
    assert figures["positive: share"][:3] == (0.75, "weighted", 16)
    assert (figures["3+: count"].value, figures["H-score"].value) == (3, 137.5)
    settings = CountObjects.create(classes=classes, intensity=field)
    assert settings.figures(settings.measure(mp.Image(nuclei)))[
        "3+: count per mm²"
    ].value == pytest.approx(1875)


def test_an_object_without_data_is_in_no_share(nuclei, field):
    hidden = field.replace(nodata=160)
    counts = count_objects(nuclei, classes={"positive": f"mean {MARKER} > 105"}, intensity=hidden)
    assert (counts["count unclassified"], counts["share positive"]) == (1, 5 / 15)


@pytest.mark.usefixtures("tiles")
def test_rings_and_cells_are_in_the_row_of_their_nucleus(rng, nuclei, field):
    assert_allclose(measure_objects(nuclei, field, ring=3)[f"ratio {MARKER}"], np.arange(1, 17) / 4)
    values, ids = rng.integers(0, 99, nuclei.shape), np.arange(1, 17)
    found, cells = measure_objects(nuclei, values, ring=6), expand_labels(nuclei, 6)
    for name, part in ("cell", cells), ("ring", cells * (nuclei == 0)):
        assert_array_equal(found[f"{name} area"], np.bincount(part.ravel())[1:])
        assert_allclose(found[f"{name} intensity_mean"], ndimage.mean(values, part, ids))
        assert_allclose(found[f"{name} intensity_median"], ndimage.median(values, part, ids))
    covered = np.pad([[5]], 1, constant_values=2)
    assert np.isnan(
        measure_objects(mp.Image(covered, labels=True), covered, ring=2)["intensity_ratio"]
    ).all()


@pytest.mark.usefixtures("tiles")
def test_spots_count_once_for_the_parent_of_their_centre(rng, nuclei):
    spots = np.zeros(nuclei.shape, bool)
    for y, x in (9, 7), (9, 13), (29, 30), (32, 47), (1, 1), (69, 78):
        spots[y - 1 : y + 2, x - 1 : x + 2] = True
    expected = np.bincount([1, 1, 6, 7], minlength=17)[1:]
    found = measure_objects(nuclei, spots=spots, ring=3)
    assert_array_equal(found["spots"], expected)
    assert found["ring spots"].tolist() == [0] * 15 + [1]
    glow = rng.poisson(20 + 500 * ndimage.gaussian_filter(spots * 1.0, 0.7))
    image = mp.Image(np.stack([nuclei, glow]), axes="CYX", channels=["DAPI", "FISH"])
    assert_array_equal(measure_objects(nuclei, image, spots="FISH")["spots"], expected)


def test_a_stained_section_has_columns_of_its_stains():
    section = ki67_field((200, 200))
    found = measure_objects(section.labels, section.image)
    assert_array_equal(found["mean DAB"] > 0.2, found["label"] % 4 == 0)
    stain = mp.separate_stains(section.image, "hdab")[0]
    expected = ndimage.median(stain, section.labels, found["label"])
    assert_allclose(found["median haematoxylin"], expected, rtol=1e-5)


def test_a_batch_gets_every_heading_from_every_field(nuclei, field):
    settings = MeasureObjects.create(intensity=field, ring=2)
    full, empty = (settings.figures(settings.measure(mp.Image(n))) for n in (nuclei, 0 * nuclei))
    assert full.keys() == empty.keys()
    assert full[f"{MARKER}: mean intensity"][:3] == (85, "weighted", 16)
    assert full[f"{MARKER}: mean ratio of object to ring"].value == pytest.approx(85 / 40)


def test_the_density_is_per_area_searched(nuclei, tmp_path):
    tissue = np.indices(nuclei.shape)[1] < 40
    image = mp.Image(nuclei > 0, pixel_size=(5, 5))
    for roi in mp.Roi.rectangle(0, 0, 79, 39), tissue:
        labels = mp.label(image, roi=roi)
        mp.write(labels, tmp_path / "ids.ome.tif", overwrite=True)
        cropped = mp.Recipe([{"crop": {"roi": {"rectangle": [20, 20, 79, 79]}}}])(labels)
        for each in labels, mp.read(tmp_path / "ids.ome.tif"), cropped, expand_labels(labels, 6):
            assert count_objects(each)["count_per_mm2"] == pytest.approx(100)
        upper = count_objects(labels, roi=mp.Roi.rectangle(0, 0, 19, 79))
        assert (upper["count"], upper["region_area"]) == (2, 800)


def test_padding_is_not_searched(rng, nuclei):
    grey = np.uint8(rng.normal(60 + 120 * (nuclei > 0), 4))
    for pixels, value in (grey, 0), (np.float32(grey), np.nan):
        padded = np.pad(pixels, ((0, 0), (0, 60)), constant_values=value)
        found = mp.segment(mp.Image(padded, pixel_size=(5, 5)), 12)
        assert count_objects(found)["region_area"] == grey.size


def test_the_work_for_many_rois_is_linear(nuclei, monkeypatch):
    painted, paint = [], mp.Roi._paint
    monkeypatch.setattr(mp.Roi, "_paint", lambda *a: painted.append(paint(*a)))
    rois = [mp.Roi.ellipse(y, x, y + 9, x + 9) for y in range(0, 70, 7) for x in range(0, 70, 7)]
    assert len(count_objects(nuclei > 0, roi=rois)["count"]) == 101
    assert len(painted) < 10 * len(rois)


def test_the_objects_of_phases_are_their_grains(nuclei):
    grey = np.uint8(np.where(nuclei, 100 + 100 * (nuclei > 12), 0))
    phases = mp.label_phases(mp.Image(grey), [50, 150], names=["resin", "a", "b"], medium="resin")
    assert measure_objects(phases)["phase"].tolist() == ["a"] * 12 + ["b"] * 4
    assert count_objects(phases)["count"] == 16


def test_a_mask_stays_one_through_keep_objects(nuclei):
    kept = mp.keep_objects(mp.Image(np.uint8(nuclei > 0) * 255), "centroid-0 > 20")
    assert count_objects(kept)["count"] == 12
    saved_as_rgb = np.dstack([np.uint8(nuclei > 0) * 255] * 3)
    assert measure_objects(saved_as_rgb, nuclei)["intensity_max"].tolist() == list(range(1, 17))
    assert count_objects(mp.keep_objects(saved_as_rgb, "centroid-0 > 20"))["count"] == 12
    assert_array_equal(mp.keep_objects(np.uint8(nuclei > 0), ids=[2]), nuclei == 2)
    assert_array_equal(mp.keep_objects(np.uint8(nuclei > 0) + 1, ids=[2]), 2 * (nuclei > 0))


def test_a_blurred_mask_and_a_map_of_classes_are_refused(nuclei):
    classes = np.uint8((nuclei > 0) * (1 + nuclei % 2))
    for pixels in classes, ndimage.zoom(np.uint8(nuclei > 0) * 255, 1.5, order=1):
        with pytest.raises(ValueError, match="many separate pieces"):
            count_objects(pixels)
    assert count_objects(mp.Image(classes, labels=True))["count"] == 2
    assert count_objects(np.uint8(nuclei))["count"] == 16


def test_deletions_are_places(nuclei):
    step = KeepObjects.create(drop_at="9,10;49,70;0,0")
    expected = ~np.isin(nuclei, (0, 1, 12))
    for ids in nuclei, (17 - nuclei) * (nuclei > 0), nuclei > 0:
        assert_array_equal(step.run(ids) > 0, expected)
    cropped = mp.Recipe([{"crop": {"roi": {"rectangle": [20, 20, 79, 79]}}}])(mp.Image(nuclei))
    assert_array_equal(np.asarray(step(cropped)) > 0, expected[20:, 20:])


def test_geojson_has_the_classes_and_is_wound_as_the_standard_asks(nuclei, field, tmp_path):
    nuclei[9, 10] = 0
    settings = ClassifyObjects.create(classes=f"mean {MARKER} > 15", intensity=field)
    settings.write_outlines(mp.Image(nuclei), tmp_path / "a.geojson")
    first, second, *_ = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert first["properties"]["classification"] == {"name": "negative", "color": [48, 128, 255]}
    assert second["properties"]["classification"]["name"] == "positive"
    assert second["properties"]["measurements"][f"mean {MARKER}"] == 20
    rings = (np.array(ring).T for ring in first["geometry"]["coordinates"])
    areas = [(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 for x, y in rings]
    assert areas == [np.sum(nuclei == 1) + 1, -1]


def test_where_classes_overlap_the_first_wins(nuclei):
    classes = {
        "a": "label > 12",
        "same": "12 < label",
        "b": "label > 4 or area < 0",
        "c": "label > 8",
    }
    found = classify_objects(nuclei, classes)["class"]
    assert found.tolist() == ["other"] * 4 + ["b"] * 8 + ["a"] * 4


def test_a_zoomed_out_preview_scales_its_conditions():
    ids = np.repeat([[1, 0, 2, 2, 0, 3, 3, 3]], 2, axis=0)
    for where in "area > 30", "equivalent_diameter_area > 6":
        assert np.unique(KeepObjects.create(where=where).at_scale(3).run(ids)).tolist() == [0, 2, 3]
