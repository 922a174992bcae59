"""Give each pixel of a halo to the phase at the nearer end of the slope that it lies on."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

_DIRECTIONS = np.array([(0, 0, 1), (0, 1, 0), (1, 0, 0), (0, 1, 1), (0, 1, -1)])
_FLAT = 0.15
"""A slope ends where it has fallen to this share of its steepest part."""
_SHOULDER = 0.75
"""Or where it eases to this share and then steepens again, as it does in a real thin rim."""


@kernel
def dissolve_halos(
    greys: NDArray[np.float32],
    ranges: NDArray[np.uint8],
    least_steps: NDArray[np.float32],
    reach: int,
    corner: tuple[int, int, int],
    out: NDArray[np.uint8],
) -> None:
    """Change `out`, which is the part of `ranges` from `corner` on. All have three axes.

    `ranges` numbers the ranges of grey from dark to bright, with 0 for no data. A pixel can be
    halo if its neighbours differ by `least_steps` of its range. Only `reach` pixels round it count.
    """
    depth, height, width = greys.shape
    line, kinds = np.empty(2 * reach + 1, np.float32), np.empty(2 * reach + 1, np.uint8)
    steep = np.empty(out.shape[2], np.float32)
    for z in range(corner[0], corner[0] + out.shape[0]):
        for y in range(corner[1], corner[1] + out.shape[1]):
            row, own = greys[z, y], ranges[z, y]
            above, below = greys[z, max(y - 1, 0)], greys[z, min(y + 1, height - 1)]
            before, after = greys[max(z - 1, 0), y], greys[min(z + 1, depth - 1), y]
            for i in range(len(steep)):
                x = np.uintp(i + corner[2])
                steep[i] = abs(below[x] - above[x]) + abs(after[x] - before[x])
            for i in range(len(steep)):
                at = i + corner[2]
                along = abs(row[np.uintp(min(at + 1, width - 1))] - row[np.uintp(max(at - 1, 0))])
                if steep[i] + along >= least_steps[own[np.uintp(at)]]:
                    _uphill_line(greys, ranges, (z, y, at), line, kinds)
                    out[z - corner[0], y - corner[1], i] = _nearer_end(line, kinds)


@kernel(_nrt=False)
def _uphill_line(greys: Any, ranges: Any, at: Any, line: Any, kinds: Any) -> None:
    """The pixels through `at` along the steepest direction. The last known ones are repeated."""
    z, y, x = at
    best, chosen, uphill = -1.0, 0, 1
    for k in range(len(_DIRECTIONS)):
        dz, dy, dx = _DIRECTIONS[k, 0], _DIRECTIONS[k, 1], _DIRECTIONS[k, 2]
        if _is_known(ranges, z + dz, y + dy, x + dx) and _is_known(ranges, z - dz, y - dy, x - dx):
            rise = greys[z + dz, y + dy, x + dx] - greys[z - dz, y - dy, x - dx]
            slope = rise * rise / (dz * dz + dy * dy + dx * dx)
            if slope > best:
                best, chosen, uphill = slope, k, 1 if rise > 0 else -1
    dz, dy, dx = _DIRECTIONS[chosen, 0], _DIRECTIONS[chosen, 1], _DIRECTIONS[chosen, 2]
    middle = len(line) // 2
    for way in (-1, 1):
        a, b, c = z, y, x
        for k in range(middle + 1):
            place = middle + uphill * way * k
            line[place], kinds[place] = greys[a, b, c], ranges[a, b, c]
            if _is_known(ranges, a + way * dz, b + way * dy, c + way * dx):
                a, b, c = a + way * dz, b + way * dy, c + way * dx


@kernel(_nrt=False)
def _is_known(ranges: Any, z: int, y: int, x: int) -> Any:
    depth, height, width = ranges.shape
    return 0 <= z < depth and 0 <= y < height and 0 <= x < width and ranges[z, y, x] != 0


@kernel(_nrt=False)
def _nearer_end(line: Any, kinds: Any) -> Any:
    middle = len(line) // 2
    low, high = _end(line, -1), _end(line, 1)
    if not kinds[low] < kinds[middle] < kinds[high]:
        return kinds[middle]
    return kinds[low] if line[middle] - line[low] < line[high] - line[middle] else kinds[high]


@kernel(_nrt=False)
def _end(line: Any, way: int) -> int:
    """Where the slope through the middle of `line` ends: uphill if `way` is 1, downhill if -1."""
    at = len(line) // 2
    steepest = max(way * (line[at] - line[at - way]), way * (line[at - way] - line[at - 2 * way]))
    for _ in range(len(line) // 2 - 1):
        step = way * (line[at + way] - line[at])
        following = way * (line[at + 2 * way] - line[at + way])
        if step <= max(_FLAT * steepest, 0) or step < _SHOULDER * min(steepest, following):
            break
        at, steepest = at + way, max(steepest, step)
    return at
