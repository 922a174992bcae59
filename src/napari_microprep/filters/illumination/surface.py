"""A surface over an image: values at regular nodes, with cubics between them."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, ArrayRaster, Plane, Raster, readonly_contiguous
from napari_microprep.filters.illumination.nodes import BAND_NODES, FileNodes, bands


class Axis(NamedTuple):
    """Node i lies at pixel ``first + i * step``.

    With a `period`, the nodes describe one tile, and tiles start at ``origin + n * period``.
    If they are `per_tile`, each is instead the value of a whole tile, from n = `first` on.
    """

    first: float = 0.0
    step: float = 1.0
    period: float = 0.0
    origin: float = 0.0
    per_tile: bool = False

    @classmethod
    def spanning(cls, length: int, count: int) -> Axis:
        """`count` nodes from the first to the last of `length` pixels."""
        return cls(0.0, (length - 1) / (count - 1) if min(count, length) > 1 else 1.0)

    def zoomed(self, zoom: float) -> Axis:
        first = self.first if self.per_tile else (self.first + 0.5) * zoom - 0.5
        return Axis(first, self.step * zoom, self.period * zoom, self.origin * zoom, self.per_tile)

    def taps(self, pixels: Array, count: int) -> tuple[Array, Array]:
        """For each position, which four of `count` nodes count, and by how much (Lagrange)."""
        if self.per_tile:
            tiles = ((pixels + 0.5 - self.origin) // self.period - self.first).clip(0, count - 1)
            nodes = np.repeat(tiles.astype(np.intp)[:, np.newaxis], 4, axis=1)
            return nodes, np.tile([1.0, 0, 0, 0], (len(pixels), 1))
        if self.period:
            pixels = (pixels + 0.5 - self.origin) % self.period - 0.5
        place = ((pixels - self.first) / self.step).clip(-0.5, count - 0.5)
        used = min(count, 4)
        start = (np.floor(place) - 1).clip(0, count - used)
        weights = np.zeros((4, len(place)))
        for k in range(used):
            weights[k] = 1
            for other in set(range(used)) - {k}:
                weights[k] *= (place - start - other) / (k - other)
        nodes = start.astype(np.intp)[:, np.newaxis] + np.arange(4).clip(max=used - 1)
        # A node of no weight may be NaN, so one that counts is named in its place.
        heaviest = start.astype(np.intp) + weights.argmax(axis=0)
        return np.where(weights.T != 0, nodes, heaviest[:, np.newaxis]), weights.T


class _Taps(NamedTuple):
    """`Axis.taps` as the kernels take them: `nodes` count from `start`, and end before `stop`."""

    nodes: Array
    weights: Array
    start: int
    stop: int
    is_copy: bool
    """Whether the positions fall on one node after another."""


@lru_cache(maxsize=16)  # tiles share their rows and columns with their neighbours
def _taps(axis: Axis, count: int, positions: bytes) -> _Taps:
    nodes, weights = axis.taps(np.frombuffer(positions), count)
    start, stop = int(nodes.min()), int(nodes.max()) + 1
    is_copy = bool((nodes == start + np.arange(len(nodes))[:, np.newaxis]).all())
    return _Taps(_packed(nodes - start), _packed(weights, "f4"), start, stop, is_copy)


@dataclass(frozen=True, eq=False)
class Surface:
    """`weight` times the surface through `nodes`, whose last plane index is the colour."""

    nodes: Raster
    rows: Axis
    columns: Axis
    weight: float = 1.0

    @classmethod
    def spanning(cls, nodes: Array | Raster, size: tuple[int, int]) -> Surface:
        """`nodes` stretched from corner to corner of an image of `size`."""
        if not isinstance(nodes, Raster):
            nodes = ArrayRaster(np.ascontiguousarray(nodes, np.float32))
        return cls(nodes, Axis.spanning(size[0], nodes.height), Axis.spanning(size[1], nodes.width))

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """Equal for surfaces that are known to be equal."""
        nodes = self.nodes
        if isinstance(nodes, ArrayRaster):
            values = hashlib.sha256(np.ascontiguousarray(nodes.array).data).hexdigest()
        elif isinstance(nodes, FileNodes):
            values = f"{nodes.file} {nodes.offset}"
        else:
            values = os.urandom(16).hex()
        return nodes.shape, nodes.dtype.str, self.rows, self.columns, self.weight, values

    def fill(self, plane: Plane, ys: Array, xs: Array, out: Array) -> None:
        """Put the values at all crossings of `ys` and `xs` into `out`."""
        down, across, window = self._window(ys, xs)
        if window.area > 2 * BAND_NODES and len(ys) > 1:
            half = len(ys) // 2
            check_cancelled()
            self.fill(plane, ys[:half], xs, out[:half])
            self.fill(plane, ys[half:], xs, out[half:])
        elif down.is_copy and across.is_copy:
            np.multiply(self.nodes.read(plane, window), self.weight, out=out, dtype=out.dtype)
        else:
            from napari_microprep.kernels.weighted_rows import mix_rows

            direct = out.dtype == np.float32 and out.flags.c_contiguous
            result = out if direct else np.empty(out.shape, np.float32)
            mix_rows(*self._mesh(plane, down, across, window), result)
            if not direct:
                out[...] = result

    def mesh(self, plane: Plane, ys: Array, xs: Array) -> tuple[Array, ...]:
        """Rows of nodes enlarged to `xs`; and for each of `ys`, which four count and how much."""
        return self._mesh(plane, *self._window(ys, xs))

    def _mesh(self, plane: Plane, down: _Taps, across: _Taps, window: Box) -> tuple[Array, ...]:
        from napari_microprep.kernels.resampling import enlarged_rows

        values, rows = self.nodes.read(plane, window), down.nodes
        if len(values) > 4 * len(rows):
            needed, rows = np.unique(rows, return_inverse=True)
            values, rows = values[needed], _packed(rows.reshape(-1, 4))
        weights = down.weights if self.weight == 1 else down.weights * np.float32(self.weight)
        values = readonly_contiguous(values.astype(np.float32, copy=False))
        if not across.is_copy:
            values = readonly_contiguous(enlarged_rows(values, across.nodes, across.weights))
        return values, rows, weights

    def _window(self, ys: Array, xs: Array) -> tuple[_Taps, _Taps, Box]:
        down = _taps(self.rows, self.nodes.height, np.asarray(ys, float).tobytes())
        across = _taps(self.columns, self.nodes.width, np.asarray(xs, float).tobytes())
        return down, across, Box(down.start, across.start, down.stop, across.stop)

    def mean(self, plane: Plane, size: tuple[int, int]) -> float:
        """The mean over an image of `size`, from the nodes alone; NaN takes no part."""
        down = _shares(self.rows, size[0], self.nodes.height)
        across = _shares(self.columns, size[1], self.nodes.width)
        total = share = 0.0
        for band in bands(self.nodes):
            check_cancelled()
            values, part = self.nodes.read(plane, band), down[band.y0 : band.y1]
            known = np.isfinite(values)
            if known.all():
                share += part.sum() * across.sum()
            else:
                values = np.where(known, values, 0)
                share += np.einsum("yx,x->y", known, across) @ part
            total += np.einsum("yx,x->y", values, across) @ part
        return float(self.weight * total / share) if share else 0.0


def _shares(axis: Axis, length: int, count: int) -> Array:
    """The weight of each node, summed over all pixels."""
    nodes, weights = axis.taps(np.arange(length), count)
    return np.bincount(nodes.ravel(), weights.ravel(), count)


def _packed(values: Array, dtype: str = "uintp") -> Array:
    return np.ascontiguousarray(values, dtype)
