"""Explicit diffusion steps on a slab of floats: six neighbours, weighted by their distance.

The slab is given a frame of NaN, to or from which no flux passes, and is taken as one vector. The
neighbours along an axis then lie a fixed stride away, and no loop has an edge.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.diffusion import fluxes, known

_STRETCH = 2048
"""Voxels whose flows are added up at a time, in the nearest cache."""


def advance(
    step: Callable[..., None],
    state: Array,
    wanted: tuple[int, int],
    steps: int,
    voxel: tuple[float, float, float],
    *options: Any,
) -> None:
    """Take `steps` by one of the kernels below, in place, for the `wanted` range of slices."""
    framed = np.pad(state, [(0, 0), (1, 1), (1, 1), (1, 1)], constant_values=np.nan)
    other, area = framed.copy(), framed[0, 0].size
    strides, sides = np.array([area, framed.shape[3], 1]), np.array(voxel, state.dtype)
    for remaining in reversed(range(steps)):
        first, stop = max(wanted[0] - remaining, 0), min(wanted[1] + remaining, state.shape[1])
        vectors = framed.reshape(len(state), -1), other.reshape(len(state), -1)
        step(*vectors, (first + 1) * area, (stop + 1) * area, strides, sides, *options)
        framed, other = other, framed
    state[:, wanted[0] : wanted[1]] = framed[:, wanted[0] + 1 : wanted[1] + 1, 1:-1, 1:-1]


@kernel(error_model="numpy")
def perona_malik(
    old: Array,
    new: Array,
    first: int,
    stop: int,
    strides: Array,
    sides: Array,
    dt: float,
    per_k: float,
    exponential: bool,
) -> None:
    """The conductance is that of the slope: the difference over the distance."""
    u, flows = old[0], np.empty(2 * _STRETCH, old.dtype)
    for start in range(first, stop, _STRETCH):
        count = min(_STRETCH, stop - start)
        own, result = u[start:], new[0, start:]
        for x in range(count):
            result[x] = own[x]
        for axis in range(3):
            stride, per_slope = strides[axis], per_k / sides[axis]
            if stride <= count:  # what leaves one voxel enters the next
                fluxes(u[start - stride :], own, count + stride, per_slope, exponential, flows)
            else:
                fluxes(u[start - stride :], own, count, per_slope, exponential, flows)
                fluxes(own, u[start + stride :], count, per_slope, exponential, flows[count:])
            onward, gain = flows[min(stride, count) :], dt / (sides[axis] * sides[axis])
            for x in range(count):
                result[x] += gain * (onward[x] - flows[x])


@kernel(error_model="numpy")
def complex_diffusion(
    old: Array,
    new: Array,
    first: int,
    stop: int,
    strides: Array,
    sides: Array,
    gains: Array,
    per_k: float,
) -> None:
    """As `diffusion.ramp_preserving`, which with a `per_k` of 0 is the linear kind."""
    changes, halves = np.empty((2, _STRETCH), old.dtype), np.empty((3, _STRETCH), old.dtype)
    straight, v_to_u, u_to_v = gains[0], gains[1], gains[2]
    halves[:] = 0.5
    for start in range(first, stop, _STRETCH):
        count = min(_STRETCH, stop - start)
        changes[:] = 0
        own, behind, ahead = halves[0], halves[1], halves[2]
        if per_k:
            _half_conductances(old[1, start:], per_k, own[:count])
        for axis in range(3):
            stride, weight = strides[axis], old.dtype.type(1 / (sides[axis] * sides[axis]))
            if per_k:
                _half_conductances(old[1, start - stride :], per_k, behind[:count])
                _half_conductances(old[1, start + stride :], per_k, ahead[:count])
            for plane in range(2):
                before, here = old[plane, start - stride :], old[plane, start:]
                after, change = old[plane, start + stride :], changes[plane]
                for x in range(count):
                    one = known((own[x] + behind[x]) * (before[x] - here[x]))
                    other = known((own[x] + ahead[x]) * (after[x] - here[x]))
                    change[x] += weight * (one + other)
        u, v, du, dv = old[0, start:], old[1, start:], changes[0], changes[1]
        new_u, new_v = new[0, start:], new[1, start:]
        for x in range(count):
            new_u[x] = u[x] + (straight * du[x] - v_to_u * dv[x])
            new_v[x] = v[x] + (straight * dv[x] + u_to_v * du[x])


@inlined
def _half_conductances(v: Array, per_k: float, out: Array) -> None:
    one, half = out.dtype.type(1), out.dtype.type(0.5)
    for x in range(len(out)):
        ratio = v[x] * per_k
        out[x] = half / (one + ratio * ratio)
