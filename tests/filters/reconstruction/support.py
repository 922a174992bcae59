"""The definitions, written out plainly, and a way to cut small images into many cells."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from napari_microprep.engine import cellwise
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.reconstruction import border_graph
from napari_microprep.filters.reconstruction import raster as reconstructed

DTYPES = [bool, np.uint8, np.int8, np.uint16, np.int16, np.int32, np.float32, np.float64]
ONE_WAY = {
    "L": Footprint([[0, 1, 0], [0, 1, 1], [0, 0, 0]]),
    "no way up": Footprint([[0, 0, 0], [1, 1, 1], [0, 1, 0]]),
    "cross and corner": Footprint([[1, 1, 0], [1, 1, 1], [0, 1, 0]]),
    "triangle": Footprint([[1, 0, 0], [0, 1, 1], [0, 1, 0]]),
    "2 x 2": Footprint(np.ones((2, 2))),
    "leaps": Footprint([[1, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0]], anchor=(0, 0)),
}
CONNECTIVITIES = [
    4,
    8,
    Footprint(np.ones((5, 3))),
    Footprint(np.ones((1, 3))),
    Footprint([[1]]),
    *ONE_WAY.values(),
]


def offsets_of(connectivity):
    if isinstance(connectivity, Footprint):
        return connectivity.offsets()
    around = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    return [(y, x) for y, x in around if connectivity == 8 or not (y and x)]


def extreme(image, connectivity, method):
    """max f(x - s) or min f(x + s); the outside and NaN take no part, and NaN stays."""
    sign, pick = (-1, np.fmax) if method == "dilation" else (1, np.fmin)
    (height, width), padded = image.shape, np.pad(image, 4, constant_values=np.nan)
    shifts = 4 + sign * np.array(offsets_of(connectivity))
    result = pick.reduce([padded[y : y + height, x : x + width] for y, x in shifts])
    return np.where(np.isnan(image), np.nan, result)


def by_definition(marker, mask, method="dilation", connectivity=8, size=None):
    """The geodesic step, `size` times or until nothing changes."""
    bound = np.minimum if method == "dilation" else np.maximum
    level = np.where(np.isnan(mask), np.nan, marker).astype(float)
    for _ in range(size or 10**9):
        earlier, level = level, bound(extreme(level, connectivity, method), mask)
        if np.array_equal(level, earlier, equal_nan=True):
            break
    return level.astype(mask.dtype)


def noise(rng, shape, dtype):
    """Values over the whole range of `dtype`; floats have NaN and infinities among them."""
    if dtype is bool:
        return rng.random(shape) < 0.6
    if np.issubdtype(dtype, np.integer):
        limits = np.iinfo(dtype)
        return rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)
    values = rng.normal(0, 100, shape).astype(dtype)
    odd = rng.random(shape) < 0.05
    values[odd] = rng.choice([np.nan, np.nan, np.inf, -np.inf], odd.sum())
    return values


@contextmanager
def cells_of(side):
    """Solve every image as a mosaic is solved; with None, as usual."""
    if side is None:
        yield
        return
    with (
        mock.patch.multiple(cellwise, CELL_SIDE=side, ONE_PIECE_AREA=0),
        mock.patch.object(border_graph, "SMALLEST_SIDE", side),
        mock.patch.object(reconstructed, "_fits_in_one_piece", lambda source: False),
    ):
        yield


def serpentine(side, value=200):
    """A one-pixel path from (0, 0) along every second row."""
    path = np.zeros((side, side), np.uint8)
    path[::2] = path[1::4, -1] = path[3::4, 0] = value
    return path
