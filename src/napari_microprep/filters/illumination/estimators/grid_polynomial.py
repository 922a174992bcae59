"""Backgrounds through samples: a bicubic grid, and a bicubic polynomial."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.polynomial import legendre
from pydantic import BeforeValidator, Field

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.placement import check_grid, place_samples
from napari_microprep.filters.illumination.estimators.samples import (
    Readings,
    Samples,
    cell_of,
    read_samples,
)
from napari_microprep.filters.illumination.layout import Layout

MOST_CELLS = 64
NODES_PER_CELL = 8
MOST_LEVERAGE = 12.0
"""How many times the error of one sample a polynomial may show anywhere in the image."""
LEAST_EXTENT = {6: 0.5, 4: 0.45, 2: 0.35, 1: 0.0}
"""By the highest total degree, the share of the image's side that samples must spread over."""


def as_pair(value: Any) -> Any:
    """Let a pair also be one number for both, or text such as ``"8x6"`` or ``"8,6"``."""
    if isinstance(value, str):
        value = re.split(r"\s*[x,]\s*", value.strip())
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, int | float):
        value = [value]
    if isinstance(value, list | tuple) and len(value) not in (1, 2):
        raise ValueError("give two numbers, for Y and for X")
    return [*value, *value][:2] if isinstance(value, list | tuple) else value


_Cells = Annotated[int, Field(ge=1, le=MOST_CELLS)]


class SampleEstimator(Estimator):
    """The options of both backgrounds that come from samples."""

    grid: Annotated[tuple[_Cells, _Cells], BeforeValidator(as_pair)] = parameter(
        (8, 8), help="Rows and columns of cells."
    )
    samples: Samples = parameter(
        None,
        help="Where the background shows, as 'y,x; y,x' or 'y0,x0,y1,x1; ...'. "
        "By default one sample is placed in each cell, on likely background.",
    )

    def label(self) -> str:
        return super().label() + (f", {len(self.samples)} samples" if self.samples else "")

    def _samples(self, image: Image) -> Sequence[Roi]:
        if self.samples is not None:
            return self.samples
        return place_samples(image, self.grid)


class Grid(SampleEstimator):
    """One sample per cell, enlarged bicubically; for objects on a plain background."""

    kind: ClassVar[str] = "grid"

    def label(self) -> str:
        return super().label() if self.samples else "Grid, {} x {}".format(*self.grid)

    def _estimate(self, image: Image) -> Background:
        layout = Layout.of(image)
        check_grid(self.grid, layout.size)
        down, across = map(_enlargement, self.grid, layout.size)
        nodes = np.empty((*layout.channels, len(down), len(across)))
        empty = np.zeros(self.grid, bool)
        for plane, found in read_samples(image.raster, self._samples(image), self.grid).items():
            cells = _cell_means(found, layout.size, self.grid)
            empty |= np.isnan(cells)
            nodes[plane] = _limited_to_sample_range(down @ _filled(cells) @ across.T, found.means)
        if empty.any():
            warn(_about_empty_cells(empty))
        return self._spanning(image, nodes, empty_cells=np.argwhere(empty).tolist())


def _about_empty_cells(empty: Array) -> str:
    places = [f"({row + 1}, {column + 1})" for row, column in np.argwhere(empty)]
    listed = ", ".join(places[:3]) + (", ..." if len(places) > 3 else "")
    return (
        f"{len(places)} of the {empty.size} cells are empty and were filled from their "
        f"neighbours (row, column): {listed}"
    )


def _cell_means(found: Readings, size: tuple[int, int], grid: tuple[int, int]) -> Array:
    cell = cell_of(found.ys, size[0], grid[0]) * grid[1] + cell_of(found.xs, size[1], grid[1])
    counts = np.bincount(cell, found.counts, grid[0] * grid[1])
    sums = np.bincount(cell, found.counts * found.means, grid[0] * grid[1])
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(grid)


def _filled(cells: Array) -> Array:
    """Empty cells follow the curve of their neighbours, and level off far from any sample."""
    empty = np.isnan(cells)
    if not empty.any():
        return cells
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    def roughness(down: int, across: int) -> Any:
        ys, xs = (
            np.diff(np.eye(n), k, 0) for n, k in zip(cells.shape, (down, across), strict=True)
        )
        return sparse.kron(sparse.csr_array(ys.T @ ys), sparse.csr_array(xs.T @ xs))

    # The fewer the samples, the less their trend can be trusted.
    weights = {1: 1e-4 + empty.mean() ** 4, 2: 0.02, 3: 1.0}
    terms = (w * roughness(k, order - k) for order, w in weights.items() for k in range(order + 1))
    energy = sparse.csr_array(sum(terms))[empty.ravel()]
    filled = cells.copy()
    filled[empty] = spsolve(energy[:, empty.ravel()], -energy[:, ~empty.ravel()] @ cells[~empty])
    return filled


def _enlargement(cells: int, length: int) -> Array:
    """The matrix that takes values at the cells' centres to nodes from border to border."""
    from scipy.interpolate import make_interp_spline

    centres = (np.arange(cells) + 0.5) * length / cells - 0.5
    nodes = np.linspace(0, length - 1, min(NODES_PER_CELL * cells + 1, length))
    if cells < 4:
        return make_interp_spline(centres, np.eye(cells), k=cells - 1)(nodes)
    # Ending in parabolas continues the trend, and swings less than cubics do.
    parabola = [(3, np.zeros(cells))]
    return make_interp_spline(centres, np.eye(cells), bc_type=(parabola, parabola))(nodes)


def _limited_to_sample_range(surface: Array, samples: Array, reach: float = 1.0) -> Array:
    """Keep light positive, and within `reach` times the samples' range beyond that range."""
    low, high = samples.min(), samples.max()
    floor = low - reach * (high - low)
    return surface.clip(floor if low < 0 else max(floor, low / 4), high + reach * (high - low))


class Polynomial(SampleEstimator):
    """A bicubic polynomial through samples that lie anywhere on a plain background."""

    kind: ClassVar[str] = "polynomial"

    def _estimate(self, image: Image) -> Background:
        layout = Layout.of(image)
        down, across = (np.linspace(-1, 1, min(length, 33)) for length in layout.size)
        nodes = np.empty((*layout.channels, len(down), len(across)))
        least = 3
        for plane, found in read_samples(image.raster, self._samples(image)).items():
            ys, xs = (2 * at / max(n - 1, 1) - 1 for at, n in zip(found, layout.size, strict=False))
            degree, surface = _safest_fit(ys, xs, found.means, down, across)
            nodes[plane] = _limited_to_sample_range(
                surface, found.means, 1.0 if degree == 3 else 0.5
            )
            least = min(least, degree)
            if degree < 3:
                warn(
                    f"the samples ({len(ys)}) are too few or too clustered for a cubic, so the "
                    f"degree was lowered to {degree}: spread 25 or more out to the corners"
                )
        return self._spanning(image, nodes, degree=least)


def _safest_fit(
    ys: Array, xs: Array, values: Array, down: Array, across: Array
) -> tuple[int, Array]:
    """The highest degree that the samples pin down all over the image, and its surface."""
    all_ys, all_xs = (axis.ravel() for axis in np.meshgrid(down, across, indexing="ij"))
    extent = min(np.ptp(ys), np.ptp(xs)) / 2
    # Between the full products lie the polynomials without their highest mixed terms.
    for degree, total in ((3, 6), (2, 4), (2, 2), (1, 2), (1, 1)):
        terms = np.add.outer(range(degree + 1), range(degree + 1)).ravel() <= total
        design = legendre.legvander2d(ys, xs, [degree, degree])[:, terms]
        if extent < LEAST_EXTENT[total] or np.linalg.matrix_rank(design) < terms.sum():
            continue
        left, scales, right = np.linalg.svd(design, full_matrices=False)
        spread = legendre.legvander2d(all_ys, all_xs, [degree, degree])[:, terms] @ right.T / scales
        leverage, spare = np.linalg.norm(spread, axis=1).max(), len(values) - terms.sum()
        misfit = np.linalg.norm(values - left @ (left.T @ values)) / np.sqrt(max(spare, 1))
        precise = spare >= 4 and leverage * misfit <= 0.03 * np.abs(values).mean()
        if leverage <= MOST_LEVERAGE * (20 if precise else 1):
            return degree, (spread @ (left.T @ values)).reshape(len(down), len(across))
    return 0, np.full((len(down), len(across)), values.mean())


def grid_background(
    image: Any, samples: Any = None, *, grid: tuple[int, int] = (8, 8), rgb: bool | None = None
) -> Background:
    """Estimate a plain background from one sample in each cell of a grid.

    The mean of a cell's samples is placed at the cell's centre, and a bicubic spline runs
    through the centres and on to the border. Empty cells are filled from their neighbours, with
    a warning. Saturated pixels and no data are left out.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`.
    samples
        Where the background shows: `Roi` objects, (y, x) points (each the 5 x 5 pixels around
        it), (y0, x0, y1, x1) boxes, or a bool mask. By default they are placed for you.
    grid
        Rows and columns of cells.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background

    See Also
    --------
    polynomial_background : For samples that lie anywhere.
    auto_background

    Examples
    --------
    >>> ramp = np.tile(np.arange(10.0, 20), (5, 1))
    >>> np.asarray(grid_background(ramp, [(2, 2), (2, 7)], grid=(1, 2)))[0, ::3].round()
    array([10., 13., 16., 19.], dtype=float32)
    """
    return Grid.create(samples=samples, grid=grid).estimate(image, rgb)


def polynomial_background(
    image: Any, samples: Any = None, *, rgb: bool | None = None
) -> Background:
    """Estimate a plain background as a bicubic polynomial through samples that lie anywhere.

    The 16 terms ``x**i * y**j``, i and j from 0 to 3, are fitted by least squares. Too few or
    clustered samples lower the degree, with a warning. Beyond the samples the polynomial goes on
    to the border, but not far outside the range of their values. No data takes no part.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`.
    samples
        As for `grid_background`.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background

    See Also
    --------
    grid_background : Follows a steep shadow better.
    auto_background

    Examples
    --------
    >>> ramp = np.tile(np.arange(100.0, 200), (100, 1))
    >>> points = [(y, x) for y in range(5, 100, 22) for x in range(5, 100, 22)]
    >>> np.asarray(polynomial_background(ramp, points))[0, ::33].round()
    array([100., 133., 166., 199.], dtype=float32)
    """
    return Polynomial.create(samples=samples).estimate(image, rgb)
