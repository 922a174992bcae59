"""The layers of a convolutional network, on float32 pictures whose channels come last.

Each picture lies inside a frame of one pixel of zeros, which is the padding of the next layer.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.vectors import filled, lanes_of, load, store

Floats = NDArray[np.float32]
NARROWEST = 6
"""So many pixels are computed at once: their sums fill 12 of at least 16 registers."""


@inlined
def _added(sums: Any, weights: Any, value: Any) -> Any:
    spread = filled(value)
    return sums[0] + spread * weights[0], sums[1] + spread * weights[1]


@inlined
def _store_two(array: Any, index: int, two: Any) -> None:
    store(array, index, two[0])
    store(array, index + lanes_of(array), two[1])


@kernel(_nrt=False, error_model="numpy")
def convolve(
    source: Floats,
    weights: Floats,
    bias: Floats,
    target: Floats,
    sizes: tuple[int, int, int, int, int],
    lowest: np.float32,
) -> None:
    """Correlate, add the bias, and raise what is below `lowest`, as ReLU does for 0.

    All arrays are flat. The weights are by rows, columns, inputs and outputs, and the outputs are
    a multiple of 32. `sizes` are the target's height and width without its frame, the inputs, and
    the kernel's side and stride. A pixel's result does not depend on where in the picture it is.
    """
    height, width, inputs, side, stride = sizes
    outputs, lanes, skip = len(bias), lanes_of(bias), int(side == 1)
    source_row, step = (width * stride + 2) * inputs, np.uintp(stride * inputs)
    for y in range(height):
        row = target[((y + 1) * (width + 2) + 1) * outputs :][: width * outputs]
        for first in range(0, outputs, 2 * lanes):
            for start in range(0, width, NARROWEST):
                x = min(start, width - NARROWEST)
                a = b = c = d = e = f = load(bias, first), load(bias, first + lanes)
                at = first
                for j in range(side):
                    left = (y * stride + j + skip) * source_row + (x * stride + skip) * inputs
                    for k in range(side * inputs):
                        two, i = (load(weights, at), load(weights, at + lanes)), np.uintp(left + k)
                        a, b = _added(a, two, source[i]), _added(b, two, source[i + step])
                        i += step + step
                        c, d = _added(c, two, source[i]), _added(d, two, source[i + step])
                        i += step + step
                        e, f = _added(e, two, source[i]), _added(f, two, source[i + step])
                        at += outputs
                at = x * outputs + first
                _store_two(row, at, a)
                _store_two(row, at + outputs, b)
                _store_two(row, at + 2 * outputs, c)
                _store_two(row, at + 3 * outputs, d)
                _store_two(row, at + 4 * outputs, e)
                _store_two(row, at + 5 * outputs, f)
        for k in range(len(row)):
            row[k] = max(row[k], lowest)


@kernel(_nrt=False)
def unfold(source: Floats, planes: Floats) -> None:
    """Spread each four channels of `source` over 2 x 2 pixels of one of `planes`."""
    for y in range(planes.shape[1]):
        for plane in range(planes.shape[0]):
            row, first = source[y // 2 + 1], 4 * plane + 2 * (y % 2)
            for x in range(planes.shape[2] // 2):
                planes[plane, y, 2 * x] = row[x + 1, first]
                planes[plane, y, 2 * x + 1] = row[x + 1, first + 1]
