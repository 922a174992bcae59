"""Resize along one axis."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.float32]


@kernel(_nrt=False)
def mix(source: Floats, indices: NDArray[np.int64], weights: Floats, out: Floats) -> None:
    """``out[:, i]`` is the sum of ``weights[i] * source[:, indices[i]]``. Both arrays are 3-D."""
    length, taps = source.shape[2], indices.shape[1]
    for outer in range(source.shape[0]):
        for i in range(len(indices)):
            if length <= 4:  # the colours of a pixel: too few for a vector
                for k in range(length):
                    total = np.float32(0)
                    for tap in range(taps):
                        total += weights[i, tap] * source[outer, np.uintp(indices[i, tap]), k]
                    out[outer, i, k] = total
                continue
            target = out[outer, i]
            for tap in range(taps):
                row, weight = source[outer, indices[i, tap]], weights[i, tap]
                for k in range(length):
                    target[k] = weight * row[k] + (target[k] if tap else np.float32(0))
