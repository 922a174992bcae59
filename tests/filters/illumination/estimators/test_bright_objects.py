"""Objects that do not share the unevenness of their background show that it is a haze."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from tests.filters.illumination.scenes import LIGHTS, discs, heard, light, lit

RAMP = np.linspace(0, 1, 256)


def cells(count, brightness=80):
    """Fields of cells that differ in brightness, and are brighter in some fields than in others."""
    rng = np.random.default_rng(0)
    fields = np.zeros((count, 256, 256))
    for field in fields:
        for centre in rng.integers(0, 256, (45, 2)):
            field[discs(256, [centre], 5)] = rng.uniform(0.6, 1.4)
        field *= brightness * rng.uniform(0.6, 1.4)
    return ndimage.gaussian_filter(fields, (0, 1, 1))


def haze_warnings(image, background, **options):
    _, job = heard(lambda: mp.correct_illumination(image, background, rgb=False, **options))
    return [warning for warning in job.warnings if "haze" in warning]


@pytest.mark.parametrize(("count", "kind"), [(1, "auto"), (6, "stack")])
def test_dividing_by_a_haze_is_warned_of(count, kind):
    image = lit(cells(count) + 10 + 25 * RAMP, 1, noise=1).squeeze()
    (warning,) = haze_warnings(image, kind)
    assert "subtract" in warning
    assert not haze_warnings(image, kind, method="subtract")


def test_a_saved_background_remembers_that_it_is_a_haze(tmp_path):
    fields = lit(cells(6) + 10 + 25 * RAMP, 1, noise=1)
    mp.stack_background(fields, dark=0).save(tmp_path / "glow.background")
    assert haze_warnings(fields[0], tmp_path / "glow.background")


@pytest.mark.parametrize("brightness", [80, 600], ids=["unsaturated", "saturated"])
@pytest.mark.parametrize("name", LIGHTS)
def test_shading_is_no_haze(name, brightness):
    fields = lit(cells(12, brightness) + 20, light(name, (256, 256)), noise=1)
    assert not haze_warnings(fields, "stack")
    assert not haze_warnings(fields[0], "auto")


@pytest.mark.parametrize(("count", "is_warned"), [(3, True), (8, False)])
def test_too_few_objects_to_rule_out_a_haze_are_warned_of(count, is_warned):
    centres = np.linspace((200, 20), (60, 236), count)
    image = lit(40 + 150 * discs(256, centres, 7), light("one-sided", (256, 256)), noise=1)
    assert any("too few" in each for each in haze_warnings(image, "auto")) == is_warned
    assert not haze_warnings(image, "auto", method="subtract")


def test_a_haze_on_real_nuclei_is_mostly_warned_of_and_shading_seldom(shared_data):
    warned = []
    for index, path in enumerate(sorted((shared_data / "labelled" / "fluo").glob("*.png"))[::2]):
        nuclei = np.asarray(mp.read(path), float)
        field = light(LIGHTS[index % 3], nuclei.shape)
        images = np.rint([nuclei + 60 * field, (nuclei + 60) * field]).astype(np.uint16)
        warned.append([bool(haze_warnings(image, "auto")) for image in images])
    haze, shading = np.mean(warned, axis=0)
    assert haze >= 0.6
    assert shading <= 0.2


def test_real_grains_lie_on_a_haze(shared_data):
    grains = tifffile.imread(shared_data / "morphology" / "grains.tif")

    def contrast_below_over_above(method):
        evened, _ = heard(lambda: mp.correct_illumination(grains, method=method))
        above, _, below = (np.percentile(part, [30, 95]) for part in np.array_split(evened, 3))
        return np.ptp(below) / np.ptp(above)

    assert contrast_below_over_above("divide") > 1.3
    assert contrast_below_over_above("subtract") == pytest.approx(1, abs=0.1)
    assert haze_warnings(grains, "auto")


@pytest.mark.parametrize(("ground", "is_warned"), [(2, True), (60, False)])
def test_the_glow_of_cells_on_black_is_not_taken_for_light_in_silence(ground, is_warned):
    scene = cells(1)[0] * (RAMP < 0.5)
    image = lit(scene + ground + 0.4 * ndimage.gaussian_filter(scene, 25), 1, noise=1)
    _, dividing = heard(lambda: mp.correct_illumination(image))
    _, subtracting = heard(lambda: mp.correct_illumination(image, method="subtract"))
    assert any("nearly black" in warning for warning in dividing.warnings) == is_warned
    assert not subtracting.warnings
