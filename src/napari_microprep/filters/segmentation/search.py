"""Find the outlines of any part of a plane, reading only that part and a margin."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import counting_only
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.colour.channels import (
    Polarity,
    polarity_in,
    single_channel,
    smallest_contrast,
)
from napari_microprep.filters.segmentation.binning import read_binned
from napari_microprep.filters.segmentation.candidates import find_candidates
from napari_microprep.filters.segmentation.maps import BLOCK, Maps
from napari_microprep.filters.segmentation.scoring import OUTLINE, fitted, score, winners

CELL_SIDE = 1024
"""In binned pixels. Each outline belongs to the cell that holds its centre."""
MARGIN, _SEED_MARGIN = 4.0, 2.5
"""In diameters: what is read around a cell, and where rivals of its outlines are looked for."""

_WORKING_DIAMETER = 16
"""Pixels are binned until the diameter is 1 to 2 times this."""
_JPEG_RIPPLE = 0.02
"""In 8 bits, a contrast below this share of the brightness is the pattern of empty glass."""


@dataclass(frozen=True)
class Search:
    """Where and for what to look. It is small, so that it can go to the workers of a cluster.

    Attributes
    ----------
    contrast
        Of the faintest object that can be real.
    """

    raster: Raster
    coverage: Coverage
    diameter: float
    polarity: Polarity
    contrast: float

    @classmethod
    def of(cls, image: Image, channel: str, diameter: float, polarity: Polarity) -> Search:
        grey, contrast = single_channel(image, channel), smallest_contrast(image, channel)
        polarity = polarity_in(image, channel, polarity)
        return cls(grey.raster, grey.coverage, diameter, polarity, contrast)

    @property
    def bin(self) -> int:
        """The side of a binned pixel."""
        return max(int(self.diameter / _WORKING_DIAMETER), 1)

    @property
    def cell_side(self) -> int:
        """In the image's pixels."""
        return CELL_SIDE * self.bin

    @property
    def worker_readable(self) -> bool:
        return self.raster.worker_readable and self.coverage.worker_readable

    def maps(self, plane: Plane, box: Box) -> Maps | None:
        """None if `box` holds nothing: no data, or one value."""
        with counting_only(Box(0, 0, 0, 0)):
            pixels = read_binned(self.raster, self.coverage, plane, box, self.bin)
        known = np.isfinite(pixels)
        if min(pixels.shape) < 3 or not known.any():
            return None
        if np.nanmax(pixels) - np.nanmin(pixels) <= self.contrast:
            return None
        return Maps(
            pixels if self.polarity == "bright" else -pixels, known, self.diameter / self.bin
        )

    def outlines(self, place: tuple[Plane, Box], *, rough: bool = False) -> Array:
        """The `OUTLINE` records whose centres are in a box, with the corners still binned.

        With `rough`, less is read, and those near the sides of the box may differ.
        """
        (plane, box), side = place, self.bin
        margin = round_up(math.ceil((1 if rough else MARGIN) * self.diameter), side)
        read = box.grown(margin, margin).snapped(BLOCK * side, BLOCK * side) & self.raster.bounds
        if (maps := self.maps(plane, read)) is None:
            return np.empty(0, OUTLINE)
        reach = math.ceil((0 if rough else _SEED_MARGIN) * maps.diameter) + 1
        window = Box(*(edge // side for edge in box.within(read))).grown(reach, reach)
        found = find_candidates(maps, window)
        scores = score(found.features, fitted("outline"))
        floor: float | Array = self.contrast
        if self.raster.dtype == np.uint8:
            levels = maps.fine[tuple(found.ellipses[:, :2].clip(0).astype(int).T)] * maps.unit
            floor = np.maximum(floor, _JPEG_RIPPLE * np.abs(levels))
        records, _ = winners(found, scores, maps.known.shape, maps.diameter, floor)
        centres = (records["centre"] + 0.5) * side - 0.5 + read[:2]
        # Rounded, so that two cells agree on which of them holds a centre.
        last = np.subtract(self.raster.bounds.shape, 1)
        records["centre"] = centres.round(2).clip(0, last)
        pixels = centre_pixels(records)
        owned = ((box[:2] <= pixels) & (pixels < box[2:])).all(1)
        in_order: Array = records[owned][np.lexsort(records["centre"][owned].T[::-1])]
        return in_order

    def patches(self, planes: list[Plane]) -> list[tuple[Plane, Box]]:
        """A few places spread over these planes, to learn what is typical without reading all."""
        side, bounds = 160 * self.bin, self.raster.bounds
        cells = np.ceil(np.divide(bounds.shape, side)).astype(int)
        total = len(planes) * int(cells.prod())
        picks = np.random.default_rng(0).choice(total, min(total, 12), replace=False)
        places = np.transpose(np.unravel_index(np.sort(picks), (len(planes), *cells))).tolist()
        first = Box(0, 0, side, side)
        return [(planes[i], first.shifted(y * side, x * side) & bounds) for i, y, x in places]

    def painted(self, records: Array, ids: Array, box: Box) -> Array:
        """The pixels of `box`, each with the id of its outline, or 0."""
        from napari_microprep.kernels.polygons import paint

        corners = records["corners"].astype(np.float32) * np.float32(self.bin)
        centres, areas = np.ascontiguousarray(records["centre"]), records["area"].astype(float)
        owners = paint(corners, centres, areas, tuple(map(int, box)))
        labels: Array = np.concatenate([[0], ids]).astype(np.uint32)[owners]
        return labels


def centre_pixels(records: Array) -> Array:
    """The row and column of each centre."""
    pixels: Array = (records["centre"] + 0.5).astype(int)
    return pixels
