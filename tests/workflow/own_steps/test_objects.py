"""Steps of one's own that find objects, and the manual's examples of Cellpose and StarDist."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import measure

import napari_microprep as mp
from napari_microprep.engine import cellwise
from tests.test_docs import ROOT, blocks


@pytest.fixture(autouse=True)
def small_cells(monkeypatch):
    monkeypatch.setattr(cellwise, "ONE_PIECE_AREA", 0)
    monkeypatch.setattr(cellwise, "CELL_SIDE", 32)


def discs():
    """Every fourth lies on a seam, or on a corner of four cells."""
    y, x = (np.indices((137, 153)) + 8) % 16 - 8
    return np.hypot(y, x) < 4.5


def test_objects_get_one_id_across_cells(rng):
    mask = ndimage.binary_dilation(rng.random((100, 120)) < 0.004, iterations=3)
    pieces = mp.step(margin=30, labels=True, name="pieces")(lambda p: measure.label(p))
    assert_array_equal(pieces(mask), measure.label(mask))
    with pytest.raises(ValueError, match="wider margin"):
        pieces(np.ones((100, 120), bool))


def test_an_object_that_each_cell_outlines_differently_is_taken_once_and_whole():
    @mp.step(margin=24, labels=True)
    def wavering(pixels):
        shift = np.random.default_rng([*pixels.shape, pixels.sum()]).integers(-1, 2, 2)
        return measure.label(ndimage.shift(pixels, shift, order=0))

    mask = np.pad(discs()[8:-16, 8:-16], 8)
    ids, truth = wavering(mask), measure.label(mask)
    assert sorted(np.bincount(ids.ravel())) == sorted(np.bincount(truth.ravel()))


def test_an_id_in_two_pieces_stays_one_object_and_touching_ids_stay_two():
    ids = np.zeros((40, 70), np.uint8)
    ids[5:9, 25:31], ids[5:9, 31:35], ids[5:9, 35:40] = 9, 4, 9
    given = mp.step(margin=20, labels=True, name="given")(lambda pixels: pixels)
    result = given(mp.Image(ids))
    result.raster.prepare()
    copy = pickle.loads(pickle.dumps(result.raster._preparation.state()))
    for found in (result, copy.read((), copy.bounds)):
        assert_array_equal(found, (ids == 9) + 2 * (ids == 4))


def test_only_the_cells_that_the_roi_touches_are_searched():
    calls = []

    @mp.step(margin=12, labels=True)
    def counted(pixels):
        calls.append(pixels.shape)
        return measure.label(pixels)

    found = counted(discs(), roi=mp.Roi.rectangle(40, 40, 56, 56))
    assert (len(calls), len(np.unique(found)) - 1, np.count_nonzero(found)) == (1, 1, 69)


def test_equal_ids_in_two_slices_are_two_objects_also_after_saving(tmp_path):
    flat = mp.step(margin=12, labels=True, name="flat")(lambda p: measure.label(p))
    volume = np.zeros((2, 20, 20), bool)
    volume[0, 2:5, 2:5] = volume[1, 12:16, 12:16] = True
    mp.write(labels := flat(mp.Image(volume, axes="ZYX")), tmp_path / "labels.ome.tif")
    for image in (labels, mp.read(tmp_path / "labels.ome.tif")):
        assert mp.measure_objects(image)["area"].tolist() == [9, 16]
    assert_array_equal(mp.Recipe.load(tmp_path / "labels.ome.tif")(volume), labels)


class CellposeModel:
    """Takes and returns what the class of this name does in Cellpose 4.2."""

    def eval(self, x, *, normalize=True, diameter=None):
        assert x.dtype.kind == "f" and not normalize and diameter > 0
        return measure.label(x > 0.5).astype(np.uint16), [None] * 3, np.zeros(256)


class StarDist2D:
    """Likewise for StarDist 0.9."""

    @classmethod
    def from_pretrained(cls, name_or_alias):
        assert name_or_alias in ("2D_versatile_fluo", "2D_versatile_he")
        return cls()

    def predict_instances(self, img):
        assert img.dtype.kind == "f"
        return measure.label(img > 0.5).astype(np.int32), {"prob": np.ones(1)}


@pytest.mark.parametrize("name", ["cellpose", "stardist"])
def test_the_examples_of_the_manual_run_in_a_recipe(name, monkeypatch):
    models = SimpleNamespace(CellposeModel=CellposeModel, StarDist2D=StarDist2D)
    for package in ("cellpose", "stardist"):
        monkeypatch.setitem(sys.modules, f"{package}.models", models)
    ((_, text),) = blocks(ROOT / "docs" / "extending.md", "py")
    exec(text, names := {"mp": mp, "__name__": "example"})
    image = (200 + 3000 * discs()).astype(np.uint16)
    assert_array_equal(names[name](image), truth := measure.label(discs()))
    assert mp.Recipe([name, "count_objects"]).measure(image)[0]["count"] == truth.max()
