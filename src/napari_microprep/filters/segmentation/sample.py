"""A few windows of an image, at any scale, that lie where it shows something."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.filters.segmentation.resized import Resized
from napari_microprep.filters.segmentation.search import Part

_BLOCK, _PROBE, _MOST_PROBES = 32, 256, 256
"""The contrast of blocks is measured in probes, which cover all of an image up to 16 megapixels."""
_WINDOW, _WINDOWS = 192, 4
"""In working pixels: the side of a window, and how many of that size a sample may hold."""
_MOST_WINDOWS, _WIDEST = 16, 4096
"""Of small planes, more windows are taken. No sample spans more pixels than a square so wide."""
_NOISE = 1.2
"""Times the contrast of the flattest blocks: up to that, a block is taken to be empty."""


class ContrastSample:
    """Blocks of `source` in a seeded order, in which those of more contrast tend to come first."""

    def __init__(self, source: Resized) -> None:
        self._source = source = replace(source, steps=(1.0, 1.0, 1.0))
        source.raster.prepare()
        rng, self._planes = np.random.default_rng(0), source.raster.all_planes()
        boxes = list(source.raster.bounds.split(_PROBE, _PROBE))
        total = len(boxes) * len(self._planes)
        chosen = np.sort(rng.choice(total, min(total, _MOST_PROBES), replace=False)).tolist()
        probes = [(number // len(boxes), boxes[number % len(boxes)]) for number in chosen]
        blocks = np.concatenate(list(map_tasks(self._blocks, probes, label="Sampling")))
        contrasts = blocks[:, 3]
        floor = _NOISE * np.quantile(contrasts, 0.1)
        weights = np.maximum(contrasts - floor, 0) + (1e-3 * contrasts.mean() or 1.0)
        weights /= weights.mean()
        order = np.argsort(rng.exponential(size=len(weights)) / weights**2)
        self._places, self._weights = blocks[order, :3], weights[order]

    def _blocks(self, probe: tuple[int, Box]) -> Array:
        """Rows of the plane's number, the y and x of a block's centre, and its deviation."""
        number, box = probe
        pixels = self._source.read(self._planes[number], range(1), box)[0]
        grey = pixels[..., pixels.shape[-1] // 2]  # green shows every stain
        height, width = (min(_BLOCK, length) for length in box.shape)
        rows, columns = box.shape[0] // height, box.shape[1] // width
        blocks = grey[: rows * height, : columns * width].reshape(rows, height, columns, width)
        blocks = blocks.swapaxes(1, 2).reshape(rows * columns, -1)
        deviations = np.nan_to_num(blocks.std(1))
        y, x = np.divmod(np.arange(rows * columns), columns)
        places = box.y0 + (y + 0.5) * height, box.x0 + (x + 0.5) * width
        return np.column_stack([np.full(len(y), number), *places, deviations])

    def windows(self, source: Resized, *, only_first: bool = False) -> tuple[list[Part], float]:
        """Parts of the working grid of `source`, and their area weighted by their contrast.

        What is found in them, divided by that area, compares between scales. The plain area would
        not do: small windows lie on the objects, and large ones take in the space between them.
        """
        steps, shape = source.steps[1:], source.shape[1:]
        longest = min(_WINDOW, _WIDEST / steps[1])
        sides = [math.ceil(length / math.ceil(length / longest)) for length in shape]
        room = min(_WINDOWS * _WINDOW**2, _WIDEST**2 / math.prod(steps))
        cells = (self._places // (1, *np.multiply(sides, steps))).astype(int)
        keys = np.ravel_multi_index(tuple(cells.T), cells.max(0) + 1)
        firsts = np.sort(np.unique(keys, return_index=True)[1])
        windows, area = [], 0.0
        count = min(max(int(room / math.prod(sides)), 1), _MOST_WINDOWS)
        for first in firsts[: 1 if only_first else count]:
            number, row, column = cells[first].tolist()
            box = Box(0, 0, *sides).shifted(row * sides[0], column * sides[1]) & Box(0, 0, *shape)
            windows.append(Part(self._planes[number], range(1), box))
            area += box.area * math.prod(steps) * self._weights[keys == keys[first]].mean()
        return windows, area
