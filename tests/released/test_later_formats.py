"""The formats that came with 0.2.0, or changed then, as each release since has written them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.workflow.batch.journal import Journal
from tests.released.test_released import FIELD

PHASES = {"thresholds": [90], "names": ["resin", "pyrite"], "densities": [0, 5], "medium": 1}
TILES = FIELD[:, :20], FIELD[:, 12:]
STEPPED = np.kron([[100, 120, 90], [110, 80, 100], [95, 105, 115]], np.ones((32, 32)))
STEPPED += np.random.default_rng(0).normal(0, 0.5, STEPPED.shape)
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/phases.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def test_the_warnings_of_its_batch_are_still_known(release):
    assert "clipped" in Journal(release / "warned").records["ramp.tif"].warnings[0]


def phase_map():
    return mp.Recipe([{"label_phases": PHASES}])(mp.Image(FIELD, nodata=FIELD[0, 0]))


def channels():
    image = mp.Image(np.stack([FIELD, ~FIELD]), channels=["DAPI", "CD3"], nodata=FIELD[0, 0])
    return mp.invert(image.replace(pixel_size=(1, 1), position={"X": 5}))


def test_its_phase_list_opens(release):
    listed = mp.read_phase_list(release / "phases.json")
    assert {name: np.asarray(listed[name]).tolist() for name in PHASES} == PHASES


@pytest.mark.parametrize(
    "name", ["phases.tif", "phases.ome.zarr", "phases.png", "channels.ome.tif"]
)
def test_its_images_open_with_their_classes_channels_and_gaps(release, name):
    image, expected = mp.read(release / name), phase_map() if "phases" in name else channels()
    np.testing.assert_array_equal(image.with_nan(), expected.with_nan())
    for field in ("labels", "classes", "channels", "nodata", "position"):
        assert getattr(image, field) == getattr(expected, field)


def test_its_recipe_keeps_the_drawn_rois(release):
    (roi,) = mp.Recipe.load(release / "recipe.yaml").regions.rois
    assert roi == mp.Roi.ellipse(2, 2, 20, 28).named("grain")


def test_its_background_keeps_the_gain_of_each_tile(release):
    even = mp.correct_illumination(STEPPED, mp.Background.load(release / "steps.background"))
    assert even.std() < STEPPED.std() / 5


def test_its_mosaic_opens(release):
    with pytest.warns(UserWarning, match="not registered"):
        np.testing.assert_array_equal(mp.read(release / "two.mosaic"), FIELD)
