"""A value for each tile, from the differences that were measured between pairs of tiles.

Gains, offsets and positions are all found in this way.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.raster import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def differences(pairs: Iterable[tuple[int, int]], count: int) -> csr_array:
    """The matrix that gives, for each pair, the second tile's value minus the first's."""
    from scipy.sparse import csr_array

    columns = np.array(list(pairs), np.intp).ravel()
    signs, starts = np.resize([-1.0, 1.0], len(columns)), np.arange(0, len(columns) + 1, 2)
    return csr_array((signs, columns, starts), shape=(len(columns) // 2, count))


def from_differences(links: csr_array, weights: Array, weighted: Array, deviation: float) -> Array:
    """Least squares, for values that are expected to scatter around 0 by `deviation`.

    `links` is from `differences`. `weighted` is each measured difference times its weight, which
    is one over its variance; it may have several columns.
    """
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    # Written out, since sparse products of such small matrices take longer than solving them.
    (i, j), count = links.indices.reshape(-1, 2).T, links.shape[1]
    each = np.arange(count)
    entries = np.concatenate(
        [weights, weights, -weights, -weights, np.full(count, deviation**-2.0)]
    )
    places = np.concatenate([i, j, i, j, each]), np.concatenate([i, j, j, i, each])
    return splu(csc_array((entries, places), (count, count))).solve(links.T @ weighted)
