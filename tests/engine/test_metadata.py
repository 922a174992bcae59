import numpy as np
import pytest
import tifffile

import napari_microprep as mp
from napari_microprep.engine.provenance import record_of
from napari_microprep.engine.table import LazyRows, plane_cells, plane_columns

NAMES = ("DAPI", "CD3, CD8", "0")


@pytest.fixture
def stack(rng):
    pixels = rng.integers(1, 4000, (4, 3, 5, 12, 14)).astype(np.uint16)
    image = mp.Image(pixels, axes="TCZYX", pixel_size=(0.5, 0.25), channels=NAMES)
    return pixels, image.replace(spacing={"Z": 2.0, "T": 10.0})


def test_a_step_passes_on_what_is_known(stack):
    _, image = stack
    image = image.replace(nodata=0, position={"X": 7}, channel_colours=("#0000ff", None, None))
    assert mp.gaussian_blur(mp.erosion(image, "disk:1"), 1).metadata == image.metadata


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"channels": ["a", "b"]}, "2 channel names do not fit 1"),
        ({"nodata": 256}, "cannot occur in uint8"),
        ({"nodata": 0.5}, "cannot occur in uint8"),
        ({"nodata": "0"}, "must be a number"),
    ],
)
def test_what_does_not_fit_the_pixels_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mp.Image(np.zeros((4, 4), np.uint8), **options)


def test_floats_cannot_be_labels():
    with pytest.raises(ValueError, match="whole numbers"):
        mp.Image(np.zeros((4, 4)), labels=True)


def test_attributes_can_still_be_assigned():
    image = mp.Image(np.zeros((4, 4)))
    image.pixel_size, image.data_bar = (2, 2), 1
    assert (image.pixel_size, image.content.shape) == ((2.0, 2.0), (3, 4))


def test_names_make_an_axis_the_channels():
    assert mp.Image(np.zeros((2, 4, 4)), channels=["a", "b"]).axes == "CYX"


@pytest.mark.parametrize(
    ("wanted", "index", "axes"),
    [
        ({"c": "DAPI", "t": 1}, np.s_[1, 0], "ZYX"),
        ({"c": "CD3, CD8"}, np.s_[:, 1], "TZYX"),
        ({"c": "0"}, np.s_[:, 2], "TZYX"),
        ({"c": 0}, np.s_[:, 0], "TZYX"),
        ({"c": ["0", "dapi"]}, np.s_[:, [2, 0]], "TCZYX"),
        ({"z": slice(1, None, 2)}, np.s_[:, :, 1::2], "TCZYX"),
        ({"t": "0, 2", "z": -1}, np.s_[0:3:2, :, -1], "TCYX"),
        ({"t": [3]}, np.s_[3:], "TCZYX"),
    ],
)
def test_select_is_indexing(stack, wanted, index, axes):
    pixels, image = stack
    selected = image.select(**wanted)
    np.testing.assert_array_equal(selected, pixels[index])
    assert selected.axes == axes
    again = mp.Recipe(record_of(selected)["recipe"]["steps"])(image)
    np.testing.assert_array_equal(again, pixels[index])


def test_select_keeps_names_steps_and_position(stack):
    selected = stack[1].select(c="DAPI", z="1::2")
    assert selected.channels == ("DAPI",)
    assert (selected.spacing["Z"], selected.position["Z"]) == (4, 2)


@pytest.mark.parametrize(
    ("wanted", "words"), [({"c": "GFP"}, "'DAPI'"), ({"t": 4}, "0 to 3"), ({"z": "3:1"}, "nothing")]
)
def test_a_plane_that_is_not_there_is_refused(stack, wanted, words):
    with pytest.raises(ValueError, match=words):
        stack[1].select(**wanted)


@pytest.mark.parametrize("method", ["max", "min", "mean", "sum"])
@pytest.mark.parametrize(("axis", "place"), [("T", 0), ("Z", 2)])
def test_projection_is_that_of_a_masked_array(stack, rng, method, axis, place):
    pixels, image = stack
    pixels[rng.random(pixels.shape) < 0.6] = 65535
    expected = getattr(np.ma.masked_equal(pixels, 65535), method)(axis=place)
    result = mp.project(image.replace(nodata=65535), axis, method)
    assert result.axes == "TCZYX".replace(axis, "")
    np.testing.assert_allclose(result, expected.astype(float).filled(65535), rtol=1e-6)
    np.testing.assert_array_equal(mp.Image(result.gaps), expected.mask)


def test_a_step_can_change_one_channel(stack):
    pixels, image = stack
    result = np.asarray(mp.Recipe([{"invert": {"only_channel": "DAPI"}}])(image))
    np.testing.assert_array_equal(result[:, 0], ~pixels[:, 0])
    np.testing.assert_array_equal(result[:, 1:], pixels[:, 1:])
    with pytest.raises(ValueError, match="select that channel"):
        mp.Recipe([{"edge_map": {"only_channel": 1}}])(image)


@pytest.mark.parametrize(
    ("given", "size"), [("270nm", (0.27, 0.27)), (2, (2, 2)), ("0.5 µm x 0.4um", (0.5, 0.4))]
)
def test_the_scale_is_a_step(given, size):
    recipe = mp.Recipe([{"set_scale": {"pixel_size": given}}])
    assert recipe(mp.Image(np.zeros((4, 4)))).pixel_size == size


@pytest.mark.parametrize("given", ["0", "-1um", "1,000 nm", "5 feet", "nan", "1x2x3", None])
def test_a_scale_that_is_no_length_is_refused(given):
    with pytest.raises(ValueError, match="give a length"):
        mp.Recipe([{"set_scale": {"pixel_size": given}}])


def test_cropping_moves_the_position(stack):
    cropped = mp.Recipe([{"crop": {"roi": "rectangle:2,4,8,8"}}])(stack[1])
    assert cropped.position == {"Y": 1.0, "X": 1.0}


def test_the_record_keeps_what_auto_chose(stack):
    result = mp.delineate(mp.invert(stack[1]), "auto")
    pixels, chosen = np.asarray(result), record_of(result)["chosen"]
    np.testing.assert_array_equal(mp.delineate(mp.invert(stack[1]), **chosen["2"]), pixels)


def test_tables_name_planes_in_whole_numbers(stack):
    metadata = stack[1].metadata
    assert plane_columns(metadata) == ("T", "C", "Z", "channel")
    assert plane_cells(metadata, (3, 0, 2)) == (3, 0, 2, "DAPI")


def test_lazy_rows_are_a_sequence():
    def rows(records, first):
        return [(first + i, int(value)) for i, value in enumerate(records)]

    lazy = LazyRows.of_records([(rows, [np.arange(30), np.arange(0), np.arange(2)])])
    expected = [*((i + 1, i) for i in range(30)), (31, 0), (32, 1)]
    assert (list(lazy), lazy[28:31], lazy[-1]) == (expected, expected[28:31], expected[-1])


def test_z_is_a_volume_only_where_it_is_stated(tmp_path):
    pages = np.zeros((5, 6, 7), np.uint8)
    tifffile.imwrite(tmp_path / "pages.tif", pages)
    tifffile.imwrite(tmp_path / "slices.tif", pages, imagej=True, metadata={"axes": "ZYX"})
    for guessed in (mp.Image(pages), mp.read(tmp_path / "pages.tif")):
        assert guessed.axes == "ZYX"
        assert not guessed.is_volume()
        assert not mp.Image(mp.median(guessed, "square:3").to_xarray()).is_volume()
        assert guessed.is_volume(True)
    for stated in (
        mp.Image(pages, axes="ZYX"),
        mp.Image(pages, spacing={"Z": 2}),
        mp.read(tmp_path / "slices.tif"),
        mp.read(tmp_path / "pages.tif", axes="ZYX"),
    ):
        assert stated.is_volume()
        assert not stated.is_volume(False)
    assert not mp.Image(pages[:1], axes="ZYX").is_volume()
    with pytest.raises(ValueError, match="no volume"):
        mp.Image(pages, axes="TYX").is_volume(True)


def test_a_voxel_is_measured_in_x_pixels():
    pages = np.zeros((5, 6, 7))
    assert mp.Image(pages, pixel_size=(1, 0.5), spacing={"Z": 2}).voxel == (4, 2, 1)
    assert mp.Image(pages, pixel_size=(0.5, 0.5)).voxel == (1, 1, 1)


@pytest.mark.parametrize("spacing", [{"Z": 0}, {"Z": "2"}, {"T": 1}, {"X": 1}, 2.0])
def test_a_spacing_that_does_not_fit_is_refused(spacing):
    with pytest.raises(ValueError, match="spacing"):
        mp.Image(np.zeros((5, 6, 7)), spacing=spacing)
