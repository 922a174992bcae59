"""Objects that do not share the unevenness of their background show that it is a haze."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from tests.filters.illumination.scenes import (
    LIGHTS,
    contrast_ratios,
    discs,
    heard,
    light,
    lit,
    nuclei,
)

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


def method_for(image, background="auto"):
    _, job = heard(lambda: mp.correct_illumination(image, background, rgb=False))
    return job.choices["method"]


@pytest.mark.parametrize(("count", "kind"), [(1, "auto"), (6, "stack"), (1, "polynomial")])
def test_a_haze_is_subtracted_and_dividing_by_it_is_warned_of(count, kind):
    objects = cells(count).squeeze()
    image = lit(objects + 10 + 25 * RAMP, 1, noise=1)
    even, job = heard(lambda: mp.correct_illumination(image, kind))
    assert np.std(even - objects) < 2
    assert not job.warnings
    if kind != "polynomial":
        _, job = heard(lambda: mp.correct_illumination(image, kind, method="divide"))
        assert "seems to be a haze" in job.warnings[0]


def test_saved_and_averaged_backgrounds_remember_that_they_are_a_haze(tmp_path):
    fields = lit(cells(6) + 10 + 25 * RAMP, 1, noise=1)
    background = mp.stack_background(fields, dark=0)
    background.save(tmp_path / "glow.background")
    assert method_for(fields[0], tmp_path / "glow.background") == "subtract"
    assert method_for(fields[0], mp.mean_background([background] * 2)) == "subtract"
    assert method_for(fields[0], np.asarray(background)) == "divide"  # a blank field
    assert method_for(fields[0], "rolling_ball:20") == "subtract"


@pytest.mark.parametrize("brightness", [80, 600], ids=["unsaturated", "saturated"])
@pytest.mark.parametrize("name", LIGHTS)
def test_shading_is_no_haze(name, brightness):
    fields = lit(cells(12, brightness) + 20, light(name, (256, 256)), noise=1)
    assert method_for(fields, "stack") == method_for(fields[0]) == "divide"


def test_each_channel_gets_its_own_method():
    spots = 120.0 * discs(256, np.random.default_rng(0).uniform(0, 256, (40, 2)), 7)
    field = light("cos4", (256, 256))
    channels = lit(np.array([(spots + 5) * field, spots + 10 + 60 * RAMP]), 1, noise=1)
    even, job = heard(lambda: np.asarray(mp.correct_illumination(mp.Image(channels, axes="CYX"))))
    assert job.choices["method"] == ["divide", "subtract"]
    assert (even[:, spots > 0].std(axis=1) < 2.5).all()


def test_real_even_fields_keep_the_contrast_of_their_nuclei(shared_data):
    changed, warned = [], 0
    for image, labels in nuclei(shared_data / "labelled" / "fluo"):
        even, job = heard(lambda image=image: mp.correct_illumination(image))
        changed += list(np.abs(contrast_ratios(image, even, labels) - 1) > 0.15)
        warned += bool(job.all_warnings())
    assert np.mean(changed) <= 0.01
    assert warned <= 2


def test_a_haze_on_real_nuclei_is_mostly_told_from_shading(shared_data):
    methods = []
    for index, (image, _) in enumerate(nuclei(shared_data / "labelled" / "fluo", slice(0, 20, 2))):
        field = light(LIGHTS[index % 3], image.shape)
        images = np.rint([image + 60 * field, (image + 60.0) * field]).astype(np.uint16)
        methods.append([method_for(each) == "subtract" for each in images])
    haze, shading = np.mean(methods, axis=0)
    assert haze >= 0.7
    assert shading <= 0.3


def test_real_grains_lie_on_a_haze(shared_data):
    grains = tifffile.imread(shared_data / "morphology" / "grains.tif")

    def contrast_below_over_above(method):
        evened, _ = heard(lambda: mp.correct_illumination(grains, method=method))
        above, _, below = (np.percentile(part, [30, 95]) for part in np.array_split(evened, 3))
        return np.ptp(below) / np.ptp(above)

    assert contrast_below_over_above("divide") > 1.3
    assert contrast_below_over_above("auto") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("unit", [1, 257])
def test_the_glow_of_cells_on_black_is_not_divided_by(unit):
    scene = cells(1)[0] * (RAMP < 0.5)
    image = lit(scene + 2 + 0.4 * ndimage.gaussian_filter(scene, 25), 1, noise=1) * np.uint16(unit)
    even, job = heard(lambda: mp.correct_illumination(image))
    assert np.abs(contrast_ratios(image, even, ndimage.label(scene > 20)[0]) - 1).max() < 0.05
    assert not job.warnings
