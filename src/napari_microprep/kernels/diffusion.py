"""Explicit diffusion steps on a block of floats, in place, with edge pixels repeated.

All steps run in one sweep down the block. Step k trails step k - 1 by a row and keeps only three
rows, so the work stays in the cache. No flux passes to or from NaN.

A complex image is two planes: its real part u, and v, its imaginary part over theta.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import overload
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.vectors import filled, lanes_of, load, plain_sum, store

Floats = NDArray[np.floating]
Rows = tuple[int, int]
"""The first row that is wanted and the one after the last. Other rows are left as they are."""

_PAD = 16
"""Where pixel 0 lies in a kept row: leaves room for its repeat, and suits vector loads."""


@kernel(error_model="numpy")
def linear(state: Floats, rows: Rows, steps: int, gains: Floats) -> None:
    """Linear complex diffusion. `gains` weigh a plane's own Laplacian, v's in u, and u's in v."""
    _, height, width = state.shape
    kept = _kept_rows(state, steps, 2)
    holes, flat = False, kept.reshape(-1)
    for front in range(height + steps):
        _load(state, front, kept)
        for x in range(width):
            holes |= np.isnan(kept[front % 3, 0, x + _PAD])
        for step in _steps_at(front, height, steps, rows):
            y = front - step
            slot = 3 * step + y % 3
            if step:
                up, here, down = _slots(step - 1, y, height)
                if holes:
                    _complex_row(_laplacian_of_known, kept, up, here, down, slot, width, gains)
                else:
                    _whole_row(flat, kept.shape[2], (up, here, down, slot), width, gains)
            _repeat_edges(kept, slot, width)
        _store(kept, steps, front - steps, rows, state)


@kernel(error_model="numpy")
def ramp_preserving(state: Floats, rows: Rows, steps: int, gains: Floats, per_k: float) -> None:
    """Complex diffusion that slows where v is large. A third plane holds half the conductance."""
    _, height, width = state.shape
    kept = _kept_rows(state, steps, 3)
    one, half = state.dtype.type(1), state.dtype.type(0.5)
    for front in range(height + steps):
        _load(state, front, kept)
        for step in _steps_at(front, height, steps, rows):
            y = front - step
            slot = 3 * step + y % 3
            if step:
                up, here, down = _slots(step - 1, y, height)
                _complex_row(_divergence, kept, up, here, down, slot, width, gains)
            for x in range(width):
                ratio = kept[slot, 1, x + _PAD] * per_k
                kept[slot, 2, x + _PAD] = half / (one + ratio * ratio)
            _repeat_edges(kept, slot, width)
        _store(kept, steps, front - steps, rows, state)


@kernel(error_model="numpy")
def perona_malik(
    state: Floats, rows: Rows, steps: int, dt: float, per_k: float, exponential: bool
) -> None:
    """Perona-Malik diffusion of one plane. A second plane holds the flux from the row below."""
    _, height, width = state.shape
    kept = _kept_rows(state, steps, 2)
    across = np.empty(width + 1, state.dtype)
    nothing = np.zeros(width, state.dtype)
    for front in range(height + steps):
        _load(state, front, kept)
        for step in _steps_at(front, height, steps, rows):
            y = front - step
            slot = 3 * step + y % 3
            if step:
                up, here, down = _slots(step - 1, y, height)
                row, out = kept[here, 0, _PAD:], kept[slot, 0, _PAD:]
                below, above = kept[here, 1, _PAD:], kept[up, 1, _PAD:] if y else nothing
                if y and y == rows[0] - (steps - step):  # this step skipped the row above
                    fluxes(kept[up, 0, _PAD:], row, width, per_k, exponential, above)
                fluxes(row, kept[down, 0, _PAD:], width, per_k, exponential, below)
                fluxes(kept[here, 0, _PAD - 1 :], row, width + 1, per_k, exponential, across)
                for x in range(width):
                    out[x] = row[x] + dt * ((across[x + 1] - across[x]) + (below[x] - above[x]))
            _repeat_edges(kept, slot, width)
        _store(kept, steps, front - steps, rows, state)


@njit(inline="always")
def _complex_row(
    flow: Any, kept: Floats, up: int, here: int, down: int, slot: int, width: int, gains: Floats
) -> None:
    straight, v_to_u, u_to_v = gains[0], gains[1], gains[2]
    for i in range((width + _PAD - 1) // _PAD * _PAD):  # whole vectors; the excess is never read
        x = i + _PAD
        du = flow(kept, up, here, down, 0, x)
        dv = flow(kept, up, here, down, 1, x)
        u, v = kept[here, 0, x], kept[here, 1, x]
        kept[slot, 0, x] = u + (straight * du - v_to_u * dv)
        kept[slot, 1, x] = v + (straight * dv + u_to_v * du)


@inlined
def _whole_row(kept: Floats, length: int, slots: Any, width: int, gains: Floats) -> None:
    """The bits of `_complex_row` for the Laplacian without NaN. `kept` is flat."""
    straight, v_to_u, u_to_v = filled(gains[0]), filled(-gains[1]), filled(gains[2])
    up, here = 2 * length * slots[0], 2 * length * slots[1]
    down, result = 2 * length * slots[2], 2 * length * slots[3]
    for x in range(_PAD, _PAD + width, lanes_of(kept)):
        u, du = _laplacian(kept, up + x, here + x, down + x)
        v, dv = _laplacian(kept, up + length + x, here + length + x, down + length + x)
        store(kept, result + x, plain_sum(u, plain_sum(straight * du, v_to_u * dv)))
        store(kept, result + length + x, plain_sum(v, plain_sum(straight * dv, u_to_v * du)))


@inlined
def _laplacian(kept: Floats, up: int, here: int, down: int) -> Any:
    centre = load(kept, here)
    across = (load(kept, here - 1) - centre) + (load(kept, here + 1) - centre)
    return centre, across + ((load(kept, up) - centre) + (load(kept, down) - centre))


@njit(inline="always")
def _laplacian_of_known(kept: Floats, up: int, here: int, down: int, plane: int, x: int) -> Any:
    """From differences, which unlike the sum of the neighbours are exact on a flat image."""
    centre = kept[here, plane, x]
    west, east = kept[here, plane, x - 1] - centre, kept[here, plane, x + 1] - centre
    north, south = kept[up, plane, x] - centre, kept[down, plane, x] - centre
    return (known(west) + known(east)) + (known(north) + known(south))


@njit(inline="always")
def _divergence(kept: Floats, up: int, here: int, down: int, plane: int, x: int) -> Any:
    centre, own = kept[here, plane, x], kept[here, 2, x]
    west = known((own + kept[here, 2, x - 1]) * (kept[here, plane, x - 1] - centre))
    east = known((own + kept[here, 2, x + 1]) * (kept[here, plane, x + 1] - centre))
    north = known((own + kept[up, 2, x]) * (kept[up, plane, x] - centre))
    south = known((own + kept[down, 2, x]) * (kept[down, plane, x] - centre))
    return (west + east) + (north + south)


@kernel(error_model="numpy")
def fluxes(
    one: Floats, other: Floats, count: int, per_k: float, exponential: bool, out: Floats
) -> None:
    """Perona and Malik's flux from each of `other` to the same pixel of `one`."""
    if exponential:
        for x in range(count):
            difference = other[x] - one[x]
            ratio = difference * per_k
            out[x] = known(difference * _decay(ratio * ratio))
    else:
        for x in range(count):
            difference = other[x] - one[x]
            ratio = difference * per_k
            out[x] = known(difference / (np.float32(1) + ratio * ratio))


def _decay(x: Any) -> Any:
    """``exp(-x)`` for x >= 0."""
    return math.exp(-x)


@overload(_decay, jit_options={"fastmath": {"contract"}})
def _compile_decay(x: Any) -> Any:
    return _decay_in_vectors if x == types.float32 else _decay


def _decay_in_vectors(x: Any) -> Any:
    """To float32's precision. The C library's exp takes one number at a time."""
    f = np.float32
    power = (x if x < f(60) else f(60)) * f(-1 / math.log(2))
    whole = np.rint(power)
    r = (power - whole) * f(math.log(2))
    tail = f(1 / 6) + r * (f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720)))
    series = f(1) + r * (f(1) + r * (f(0.5) + r * tail))
    return series * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@njit(inline="always")
def known(value: Any) -> Any:
    """0 for NaN."""
    return value if value == value else np.float32(0)


@njit(inline="always")
def _kept_rows(state: Floats, steps: int, planes: int) -> Floats:
    length = (state.shape[2] // _PAD + 3) * _PAD
    size = 3 * (steps + 1) * planes * length
    spare = np.zeros(size + _PAD, state.dtype)
    start = -np.int64(spare.ctypes.data) % 64 // spare.itemsize  # whole cache lines
    return spare[start : start + size].reshape(3 * (steps + 1), planes, length)


@njit(inline="always")
def _steps_at(front: int, height: int, steps: int, rows: Rows) -> range:
    """The steps whose row, ``front - step``, exists and can still reach the wanted rows."""
    if front < rows[0] - steps or front >= rows[1] + steps:
        return range(0)
    latest = min(front, steps, (front - rows[0] + steps) // 2)
    return range(max(front - height + 1, 0), latest + 1)


@njit(inline="always")
def _slots(step: int, y: int, height: int) -> tuple[int, int, int]:
    """Where `step` keeps the rows above, at and below `y`."""
    first = 3 * step
    return first + max(y - 1, 0) % 3, first + y % 3, first + min(y + 1, height - 1) % 3


@njit(inline="always")
def _repeat_edges(kept: Floats, slot: int, width: int) -> None:
    for plane in range(kept.shape[1]):
        kept[slot, plane, _PAD - 1] = kept[slot, plane, _PAD]
        kept[slot, plane, _PAD + width] = kept[slot, plane, _PAD + width - 1]


@njit(inline="always")
def _load(state: Floats, y: int, kept: Floats) -> None:
    if y < state.shape[1]:
        for plane in range(len(state)):
            for x in range(state.shape[2]):
                kept[y % 3, plane, x + _PAD] = state[plane, y, x]


@njit(inline="always")
def _store(kept: Floats, step: int, y: int, rows: Rows, state: Floats) -> None:
    if rows[0] <= y < rows[1]:
        for plane in range(len(state)):
            for x in range(state.shape[2]):
                state[plane, y, x] = kept[3 * step + y % 3, plane, x + _PAD]
