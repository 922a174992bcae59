import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.raster import ArrayRaster
from tests.filters.illumination.scenes import LIGHTS, error, light, lit, objects, phases


@pytest.mark.parametrize("name", [*LIGHTS, "even"])
def test_finds_the_light_on_several_phases(name):
    field = light(name, (512, 512))
    assert error(mp.auto_background(lit(phases(), field)), field) <= 0.005


@pytest.mark.parametrize("name", [*LIGHTS, "even"])
def test_finds_the_light_on_the_real_ore(shared_data, name):
    ore = tifffile.imread(shared_data / "sem" / "delin_img.tif")
    field = light(name, ore.shape)
    assert error(mp.auto_background(lit(ore, field, noise=0)), field) <= 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["even", *LIGHTS])
def test_dense_tissue_is_judged_by_the_glass_in_its_gaps(shared_data, name):
    tissue = tifffile.imread(shared_data / "histology" / "he_example1.tif")[..., 1]
    field = light(name, tissue.shape)
    assert error(mp.auto_background(lit(tissue, field)), field) < 0.02


@pytest.mark.parametrize("name", LIGHTS)
def test_a_texture_without_flat_areas_is_judged_by_its_brightest_matter(name):
    rng = np.random.default_rng(0)
    rough = sum(s * ndimage.gaussian_filter(rng.normal(size=(512, 512)), s) for s in (2, 3, 24))
    scene, field = (130 + 55 * rough / rough.std()).clip(20, 220), light(name, rough.shape)
    assert error(mp.auto_background(lit(scene, field)), field) < 0.02


def test_follows_a_steep_shadow_on_a_real_image(shared_data):
    folder = shared_data / "illumination"
    values = mp.auto_background(mp.read(folder / "brightfield_t05100.png")).as_image((128, 128))
    published = np.load(folder / "basic_reference.npz")["brightfield_flatfield"]
    assert np.corrcoef(np.ravel(values), published.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(("ground", "contrast"), [(220, -170), (50, 170)])
def test_dark_objects_are_corrected_as_well_as_bright_ones(ground, contrast):
    scene, field = ground + contrast * objects(), light("tilted", (512, 512))
    background = mp.auto_background(lit(scene, field, noise=1))
    np.testing.assert_allclose(background, ground * field, rtol=0.015)


def test_a_haze_is_recognised_and_can_be_subtracted():
    haze = 90 - 80 * light("tilted", (512, 512))
    with Job().active() as job:
        background = mp.auto_background(lit(haze + 150 * objects(), 1))
    np.testing.assert_allclose(background, haze, atol=0.8)
    assert job.choices["background"]["haze"] == [True]


def test_saturation_and_nan_take_no_part():
    field = light("cos4", (512, 512))
    image = lit(phases(), field)
    image[150:300, 200:400] = 255
    holed = np.where(image == 255, np.nan, image)
    twelve_bits = np.where(image == 255, 4095, 16 * image.astype(np.uint16))
    for spoilt in (image, holed, twelve_bits):
        assert error(mp.auto_background(spoilt), field) <= 0.005


def test_chunks_levels_threads_and_the_data_bar_change_nothing():
    image = lit(np.tile(phases(), (3, 3)), light("cos4", (1536, 1536)))
    expected = mp.auto_background(image)
    with_bar = mp.Image(np.pad(image, ((0, 60), (0, 0))), data_bar=60)
    with_levels = mp.Image(image).replace(levels=(ArrayRaster(np.zeros((768, 768), np.uint8)),))
    with Job(workers=1).active():
        for other in (da.from_array(image, chunks=(1100, 700)), with_bar, with_levels):
            assert mp.auto_background(other) == expected


def test_each_channel_and_plane_has_its_own_light():
    fields = np.stack([light(name, (128, 160)) for name in LIGHTS])
    planes = lit(np.full(fields.shape, 200), fields)
    rgba = np.dstack([*planes, np.full((128, 160), 255, np.uint8)])
    np.testing.assert_allclose(mp.auto_background(planes), 200 * fields, rtol=0.01)
    np.testing.assert_allclose(mp.auto_background(rgba), 200 * np.dstack(fields), rtol=0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (9, 11), (40, 70)])
@pytest.mark.parametrize("kind", ["auto", "gaussian:5", "grid:1x1", "polynomial:1x1", "stack"])
def test_tiny_constant_and_signed_images_get_a_tame_background(shape, kind, rng):
    for level in (0, 7, -7):
        image = np.full(shape, level, np.float32)
        np.testing.assert_allclose(mp.correct_illumination(image, kind), image, atol=1e-4)
    for noise in (rng.normal(0, 1, shape), rng.normal(50, 5, shape), rng.random(shape) ** 9):
        result = mp.correct_illumination(noise.astype(np.float32), kind, method="subtract")
        assert np.abs(result - noise).max() <= 2 * np.ptp(noise) + 1e-4


def test_an_image_without_data_warns():
    with pytest.warns(UserWarning, match="nothing to estimate"):
        assert np.isfinite(mp.auto_background(np.full((30, 30), np.nan))).all()


@pytest.mark.parametrize("unit", [1e-9, 1 / 255, 1e12])
def test_the_unit_of_a_float_image_does_not_matter(unit):
    field = light("cos4", (256, 256))
    assert error(mp.auto_background(unit * lit(phases()[:256, :256], field)), field) <= 0.005
