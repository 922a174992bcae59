"""How evenly one material reads across an image, before and after a correction."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import Job, current_job
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.illumination.background import centres
from napari_microprep.filters.illumination.correction import Correction
from napari_microprep.filters.illumination.estimators.patches import (
    Lattice,
    read_patches,
    stored_dtype,
)
from napari_microprep.filters.illumination.estimators.placement import SamplePlaces
from napari_microprep.filters.illumination.estimators.samples import box_sample
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.parameter import tiles_in
from napari_microprep.filters.illumination.steps import CorrectIllumination

PLACES = {
    "centre": (0.5, 0.5),
    "top left": (0.06, 0.06),
    "top right": (0.06, 0.94),
    "bottom left": (0.94, 0.06),
    "bottom right": (0.94, 0.94),
}
MOST_MATERIALS = 3
BOXES_PER_PLACE = 6
WINDOW, MOST_WINDOWS = 128, 32
"""Of a large region, only so many windows of this side are read."""
PROBES = 17
_QUANTILES = (np.arange(256) + 0.5) / 256


class MaterialRegion(NamedTuple):
    """Pixels of one material, in one part of the image."""

    name: str
    rois: tuple[Roi, ...]
    material: int = 0


@dataclass(frozen=True)
class Flatness:
    """`score` is 0 when all regions read alike; `values` holds their pixels, (n, colours) each."""

    score: float
    contrast: float
    """The share of the image's contrast that is kept, at most 1."""
    values: list[Array]


def default_regions(image: Image, plane: Plane | None = None) -> list[MaterialRegion]:
    """Boxes at the centre and in the corners, on each of the commonest materials.

    Subtracting evens out one material as well as dividing does; the others tell them apart.
    In a mosaic, these are the centres and the corners of the tiles.
    """
    image, tiles = image.without_data_bar(), tiles_in(image)
    if tiles is None:
        candidates = SamplePlaces(image, (1, 1), plane)
        ys, xs = ((np.arange(n) + 0.5) / n for n in candidates.means.shape)
    else:
        with (current_job() or Job()).child().active():
            candidates = SamplePlaces(
                CorrectIllumination.create(background=tiles)(image), (1, 1), plane
            )
        grid = zip(candidates.lattices, tiles.record["pitch"], tiles.record["origin"], strict=True)
        ys, xs = ((lattice.centres + 0.5 - origin) / pitch % 1 for lattice, pitch, origin in grid)
    distances = np.array([np.hypot(*np.ix_(ys - y, xs - x)) for y, x in PLACES.values()])
    nearest = distances.argmin(axis=0)
    regions = []
    for material, shown in enumerate(itertools.islice(candidates.materials(), MOST_MATERIALS)):
        found = []
        for place, name in enumerate(PLACES):
            cells = np.argwhere(shown & (nearest == place))
            closest = cells[distances[place][*cells.T].argsort(kind="stable")[:BOXES_PER_PLACE]]
            if len(closest) >= (BOXES_PER_PLACE if material else 1):
                boxes = (box_sample(candidates.box(*cell)) for cell in closest)
                found.append(
                    MaterialRegion(f"tile {name}" if tiles else name, tuple(boxes), material)
                )
        regions += found if len(found) > 1 else []
    if not regions:
        raise ValueError("found no material that recurs across the image: draw regions of one")
    return regions


def drawn_regions(rois: Sequence[Roi]) -> list[MaterialRegion]:
    """Each of `rois` as a region of the same material."""
    if len(rois) < 2:
        raise ValueError("draw at least two regions on one material, such as centre and corner")
    return [MaterialRegion(f"region {number}", (roi,)) for number, roi in enumerate(rois, 1)]


class _Window(NamedTuple):
    box: Box
    pixels: Array
    inside: Array


class Gauge:
    """Reads the regions of one plane once, and then scores any number of corrections.

    The score is the mean Wasserstein distance between the histograms of regions of one material,
    over their mean level. It is divided by the square of the share of the contrast that is kept,
    so that a correction loses by washing the image out.
    """

    def __init__(
        self, image: Image, regions: Sequence[MaterialRegion], plane: Plane | None = None
    ) -> None:
        raster = usable(image.without_data_bar()).raster
        self.regions, self._dtype = regions, stored_dtype(raster)
        self._plane = plane or raster.all_planes()[0]
        task = partial(_read_region, raster, self._plane)
        self._windows = list(map_tasks(task, regions, label="Reading regions"))
        lines = [np.unique(np.linspace(0, n - 1, PROBES).astype(int)) for n in raster.bounds.shape]
        self._probed_at = lines[0], lines[1]
        means = read_patches(raster, self._plane, *(Lattice(line, 1) for line in lines)).means
        self._probes = np.moveaxis(means, 0, -1)
        levels = [np.abs(values).mean() for values in self._values(None)]
        self._level = float(np.mean(levels)) or 1.0

    def flatness(self, correction: Correction | None = None) -> Flatness:
        """That of the image as it is, or after `correction`."""
        values = self._values(correction)
        curves = [np.quantile(region, _QUANTILES, axis=0) for region in values]
        distances = [
            np.abs(curves[i] - curves[j]).mean()
            for i, j in itertools.combinations(range(len(curves)), 2)
            if self.regions[i].material == self.regions[j].material
        ]
        contrast = 1.0 if correction is None else self._contrast_kept(correction)
        score = float(np.mean(distances)) / self._level / contrast**2 if contrast > 0 else math.inf
        return Flatness(score, contrast, values)

    def _values(self, correction: Correction | None) -> list[Array]:
        return [
            np.concatenate(
                [self._after(correction, w.pixels, *centres(w.box))[w.inside] for w in windows]
            )
            for windows in self._windows
        ]

    def _after(self, correction: Correction | None, pixels: Array, ys: Array, xs: Array) -> Array:
        if correction is not None:
            colours = [
                correction.corrected(pixels[..., colour], (*self._plane, colour), ys, xs)
                for colour in range(pixels.shape[-1])
            ]
            pixels = as_dtype(np.nan_to_num(np.stack(colours, axis=-1)), self._dtype)
        return pixels.astype(np.float64)

    def _contrast_kept(self, correction: Correction) -> float:
        """Both between distant points, and of a faint object that might lie anywhere."""
        known = np.isfinite(self._probes)
        faint = max(0.1 * self._level, 0 if self._dtype.kind == "f" else 1)
        after, dimmed = (
            np.where(known, self._after(correction, self._probes - less, *self._probed_at), np.nan)
            for less in (0, faint)
        )
        before = _relief(self._probes) + 0.2 * faint * known.sum()
        kept = _relief(after) + 0.2 * np.nansum(np.abs(after - dimmed))
        return min(float(kept / before), 1.0) if before else 1.0


def _relief(probes: Array) -> float:
    """Second differences, to which smooth light adds little."""
    return sum(float(np.nansum(np.abs(np.diff(probes, 2, axis)))) for axis in (0, 1)) / 4


def _read_region(raster: Raster, plane: Plane, region: MaterialRegion) -> list[_Window]:
    windows = []
    for roi in region.rois:
        part = roi.bounds & raster.bounds
        for box in _windows_in(part) if part.area else ():
            if (inside := roi.mask(box)).any():
                pixels = np.atleast_3d(raster.read(plane, box))[..., : raster.colours]
                windows.append(_Window(box, pixels, inside & np.isfinite(pixels).all(axis=-1)))
    if not any(window.inside.any() for window in windows):
        raise ValueError(f"{region.name} holds no pixel of the image that has data")
    return windows


def _windows_in(part: Box) -> list[Box]:
    grid = part.snapped(WINDOW, WINDOW)
    rows, columns = (length // WINDOW for length in grid.shape)
    # A fixed seed spreads them without falling into step with the columns.
    count = min(rows * columns, MOST_WINDOWS)
    chosen = np.random.default_rng(0).choice(rows * columns, count, replace=False)
    first = Box(grid.y0, grid.x0, grid.y0 + WINDOW, grid.x0 + WINDOW)
    places = (divmod(int(index), columns) for index in chosen)
    return [first.shifted(row * WINDOW, column * WINDOW) & part for row, column in places]
