"""Lay one more tile on a mosaic."""

from __future__ import annotations

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel


@kernel(_nrt=False, error_model="numpy")
def lay_on(
    values: Array,
    down: Array,
    across: Array,
    blends: bool,
    top: int,
    left: int,
    out: Array,
    held: Array,
) -> None:
    """Merge `values` into `out` from (`top`, `left`) on, and their weights into `held`.

    A weight is the product of `down` and `across`; the latter is one row for all, or a row for
    each. Unless it `blends`, the value of most weight stays.
    """
    for y in range(len(values)):
        new, ramp, height = values[y], across[min(y, len(across) - 1)], down[y]
        row, weights = out[top + y, left:], held[top + y, left:]
        if blends:
            for x in range(len(new)):
                own, earlier = height * ramp[x], weights[x]
                # As a running mean, which is exact where one tile shows or where all agree.
                mean = new[x] + (row[x] - new[x]) * (earlier / (own + earlier))
                row[x] = row[x] if own == 0 else mean if earlier > 0 else new[x]
                weights[x] = own + earlier
        else:
            for x in range(len(new)):
                if height * ramp[x] > weights[x]:
                    row[x], weights[x] = new[x], height * ramp[x]
