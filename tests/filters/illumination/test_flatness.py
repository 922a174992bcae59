import numpy as np
import pytest
from scipy.stats import wasserstein_distance

import napari_microprep as mp
from napari_microprep.filters.illumination.best_correction import NO_CORRECTION, rank_corrections
from napari_microprep.filters.illumination.estimators.gaussian import Gaussian
from napari_microprep.filters.illumination.flatness import Gauge, default_regions, drawn_regions
from napari_microprep.filters.illumination.steps import CorrectIllumination
from tests.filters.illumination.scenes import light, lit, objects, phases

FIELD = light("cos4", (512, 512))
CORNER, CENTRE = mp.Roi.rectangle(0, 0, 59, 59), mp.Roi.rectangle(220, 220, 299, 299)


def after(image, regions, **values):
    return Gauge(image, regions).flatness(CorrectIllumination.create(**values).prepare(image))


def test_the_score_is_the_wasserstein_distance_over_the_mean_level():
    image = lit(150, FIELD, noise=5)
    corner, centre = image[:60, :60].ravel(), image[220:300, 220:300].ravel()
    expected = wasserstein_distance(corner, centre) / np.mean([corner.mean(), centre.mean()])
    score = Gauge(mp.Image(image), drawn_regions([CORNER, CENTRE])).flatness().score
    assert score == pytest.approx(expected, rel=0.01)


def test_default_regions_each_hold_one_phase():
    regions = default_regions(mp.Image(lit(phases(), FIELD)))
    levels = {}
    for region in regions:
        for roi in region.rois:
            levels.setdefault(region.material, []).append(phases()[roi.bounds.slices].mean())
    assert len(levels) > 1
    assert max(np.ptp(found) for found in levels.values()) < 3
    assert {"centre", "top left", "bottom right"} <= {region.name for region in regions}


def test_washing_out_the_image_is_not_rewarded():
    image = mp.Image(lit(phases(), FIELD))
    regions = default_regions(image)
    right = after(image, regions, background=FIELD)
    assert right.contrast > 0.9
    for washed in (
        after(image, regions, background="gaussian:5", method="subtract"),
        after(image, regions, background=np.full(FIELD.shape, 250), method="negative"),
        after(image, regions, background=FIELD, offset=300),
    ):
        assert washed.contrast < 0.5
        assert washed.score > 2 * right.score


@pytest.mark.parametrize(
    ("pixels", "method"),
    [
        (lambda: lit(phases(), FIELD), "divide"),
        (lambda: lit(100 - 80 * FIELD + 120 * objects(), 1), "subtract"),
        (lambda: lit(phases(), 1), None),
    ],
)
def test_the_best_is_the_correction_that_undoes_the_fault(pixels, method):
    trials = rank_corrections(mp.Image(pixels()))
    assert trials[0].method == method
    assert [trial.name for trial in trials].count(NO_CORRECTION) == 1
    scores = [trial.score for trial in trials if trial.method]
    assert scores == sorted(scores)


def test_a_background_is_scored_on_regions_that_it_did_not_see():
    pixels = lit(100, np.ones(FIELD.shape))
    pixels[220:300, 220:300] += 50
    choices = [("tight", Gaussian.create(size=9)), ("misfit", mp.measured_background([[1]]))]
    trials = rank_corrections(mp.Image(pixels), choices, regions=drawn_regions([CORNER, CENTRE]))
    assert min(trial.score for trial in trials if trial.name == "tight") > 0.3
    assert "misfit" not in {trial.name for trial in trials}


def test_bad_regions_are_named():
    with pytest.raises(ValueError, match="at least two"):
        drawn_regions([CORNER])
    with pytest.raises(ValueError, match="region 2 holds no pixel"):
        Gauge(mp.Image(np.ones((99, 99))), drawn_regions([CORNER, CENTRE]))
