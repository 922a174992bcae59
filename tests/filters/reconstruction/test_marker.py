import json

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_microprep as mp
from napari_microprep.engine.provenance import record_of
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.reconstruction.steps import Reconstruction
from tests.filters.reconstruction.support import ONE_WAY, by_definition, cells_of, noise


@pytest.fixture
def grains():
    image = np.zeros((40, 50), np.uint8)
    image[2:8, 2:8], image[20:30, 10:40], image[34:38, 5:9] = 50, 120, 200
    return image


@pytest.mark.parametrize(
    "marker",
    [
        [(4, 4), (25.4, 38.6)],
        np.array([[4, 4], [25, 39], [-7, 900]]),
        [(4, 4), mp.Roi.ellipse(15, 20, 22, 26)],
        mp.Roi.polygon([(5, 5), (21, 5), (21, 12)]),
        "points:4,4,25,39",
        "points:4,4; rectangle:18,18,20,20",
        {"points": [[4, 4], [25, 39]]},
        [{"points": [4, 4]}, {"rectangle": [18, 18, 20, 20]}],
    ],
)
@pytest.mark.parametrize("side", [None, 16])
def test_seeds_keep_what_they_touch(grains, marker, side):
    expected = grains * (grains < 200)
    with cells_of(side):
        assert_array_equal(mp.reconstruction(marker, grains), expected)
        assert_array_equal(mp.reconstruction(marker, ~grains, method="erosion"), ~expected)


def test_a_bool_marker_seeds_a_grey_image(grains):
    painted = np.zeros(grains.shape, bool)
    painted[36, 6] = True
    assert_array_equal(mp.reconstruction(painted, grains), grains * (grains == 200))


@pytest.mark.parametrize(("value", "level"), [(99.6, 100), (1e6, 120), (-5, 0), (np.nan, 0)])
@pytest.mark.parametrize("dtype", [np.float64, np.int32])
def test_a_marker_of_another_type_is_rounded_and_never_wraps(grains, value, level, dtype):
    marker = np.zeros(grains.shape, dtype)
    marker[25, 20] = value if dtype is np.float64 else np.rint(np.nan_to_num(value))
    expected = np.where(grains == 120, level, 0).astype(np.uint8)
    assert_array_equal(mp.reconstruction(marker, grains), expected, strict=True)


def test_one_marker_serves_every_plane_and_colour(rng):
    mask, marker = noise(rng, (2, 9, 8, 3), np.uint8), noise(rng, (9, 8), np.uint8) // 2
    result = mp.reconstruction(marker, mask, rgb=True)
    for z, channel in np.ndindex(2, 3):
        assert_array_equal(result[z, ..., channel], by_definition(marker, mask[z, ..., channel]))


def test_a_marker_has_planes_and_colours_like_its_mask(rng):
    mask = noise(rng, (2, 9, 8, 3), np.uint8)
    marker = mask // rng.integers(1, 9, mask.shape, np.uint8)
    result = mp.reconstruction(marker, mask, rgb=True)
    for z, c in np.ndindex(2, 3):
        assert_array_equal(result[z, ..., c], by_definition(marker[z, ..., c], mask[z, ..., c]))


def test_a_marker_may_include_the_data_bar(grains):
    result = mp.reconstruction(0 * grains, mp.Image(grains, data_bar=8))
    assert_array_equal(result, grains * (grains == 200))


@pytest.mark.parametrize("connectivity", [4, "disk:2", ONE_WAY["leaps"]])
def test_seeds_and_connectivity_survive_a_recipe(connectivity):
    seeds = [(1, 2), mp.Roi.ellipse(0, 0, 5, 5)]
    step = Reconstruction.create(marker=seeds, method="erosion", connectivity=connectivity)
    assert Reconstruction.from_data(json.loads(json.dumps(step.to_data())), Files()) == step
    assert step != step.changed(marker=[(1, 3), seeds[1]])


def test_a_marker_file_is_found_beside_the_recipe(grains, tmp_path):
    tifffile.imwrite(tmp_path / "marker.tif", grains // 2)
    step = Reconstruction.from_data({"marker": "marker.tif"}, Files(tmp_path))
    assert_array_equal(step.run(grains), grains // 2)
    assert Reconstruction.from_data(step.to_data(), Files()) == step
    assert step.to_data(Files(tmp_path, keep=pytest.fail))["marker"] == "marker.tif"
    assert step.changed(marker=mp.read(tmp_path / "marker.tif")) == step


@pytest.mark.parametrize("dtype", [np.uint8, bool])
def test_a_marker_in_memory_is_saved_with_a_recipe(grains, tmp_path, dtype):
    def keep(suffix, write):
        write(tmp_path / f"kept{suffix}")
        return f"kept{suffix}"

    marker = np.zeros(grains.shape, dtype)
    marker[25, 20] = 70
    step = Reconstruction.create(marker=marker)
    again = Reconstruction.from_data(step.to_data(Files(tmp_path, keep)), Files(tmp_path))
    assert step.run(grains).any()
    assert_array_equal(again.run(grains), step.run(grains))


def test_a_marker_in_memory_is_only_named_in_the_record(grains):
    record = json.loads(json.dumps(record_of(mp.reconstruction(grains // 2, mp.Image(grains)))))
    with pytest.raises(ValueError, match="never saved"):
        Reconstruction.from_data(record["recipe"]["steps"][0]["reconstruction"], Files())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marker": np.zeros((40, 49))}, r"\(40, 49\) and the image \(40, 50\)"),
        ({"marker": np.zeros((3, 40, 50))}, "must match"),
        ({"marker": np.zeros((40, 50), complex)}, "complex"),
        ({"marker": []}, "no seed"),
        ({"marker": np.empty((0, 2))}, "no seed"),
        ({"marker": [(40, 0), mp.Roi.rectangle(-9, -9, -1, -1)]}, "40 rows by 50 columns"),
        ({"marker": "points:1,2,3"}, "pairs"),
        ({"marker": [(1, np.nan)]}, "finite"),
        ({"marker": "absent.tif"}, "absent.tif"),
        ({"marker": None}, "give an image"),
        ({"method": "opening"}, "'dilation' or 'erosion'"),
        ({"connectivity": 2}, "8, 4 or a footprint"),
        ({"connectivity": [[1, 0, 1]]}, "hold its anchor"),
        ({"connectivity": "square:301"}, "at most 100"),
    ],
)
def test_bad_input_is_named(grains, options, message):
    with pytest.raises(ValueError, match=message):
        mp.reconstruction(**{"marker": grains, "mask": grains, **options})


@pytest.mark.parametrize("dtype", ["bool", "int16", "float32"])
@pytest.mark.parametrize("spread", [mp.geodesic_dilation, mp.geodesic_erosion])
def test_seeds_spread_as_far_as_a_mask_of_them_in_every_chunk(spread, dtype, rng):
    pixels = rng.integers(-3, 9, (40, 60)).astype(dtype)
    mask = np.zeros(pixels.shape, np.uint8)
    mask[3, 4] = mask[18:22, 27:30] = 1
    expected = spread(mp.Image(mask, labels=True), pixels, size=5)
    seeds = "points:3,4;rectangle:17.5,26.5,21.5,29.5"
    for image in pixels, da.from_array(pixels, 16):
        assert_array_equal(spread(seeds, image, size=5), expected)
