"""Find small boxes that show one material, and put one in each cell of a grid.

The background is taken to be the commonest material. It is recognised among a few candidates
in each cell, once a first estimate of the light is taken out of them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.illumination.estimators.pair_fit import Scene, half_sample_mode
from napari_microprep.filters.illumination.estimators.patches import Lattice, read_patches
from napari_microprep.filters.illumination.estimators.samples import box_sample
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.lines import LARGE_IMAGE

LARGEST_SAMPLE = 64
LIKENESS = 0.04
"""How far from the level of a material a candidate may be, besides its noise."""


def check_grid(grid: tuple[int, int], size: tuple[int, int]) -> None:
    """Refuse cells smaller than a pixel."""
    if grid[0] > size[0] or grid[1] > size[1]:
        raise ValueError(
            f"a grid of {grid[0]} x {grid[1]} cells is too fine for {size[0]} x {size[1]} pixels"
        )


class SamplePlaces:
    """Boxes on a lattice, with an odd number across each cell so that one is at its centre."""

    def __init__(self, image: Image, grid: tuple[int, int], plane: Plane | None = None) -> None:
        raster = usable(image.without_data_bar()).raster
        size = raster.bounds.shape
        check_grid(grid, size)
        wanted = 32 if raster.bounds.area >= LARGE_IMAGE else 100
        self.lattices = [_lattice(n, cells, wanted) for n, cells in zip(size, grid, strict=True)]
        raster.prepare()
        patches = read_patches(raster, plane or raster.all_planes()[0], *self.lattices)
        self.means, self.variances = (values.mean(axis=0) for values in patches)
        scene = Scene(self.means[np.newaxis], self.variances[np.newaxis], self.lattices, size)
        fitted = scene.light_or_haze()
        self.light, self._additive = fitted.at(*scene.centres), fitted.additive

    def box(self, row: int, column: int) -> Box:
        down, across = self.lattices
        y, x = int(down.starts[row]), int(across.starts[column])
        return Box(y, x, y + down.side, x + across.side)

    def materials(self) -> Iterator[Array]:
        """Which candidates show each material and nothing else, the commonest first."""
        left = np.isfinite(self.means)
        if not left.any():
            return
        down, across = self.lattices
        noise = np.sqrt(np.nanmedian(self.variances[left]) / (down.side * across.side))
        unit = np.abs(self.light).mean() or 1.0
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.log(self.means / self.light)
        relative = (self.means - self.light) / unit if self._additive else ratios
        expected, plain = self.light, None
        while True:
            tolerance = LIKENESS * np.abs(expected) + 3 * noise
            near = left & (np.abs(self.means - expected) <= tolerance)
            if not near.any():
                return
            if plain is None:
                plain = self._plain(np.median(self.variances[near]))
            yield near & plain
            left &= plain & np.isfinite(relative) & (np.abs(self.means - expected) > 2 * tolerance)
            if not left.any():
                return
            level = half_sample_mode(relative[left])
            expected = self.light + level * unit if self._additive else self.light * np.exp(level)

    def _plain(self, usual: float) -> Array:
        """Brighter material is noisier, and where the light is steep, any patch varies."""
        light = self.light
        steps = [np.gradient(light, axis=axis) for axis in (0, 1) if light.shape[axis] > 1]
        brighter = np.abs(self.means) / np.where(light > 0, light, np.inf)
        allowed = 3 * usual + sum(step**2 for step in steps) / 6 + (0.005 * light) ** 2
        return self.variances <= allowed * np.maximum(brighter, 1)


def _lattice(length: int, cells: int, wanted: int) -> Lattice:
    each = max(min(max(wanted // cells, 3), length // cells // 3), 1)
    count = cells * (each - 1 + each % 2)
    side = min(length // count, LARGEST_SAMPLE)
    centres = (np.arange(count) + 0.5) * length / count
    return Lattice(np.floor(centres - side / 2 + 0.5).astype(int).clip(0, length - side), side)


def place_samples(image: Image, grid: tuple[int, int], plane: Plane | None = None) -> list[Roi]:
    """A box in each cell, near its centre; none in a cell that shows no background."""
    candidates = SamplePlaces(image, grid, plane)
    means = candidates.means
    likely = next(candidates.materials(), np.zeros(means.shape, bool))
    rows, columns = means.shape[0] // grid[0], means.shape[1] // grid[1]
    distance = np.hypot(*np.ix_(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns)))
    samples = []
    for cell in Box(0, 0, *means.shape).split(rows, columns):
        centre = candidates.light[cell.slices][rows // 2, columns // 2]
        # A grid puts the sample's value at the centre, so the light should be the same there.
        unlike = np.abs(means[cell.slices] - centre) / (abs(centre) or 1)
        cost = np.where(likely[cell.slices], distance + 40 * unlike, np.inf)
        if np.isfinite(cost).any():
            row, column = divmod(int(cost.argmin()), columns)
            samples.append(box_sample(candidates.box(cell.y0 + row, cell.x0 + column)))
    return samples
