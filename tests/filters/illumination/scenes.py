"""Known lights, and scenes to lay them on."""

from functools import cache

import numpy as np
from PIL import Image
from scipy import ndimage

from napari_microprep.engine.execution.job import Job
from napari_microprep.sample_data import ore_section

LIGHTS = ("cos4", "tilted", "one-sided")


def light(name, shape):
    """Each varies by about a sixth of its mean."""
    y, x = (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1))
    return {
        "even": np.ones(shape),
        "cos4": 1 / (1 + 0.7 * ((y - 0.4) ** 2 + (x - 0.6) ** 2)) ** 2,
        "tilted": 1 - 0.35 * x - 0.2 * y,
        "one-sided": 1 - 0.5 / (1 + np.exp(-6 * (x - 0.75))),
    }[name]


def lit(scene, field, noise=2.0, seed=0):
    grain = noise * np.random.default_rng(seed).standard_normal(np.shape(scene))
    return np.rint(scene * field + grain).clip(0, 255).astype(np.uint8)


def error(background, field):
    ratio = np.asarray(background) / field
    return ratio.std() / ratio.mean()


@cache
def phases(side=512):
    return ore_section((side, side), noise=0, vignette=0).image


@cache
def objects(side=512):
    """1 on blobs that cover an eighth of the area, and 0 on the plain background."""
    rough = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((side, side)), 4)
    return ndimage.gaussian_filter(1.0 * (rough > 1.15 * rough.std()), 1)


def crops(scene, count, side=256, seed=0):
    corners = np.random.default_rng(seed).integers(0, len(scene) - side, (count, 2))
    return np.array([scene[y : y + side, x : x + side] for y, x in corners])


def tile_light(shape, pitch, origin=(0, 0), centre=(0.4, 0.6)):
    """The same vignette in every tile."""
    y, x = ((np.arange(n) + 0.5 - o) % p / p for n, p, o in zip(shape, pitch, origin, strict=True))
    return 1 / (1 + 0.7 * np.add.outer((y - centre[0]) ** 2, (x - centre[1]) ** 2)) ** 2


def discs(side, centres, radius):
    y, x = np.ogrid[:side, :side]
    return np.any([np.hypot(y - v, x - u) < radius for v, u in centres], axis=0)


def nuclei(folder, chosen=slice(None)):
    """Labelled fields of the shared data, each with its labels."""
    for path in sorted(folder.glob("*_labels.png"))[chosen]:
        pixels = Image.open(path.with_name(path.name.replace("_labels", "")))
        yield np.array(pixels), np.array(Image.open(path))


def contrast_ratios(before, after, labels):
    """How far each object differs from a ring around it afterwards, over how far it did before."""
    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    rings = labels[tuple(nearest)] * ((distance > 3) & (distance <= 7))
    ids = np.unique(rings)[1:]
    greys = (np.atleast_3d(each).mean(axis=2) for each in (before, after))
    then, now = (ndimage.mean(a, labels, ids) - ndimage.mean(a, rings, ids) for a in greys)
    clear = np.abs(then) > 3
    return now[clear] / then[clear]


def heard(work):
    """What `work` returns, and the job with what it said."""
    with Job().active() as job:
        return work(), job


def seam_mismatch(tiles):
    """Of the 7 x 9 brain mosaic: the mean difference in the overlaps, over the mean level."""
    grid = tiles.reshape(7, 9, 128, 128).astype(float)
    grid[::2] = grid[::2, ::-1].copy()
    sideways = np.abs(grid[:, :-1, :, -13:] - grid[:, 1:, :, :13])
    downward = np.abs(grid[:-1, :, -13:] - grid[1:, :, :13])
    return np.concatenate([sideways.ravel(), downward.ravel()]).mean() / grid.mean()
