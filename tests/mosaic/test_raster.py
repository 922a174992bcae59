import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.mosaic.functions import stitch
from napari_microprep.mosaic.placement import Placement
from napari_microprep.mosaic.raster import Mosaic
from napari_microprep.mosaic.tile_light import TileLight
from napari_microprep.mosaic.tiles import Tiles
from tests.mosaic.scenes import cut, texture


def placed(tiles, positions, **options):
    return stitch(tiles, positions, register=False, illumination=None, **options)


@given(st.integers(0, 999), st.sampled_from(["blend", "cut"]), st.sampled_from([(), (3,)]))
def test_pixels_follow_the_definition_in_any_chunks(seed, seams, colours):
    rng = np.random.default_rng(seed)
    tiles, corners = rng.random((4, 9, 12, *colours)), rng.integers(0, 14, (4, 2))
    corners -= corners.min(axis=0)
    count = max(colours, default=1)
    gains = rng.uniform(0.5, 2, (4, 1, count)).astype("f4")
    nodes = np.broadcast_to(np.float32([[1], [2]]), (1, 2, 2, count))
    images = [mp.Image(tile, axes="YXS"[: tile.ndim]) for tile in tiles]
    offsets = rng.uniform(-1, 0, gains.shape).astype("f4")
    light = TileLight.of((9, 12), nodes, gains, offsets=offsets)
    image = Mosaic(Placement.of(Tiles(images), corners), light, seams).image()

    values, weights = np.zeros((2, 4, *image.shape[:2], count))
    ramp = np.outer(*(np.minimum(np.arange(n) + 1, n - np.arange(n)) for n in (9, 12)))
    for k, (y, x) in enumerate(corners):
        light = np.linspace(1, 2, 12)[:, None] * gains[k, 0]
        values[k, y : y + 9, x : x + 12] = (np.atleast_3d(tiles[k]) - offsets[k, 0]) / light
        weights[k, y : y + 9, x : x + 12] = ramp[..., None]
    if seams == "cut":
        weights *= np.arange(4).reshape(4, 1, 1, 1) == weights.argmax(axis=0)
    with np.errstate(invalid="ignore"):
        expected = ((values * weights).sum(0) / weights.sum(0)).reshape(image.shape)
    whole = np.asarray(image)
    np.testing.assert_allclose(whole, expected, rtol=1e-4, atol=1e-6)
    for box in image.raster.bounds.split(*rng.integers(3, 9, 2).tolist()):
        np.testing.assert_array_equal(image.raster.read((), box), whole[box.slices])


def test_gaps_and_a_tiles_own_no_data_are_left_out_of_filters():
    first, second = np.full((2, 8, 8), 100, np.uint8)
    second[:, :2] = 7
    tiles = [mp.Image(tile, nodata=7, pixel_size=(2, 2)) for tile in (first, second)]
    mosaic = placed(tiles, [(0, 0), (3, 6)])
    covered = np.zeros((11, 14), bool)
    covered[:8, :8] = covered[3:, 8:] = True
    np.testing.assert_array_equal(mosaic.gaps.read((), Box(0, 0, 11, 14)), ~covered)
    np.testing.assert_array_equal(
        np.asarray(mp.erosion(mosaic, np.ones((3, 3)))), np.where(covered, 100, 7)
    )
    assert mosaic.pixel_size == (2, 2)


def test_data_bars_are_cut_off_and_a_full_rectangle_has_no_gaps():
    tile = np.full((10, 8), 50, np.uint16)
    tile[8:] = 999
    mosaic = placed([mp.Image(tile, data_bar=2)] * 2, None, grid=(2, 1), overlap=25, order="rows")
    np.testing.assert_array_equal(mosaic, np.full((14, 8), 50))
    assert (mosaic.gaps, mosaic.data_bar) == (None, 0)


def test_a_tile_goes_to_the_nearest_whole_pixel():
    tiles = [np.full((4, 8), value, np.uint8) for value in (1, 2)]
    shapes = [placed(tiles, [(0.2, 0), (0.2 + dy, 4 + dy)]).shape for dy in (0.4, 0.6)]
    assert shapes == [(4, 12), (5, 13)]


def test_phases_and_masks_are_never_blended():
    classes = (LabelClass(1), LabelClass(2**60 + 1))
    tiles = [mp.Image(np.full((4, 8), each.id, np.uint64), labels=True) for each in classes]
    mosaic = stitch([tile.replace(classes=classes) for tile in tiles], [(0, 0), (0, 4)], False)
    assert np.asarray(mosaic)[0].tolist() == [1] * 6 + [2**60 + 1] * 6
    masks = [np.full((4, 8), value, np.uint8) for value in (0, 255)]
    assert np.asarray(stitch(masks, [(0, 0), (0, 4)], False))[0].tolist() == [0] * 6 + [255] * 6


def test_zeros_around_a_tile_are_no_data_and_those_of_the_specimen_are_not():
    tiles, _, true = cut(texture(), list(np.ndindex(2, 2)), overlap=0.4, jitter=0)
    y, x = np.indices(tiles[0].shape)
    mosaic = stitch([tile * ((x >= 0.2 * y) & (x < 92 + 0.2 * y)) for tile in tiles], true)
    has_data = ~mosaic.gaps.read((), mosaic.gaps.bounds)
    scene = texture()[: mosaic.shape[0], : mosaic.shape[1]]
    np.testing.assert_array_equal(mosaic, scene * has_data)
    assert has_data[:, 20:-21].all()
    assert placed([np.maximum(tile, 110) - 110 for tile in tiles], true).nodata is None


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        (np.zeros((8, 9), np.uint8), "one size, but b.tif has shape"),
        (np.zeros((8, 8), np.uint16), "one pixel type, but b.tif is uint16"),
        (mp.Image(np.zeros((8, 8), np.uint8), pixel_size=(2, 2)), "one pixel size, but b.tif"),
    ],
)
def test_a_tile_that_does_not_belong_is_named(tmp_path, odd, cause):
    mp.write(mp.Image(np.zeros((8, 8), np.uint8), pixel_size=(1, 1)), tmp_path / "a.tif")
    mp.write(odd, tmp_path / "b.tif")
    with pytest.raises(ValueError, match=cause):
        stitch(tmp_path)
