"""Tell the camera's offset from the light, given bright objects on a dim background.

The background shows ``L = D + s F``, with the offset D and the light F. An offset hides part of
the shading there, but the objects' height above the background follows F alone. So D is the value
for which that height is proportional to ``L - D``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.bright_objects import (
    LEAST_CELLS,
    TOLERABLE,
    BrightObjects,
    cell_means,
    is_shaded,
)

NEGLIGIBLE = 0.04
"""Of the shading that an offset hides, in log units."""
STRONG = 0.5
"""A background that shows so much shading, all that a lens gives, has little left to hide."""


class Offset(NamedTuple):
    """The `level` to take off, and whether the fields leave too much doubt about it."""

    level: float = 0.0
    doubtful: bool = False


def estimate_offset(objects: BrightObjects | None, ground: Array) -> Offset:
    """From the objects of one or many fields, and the light fitted to their background."""
    if objects is None:
        return Offset()
    logs, under, cells, used, counts, _ = objects
    low, high = float(ground.min()), float(ground.max())
    may_hide = NEGLIGIBLE < np.log(high / low) < STRONG
    if len(used) < LEAST_CELLS:
        return Offset(doubtful=bool(may_hide) and len(logs) >= LEAST_CELLS)
    weights = np.sqrt(counts)
    if high < 1.001 * low:
        return Offset(doubtful=is_shaded(objects, logs))
    # Candidates by the shading that they stand for, from less than the background's own upwards.
    plain = np.log(high / low)
    depths = plain + np.linspace(-min(0.3, 0.9 * plain), 2, 231)
    offsets = np.append((low * np.exp(depths) - high) / np.expm1(depths), 0)
    depths, best = np.append(depths, plain), -1
    for _ in range(3):
        misfits = cell_means(logs - np.log(under - offsets[best]), cells)
        usual = cell_means(under, cells)
        moved = misfits + np.log((usual - offsets[best]) / (usual - offsets[:, np.newaxis]))
        moved -= np.average(moved, axis=1, weights=weights)[:, np.newaxis]
        costs = np.square(moved) @ weights
        best = int(costs.argmin())
    excess = (len(used) - 2) * (costs / max(costs[best], 1e-6 * weights.sum()) - 1)
    likely = depths[excess <= max(excess[best], 0) + 4]
    if excess[-1] > 12 and depths[best] - plain > NEGLIGIBLE:
        return Offset(float(offsets[best]), bool(np.ptp(likely) > 2 * TOLERABLE))
    return Offset(doubtful=bool((may_hide or excess[-1] > 6) and likely.max() - plain > TOLERABLE))
