"""Give each pixel of a halo to the phase at the nearer end of the slope that it lies on."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import inlined, kernel

_SHOULDER = 0.75
"""A slope ends where it eases to this share and then steepens again, as it does in a real rim."""


@kernel(_nrt=False, error_model="numpy")
def dissolve_halos(
    greys: NDArray[np.float32],
    ranges: NDArray[np.uint8],
    rows: NDArray[np.int64],
    strides: NDArray[np.int64],
    reach: int,
    least_steps: NDArray[np.float32],
    least_sharpness: float,
    sharpness: NDArray[np.float32],
    marks: NDArray[np.bool_],
    words: NDArray[np.uint64],
    out: NDArray[np.uint8],
) -> None:
    """Change the halos in `out`, whose rows are copies of `ranges` from the indices `rows` on.

    Parameters
    ----------
    greys, ranges
        Flattened. `ranges` numbers the ranges of grey from dark to bright. It has 0 for no data,
        and on its whole border.
    strides
        To the next pixel along X, along Y, along the two diagonals and, in a volume, along Z.
    reach
        How many pixels away the greys are looked at.
    least_steps
        By range: how much the neighbours of a halo differ at least.
    least_sharpness
        A pixel on a gentler slope stays. The sharpness of an edge is about 0.4 / sigma.
    sharpness
        Empty; or like `greys`, to be given that of each halo.
    marks, words
        Two views of some zeros to work in, a byte for each column of `out` or a few more.
    """
    down = strides[1]
    across = strides[4] if len(strides) > 4 else 0
    least, top = np.float32(np.inf), 0
    for number in range(len(least_steps)):
        if least_steps[number] < np.inf:
            least, top = min(least, least_steps[number]), number
    for y in range(len(rows)):
        start = rows[y]
        for x in range(out.shape[1]):  # without a branch, so that it takes whole vectors
            own = ranges[np.uintp(start + x)]
            is_steep = _steepness(greys, start + x, down, across) >= least
            marks[x] = is_steep & (own > 1) & (own <= top)
        for word in range(len(words)):
            for x in range(8 * word, 8 * word + 8 if words[word] else 0):
                at = start + x
                if not marks[x] or _steepness(greys, at, down, across) < least_steps[ranges[at]]:
                    continue
                uphill = _uphill(greys, ranges, at, strides)
                high = _end(greys, ranges, at, uphill, 1.0, reach)
                if ranges[high] <= ranges[at]:
                    continue
                low = _end(greys, ranges, at, -uphill, -1.0, reach)
                if ranges[low] >= ranges[at]:
                    continue
                height = greys[high] - greys[low]
                share = (greys[at] - greys[low]) / height
                dx, dy = _rise(greys, at, 1), _rise(greys, at, down)
                found = np.sqrt(dx * dx + dy * dy) / (2 * height * _usual_slope(share))
                if len(sharpness):
                    sharpness[at] = found
                if found >= least_sharpness:
                    out[y, x] = ranges[low] if share < 0.5 else ranges[high]


@kernel(_nrt=False)
def soften(
    greys: NDArray[np.float32], ranges: NDArray[np.uint8], stride: int, out: NDArray[np.float32]
) -> None:
    """Filter with 1, 2, 1 along `stride`. No data takes no part. All arrays are flattened."""
    for i in range(len(greys) - 2 * stride):
        before, at, after = np.uintp(i), np.uintp(i + stride), np.uintp(i + 2 * stride)
        own, one, other = greys[at], greys[before], greys[after]
        around = (one if ranges[before] else own) + (other if ranges[after] else own)
        out[at] = np.float32(0.5) * own + np.float32(0.25) * around if ranges[at] else own


@inlined
def _steepness(greys: Any, at: int, down: int, across: int) -> Any:
    return abs(_rise(greys, at, 1)) + abs(_rise(greys, at, down)) + abs(_rise(greys, at, across))


@inlined
def _rise(greys: Any, at: int, stride: int) -> Any:
    return greys[np.uintp(at + stride)] - greys[np.uintp(at - stride)]


@inlined
def _usual_slope(share: float) -> Any:
    """That of a blurred edge at this `share` of its height, over that at its middle."""
    root = np.sqrt(max(4 * share * (1 - share), 0.1))
    return root * np.sqrt(root)


@inlined
def _uphill(greys: Any, ranges: Any, at: int, strides: Any) -> int:
    """The stride along which the greys rise most."""
    best, chosen = 0.0, 0
    for k in range(len(strides)):
        stride = strides[k]
        rise = _rise(greys, at, stride)
        slope = rise * rise * (0.5 if 2 <= k < 4 else 1.0)
        if slope > best and ranges[np.uintp(at + stride)] and ranges[np.uintp(at - stride)]:
            best, chosen = slope, stride if rise > 0 else -stride
    return chosen


@inlined
def _end(greys: Any, ranges: Any, at: int, stride: int, sign: float, reach: int) -> Any:
    """Where the slope through `at` ends. The greys times `sign` rise along `stride`."""
    steepest = _step(greys, ranges, at, -stride, -sign)
    steepest = max(steepest, _step(greys, ranges, at - stride, -stride, -sign))
    step = _step(greys, ranges, at, stride, sign)
    for _ in range(reach - 2):
        if not step > 0:
            break
        following = _step(greys, ranges, at + stride, stride, sign)
        ahead = _step(greys, ranges, at + 2 * stride, stride, sign) if following > 0 else 0.0
        if step < _SHOULDER * min(steepest, max(following, ahead)):
            break
        at, steepest, step = at + stride, max(steepest, step), following
    return np.uintp(at)


@inlined
def _step(greys: Any, ranges: Any, at: int, stride: int, sign: float) -> Any:
    """From `at` to the next pixel; 0 if that holds no data."""
    here, there = np.uintp(at), np.uintp(at + stride)
    return sign * (greys[there] - greys[here]) if ranges[there] else 0.0
