"""Tiles cut from a known picture, and the measures by which a mosaic is judged."""

import csv
import itertools
from functools import cache

import numpy as np
from scipy import ndimage

from napari_microprep.engine.box import Box


@cache
def texture(shape=(620, 720), seed=0):
    """Detail of two sizes, between 40 and 200."""
    noise = np.random.default_rng(seed).standard_normal((2, *shape), np.float32)
    scene = ndimage.gaussian_filter(noise[0], 1.2) + 2 * ndimage.gaussian_filter(noise[1], 4)
    return np.rint(120 + 80 * scene / np.abs(scene).max()).astype(np.uint8)


def cut(scene, cells, size=(96, 112), overlap=0.2, jitter=3, seed=0):
    """Tiles at `cells` (row, column), with their nominal and their true corners."""
    nominal = np.rint(np.array(cells) * size * (1 - overlap)).astype(int) + jitter
    true = nominal + np.random.default_rng(seed).integers(-jitter, jitter + 1, nominal.shape)
    return [scene[y : y + size[0], x : x + size[1]] for y, x in true], nominal, true


def lit(tiles, vignette=0.3, gain=0.08, noise=2, centre=(0, 0), seed=0):
    """The tiles under one vignette, each with a gain of its own, and with noise."""
    rng = np.random.default_rng(seed)
    ys, xs = (np.linspace(-1, 1, length) for length in tiles[0].shape[:2])
    field = 1 - vignette / 2 * np.add.outer((ys - centre[0]) ** 2, (xs - centre[1]) ** 2)
    shaded = [(tile.T * field.T).T * rng.uniform(1 - gain, 1 + gain) / (1 + gain) for tile in tiles]
    return [np.rint(rng.normal(tile, noise)).clip(0, 255).astype(np.uint8) for tile in shaded]


def blank_grid(scene, grid=(4, 5), size=(128, 128)):
    """With jitter by fractions of a pixel, a vignette, noise, and a fifth of the tiles blank."""
    rng = np.random.default_rng(1)
    tiles, nominal, true = cut(scene, list(np.ndindex(grid)), size, overlap=0.15, jitter=4)
    fractions = rng.random(true.shape)
    tiles = [
        ndimage.shift(tile.astype(np.float32), -fraction, mode="nearest")
        for tile, fraction in zip(tiles, fractions, strict=True)
    ]
    blank = sorted(rng.choice(len(tiles), len(tiles) // 5, replace=False).tolist())
    for index in blank:
        tiles[index][:] = scene.mean()
    return lit(tiles, noise=3), nominal, true + fractions, blank


def real_set(folder):
    """The files and the reference positions of a set in ../shared/data/tiles."""
    with (folder / "positions.csv").open() as file:
        rows = list(csv.DictReader(file))
    positions = np.array([(float(row["y"]), float(row["x"])) for row in rows])
    return [folder / row["file"] for row in rows], positions


def side_by_side(positions, size):
    for i, j in itertools.combinations(range(len(positions)), 2):
        apart = np.abs(positions[j] - positions[i]) / size
        if apart.max() < 1 and apart.min() < 0.5:
            yield i, j


def worst_shift(found, true, size, leave_out=()):
    """The largest error, in pixels, of the shift between two neighbours."""
    errors = np.asarray(found) - true
    pairs = [pair for pair in side_by_side(true, size) if not set(pair) & set(leave_out)]
    return max(np.abs(errors[i] - errors[j]).max() for i, j in pairs)


def mismatch(image):
    """The mean difference in the overlaps, on means of 8 x 8, relative to no correction."""
    mosaic = image.raster.mosaic
    size, whole = mosaic.tiles.size, Box(0, 0, *mosaic.tiles.size)
    differences, levels = np.zeros((2, 2))
    for i, j in side_by_side(mosaic.corners, size):
        y, x = (mosaic.corners[j] - mosaic.corners[i]).tolist()
        means = []
        for index, box in ((i, whole & whole.shifted(y, x)), (j, whole & whole.shifted(-y, -x))):
            raw = np.atleast_3d(mosaic.tiles[index].raster.read((), box)).astype(np.float32)
            even = raw.copy()
            mosaic.light.correct(even, index, 0, box)
            rows, columns = (length // 8 for length in box.shape)
            both = np.stack([raw, even])[:, : 8 * rows, : 8 * columns]
            means.append(
                both.reshape(2, rows, 8, -1).sum(2).reshape(2, rows, columns, 8, -1).sum(3)
            )
        differences += np.abs(means[0] - means[1]).sum(axis=(1, 2, 3))
        levels += (means[0] + means[1]).sum(axis=(1, 2, 3))
    before, after = differences / levels
    return after / before


def error_against(scene, image, true):
    """The standard deviation of mosaic / scene over its mean, on means of 15 x 15 pixels."""
    pixels, (y, x) = np.asarray(image, np.float32), true.min(axis=0)
    covered = ~image.gaps.read((), image.gaps.bounds)
    truth = scene[y : y + pixels.shape[0], x : x + pixels.shape[1]].astype(np.float32)
    ours, theirs = (
        ndimage.uniform_filter((a.T * covered.T).T, 15, axes=(0, 1)) for a in (pixels, truth)
    )
    ratio = ours[covered] / theirs[covered]
    return float(np.max(ratio.std(axis=0) / ratio.mean(axis=0)))
