"""Objects in a volume, against scikit-image and against balls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import measure

import napari_microprep as mp
from napari_microprep.measure.objects.functions import count_objects, measure_objects
from napari_microprep.measure.objects.of_phase import Objects
from tests.filters.objects.test_volumes import balls, blobs, cells, scaled  # noqa: F401
from tests.filters.reconstruction.support import cells_of

SIDES = 1.2, 0.4, 0.5
STATISTICS = [f"intensity_{name}" for name in ("mean", "min", "max", "median", "std")]


@pytest.mark.usefixtures("cells")
def test_every_column_agrees_with_scikit_image(rng):
    ids = measure.label(blobs(rng, (20, 24, 27), 0.05) & (rng.random((20, 24, 27)) < 0.8))
    ids[ids % 5 == 2] = 2
    values = rng.integers(0, 999, (20, 2, 24, 27), np.uint16)
    found = measure_objects(scaled(ids, SIDES), mp.Image(values, axes="ZCYX"))
    names = "label", "area", "centroid", "bbox", "euler_number", *STATISTICS
    expected = measure.regionprops_table(ids, np.moveaxis(values, 1, -1), names)
    assert_array_equal(found["volume"], expected.pop("area"))
    for name, column in expected.items():
        assert_allclose(found[name], column, err_msg=name)
    large = found["volume"] > 20
    names = "area", "centroid", "equivalent_diameter_area", "axis_major_length", "axis_minor_length"
    only_large = ids * np.isin(ids, found["label"][large])
    for name, column in measure.regionprops_table(only_large, None, names, spacing=SIDES).items():
        assert_allclose(found["volume_um3" if name == "area" else f"{name}_um"][large], column)
    assert_array_equal(
        found["touches_edge"], np.isin(found["label"], ids[~ndimage.binary_erosion(ids >= 0)])
    )
    assert "Z" not in found


@pytest.mark.parametrize("sides", [(1, 1, 1), (2, 1, 1), (0.6, 0.3, 0.2)])
@pytest.mark.parametrize("radius", [5, 8, 15])
def test_the_surface_of_a_ball(rng, sides, radius):
    radius *= max(sides)
    shape = tuple(np.ceil((2 * radius + 4 * max(sides)) / np.array(sides)).astype(int))
    centres = radius + max(sides) * (1 + rng.random((16 if radius < 9 else 4, 3)))
    found = [measure_objects(scaled(balls(shape, sides, (*c, radius)), sides)) for c in centres]
    surfaces = [each["surface_area_um2"][0] for each in found]
    assert np.mean(surfaces) == pytest.approx(4 * np.pi * radius**2, rel=0.01)
    assert found[0]["sphericity"] == pytest.approx(1, abs=0.02)


@pytest.mark.usefixtures("cells")
def test_counts_are_of_the_volume(rng):
    mask, roi = blobs(rng, (20, 24, 27), 0.08), mp.Roi.rectangle(2, 3, 21, 22)
    counts = count_objects(scaled(mask, SIDES), roi=roi)
    ids = measure.label(mask[:, 2:22, 3:23])
    assert counts["count"] == ids.max()
    assert counts["count_per_mm3"] == pytest.approx(ids.max() / (8000 * np.prod(SIDES) / 1e9))
    assert counts["volume_fraction"] == pytest.approx((ids > 0).mean())
    table = Objects.create(thresholds=[1], roi=roi).measure(scaled(np.uint8(mask), SIDES))
    expected = measure_objects(scaled(mask, SIDES), roi=roi)
    for ours, theirs in {"volume (µm³)": "volume_um3", "z (px)": "centroid-0"}.items():
        assert_allclose(sorted(table.column(ours)), sorted(expected[theirs]), atol=1e-4)
    assert sum(table.column("touches edge")) == counts["count_at_edge"]


def test_ids_that_were_given_slice_by_slice_are_measured_so(rng, tmp_path):
    mask = blobs(rng, level=0.05)
    by_slice = mp.label(scaled(mask), volume=False)
    mp.write(by_slice, tmp_path / "ids.ome.tif")
    mp.write(mp.label(mp.Image(mask)), tmp_path / "pages.ome.tif")
    for labels in by_slice, *map(mp.read, tmp_path.glob("*.ome.tif")):
        assert count_objects(labels)["count"].tolist() == [measure.label(z).max() for z in mask]
    assert count_objects(mp.label(mp.Image(mask), 26))["count"] == measure.label(mask).max()


def test_keeping_objects_of_a_volume(rng):
    ids = measure.label(blobs(rng, level=0.05))
    with cells_of(7):
        kept = mp.keep_objects(scaled(ids), "volume >= 30")
    assert_array_equal(kept, ids * (np.bincount(ids.ravel()) >= 30)[ids])
    with pytest.raises(ValueError, match="have a 'volume'"):
        np.asarray(mp.keep_objects(scaled(ids), "area >= 30"))
