"""The mean, the variance and the peak of small patches."""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel


@kernel(_nrt=False, error_model="numpy")
def patch_moments(pixels: Array, ys: Array, xs: Array, height: int, width: int, out: Array) -> None:
    """`out` is (3, colours, `ys`, `xs`). All three are NaN for a patch with NaN or infinity."""
    count = height * width
    for i in range(len(ys)):
        for colour in range(out.shape[1]):
            for j in range(len(xs)):
                # Counted from one of the values, so that the squares lose no digits.
                peak = origin = np.float64(pixels[ys[i], xs[j], colour])
                total = squares = 0.0
                for y in range(np.uintp(ys[i]), np.uintp(ys[i] + height)):
                    for x in range(np.uintp(xs[j]), np.uintp(xs[j] + width)):
                        value = np.float64(pixels[y, x, colour])
                        total, squares = total + (value - origin), squares + (value - origin) ** 2
                        peak = value if value > peak else peak
                if not math.isfinite(total):
                    total, peak = math.nan, np.float64(math.nan)
                out[0, colour, i, j], out[2, colour, i, j] = origin + total / count, peak
                out[1, colour, i, j] = (squares - total * total / count) / max(count - 1, 1)
