import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.filters.illumination.estimators.pair_fit import Scene
from napari_microprep.filters.illumination.estimators.patches import (
    Lattice,
    quantile,
    read_patches,
)
from tests.filters.illumination.scenes import light, lit, phases


@pytest.mark.parametrize("share", [0, 0.4, 0.5, 1])
def test_quantiles_are_numpys(rng, share):
    values = np.where(rng.random((6, 11)) < 0.3, np.nan, rng.normal(size=(6, 11)))
    np.testing.assert_allclose(quantile(values, share), np.nanquantile(values, share, axis=1))
    assert np.isnan(quantile(np.full(4, np.nan), share))


def test_patches_have_the_mean_and_the_variance_of_their_pixels(rng):
    pixels = rng.normal(1e6, 3, (40, 50))
    pixels[1, 1], pixels[39, 49] = np.nan, np.inf
    down, across = Lattice(np.array([0, 9, 36]), 4), Lattice(np.array([0, 20, 47]), 3)
    found = read_patches(ArrayRaster(pixels), (), down, across)
    pixels[39, 49] = np.nan
    patches = [[pixels[y : y + 4, x : x + 3] for x in across.starts] for y in down.starts]
    np.testing.assert_allclose(found.means[0], np.mean(patches, axis=(2, 3)), rtol=1e-6)
    np.testing.assert_allclose(found.variances[0], np.var(patches, axis=(2, 3), ddof=1), rtol=1e-6)


def test_the_equations_are_those_of_least_squares_over_all_pairs(rng):
    size, (rows, columns) = (60, 90), (13, 21)
    means = rng.normal(100, 1, (2, rows, columns)).astype(np.float32)
    lattices = Lattice.over(size[0], rows), Lattice.over(size[1], columns)
    pairs = Scene(means, np.full_like(means, 16), lattices, size)._pairs(
        means, slice(None), additive=False
    )
    normal, force = pairs._equations(8, 0.1, None)
    splines = np.einsum("yi,xj->yxij", pairs.down, pairs.across).reshape(rows, columns, -1)
    for dy, dx in (offset for step in (1, 2, 8) for offset in pairs._offsets(step)):
        _, weights, pulls = pairs._weigh(dy, dx, pairs.spread(), 0.1)
        slopes = splines - np.roll(splines, (-dy, -dx), (0, 1))
        normal -= np.einsum("yxi,yx,yxk->ik", slopes, weights, slopes)
        force -= np.einsum("yxi,yx->i", slopes, pulls)
    assert weights.max() > 1000
    assert np.abs(normal).max() < 1e-6 > np.abs(force).max()


def test_the_light_has_the_same_bits_on_any_number_of_cores():
    image, found = lit(phases()[:256, :256], light("cos4", (256, 256))), set()
    for workers in (1, 2, 2, 5):
        with Job(workers=workers).active():
            found.add(np.asarray(mp.auto_background(image)).tobytes())
    assert len(found) == 1
