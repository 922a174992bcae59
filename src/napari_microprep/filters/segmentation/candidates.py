"""Many outlines that may be objects, each with the features by which it is judged."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.filters.segmentation.maps import BLOCK, Maps

LONGEST_RADIUS = 2.5
"""In diameters."""
_SMALLEST_AREA = 0.04
"""In squared diameters."""
_SEED_DEVIATIONS = 3
_WEAKEST_SEED = 0.08
"""As a share of the strongest seed nearby. Weaker ones are never accepted, and take time."""
_WEAKEST_STAR = 0.15
_NEARBY = 1.5
"""In diameters."""


@dataclass(frozen=True)
class Candidates:
    """Outlines and their ellipses, as in `kernels.ray_outlines`, with one row for each.

    Attributes
    ----------
    strength, contrast, height
        The mean fall across the outline, the inside minus the outside, and the same for the centre
        if that is higher, in the picture's units.
    clearance
        By how many deviations of the noise the object stands out.
    features
        Numbers that do not change with the picture's brightness, contrast or magnification.
    """

    outlines: Array
    ellipses: Array
    strength: Array
    contrast: Array
    height: Array
    clearance: Array
    features: dict[str, Array]


def find_candidates(maps: Maps, window: Box) -> Candidates:
    """The outlines whose seeds lie in `window`."""
    from napari_microprep.kernels.ray_outlines import measure_rims

    diameter, parts = maps.diameter, []
    for kind, outlines, ellipses in _traced(maps, window):
        sized = ellipses[:, 5] >= max(_SMALLEST_AREA * diameter**2, 3)
        sized &= np.abs(outlines).max((1, 2), initial=0) <= LONGEST_RADIUS * diameter
        outlines, ellipses = outlines[sized], ellipses[sized]
        picture = maps.soft if kind else maps.fine
        rims = measure_rims(picture, maps.known, outlines, ellipses, maps.gap)
        parts.append((np.full(len(rims), kind), outlines, ellipses, rims))
    kinds, outlines, ellipses, rims = map(np.concatenate, zip(*parts, strict=True))
    seen = (rims[:, 0] > 0.18) & (rims[:, 1] > 1e-15) & maps.known[_pixels(ellipses, maps)]
    order, spans = _neighbour_spans(ellipses[seen, :2], _NEARBY * diameter)
    rows = np.flatnonzero(seen)[order]
    return _described(maps, kinds[rows], outlines[rows], ellipses[rows], rims[rows], spans)


def _traced(maps: Maps, window: Box) -> list[tuple[int, Array, Array]]:
    """Outlines of three kinds: on the fine picture, on the soft one, and around stars."""
    from scipy.ndimage import maximum_filter

    from napari_microprep.kernels.outline_seeds import peaks_above
    from napari_microprep.kernels.ray_outlines import fit_ellipses, trace

    def traced(
        picture: Array, ellipses: Array, step: float, stiffness: float, stride: int
    ) -> Array:
        check_cancelled()
        outlines = trace(picture, ellipses, step, stiffness, stride)
        fit_ellipses(outlines, ellipses, *picture.shape)
        return outlines

    nearby = 2 * round(maps.diameter / BLOCK) + 1
    floor = _WEAKEST_SEED * maximum_filter(maps.spots[1][::BLOCK, ::BLOCK], nearby)
    starts = []
    for scale, spots in enumerate(maps.spots):
        floors = np.maximum(floor, _SEED_DEVIATIONS * maps.spot_noise(scale))
        seeds = _inside(peaks_above(spots, floors, BLOCK), window, maps)
        starts.append(_ellipses(seeds, 1.8 * maps.sigmas[scale], _stretch(maps.soft, seeds)))
    fine, soft = np.concatenate(starts), starts[0]
    traced(maps.fine, fine, 0.11, 2.0, 2)  # a rough outline gives the shape to search around
    found = [
        (0, traced(maps.fine, fine, 0.07, 8.0, 1), fine),
        (1, traced(maps.soft, soft, 0.11, 15.0, 2), soft),
    ]
    floors = np.full((1, 1), _WEAKEST_STAR, np.float32)
    seeds = _inside(2 * peaks_above(maps.spokes, floors, max(maps.spokes.shape)), window, maps)
    stars = _ellipses(seeds / 2, 0.18 * maps.diameter, np.zeros((2, len(seeds))))
    outlines = 2 * trace(maps.spokes, stars, 0.11, 15.0, 2)
    stars[:, :2] = 2 * stars[:, :2] + 0.5
    fit_ellipses(outlines, stars, *maps.fine.shape)
    return [*found, (2, outlines, stars)]


def _inside(seeds: Array, window: Box, maps: Maps) -> Array:
    inside = ((window[:2] <= seeds) & (seeds < window[2:])).all(1)
    kept: Array = seeds[inside & maps.known[tuple(seeds.T)]]
    return kept


def _stretch(picture: Array, seeds: Array) -> Array:
    """How the curvature at each seed differs by direction, along the axes and the diagonals."""
    y, x = (
        np.clip(seeds[:, axis] + [[-1], [0], [1]], 0, picture.shape[axis] - 1) for axis in (0, 1)
    )
    near = picture[y[:, np.newaxis], x].astype(float)
    yy, xx = 2 * near[1, 1] - near[0, 1] - near[2, 1], 2 * near[1, 1] - near[1, 0] - near[1, 2]
    parts = np.stack([yy - xx, (near[0, 2] + near[2, 0] - near[0, 0] - near[2, 2]) / 2])
    stretch: Array = 0.35 * parts / (np.maximum(abs(yy + xx), np.hypot(*parts)) + 1e-30)
    return stretch


def _ellipses(centres: Array, radius: float, stretch: Array) -> Array:
    axes = radius * (1 - stretch[0]), radius * (1 + stretch[0]), -radius * stretch[1]
    return np.ascontiguousarray(np.column_stack([centres, *axes, np.zeros(len(centres))]))


def _pixels(ellipses: Array, maps: Maps) -> tuple[Array, Array]:
    y, x = np.minimum((ellipses[:, :2] + 0.5).astype(int), np.subtract(maps.known.shape, 1)).T
    return y, x


def _neighbour_spans(centres: Array, reach: float) -> tuple[Array, Array]:
    """An order by bands of rows; and for each centre, the runs in it that lie within `reach`."""
    band = centres[:, 1].max(initial=0) + 4 * reach
    keys = centres[:, 0] // reach * band + centres[:, 1]
    order = np.argsort(keys, kind="stable")
    limits = keys[order, np.newaxis, np.newaxis] + np.add.outer([-band, 0, band], [-reach, reach])
    return order, np.searchsorted(keys[order], limits)


def _described(
    maps: Maps, kinds: Array, outlines: Array, ellipses: Array, rims: Array, spans: Array
) -> Candidates:
    from napari_microprep.kernels.outline_seeds import compare_with_neighbours

    seen, fall, root, square, alignment, misfit, dents, inside, inside_square, *rest = rims.T
    outside, far, rim, rim_square, valleys, rebound, along = rest
    _, _, yy, xx, yx, area = ellipses.T
    y, x = _pixels(ellipses, maps)
    blocks, radius = (y // BLOCK, x // BLOCK), np.sqrt(yy * xx - yx * yx)
    strength = fall.astype(float)
    agreeing, nearby = compare_with_neighbours(ellipses, strength, spans, _NEARBY * maps.diameter).T
    spots = [each[y, x] for each in maps.spots]
    clearance = np.max([spot / maps.spot_noise(i)[blocks] for i, spot in enumerate(spots)], axis=0)
    size = np.log(area / (math.pi / 4 * maps.diameter**2))

    def per_fall(values: Array) -> Array:
        return np.log(values / fall + 0.05)

    features = {
        "size": size,
        "size squared": size**2,
        "elongation": np.sqrt(np.abs(np.log((yy + xx) / 2 / radius))),
        "misfit to the ellipse": np.log(np.sqrt(misfit) + 0.01),
        "dents": np.log(dents / radius + 0.01),
        "share cut off": 1 - seen,
        "share of rim with a fall": root**2 / fall,
        "evenness of the fall": fall / np.sqrt(square),
        "alignment with the gradient": alignment,
        "slope along the rim": per_fall(along),
        "spread of the rim": per_fall(np.sqrt(np.maximum(rim_square - rim**2, 0))),
        "spread of the inside": per_fall(np.sqrt(np.maximum(inside_square - inside**2, 0))),
        "valleys inside": per_fall(valleys),
        "rise outside": per_fall(rebound),
        "contrast": np.arcsinh((inside - outside) / fall),
        "far contrast": np.arcsinh((inside - far) / fall),
        "height of the centre": np.arcsinh(-inside / fall),
        **{f"spot {i + 1}": np.arcsinh(spot / fall) for i, spot in enumerate(spots)},
        "spokes": maps.spokes[y // 2, x // 2],
        "fall over noise": np.log(fall * np.sqrt(area) / maps.noise[blocks]).clip(0, 4.5),
        "fall over its neighbours'": np.log(fall / nearby),
        "agreement": np.log(agreeing),
        "is soft": kinds == 1,
        "is a star": kinds == 2,
    }
    contrast = (inside - np.minimum(outside, far)).astype(float)
    growth = 1 + (kinds == 0) * _to_the_foot(contrast / fall, maps) / radius
    outlines *= growth[:, np.newaxis, np.newaxis]
    strength, contrast = strength * maps.unit, contrast * maps.unit
    height = contrast + np.maximum(-inside, 0).astype(float) * maps.unit
    return Candidates(outlines, ellipses, strength, contrast, height, clearance, features)


def _to_the_foot(width: Array, maps: Maps) -> Array:
    """People draw a blurred edge a little outside its steepest place. A sharp edge stays."""
    sharp = 1 / math.erf(maps.gap / math.sqrt(2) / math.hypot(maps.blur, 0.45))
    pixels: Array = 0.45 * maps.gap * (width - sharp).clip(0, 1)
    return pixels
