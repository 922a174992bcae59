"""Mix the colours of a pixel into one value."""

from __future__ import annotations

from functools import cache
from typing import Any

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


@cache
def weighted_sum(samples: int, weights: tuple[float, float, float], *, rounded: bool) -> Any:
    """A kernel from flat pixels of so many `samples` to the float32 sum of their three colours.

    The samples are a constant, or the loop would not be vectorised.
    """
    red, green, blue = (np.float32(weight) for weight in weights)

    @kernel(_nrt=False)
    def mix(pixels: NDArray[Any], out: NDArray[Any]) -> None:
        for i in range(len(out)):
            r, g, b = pixels[samples * i], pixels[samples * i + 1], pixels[samples * i + 2]
            total = np.float32(r) * red + np.float32(g) * green + np.float32(b) * blue
            out[i] = np.int32(np.rint(total)) if rounded else total

    return mix
