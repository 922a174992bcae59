"""Mix the colours of a pixel into one value."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel


@kernel
def sum_of_tables(pixels: NDArray[np.uint8], tables: NDArray[np.float32]) -> NDArray[np.float32]:
    """Look up red, green and blue, each in its own row of `tables`, and add the three."""
    out = np.empty(pixels.shape[:2], np.float32)
    red, green, blue = tables[0], tables[1], tables[2]
    for y in range(pixels.shape[0]):
        row = pixels[y]
        for x in range(pixels.shape[1]):
            out[y, x] = red[row[x, 0]] + green[row[x, 1]] + blue[row[x, 2]]
    return out
