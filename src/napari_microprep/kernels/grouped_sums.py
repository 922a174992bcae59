"""The sums of a least-squares fit whose measurements come in groups."""

from __future__ import annotations

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel


@kernel(_nrt=False, fastmath={"contract"})
def add_outer_products(
    rows: Array, weights: Array, groups: Array, own: Array, shared: Array
) -> None:
    """Add up each of `rows` times itself and its weight.

    The first rows of that product go to its group in `own`, and the others to `shared`.
    """
    count = own.shape[1]
    for n in range(len(rows)):
        row = rows[n]
        for i in range(len(row)):
            target = own[groups[n], i] if i < count else shared[i - count]
            factor = weights[n] * row[i]
            for k in range(len(row)):
                target[k] += factor * row[k]
