import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.filters.tissue.functions import find_tissue
from napari_microprep.measure.objects.functions import count_objects
from napari_microprep.sample_nuclei import PIXEL_SIZE, stained_section

Y, X = np.indices((400, 480))
TISSUE = (np.hypot(Y - 200, X - 200) < 150) & (np.hypot(Y - 200, X - 200) > 40)


def slide(rng, tissue=(0.9, 0.75, 0.85)):
    """With a tinted and uneven lamp, black padding, grey dirt and a stained speck."""
    light = np.multiply.outer(1 - 0.1 * (X / 480) ** 2, (230, 220, 200))
    light[TISSUE] *= tissue
    light[20:60, 400:440] *= 0.4
    light[300:304, 420:424] *= tissue
    light[100:106, 200:206] = 230, 220, 200
    light += rng.normal(0, 2, light.shape)
    light[380:] = 0
    return light.astype(np.uint8)


@pytest.mark.parametrize("tissue", [(0.9, 0.6, 0.8), (0.88, 0.9, 0.96)])
def test_stained_tissue_is_told_from_glass_dirt_and_padding(rng, tissue):
    mask = find_tissue(slide(rng, tissue))
    assert mask.dtype == bool
    assert np.mean(mask != TISSUE) < 0.01


def test_a_strip_of_glass_along_the_edge_is_no_hole():
    field = np.full((200, 200, 3), 240, np.uint8)
    field[:, :160] = 220, 150, 200
    assert find_tissue(field, detail=80).mean() == 0.8


def test_fluorescence_gives_one_mask_for_all_channels(rng):
    bright = 100 + TISSUE * rng.gamma(2, 300, TISSUE.shape)
    mask = find_tissue(mp.Image(rng.poisson([100 + 0 * bright, bright]), axes="CYX"))
    assert mask.axes == "YX"
    assert np.mean(np.asarray(mask) != TISSUE) < 0.01


def test_an_even_grey_image_is_all_searched_unless_a_threshold_is_given(rng):
    noise = rng.normal(100, 5, (200, 200))
    assert find_tissue(noise).all()
    assert not find_tissue(noise, threshold=50).any()


def test_the_mask_comes_from_a_coarse_level(rng):
    coarse = ArrayRaster(slide(rng)[2::4, 2::4], has_samples=True)
    glass = np.full((400, 480, 3), (230, 220, 200), np.uint8)
    mask = find_tissue(mp.Image(glass).replace(levels=(coarse,)), detail=32)
    assert np.mean(np.asarray(mask) != TISSUE) < 0.02


def test_a_recipe_gives_the_density_per_area_of_tissue():
    section, labels = stained_section((240, 240))
    image = mp.Image(np.pad(section, ((0, 0), (0, 480), (0, 0)), constant_values=246))
    steps = [{"find_tissue": {"as": "tissue"}}]
    steps += [{"segment": {"from": "image", "diameter": 18, "roi": "tissue"}}]
    nuclei = mp.Recipe(steps)(image.replace(pixel_size=PIXEL_SIZE))
    (density,) = count_objects(nuclei)["count_per_mm2"]
    tissue = np.count_nonzero(section[..., 1] < 235)  # the section has empty spaces too
    assert density == pytest.approx(labels.max() / (tissue * 0.16e-6), rel=0.1)
