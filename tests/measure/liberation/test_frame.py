"""What the frame does to sizes, and the figures of metallography."""

import math
import pickle

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.measure.liberation.measurements import GrainSizes
from napari_microprep.measure.scope import Scope


def field_of_two_sizes(rng):
    dy, dx = ((axis + rng.integers(75)) % 75 for axis in np.indices((180, 180)))
    large = np.hypot(dy - 30, dx - 30) <= 27
    small = (np.hypot(dy % 15 - 7, dx % 15 - 7) <= 4.5) & ((dy >= 60) | (dx >= 60))
    return small, large


@pytest.mark.parametrize("frame", ["image", "padded", "two ROIs"])
def test_large_grains_are_cut_more_often_and_weigh_more_for_it(rng, frame):
    found, truth, roi = [], np.zeros(2), None
    for _ in range(24):
        small, large = field_of_two_sizes(rng)
        phases = (1 + (small | large)).astype("u1")
        if frame == "padded":
            phases = np.pad(phases, 200)
        if frame == "two ROIs":
            phases = np.hstack([phases, np.ones((180, 400), "u1"), phases])
            roi = [mp.Roi.rectangle(0, x, 179, x + 179) for x in (0, 580)]
        table = mp.grain_sizes(phases, background=1, cumulative=True, roi=roi)
        found.append(table["cumulative area fraction"][table["size below"] < 25].max())
        truth += small.sum(), (small | large).sum()
    assert np.mean(found) == pytest.approx(truth[0] / truth[1], abs=0.025)


def test_the_intercept_and_grain_size_number_of_square_grains():
    y, x = np.indices((400, 400)) + 7
    etched = 1 + ((y % 20 > 0) & (x % 20 > 0)).astype("u1")
    sizes = mp.grain_sizes(mp.Image(etched, pixel_size=(2, 1), labels=True))
    assert sizes["mean intercept"][1] == pytest.approx(4 * 38 * 19 / (2 * 38 + 2 * 19))
    per_mm2 = 1e6 / (38 * 19)
    assert sizes["ASTM grain size number"][1] == pytest.approx(math.log2(per_mm2) - 2.954, abs=0.01)
    assert np.isnan(mp.grain_sizes(etched)["ASTM grain size number"]).all()


def test_the_intercept_of_a_particle_ignores_the_phases_in_it():
    phases = np.pad(np.repeat([[2, 3]], 3, axis=1).repeat(6, axis=0), 2, constant_values=1)
    assert mp.grain_sizes(phases, background=1)["mean intercept"].tolist() == [4, 4, 6]


def test_the_work_for_each_roi_does_not_grow_with_their_number(monkeypatch):
    calls = []
    monkeypatch.setattr(mp.Roi, "__hash__", lambda roi: calls.append(roi) or 0)
    rois = [mp.Roi.ellipse(y, x, y + 4, x + 4) for y in range(0, 42, 6) for x in range(0, 42, 6)]
    image = mp.Image(np.ones((50, 50), "u1"), labels=True)
    assert len(GrainSizes.create(roi=rois).measure(image).rows) == len(rois) + 1
    assert len(calls) < 5 * len(rois)
    whole = Scope(image, tuple(rois), "luminance").whole
    assert pickle.loads(pickle.dumps(whole)) == whole


def test_a_phase_that_runs_through_the_frame_has_an_intercept_but_no_diameters():
    phases = np.full((40, 40), 2, "u1")
    phases[10:17, 10:17], phases[13, 13] = 1, 2
    sizes = mp.grain_sizes(phases)
    assert np.isnan(sizes["P80 by area"]).tolist() == [False, True]
    assert sizes["mean intercept"].tolist() == [4 * 48 / 32, 4 * 1552 / 32]
