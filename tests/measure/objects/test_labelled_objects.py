import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import measure, segmentation

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.filters.objects.steps import Label
from napari_microprep.io.storage import scratch, spill
from napari_microprep.measure.objects import store as object_store
from napari_microprep.measure.objects.functions import measure_objects
from napari_microprep.measure.objects.measurements import CountObjects, MeasureObjects
from napari_microprep.measure.objects.outlines import outlines
from napari_microprep.measure.objects.selection import KeepObjects, keep_objects
from tests.filters.reconstruction.support import cells_of

SHAPES = (
    *("area", "centroid", "equivalent_diameter_area", "feret_diameter_max"),
    *("axis_major_length", "axis_minor_length"),
)
OTHERS = "label", "bbox", "perimeter", "perimeter_crofton", "solidity", "eccentricity"
INTENSITIES = (
    "intensity_mean",
    "intensity_min",
    "intensity_max",
    "intensity_median",
    "intensity_std",
)


@pytest.fixture(params=["whole", "small tiles, on disk"])
def tiles(request, monkeypatch, tmp_path):
    if request.param != "whole":
        monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path))
        monkeypatch.setattr(spill, "MEMORY_BYTES", 999)
        for name, value in ("PAGE_BYTES", 99), ("PAGES_AT_ONCE", 60):
            monkeypatch.setattr(object_store, name, value)
    with cells_of(None if request.param == "whole" else 16):
        yield


@pytest.fixture
def labels(rng):
    """Round, ragged, touching, tiny and scattered objects."""
    field = ndimage.gaussian_filter(rng.normal(size=(65, 82)), 2)
    field[:, 55:] += rng.normal(0, 0.15, (65, 27))
    ids = measure.label(np.digitize(field, [0.02, 0.15]))
    ids[ids % 9 == 4] = 4
    return ids


def test_every_column_agrees_with_scikit_image(rng, labels, tiles):
    colours = rng.integers(0, 256, (*labels.shape, 3), np.uint8)
    found = measure_objects(da.from_array(labels, 23), colours)
    expected = measure.regionprops_table(
        labels, colours, (*SHAPES, *OTHERS, *INTENSITIES, "orientation")
    )
    turn = np.sin(found["orientation"] - expected.pop("orientation"))
    assert_allclose(turn[expected["eccentricity"] > 1e-3], 0, atol=1e-7)
    for name, column in expected.items():
        assert_allclose(found[name], column, atol=1e-6, err_msg=name)
    assert_array_equal(
        found["intensity_sum-1"], ndimage.sum(colours[..., 1], labels, found["label"])
    )
    assert_allclose(
        found["circularity"], 4 * np.pi * found["area"] / found["perimeter_crofton"] ** 2
    )
    frame = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    assert_array_equal(found["touches_edge"], np.isin(found["label"], frame))


def test_huge_ids_and_no_objects(labels, tiles):
    plain = measure_objects(labels)
    huge = measure_objects(np.where(labels, labels.astype(np.uint64) + np.uint64(2**63), 0))
    assert huge.pop("label").tolist() == [2**63 + i for i in plain["label"].tolist()]
    assert all(np.array_equal(column, plain[name]) for name, column in huge.items())
    nothing = measure_objects(0 * labels)
    assert {name: len(column) for name, column in nothing.items()} == dict.fromkeys(plain, 0)


def test_micrometres_are_right_for_pixels_that_are_not_square(labels):
    found = measure_objects(mp.Image(labels, pixel_size=(0.5, 0.2)))
    for name, column in measure.regionprops_table(labels, None, SHAPES, spacing=(0.5, 0.2)).items():
        assert_allclose(found[name + ("_um2" if name == "area" else "_um")], column, atol=1e-6)
    y, x = np.indices((101, 201))
    disc = mp.Image(np.hypot((y - 50) * 2, x - 100) < 90, pixel_size=(2, 1))
    found = measure_objects(disc)
    assert found["perimeter_crofton_um"] == pytest.approx(2 * np.pi * 90, rel=0.01)
    assert found["feret_diameter_min_um"] == pytest.approx(180, rel=0.02)
    assert found["circularity_um"] == pytest.approx(1, abs=0.02)
    bar = measure_objects(mp.Image(np.ones((5, 31), bool), pixel_size=(2, 1)))
    assert (bar["perimeter_um"], bar["feret_diameter_min_um"]) == (2 * (8 + 30), 10)


def test_planes_channels_and_no_data(rng, labels, tiles):
    values = rng.integers(1, 9, (2, 3, *labels.shape), np.uint16)
    image = mp.Image(values, axes="TCYX", channels=["a", "b", "c"], nodata=8)
    stack = np.stack([labels, labels[::-1]])
    found = measure_objects(stack, image)
    later = found["T"] == 1
    with np.errstate(invalid="ignore"):
        means = ndimage.mean(values[1, 2], stack[1] * (values[1, 2] != 8), found["label"][later])
    assert_allclose(found["intensity_mean-2"][later], means)
    assert set(found["channel-2"]) == {"c"}
    for array in values[0, :2], np.moveaxis(values[0, :2], 0, -1):
        sums = measure_objects(labels, array)["intensity_sum-1"]
        assert_array_equal(sums, ndimage.sum(values[0, 1], labels, found["label"][later]))
    with pytest.raises(ValueError, match="must match"):
        measure_objects(labels, values[..., 1:])


def test_a_table_streams_the_same_and_knows_the_intensities(labels, tiles):
    grey = mp.Image((labels * 2).astype(np.uint8), pixel_size=(1, 1))
    objects = Label.create()(grey)
    table, columns = MeasureObjects.create().measure(objects), measure_objects(objects, grey)
    assert table.columns == ("region", *columns)
    assert [row[1:] for row in table.rows] == list(zip(*columns.values(), strict=True))
    assert table.rows[-1][1] == len(table.rows)


def test_counts_and_densities_of_each_roi(labels, tiles):
    rois = [mp.Roi.rectangle(15, 15, 40, 50), mp.Roi.ellipse(20, 30, 70, 81).named("tumour")]
    image = mp.Image(labels, labels=True, pixel_size=(2, 5), data_bar=5, nodata=4)
    table = CountObjects.create(roi=rois).measure(image)
    assert table.column("region") == ["ROI 1", "tumour", "all ROIs"]
    found = measure_objects(image, roi=rois)
    for roi, row in zip(rois, table.rows, strict=False):
        inside = roi.mask(Box(0, 0, 60, 82)) & (labels[:60] != 4)
        ids, areas = (part[1:] for part in np.unique(labels[:60] * inside, return_counts=True))
        cut = np.isin(ids, labels[:60][inside & ~ndimage.binary_erosion(inside)]).sum()
        mm2 = inside.sum() * 1e-5
        expected = len(ids), cut, areas.sum() / inside.sum(), inside.sum(), mm2, len(ids) / mm2
        assert row[1:] == pytest.approx(expected)
        assert_array_equal(found["area"][found["region"] == row[0]], areas)


def test_on_a_cluster(labels, tmp_path):
    distributed = pytest.importorskip("distributed")
    mask = mp.Image(np.stack([np.roll(labels, z) > 0 for z in range(9)]), axes="ZYX")
    mp.write(mask, tmp_path / "mask.ome.tif")
    expected = [measure_objects(mask, volume=volume) for volume in (False, True)]
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        cells_of(32),
    ):
        saved = mp.read(tmp_path / "mask.ome.tif")
        found = [measure_objects(saved, volume=volume) for volume in (False, True)]
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) >= 8
    assert all(np.array_equal(column, found[0][name]) for name, column in expected[0].items())
    for name, column in expected[1].items():
        assert_allclose(found[1][name], column, atol=1e-6, err_msg=name)


def test_figures_for_a_batch_keep_times_apart():
    stack = np.array([[[1, 1, 0, 2]], [[3, 0, 0, 0]]])
    image = mp.Image(stack, axes="TYX", labels=True, pixel_size=(500, 500))
    figures = {}
    for kind in MeasureObjects.create(), CountObjects.create():
        figures |= {name: one.value for name, one in kind.figures(kind.measure(image)).items()}
    assert figures["T=0: objects"] == figures["T=0: count"] == figures["T=0: count per mm²"] == 2
    assert (figures["T=1: count"], figures["T=1: mean area_um2"]) == (1, 250_000)


def test_what_is_not_labels_is_refused(rng):
    with pytest.raises(ValueError, match="segment or threshold it first"):
        measure_objects(rng.integers(1, 256, (80, 80), np.uint8))
    with pytest.raises(ValueError, match="whole numbers"):
        measure_objects(rng.random((9, 9)))


def test_keep_objects(rng, labels, tiles):
    grey = rng.random(labels.shape)
    good = [
        part.label
        for part in measure.regionprops(labels, grey)
        if part.area >= 5 and part.solidity > 0.7 and part.intensity_mean < 0.53
    ]
    kept = keep_objects(labels, "area >= 5, solidity>0.7,intensity_mean<.53", intensity=grey)
    assert_array_equal(kept, labels * np.isin(labels, good), strict=True)
    assert_array_equal(
        keep_objects(labels, ids=[2, 3, 5], drop_ids=[3]), labels * np.isin(labels, [2, 5])
    )
    assert_array_equal(
        keep_objects(labels > 0, drop_edge=True), segmentation.clear_border(labels > 0)
    )
    assert not keep_objects(labels, ids=[]).any()
    stack = KeepObjects.create(drop_ids=[4], plane=[1]).run(np.stack([labels, labels]))
    assert_array_equal(stack, [labels, labels * (labels != 4)])
    for where, message in ("aera>3", "'area'"), ("area_um2>3", "pixel size"), ("area", "condition"):
        with pytest.raises(ValueError, match=message):
            keep_objects(labels, where)


def test_outlines_enclose_exactly_the_pixels_and_never_touch_themselves(rng, labels, tiles):
    labels[:30, :30] = 4 * (rng.random((30, 30)) < 0.7)
    painted, bounds = np.zeros_like(labels), Box(0, 0, *labels.shape)
    for number, polygons in outlines(mp.Image(labels)):
        assert len(polygons) == ndimage.label(labels == number)[1]
        for shell, *holes in polygons:
            assert all(len(np.unique(ring, axis=0)) == len(ring) for ring in (shell, *holes))
            painted += number * mp.Roi.polygon(shell).mask(bounds)
            for hole in holes:
                assert mp.Roi.polygon(shell).mask(bounds)[mp.Roi.polygon(hole).mask(bounds)].all()
                painted -= number * mp.Roi.polygon(hole).mask(bounds)
    assert_array_equal(painted, labels)


def test_find_objects_counts_ids_and_leaves_out_no_data(labels):
    found = mp.find_objects(mp.Image(labels, labels=True), "auto")
    assert_array_equal(found["area"], np.unique(labels, return_counts=True)[1][1:])
    row = np.pad([[9, 9, 255, 9, 0, 9]], 1).astype(np.uint8)
    found = mp.find_objects(mp.Image(row, nodata=255), [5])
    assert (found["area"].tolist(), found["touches_edge"].tolist()) == ([2, 1, 1], [1, 1, 0])
    phases = mp.label_phases(mp.Image(row), [5, 100])
    assert mp.find_objects(phases, "auto", phase=2)["area"].tolist() == [2, 1, 1]
