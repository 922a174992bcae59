import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from tests.filters.illumination.scenes import heard, light, lit, phases

FIELD = light("cos4", (256, 256))
SCENE = phases()[:256, :256]


def test_the_right_background_is_quiet_and_a_wrong_or_even_one_is_not():
    image = lit(0.8 * SCENE, FIELD)
    for background, expected in (
        (FIELD, []),
        (1 / FIELD, ["less even"]),
        (0 * FIELD + 9, ["nothing"]),
    ):
        _, job = heard(lambda b=background: mp.correct_illumination(image, b))
        assert len(job.warnings) == len(expected)
        assert all(word in warning for word, warning in zip(expected, job.warnings, strict=True))


def test_auto_records_what_it_found_also_the_second_time(tmp_path):
    image = mp.Image(lit(SCENE, FIELD))
    for name in ("first.tif", "second.tif"):
        heard(lambda n=name: mp.write(mp.correct_illumination(image), tmp_path / n))
        found = mp.read(tmp_path / name).provenance["chosen"]["1"]["background"]
        assert found["range_percent"] == pytest.approx(100 * np.ptp(FIELD) / FIELD.mean(), abs=3)


@pytest.mark.parametrize(
    "name", ["illumination/worms_well.tif", "sem/tima_bse.png", "sem/tescan_example_sem1.tif"]
)
def test_ordinary_images_are_quiet(shared_data, name):
    _, job = heard(mp.correct_illumination(mp.read(shared_data / name)).raster.prepare)
    assert not job.warnings
    assert "filler" not in job.choices


def test_auto_says_when_the_specimen_hides_the_light():
    rng = np.random.default_rng(1)
    rough = sum(s * ndimage.gaussian_filter(rng.normal(size=(512, 512)), s) for s in (3, 10, 30))
    clouds = 60 * np.exp(0.5 * rough / rough.std())  # neither flat areas nor a brightest matter
    image = lit(clouds, light("tilted", clouds.shape) ** 2, noise=0)
    result, job = heard(lambda: mp.correct_illumination(image))
    np.testing.assert_array_equal(result, image)
    assert any("few flat areas" in note for note in job.notes)
    assert not job.warnings
