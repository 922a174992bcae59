import numpy as np
import pytest
from scipy import ndimage
from skimage import color

from napari_microprep import Image
from napari_microprep.filters.colour.channels import polarity_in, single_channel
from napari_microprep.filters.colour.functions import separate_stains
from napari_microprep.filters.colour.stained import stain_channels
from napari_microprep.filters.colour.steps import SeparateStains
from napari_microprep.sample_nuclei import ki67_field, stained_section

H, E, DAB = color.rgb_from_hed / np.linalg.norm(color.rgb_from_hed, axis=1, keepdims=True)
AMOUNTS = np.random.default_rng(0).uniform(0, 0.6, (3, 20, 30))


def stained(*vectors):
    return 10 ** -np.einsum("syx,sc->yxc", AMOUNTS[: len(vectors)], vectors)


def fluorescence():
    image = Image(np.arange(24).reshape(2, 3, 4), axes="CYX", channels=["DAPI", "CD3"])
    return image.replace(channel_colours=("#0000ff", "#00ff00"))


@pytest.mark.parametrize(
    ("stains", "vectors"), [("he", [H, E]), ("H-DAB", [H, DAB]), ([E, 2 * DAB, H], [E, DAB, H])]
)
def test_the_amounts_that_made_a_picture_come_back(stains, vectors):
    picture, wanted = stained(*vectors), AMOUNTS[: len(vectors)]
    np.testing.assert_allclose(separate_stains(picture, stains, rgb=True), wanted, atol=1e-4)
    as_bytes = np.rint(255 * picture).astype("u1")
    np.testing.assert_allclose(separate_stains(as_bytes, stains, rgb=True), wanted, atol=0.05)


def test_stains_are_named_channels_and_keep_their_gaps():
    pixels = np.stack([stained(H, E), stained(E, H)])
    pixels[1, :2] = 0
    result = separate_stains(Image(pixels, axes="TYXS", nodata=0))
    assert (result.axes, result.channels) == ("TCYX", ("haematoxylin", "eosin"))
    missing = np.isnan(np.asarray(result.with_nan()))
    assert missing[1, :, :2].all()
    assert missing.sum() == 2 * 2 * 30


def test_vectors_survive_a_recipe_and_may_be_text():
    step = SeparateStains.create(stains="0.65,0.70,0.29; 0.07,0.99,0.11")
    assert SeparateStains.create(**step.to_data()) == step


@pytest.mark.parametrize("stains", ["pas", [H, H], [H, E, H + E], [H, [0, 0, 0]], [1, 2, 3]])
def test_bad_stains_are_refused(stains):
    with pytest.raises(ValueError, match="stains: "):
        separate_stains(stained(H, E), stains, rgb=True)


@pytest.mark.parametrize(("top", "dtype"), [(4095, "u2"), (1023, "u2"), (65535, "u2"), (255, "f4")])
def test_without_glass_white_is_the_top_of_the_cameras_range(top, dtype):
    picture = np.rint(top * stained(H, E)).astype(dtype)
    np.testing.assert_allclose(separate_stains(picture, rgb=True), AMOUNTS[:2], atol=0.03)


def slide(rng, lamp, dab):
    """Glass on the left, and mottled tissue with this mean amount of DAB on the right."""
    amount = dab * (1 + 3 * ndimage.gaussian_filter(rng.normal(size=(120, 200)), 4))
    amount[:, :60] = 0
    light = np.multiply(lamp, 10 ** -np.multiply.outer(amount, DAB))
    return np.rint(light * rng.normal(1, 0.006, light.shape)), amount


@pytest.mark.parametrize("lamp", [(223, 215, 190), (190, 205, 230), (3500, 3300, 2900)])
@pytest.mark.parametrize("padding", [0, 41])
def test_white_comes_from_the_glass_for_each_colour(rng, lamp, padding):
    picture, amount = slide(rng, lamp, 0.1)
    top = 255 if max(lamp) < 256 else 4095
    picture = np.pad(picture, ((0, padding), (0, 0), (0, 0)), constant_values=top)
    image = Image(picture.astype(np.min_scalar_type(top)))
    for found in (separate_stains(image, "hdab").select(c="dab"), single_channel(image, "dab")):
        assert np.abs(np.asarray(found)[:120] - amount).mean() < 0.005


@pytest.mark.parametrize("dab", [0.2, 0.6])
def test_the_palest_tissue_is_not_taken_for_glass(rng, dab):
    picture, amount = (each[:, 60:] for each in slide(rng, (255, 255, 255), dab))
    found = separate_stains(picture.astype("u1"), "hdab", rgb=True)[1]
    assert np.abs(found - amount).mean() < 0.005


def test_a_little_glass_is_found_beside_white_fill(rng):
    picture, amount = (each[:, 44:] for each in slide(rng, (235, 232, 238), 0.1))
    filled = np.pad(picture.astype("u1"), ((0, 0), (0, 83), (0, 0)), constant_values=255)
    assert np.abs(separate_stains(filled, "hdab", rgb=True)[1, :, :-83] - amount).mean() < 0.005


def test_a_given_white_is_used(rng):
    picture, _ = slide(rng, (200, 200, 200), 0.1)
    found = separate_stains(picture, [H, E, DAB], white=2000, rgb=True)
    np.testing.assert_allclose(found[:, :, :60].mean((1, 2)) @ [H, E, DAB], 1, atol=0.01)


@pytest.mark.parametrize("dab", [0, 0.3, 0.45, 1])
def test_no_mixture_of_haematoxylin_and_dab_is_taken_for_eosin(rng, dab):
    y, x = np.indices((120, 120))
    nuclei = (np.hypot(y % 30 - 15, x % 30 - 15) < 10)[..., None]
    density = 0.1 * H + nuclei * (0.6 * H + dab * DAB * (x < 60)[..., None])
    pixels = rng.normal(240 * 10**-density, 3).astype(np.uint8)
    assert stain_channels(Image(pixels)).channels == ("haematoxylin", "dab")


def test_only_a_stained_section_has_stain_channels():
    section = stained_section((120, 160)).image
    assert stain_channels(Image(section)).channels == ("haematoxylin", "eosin")
    assert stain_channels(Image(ki67_field((120, 160))[0])).channels == ("haematoxylin", "dab")
    assert stain_channels(Image(section[..., [0, 2, 1]])) is None
    assert stain_channels(fluorescence()) is None


def test_the_channels_of_a_colour_image():
    picture = stained(H, E)
    red, green, blue = np.moveaxis(picture, -1, 0)
    for name, wanted in {
        "luminance": color.rgb2gray(picture),
        "blue": blue,
        "Hematoxylin": AMOUNTS[0],
        "eosin": AMOUNTS[1],
        "excess_green": 2 * green - red - blue,
    }.items():
        found = single_channel(Image(picture, axes="YXS"), name)
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("name", ["CD3", "cd3", "1", "green"])
def test_a_channel_of_the_file(name):
    found = single_channel(fluorescence(), name)
    assert (found.axes, found.channels, found.steps) == ("YX", ("CD3",), ())
    np.testing.assert_array_equal(found, np.asarray(fluorescence())[1])


@pytest.mark.parametrize("name", ["CD8", "2", "red", "eosin"])
def test_another_channel_is_refused_with_the_choices(name):
    with pytest.raises(ValueError, match="choose from 'luminance', 'DAPI', 'CD3'"):
        single_channel(fluorescence(), name)


def test_objects_always_hold_more_of_a_stain():
    picture = Image(stained(H, E), axes="YXS")
    stains = separate_stains(picture)
    assert polarity_in(picture, "hematoxylin", "dark") == "bright"
    assert polarity_in(stains, "0", "dark") == "bright"
    assert polarity_in(stains.select(c="eosin"), "luminance", "dark") == "bright"
    assert polarity_in(picture, "red", "dark") == "dark"
