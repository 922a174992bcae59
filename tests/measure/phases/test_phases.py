"""Histograms, peaks and phases against NumPy."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.of_phase import Objects
from napari_microprep.measure.phases.areas import count_phases, phases_of
from napari_microprep.measure.phases.distribution import count_levels
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.histograms import Histogram
from napari_microprep.measure.phases.phase_list import read_phase_list, write_phase_list
from napari_microprep.measure.phases.sampled_shares import Sample
from napari_microprep.measure.scope import Scope
from napari_microprep.sample_data import PHASE_LEVELS, PHASE_THRESHOLDS, ore_section

DTYPES = ["?", "u1", "i1", "u2", "i2", "i4", "u4", "f2", "f4", "f8"]


def anything(rng, dtype, shape=(30, 41)):
    if np.dtype(dtype).kind in "iu":
        return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    return rng.random(shape) < 0.3 if dtype == "?" else rng.normal(0, 50, shape).astype(dtype)


def peaks(image):
    table = Histogram.create().measure(mp.Image(image))
    return [low for _, _, low, *_, is_peak in table.rows if is_peak]


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_histogram_counts_every_pixel_into_its_bin(rng, dtype):
    image = anything(rng, dtype)
    counts, edges = mp.histogram(da.from_array(image, 17))
    bins = np.searchsorted(edges, image.ravel().astype(float), side="right") - 1
    np.testing.assert_array_equal(counts, np.bincount(bins, minlength=len(counts)))
    assert len(edges) == len(counts) + 1


def test_a_large_8_bit_image_of_odd_size(rng):
    image = anything(rng, "u1", (701, 503))
    np.testing.assert_array_equal(mp.histogram(image)[0], np.bincount(image.ravel()))


@pytest.mark.parametrize("values", [[7.0], [0.0], [1e-30, 2e-30], [-3e38, 3e38], [1, np.inf]])
def test_awkward_floats_are_all_counted(values):
    counts, edges = mp.histogram(np.array([[*values, np.nan]], np.float32))
    assert counts.sum() == len(values)
    assert (np.diff(edges) > 0).all()


@given(
    dtype=st.sampled_from(DTYPES),
    thresholds=st.sets(st.integers(-600, 600).map(lambda n: n / 2), min_size=1, max_size=4),
    chunk=st.integers(11, 50),
)
def test_fractions_and_labels_follow_the_definition(dtype, thresholds, chunk):
    image, thresholds = anything(np.random.default_rng(chunk), dtype), sorted(thresholds)
    phases = np.digitize(image.astype(float), thresholds)
    expected = np.bincount(phases.ravel(), minlength=len(thresholds) + 1) / image.size
    np.testing.assert_allclose(mp.area_fractions(da.from_array(image, chunk), thresholds), expected)
    if dtype != "f2":
        np.testing.assert_array_equal(mp.label_phases(image, thresholds), phases + 1)


def test_a_float32_pixel_that_equals_a_threshold_is_in_the_brighter_phase():
    image = np.array([[0.1, 0.7, 0.9]], np.float32)
    assert mp.label_phases(image, [0.7]).tolist() == [[1, 2, 2]]
    scope = Scope(mp.Image(image), (), "luminance")
    assert [n.tolist() for n in phases_of(count_levels(scope), [0.7]).values()] == [[1, 2]]


def test_a_histogram_tells_phases_only_where_it_is_exact(rng):
    scope = Scope(mp.Image(anything(rng, "f4")), (), "luminance")
    distributions = count_levels(scope)
    assert phases_of(distributions, [1.23456]) is None
    np.testing.assert_equal(phases_of(distributions, [-10, 20]), count_phases(scope, [-10, 20]))


def test_nan_and_the_data_bar_are_left_out():
    image = mp.Image(np.array([[0, 9, 9, np.nan], [0, 0, 0, 0]]), data_bar=1)
    np.testing.assert_allclose(mp.area_fractions(image, [5]), [1 / 3, 2 / 3])
    assert np.asarray(mp.label_phases(image, [5])).tolist() == [[1, 2, 2, 0], [0, 0, 0, 0]]
    with pytest.raises(ValueError, match="every pixel is NaN"):
        mp.area_fractions(np.full((2, 2), np.nan), [5])


def test_each_roi_and_plane_has_rows_and_an_overlap_counts_once_in_all(rng):
    stack = anything(rng, "u1", (2, 30, 41))
    rois = [mp.Roi.ellipse(-5, 0, 20, 25), mp.Roi.polygon([(5, 5), (29, 10), (10, 40)])]
    image = mp.Image(da.from_array(stack, 13), pixel_size=(0.5, 3))
    table = AreaFractions.create(thresholds=100, names="pore, grain", roi=rois).measure(image)
    one, two = (roi.mask(image.content) for roi in rois)
    masks = {"ROI 1": one, "ROI 2": two, "all ROIs": one | two}
    assert len(table.rows) == 2 * 3 * 2
    for plane, region, phase, name, _, _, pixels, fraction, area, z in table.rows:
        assert plane == f"Z={z}"
        hits = (stack[int(plane[2:])][masks[region]] >= 100) == (phase == 2)
        assert (name, pixels, area) == (["pore", "grain"][phase - 1], hits.sum(), 1.5 * hits.sum())
        assert fraction == pytest.approx(hits.mean())
    bright = (stack[:, one | two] >= 100).mean()
    assert mp.area_fractions(stack, [100], roi=rois)[1] == pytest.approx(bright)


def test_colour_is_measured_by_luminance_or_by_a_channel():
    red = np.zeros((40, 40, 3), np.uint8) + np.uint8([255, 0, 0])
    assert mp.histogram(red)[1][0] == 54
    assert mp.area_fractions(red, [100], channel="red").tolist() == [0, 1]
    assert mp.label_phases(red, [100]).shape == (40, 40)


def test_only_what_the_rois_touch_is_read_and_only_once():
    class Watched(ArrayRaster):
        area = 0

        def read(self, plane, box):
            self.area += box.area
            return super().read(plane, box)

    raster = Watched(np.broadcast_to(np.uint8(3), (20000, 20000)))
    rois = [mp.Roi.rectangle(0, 0, 9, 9), mp.Roi.rectangle(19990, 19990, 19999, 19999)]
    assert mp.histogram(mp.Image(raster), roi=rois)[0].tolist() == [200]
    assert raster.area == 200


@pytest.mark.parametrize("declared", [AreaFractions, Histogram, Objects, FindBlobs])
def test_tables_stack_whatever_the_image_and_settings_survive_a_recipe(rng, declared):
    measurement = declared.create(roi=[mp.Roi.rectangle(0, 0, 20, 20), "ellipse:90,90,99,99"])
    assert declared.from_data(measurement.to_data(), Files()) == measurement
    images = [
        mp.Image(anything(rng, "u1", (40, 40, 3)), pixel_size=(1, 1)),
        mp.Image(anything(rng, "f4", (2, 40, 40))),
    ]
    with Job().active():  # takes the warning that noise has no phases
        tables = [measurement.measure(image) for image in images]
    assert set(tables[1].columns) - set(tables[0].columns) <= {"Z"}
    assert all(len(row) == len(table.columns) for table in tables for row in table.rows)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"thresholds": [78, 40]}, "must rise"),
        ({"thresholds": [40, 40]}, "must rise"),
        ({"thresholds": []}, "1 to 254"),
        ({"thresholds": [np.nan]}, "finite"),
        ({"thresholds": "forty"}, "must be numbers"),
        ({"thresholds": [40], "names": ["a"]}, "names must be 2"),
        ({"names": ["a", "b"], "levels": [1, 2, 3]}, "names must be 3"),
        ({"thresholds": [40], "levels": [20, 60]}, "one or the other"),
        ({"levels": [60, 20]}, "must rise"),
        ({"names": "a,b,c"}, "too few grey levels"),
        ({"thresholds": [1, 2], "names": "a,b,b", "densities": "1,2,3"}, "one density"),
        ({"thresholds": [40], "roi": "rectangle:50,50,60,60"}, "outside the image"),
    ],
)
def test_bad_settings_are_refused_plainly(values, message):
    with pytest.raises(ValueError, match=message):
        AreaFractions.create(**values).measure(mp.Image(np.zeros((5, 5))))


@pytest.mark.parametrize(("dtype", "scale"), [("u1", 1), ("u2", 257), ("f4", 1 / 255)])
def test_peaks_and_suggestions_find_the_phases_of_an_ore_on_any_scale(dtype, scale):
    ore = ore_section((512, 512), vignette=0)
    image = (ore.image.astype(float) * scale).astype(dtype)
    np.testing.assert_allclose(np.divide(peaks(image), scale), PHASE_LEVELS, atol=1.5)
    assert np.mean(mp.label_phases(image, "auto") - 1 != ore.phases) < 0.04


def test_noise_makes_no_peaks_but_a_trace_phase_does(rng):
    image = rng.normal(100, 15, (600, 600))
    assert len(peaks(image)) == len(peaks(image[:40, :40])) == 1
    image[:12, :12] = rng.normal(230, 3, (12, 12))
    assert len(peaks(image)) == 2


def test_phases_without_peaks_are_split_as_otsu_would(rng):
    from skimage.filters import threshold_otsu

    image = rng.gamma(4, 15, (300, 300)).clip(0, 255).astype(np.uint8)
    with pytest.warns(UserWarning, match="only one clear peak"):
        assert mp.suggest_thresholds(image) == (threshold_otsu(image) + 1,)
        assert len(mp.suggest_thresholds(image, phases=5)) == 4


def test_the_real_ore_has_four_phases_before_and_after_delineation(shared_data):
    image = np.asarray(mp.read(shared_data / "sem" / "delin_img.tif"))
    np.testing.assert_allclose(peaks(image), [8, 73, 81, 255], atol=1)
    for version in (image, mp.delineate(image)):
        np.testing.assert_allclose(mp.suggest_thresholds(version), [40, 78, 170], atol=3)


def test_transparent_masked_and_declared_pixels_are_not_measured(rng):
    grey = rng.integers(1, 256, (40, 40)).astype("u1")
    grey[:, 20:] = 0
    dark = (grey[:, :20] < 128).mean()
    alpha = np.where(grey > 0, 255, 0).astype("u1")
    for image in (
        np.dstack([grey] * 3 + [alpha]),
        np.ma.masked_equal(grey, 0),
        mp.Image(grey, nodata=0),
    ):
        assert mp.area_fractions(image, [128])[0] == pytest.approx(dark)
        assert mp.histogram(image)[0].sum() == 800
        assert (np.asarray(mp.label_phases(image, [128])) == 0).sum() == 800


def test_rois_keep_their_names_and_no_two_share_one():
    rois = [mp.Roi.rectangle(0, 0, i, i).named(name) for i, name in enumerate(["rim", "", "rim"])]
    table = AreaFractions.create(thresholds=1, roi=rois).measure(mp.Image(np.zeros((5, 5))))
    assert table.column("region")[::2] == ["rim", "ROI 2", "rim (3)", "all ROIs"]


@pytest.mark.parametrize("channel", ["CD3", 1])
def test_a_channel_is_chosen_by_name_or_index(channel):
    image = mp.Image(np.array([[[0, 0, 0, 9]], [[0, 9, 9, 9]]]), channels=["DAPI", "CD3"])
    assert mp.area_fractions(image, "auto", channel=channel).tolist() == [0.25, 0.75]
    assert np.asarray(mp.label_phases(image, "auto", channel=channel)).tolist() == [[1, 2, 2, 2]]


MINERALS = {"names": ["resin", "quartz", "pyrite"], "densities": [None, 2.5, 5], "medium": "resin"}


def test_shares_leave_out_the_medium_and_labels_remember_it():
    image = mp.Image(np.array([[0, 0, 0, 0, 50, 50, 50, 200, np.nan]]))
    direct = AreaFractions.create(thresholds=[25, 100], **MINERALS).measure(image)
    of_labels = AreaFractions.create().measure(mp.label_phases(image, [25, 100], **MINERALS))
    for table in (direct, of_labels):
        assert table.column("name") == MINERALS["names"]
        assert table.column("area fraction") == [None, 0.75, 0.25]
        assert table.column("fraction with medium") == [0.5, 0.375, 0.125]
        assert table.column("weight fraction") == [None, 0.6, 0.4]
    with Job().active() as job:
        table = AreaFractions.create(thresholds=[25, 100], densities="1,2,0").measure(image)
    assert "give that of Phase 3" in job.notes[0]
    assert table.column("weight fraction") == [None] * 3


@pytest.mark.parametrize(("dtype", "high"), [("u1", 200), ("i4", 2_000_000_000)])
def test_the_ids_of_labels_are_counted(rng, dtype, high):
    labels = rng.choice([0, 3, 4, high], (30, 41)).astype(dtype)
    table = AreaFractions.create().measure(mp.Image(da.from_array(labels, 13), labels=True))
    ids, counts = np.unique(labels, return_counts=True)
    assert (table.column("phase"), table.column("pixels")) == (ids.tolist(), counts.tolist())


def test_a_phase_list_comes_back_whole_and_serves_as_a_parameter(tmp_path):
    path = tmp_path / "phases.json"
    given = {**MINERALS, "names": ["résine", '=1, "x"', "007"], "medium": 1}
    write_phase_list(path, [25, 100.5], **given, colours=["#000000", "ABCDEF", "#ff0000"])
    loaded = AreaFractions.create(phase_list=str(path))
    assert loaded.listed() == read_phase_list(path) | {"levels": ()}
    assert read_phase_list(path) == {
        "thresholds": (25, 100.5),
        "names": tuple(given["names"]),
        "colours": ("#000000", "#abcdef", "#ff0000"),
        "densities": (0, 2.5, 5),
        "medium": 1,
    }
    assert AreaFractions.from_data(loaded.to_data(), Files()) == loaded


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('list": 2', 'list": 3', "newer release"),
        ('"from": 100.0', '"level": 100', "each phase has a 'level'"),
        ('"from": 100.0', '"from": 10', "must rise"),
        ('"from": 100.0', '"from": null', "lowest grey level"),
        ('"density": 5.0', '"density": 5000', "g/cm³"),
        ('"density": 5.0', '"densty": 5', "did you mean 'density'"),
        ('"medium": false', '"medium": true', "only one phase"),
        ("]", "", "not valid JSON"),
    ],
)
def test_a_wrong_phase_list_is_refused_with_the_reason(tmp_path, old, new, message):
    path = tmp_path / "phases.json"
    write_phase_list(path, [25, 100], **MINERALS)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"phases.json .*{message}"):
        read_phase_list(path)


def test_sampled_shares_of_a_repeated_field_lie_within_their_intervals():
    field = ore_section((512, 512), vignette=0).image
    scope = Scope(mp.Image(np.tile(field, (8, 8))), (), "luminance")
    sample = Sample.of(scope)
    for medium in (None, 1):
        ranges = AreaFractions.create(thresholds=PHASE_THRESHOLDS, medium=medium).ranges()
        low, high = sample.intervals([()], scope.whole, PHASE_THRESHOLDS, ranges).T
        true = mp.area_fractions(field, PHASE_THRESHOLDS, medium=medium)
        assert ((low <= true + 1e-12) & (true <= high)).all()
        assert (high - low).max() < 0.15


@pytest.mark.parametrize("dtype", ["i1", "u1", "u2", "i4"])
def test_thresholds_beyond_the_pixel_type_count_all_or_none(rng, dtype):
    scale = np.iinfo(dtype)
    image = rng.choice([scale.min, 3, 4, scale.max], (150, 170)).astype(dtype)
    thresholds = [scale.min - 1.5, 3.2, scale.max, scale.max + 0.5, 1e30]
    right = np.bincount(np.digitize(image.ravel(), thresholds), minlength=6) / image.size
    np.testing.assert_allclose(mp.area_fractions(image, thresholds), right)
