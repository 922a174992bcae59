"""The intensities of objects, from the statistics of their parts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.objects.columns import Columns

NAMES = ("mean", "min", "max", "sum", "median", "std")


def combined(starts: Array, parts: Array, tallies: Callable[[], tuple[Array, Array]]) -> Columns:
    """Each of `NAMES` for the objects whose `parts` begin at `starts`; NaN without any data.

    `tallies` gives rows of a value and its count, and the index of the object of each.
    """
    from napari_microprep.kernels import intensities as kernel

    def over(way: np.ufunc, values: Array) -> Array:
        return np.asarray(way.reduceat(values, starts[:-1]))

    counts, totals, pieces = parts[:, kernel.COUNT], parts[:, kernel.TOTAL], np.diff(starts)
    count, total = over(np.add, counts), over(np.add, totals)
    with np.errstate(invalid="ignore"):  # from infinite values
        mean = total / np.maximum(count, 1)
        shifts = counts * (totals / np.maximum(counts, 1) - mean.repeat(pieces)) ** 2
        variance = over(np.add, parts[:, kernel.SQUARES] + shifts) / np.maximum(count, 1)
    median = parts[starts[:-1], kernel.MEDIAN]
    if (pieces > 1).any():
        rows, owners = tallies()
        wanted = pieces[owners] > 1
        objects, medians = _medians(rows[wanted], owners[wanted])
        median[objects] = medians
    lowest, highest = (
        over(np.minimum, parts[:, kernel.MINIMUM]),
        over(np.maximum, parts[:, kernel.MAXIMUM]),
    )
    columns = mean, lowest, highest, total, median, np.sqrt(variance)
    return {
        name: np.where(count > 0, each, np.nan) for name, each in zip(NAMES, columns, strict=True)
    }


def _medians(tallies: Array, owners: Array) -> tuple[Array, Array]:
    order = np.lexsort((tallies[:, 0], owners))
    values, below = tallies[order, 0].astype(float), tallies[order, 1].astype(np.int64).cumsum()
    objects, firsts = np.unique(owners[order], return_index=True)
    bounds = np.append(0, below)[np.append(firsts, len(order))]
    twice = bounds[:-1] + bounds[1:]
    lower, upper = (
        values[below.searchsorted(rank, "right")] for rank in ((twice - 1) // 2, twice // 2)
    )
    return objects, (lower + upper) / 2
