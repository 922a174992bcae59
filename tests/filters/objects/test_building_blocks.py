"""Each block against SciPy or scikit-image, in one piece and in cells of any size."""

import pickle

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import measure, morphology, segmentation

from napari_microprep import Image, Roi, read
from napari_microprep.engine.box import Box
from napari_microprep.engine.steps import global_step
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.objects import labelling, steps
from napari_microprep.filters.objects.functions import (
    area_closing,
    area_opening,
    distance_transform,
    h_maxima,
    label,
    split_touching,
    watershed,
)
from napari_microprep.io.storage import scratch
from tests.filters.reconstruction.support import cells_of, serpentine

SHAPE = 43, 49


@pytest.fixture(params=[None, 7, 16], ids=["whole", "cells of 7", "cells of 16"])
def cells(request):
    with cells_of(request.param):
        yield


def hills(rng, shape=SHAPE, sigma=1.5):
    values = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
    return (values - values.min()) / np.ptp(values)


def discs(shape, *circles):
    y, x = np.indices(shape)
    return np.any([np.hypot(y - cy, x - cx) < r for cy, cx, r in circles], axis=0)


@pytest.mark.parametrize("connectivity", [4, 8])
def test_label(rng, cells, connectivity):
    ids = rng.integers(0, 3, SHAPE).astype(np.uint64) << 40
    masks = [rng.random(SHAPE) < share for share in (0, 0.4, 0.6, 1)]
    for image in (*masks, serpentine(43) > 0, ids, ids[:1], ids[:, :1]):
        expected = measure.label(image.astype(np.int64), connectivity=connectivity // 4)
        assert_array_equal(label(image, connectivity), expected.astype(np.uint32), strict=True)


def test_label_heeds_planes_no_data_roi_and_data_bar(rng, cells):
    pixels, roi = rng.integers(0, 3, (2, *SHAPE), np.uint8), Roi.ellipse(5, 9, 50, 40)
    image = Image(da.from_array(pixels, (1, 9, 20)), nodata=2, data_bar=4)
    counts = (pixels == 1) & roi.mask(Box(0, 0, *SHAPE))
    counts[:, -4:] = False
    result = label(image, roi=roi)
    assert result.labels
    assert_array_equal(result, [measure.label(plane) for plane in counts])


def test_label_refuses_more_objects_than_its_type_holds(monkeypatch):
    monkeypatch.setattr(labelling, "MAX_OBJECTS", 99)
    with cells_of(8), pytest.raises(ValueError, match="there are 200 objects"):
        label(np.indices((20, 20)).sum(axis=0) % 2 == 0, 4)


def test_a_grey_image_is_not_labelled_in_silence(rng):
    with pytest.warns(UserWarning, match="threshold it first"):
        label(rng.integers(0, 256, (80, 80), np.uint8))


@pytest.mark.parametrize("side", [None, 37, 150])
def test_distances_are_exact_also_across_many_cells(rng, side):
    shape = 200, 330
    corner = np.ones(shape, bool)
    corner[-1, 0] = False
    sparse = (rng.random(shape) > share for share in (0.5, 0.003, 0.0001))
    for mask in (*sparse, corner, corner.T, discs(shape, (100, 160, 130)), corner[-1:]):
        with cells_of(side):
            result = distance_transform(mask)
        assert_array_equal(result, ndimage.distance_transform_edt(mask).astype("f4"), strict=True)


def test_no_data_is_no_background(cells):
    mask = np.ones(SHAPE, np.float32)
    mask[0, 0], mask[20:, 20:] = 0, np.nan
    expected = np.where(np.isnan(mask), np.nan, np.hypot(*np.indices(SHAPE))).astype("f4")
    assert_array_equal(distance_transform(mask), expected)
    hidden = distance_transform(np.ma.array(mask == 1, mask=np.isnan(mask)))
    assert_array_equal(hidden.filled(np.nan), expected)
    with pytest.warns(UserWarning, match="no background"):
        assert np.isinf(distance_transform(np.ones(SHAPE, bool))).all()


def scattered(rng, count, dtype=np.int32):
    markers = np.zeros(SHAPE, dtype)
    markers.flat[rng.choice(markers.size, count, replace=False)] = np.arange(count) * 5 + 3
    return markers


@pytest.mark.parametrize("connectivity", [4, 8])
def test_watershed_where_all_heights_differ(rng, cells, connectivity):
    for count, mask in (2, None), (25, None), (25, rng.random(SHAPE) < 0.75):
        height, markers = hills(rng).astype(np.float32), scattered(rng, count)
        expected = segmentation.watershed(height, markers, connectivity // 4, mask=mask)
        assert_array_equal(watershed(height, markers, mask, connectivity), expected, strict=True)


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("side", [4, 7, 16])
def test_plateaus_are_shared_alike_in_any_cells(rng, connectivity, side):
    height = (hills(rng, sigma=3) * 3.99).astype(np.uint8) * 85
    markers, mask = scattered(rng, 6), rng.random(SHAPE) < 0.9
    whole = watershed(height, markers, mask, connectivity)
    assert_array_equal(
        whole > 0, segmentation.watershed(height, markers, connectivity // 4, mask=mask) > 0
    )
    with cells_of(side):
        assert_array_equal(watershed(height, markers, mask, connectivity), whole)


@pytest.mark.parametrize("level", [0, 255])
def test_level_ground_goes_to_the_nearest_seed(rng, cells, level):
    points = rng.integers(0, 43, (5, 2))
    steps_to = np.abs(np.indices(SHAPE) - points[..., None, None]).sum(axis=1)
    result = watershed(np.full(SHAPE, level, np.uint8), points)
    assert_array_equal(np.choose(result - 1, steps_to), steps_to.min(axis=0))


def test_watershed_takes_shapes_and_masks_as_markers():
    height = np.tile(-np.abs(np.arange(12, dtype="f4") - 7.2), (5, 1))
    painted = np.isin(np.indices((5, 12))[1], (0, 11))
    for markers in [(0, 0), Roi.rectangle(1, 10, 3, 11)], painted:
        result = watershed(height, markers)
        assert (result[:, :7] == 1).all() and (result[:, 8:] == 2).all()
    with pytest.raises(ValueError, match="must match"):
        watershed(height, np.ones((5, 11), int))
    with pytest.raises(ValueError, match="whole numbers"):
        watershed(height, height)


def test_split_touching_cuts_necks_and_nothing_else(cells):
    mask = discs((43, 70), (11, 12, 10), (11, 28, 10), (14, 55, 12), (41, 1, 1))
    mask[28:36, 10:60] = True
    result = split_touching(mask)
    assert_array_equal(result > 0, mask)
    assert_array_equal(result, measure.label(result))
    assert result.max() == 5
    assert len(np.unique(result[:22, :20])) == len(np.unique(result[:22, 21:40])) == 2
    assert split_touching(mask, tolerance=0.8).max() == 4


def test_split_touching_is_the_same_in_cells_and_on_disk(rng, monkeypatch, tmp_path):
    phases = np.digitize(hills(rng, (60, 70), 2.5), [0.35, 0.55]).astype(np.uint8)
    images = phases == 2, Image(phases, labels=True), Image(phases, nodata=1)
    wholes = [np.asarray(split_touching(image)) for image in images]
    parts = wholes[1]
    assert_array_equal(parts > 0, phases > 0)
    assert len(np.unique(parts * 3 + phases)) == parts.max() + 1 > measure.label(phases).max() + 1
    assert not wholes[2][phases == 1].any()
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path))
    with cells_of(16):
        for image, whole in zip(images, wholes, strict=True):
            assert_array_equal(split_touching(image), whole)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32])
def test_h_maxima(rng, cells, dtype):
    image = (hills(rng) * 100 + 9).astype(dtype)
    for h in (1, 12, 104):
        assert_array_equal(h_maxima(image, h), morphology.h_maxima(image, h) > 0, strict=True)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize(("area", "connectivity"), [(1, 8), (5, 4), (30, 8), (400, 8)])
def test_area_opening_and_closing(rng, cells, dtype, area, connectivity):
    image = (hills(rng, sigma=1) * 60 + 1).astype(dtype)
    opened = morphology.area_opening(image, area, connectivity // 4)
    assert_array_equal(area_opening(image, area, connectivity=connectivity), opened, strict=True)
    assert_array_equal(
        area_closing(100 - image, area, connectivity=connectivity) == 100 - opened, True
    )


def test_area_opening_of_masks_and_labels(rng, cells):
    ids = rng.integers(0, 3, SHAPE, np.uint16) * 300
    pieces = measure.label(ids)
    expected = ids * (np.bincount(pieces.ravel()) >= 6)[pieces]
    assert_array_equal(area_opening(Image(ids, labels=True), 6), expected)
    assert_array_equal(area_opening(ids == 300, 6), expected == 300)
    assert_array_equal(area_opening(Image(ids, nodata=600), 6), np.where(ids == 600, 600, expected))


def test_prepared_results_can_be_sent_to_workers(rng, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", (hills(rng) * 255).astype(np.uint8))
    with cells_of(16):
        image = read(tmp_path / "in.tif")
        peaks = h_maxima(image, 20)
        for result in watershed(image, peaks), distance_transform(peaks), area_opening(image, 9):
            expected = np.asarray(result)
            assert result.raster.worker_readable
            sent = pickle.loads(pickle.dumps(result.raster))
            assert_array_equal(sent.read((), result.content), expected)


@pytest.mark.parametrize("step", [steps.Label, steps.SplitTouching, steps.DistanceTransform])
def test_a_preview_of_a_large_image_looks_only_near_the_view(rng, monkeypatch, step):
    monkeypatch.setattr(global_step, "EXACT_PREVIEW_AREA", 0)
    mask, view = hills(rng, (80, 900), 2) > 0.65, Box(0, 400, 80, 480)
    preview = Previewer().preview(Image(mask), [step.create()], view)
    exact = step.create().run(mask)[view.slices]
    assert not preview.exact
    pairs = np.unique([exact.ravel(), preview.after.ravel()], axis=1)
    assert pairs.shape[1] == len(np.unique(exact)) == len(np.unique(preview.after)) > 3


@pytest.mark.parametrize(("ground", "value"), [(0, 1), (0, 255), (1, 2), (0.0, 1.0)])
def test_two_values_are_a_mask(ground, value):
    mask = discs((60, 70), (15, 15, 9), (15, 30, 9), (45, 20, 6), (45, 50, 6))
    saved, height = np.where(mask, value, ground), np.indices(mask.shape).sum(axis=0)
    for function in label, split_touching, distance_transform, lambda m: watershed(height, m):
        assert_array_equal(function(saved), function(mask))
    assert_array_equal(label(np.dstack([mask, 0 * mask, mask]) * np.uint8(200)), label(mask))


def test_pores_make_no_necks(rng, cells):
    y, x = np.indices((70, 110))
    particle = np.hypot((y - 35) / 25, (x - 55) / 48) <= 1
    scattered = [(cy, cx, 1.5) for cy, cx in rng.uniform((22, 25), (48, 85), (6, 2))]
    for pores in [(35, 55, 0.5)], [(35, 55, 8)], [(28, 55, 3), (44, 55, 3)], scattered:
        porous = particle & ~discs(particle.shape, *pores)
        assert_array_equal(split_touching(porous), porous)
    two = discs(particle.shape, (35, 30, 25), (35, 76, 25))
    two[17:21, 40:66] = two[50:54, 40:66] = True
    two &= ~discs(particle.shape, (35, 53, 12))
    assert split_touching(two).max() == 2
    slab = np.pad(rng.random((150, 400)) > 0.0005, ((0, 9), (0, 0)))
    slab[0, 200] = False
    assert_array_equal(split_touching(slab), slab)


@pytest.mark.parametrize("pitch", [22, 23])
@pytest.mark.parametrize("stagger", [0, 0.5])
def test_the_gaps_of_a_packing_do(pitch, stagger):
    rise = pitch * np.sqrt(1 - stagger**2)
    places = [
        (15 + rise * r, 15 + pitch * (c + stagger * (r % 2)), 12) for r, c in np.ndindex(4, 4)
    ]
    assert split_touching(discs((100, 112), *places)).max() == 16
