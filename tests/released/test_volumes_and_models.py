"""The formats that came with 0.3.0, or changed then, as each release since has written them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from tests.released.test_released import FIELD, X

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/halves.phasemodel"))
HALVES = (60 + 100 * (X >= 16) + X % 3).astype(np.uint8)
NAMED = [
    {"label_phases": {"thresholds": [90], "as": "phases"}},
    {"keep_objects": {"ids": [2], "as": "bright"}},
    {"label": {"as": "grains"}},
    {"invert": {"from": "image", "roi": "bright", "as": "negative"}},
    {"measure_objects": {"from": "grains", "intensity": {"result": "image", "channel": "0"}}},
]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def test_its_phase_model_gives_the_same_phases(release):
    model = mp.PhaseModel.load(release / "halves.phasemodel")
    assert model.names == {1: "dark", 2: "bright"}
    np.testing.assert_array_equal(mp.classify_phases(HALVES, model), 1 + (X >= 16))


def test_its_named_results_mean_the_same(release):
    recipe = mp.Recipe.load(release / "named.yaml")
    means = [row["intensity_mean"] for row in recipe.measure(FIELD)]
    grains, count = ndimage.label(FIELD >= 90, np.ones((3, 3)))
    assert means == pytest.approx(ndimage.mean(FIELD, grains, range(1, count + 1)))
    np.testing.assert_array_equal(
        mp.Recipe.load(release / "named.tif")(FIELD), np.where(grains, ~FIELD, FIELD)
    )


def test_its_automatic_phase_list_and_its_ball_open(release):
    listed = mp.read_phase_list(release / "automatic.json")
    assert (listed["thresholds"], list(listed["levels"])) == ("auto", [20, 90])
    np.testing.assert_array_equal(mp.footprints.load(release / "ball.txt"), mp.footprints.ball(1))
