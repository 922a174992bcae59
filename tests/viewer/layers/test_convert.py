"""The trip from an image to layers and back. No window is needed."""

import copy

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from npe2 import PluginManager

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.viewer.layers import convert
from napari_microprep.viewer.layers.convert import Appearance, image_of, layers_of
from napari_microprep.viewer.layers.geometry import current_plane, visible_box
from napari_microprep.viewer.layers.no_data import no_data_layer
from napari_microprep.viewer.reader import reopen


@pytest.fixture
def model():
    PluginManager.instance().discover()
    return ViewerModel()


def show(model, image, **options):
    return convert.put_layers(model, layers_of(image, **options))


def stack(rng, axes="TZCYX", lazy=False):
    lengths = {"T": 2, "Z": 4, "C": 3, "Y": 20, "X": 24}
    pixels = rng.integers(1, 100, [lengths[axis] for axis in axes], np.uint16)
    np.moveaxis(pixels, axes.index("C"), 0)[1] *= 100
    data = da.from_array(pixels) if lazy else pixels
    image = mp.Image(data, axes=axes, pixel_size=(0.5, 0.25), channels=["DAPI", "CD3", "Ki67"])
    return pixels, image.replace(
        channel_colours=["#0000ff", "#ff8000", None],
        pixel_size_source="OME-XML",
        spacing={"Z": 2.0, "T": 30.0},
        position={"Y": 100.0, "X": -7.5, "Z": 6.0},
        data_bar=3,
    )


@pytest.mark.parametrize(("axes", "lazy"), [("TZCYX", False), ("ZCTYX", True), ("CZTYX", False)])
def test_channels_become_layers_and_all_that_is_known_comes_back(model, rng, axes, lazy):
    pixels, image = stack(rng, axes, lazy)
    layers = show(model, image.replace(name="cells"))
    assert [layer.name for layer in layers] == ["DAPI (cells)", "CD3 (cells)", "Ki67 (cells)"]
    tops = [layer.colormap.colors[-1, :3] for layer in layers]
    np.testing.assert_allclose(tops, [(0, 0, 1), (1, 0.5, 0), (0, 1, 0)], atol=0.01)
    assert layers[0].contrast_limits[1] < 100 < 9000 < layers[1].contrast_limits[1]
    model.dims.point = (30, 10, 0, 0)
    for channel, layer in enumerate(layers):
        assert layer.axis_labels == tuple("TZYX")  # so the 3-D view shows Z
        np.testing.assert_array_equal(layer.data, np.einsum(f"{axes}->CTZYX", pixels)[channel])
        assert layer.data_to_world((1, 1, 2, 2)) == (30, 8, 101, -7)
        assert image_of(layer).metadata == image.metadata
        assert convert.channel_layers(model.layers[::-1], layer) == layers
        index = {"T": 1, "Z": 2, "C": channel}
        assert current_plane(model, layer) == tuple(index[axis] for axis in axes[:-2])
    np.testing.assert_array_equal(np.asarray(image_of(layers[1])), pixels)


def test_a_copy_or_other_data_is_an_image_of_its_own(model, rng):
    _, image = stack(rng, "ZCTYX")
    first, second, third = show(model, image)
    data, state, kind = first.as_layer_data_tuple()
    duplicate = model.add_layer(Layer.create(copy.deepcopy(data), state, kind))
    second.data = second.data / 2
    assert convert.channel_layers(model.layers, first) == [first, third]
    for layer, name in ((duplicate, "DAPI"), (second, "CD3")):
        own = image_of(layer)
        assert (own.axes, own.channels, own.data_bar) == ("TZYX", (name,), 3)
        assert (own.pixel_size, own.spacing) == (image.pixel_size, image.spacing)
        np.testing.assert_array_equal(np.asarray(own), layer.data)


def test_labels_keep_their_classes_and_a_mask_stays_a_mask(model):
    classes = (LabelClass(1, "quartz", "#ff0000", 2.65), LabelClass(7, "resin", medium=True))
    image = mp.Image(np.uint8([[0, 1], [7, 1]]), labels=True).replace(classes=classes)
    (layer,) = show(model, image)
    assert isinstance(layer, Labels)
    assert list(layer.get_color(1)) == [1, 0, 0, 1]
    assert "resin" in str(layer.get_status((1, 0)))
    assert image_of(layer).metadata == image.metadata
    assert image_of(Labels(np.eye(3, dtype="u1"))).labels
    for mask in (*show(model, mp.Image(np.eye(3, dtype=bool))), Labels(np.eye(3, dtype=bool))):
        np.testing.assert_array_equal(
            np.asarray(image_of(mask)), np.eye(3, dtype=bool), strict=True
        )
        mask.data[0, 2] = 2
        assert image_of(mask).labels
        assert np.asarray(image_of(mask))[0, 2] == 2


def test_a_result_lies_over_its_source_and_looks_like_it(model, rng):
    _, image = stack(rng)
    source = show(model, image.replace(data_bar=0))
    for layer in source:
        layer.rotate = 30
    source[1].colormap, source[1].contrast_limits = "red", (5, 500)
    like = Appearance.of(source[0], model.layers)
    chosen = image_of(source[0]).select(c=["CD3", "Ki67"], t=1, z=slice(2, None))
    result = chosen.cropped(Box(4, 6, 15, 20))
    new = convert.put_layers(model, layers_of(result, like=like), hiding=source)
    assert (new[0].colormap.name, new[0].contrast_limits) == ("red", [5, 500])
    assert new[0].data_to_world((0, 1, 2)) == pytest.approx(
        source[1].data_to_world((1, 2, 5, 8))[1:]
    )
    assert image_of(new[1]).metadata == result.metadata
    newer = convert.put_layers(model, layers_of(result, like=like), replacing=new)
    assert list(model.layers) == [*source, *newer]
    assert [layer.visible for layer in model.layers] == [False] * 3 + [True] * 2


def test_a_new_no_data_value_is_shown_and_moves_nothing(model):
    layer = model.add_image(np.eye(9), scale=(3, 3), rotate=10)
    corner, plain = layer.data_to_world((8, 8)), image_of(layer)
    for image in (plain.replace(nodata=1, data_bar=2), plain.replace(nodata=0), plain):
        convert.recalibrate([layer], image)
        assert (image_of(layer).metadata, layer.data_to_world((8, 8))) == (image.metadata, corner)
        assert np.asarray(no_data_layer(layer).data).sum() == {1: 9, 0: 72, None: 0}[image.nodata]


def test_a_new_scale_is_not_mixed_with_the_old(model):
    source = model.add_image(np.eye(9), scale=(3, 3))
    scaled = image_of(source).replace(pixel_size=(0.5, 0.5))
    (result,) = show(model, scaled, like=Appearance.of(source))
    convert.recalibrate([source], scaled)
    for layer in (source, result):
        assert (list(layer.scale), image_of(layer).pixel_size) == ([0.5, 0.5], (0.5, 0.5))
    assert convert.image_key(source) is source
    result.units = ["pixel", "pixel"]
    assert image_of(result).pixel_size is None


@pytest.mark.parametrize(
    ("options", "remark"),
    [({}, None), ({"rotate": 20}, "rotated"), ({"shear": [0.3]}, "sheared")],
)
def test_an_affine_gives_scale_and_position(options, remark):
    affine = [[500, 0, 3000], [0, 500, -4000], [0, 0, 1]]
    layer = Image(np.eye(9), affine=affine, units=["nm", "nm"], **options)
    image = image_of(layer)
    assert (image.pixel_size[0], image.position) == (0.5, {"Y": 3, "X": -4})
    assert [remark in text for text in convert.remarks(layer)] == ([True] if remark else [])


def test_axes_come_from_axis_labels_and_from_xarray(model, rng):
    pixels = rng.random((2, 3, 5, 6, 7))
    assert image_of(Image(pixels, axis_labels=["time", "z", "channel", "y", "x"])).axes == "TZCYX"
    array = xr.DataArray(pixels[0, 0], dims=["y", "x", "c"], coords={"c": list("abcdefg")})
    layer = model.add_image(array)
    assert (image_of(layer).axes, image_of(layer).channels) == ("CYX", tuple("abcdefg"))
    np.testing.assert_array_equal(np.asarray(image_of(layer)), pixels[0, 0].transpose(2, 0, 1))
    with pytest.raises(ValueError, match="Reopen"):
        visible_box(model, layer)
    assert convert.can_reopen(layer)
    np.testing.assert_array_equal(reopen(model, layer)[2].data, pixels[0, 0, ..., 2])


def test_another_readers_layer_gets_what_its_file_knows_if_it_has_those_pixels(
    model, tmp_path, rng
):
    pixels = rng.integers(0, 999, (2, 5, 3, 20, 24), np.uint16)
    options = {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "TZCYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "stack.tif", pixels, **options)
    mp.write(mp.Image(pixels[0, 0, 0], pixel_size=(2, 2), data_bar=4), tmp_path / "sem.tif")
    layer, sem = (model.open(tmp_path / n, plugin="napari")[0] for n in ("stack.tif", "sem.tif"))
    assert (image_of(layer).axes, image_of(layer).pixel_size) == ("TZCYX", (0.5, 0.5))
    assert (image_of(sem).data_bar, image_of(sem).pixel_size) == (4, (2, 2))
    (result,) = show(model, mp.invert(image_of(sem)), like=Appearance.of(sem))
    assert (list(result.scale), image_of(result).pixel_size) == ([1, 1], (2, 2))
    sem.data = sem.data[::-1]
    assert (image_of(sem).data_bar, image_of(sem).pixel_size) == (0, None)
    assert "Reopen it to use its pixel size and data bar" in convert.remarks(sem)[0]
    assert image_of(*reopen(model, sem)).data_bar == 4
    assert sem in model.layers
    assert len(reopen(model, layer)) == 3
    assert layer not in model.layers


@pytest.mark.parametrize("masked", [False, True])
def test_no_data_is_covered_only_on_request_and_not_in_the_contrast(model, rng, masked):
    pixels = rng.integers(1000, 2000, (2, 30, 40), np.uint16)
    pixels[:, :, :10] = pixels[0, 5, 20] = 65535
    data, nodata = (np.ma.masked_equal(pixels, 65535), None) if masked else (pixels, 65535)
    first, second = show(model, mp.Image(data, axes="CYX", nodata=nodata))
    assert list(model.layers) == [first, second]
    assert first.contrast_limits[1] <= 2000
    np.testing.assert_array_equal(first.data, pixels[0])
    assert np.isnan(np.asarray(image_of(first).with_nan())).sum() == 601
    first.translate = (5, 6)
    mark = no_data_layer(first)
    np.testing.assert_array_equal(mark.data, (pixels == 65535).all(axis=0))
    assert list(mark.translate) == [5, 6]


@pytest.mark.parametrize(("highest", "white"), [(1, 1), (90, 255), (0, 255)])
def test_eight_bits_keep_their_greys_unless_all_would_be_black(model, highest, white):
    (layer,) = show(model, mp.Image(highest * np.tri(20, dtype=np.uint8)))
    assert list(layer.contrast_limits) == [0, white]


def test_layers_take_new_channel_names_unless_the_user_has_named_them(model):
    image = mp.Image(np.ones((2, 8, 9), np.uint16), channels=["w1", "w2"]).replace(name="A01")
    layers = show(model, image)
    layers[1].name = "mine"
    convert.recalibrate(layers, image.replace(channels=("DAPI", "CD3")))
    assert [layer.name for layer in layers] == ["DAPI (A01)", "mine"]
