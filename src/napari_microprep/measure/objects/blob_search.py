"""The two ways to find blobs: as peaks above a threshold, and as the centres of outlines."""

from __future__ import annotations

from functools import partial

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.colour.channels import Polarity
from napari_microprep.filters.colour.stains import VECTORS
from napari_microprep.filters.segmentation.outlines import is_accepted
from napari_microprep.filters.segmentation.resized import Resized
from napari_microprep.filters.segmentation.search import Part, Search
from napari_microprep.measure.objects.blob_peaks import RECORD, Scale, peaks
from napari_microprep.measure.objects.blob_threshold import noise_floor, strength_threshold
from napari_microprep.measure.scope import Scope

Blobs = dict[Plane, Array]
"""The `RECORD`s of each plane. The strength of a blob that was added by hand is NaN."""

TILE_SIDE = 2048
_SENSITIVITY = 0.5
_SPOT_CHECKS = 12


def peaks_above(
    scope: Scope, radius: float, polarity: Polarity, least: float
) -> tuple[Blobs, float]:
    """The peaks of each plane that are at least so strong, and the strength that noise reaches."""
    scale = Scale.of(radius)
    source = Resized(
        scope.raster, scope.coverage, (1, scale.cell / scope.image.voxel[1], scale.cell)
    )
    side = round_up(max(TILE_SIDE, 2 * scale.margin * scale.cell), scale.cell)
    tiles, parts = scope.tiles((side, side)), {p: [np.empty(0, RECORD)] for p in scope.planes}
    results = scope.map(partial(_strong, scale, source, polarity, least), tiles, "Finding blobs")
    noise: Array = np.zeros(1, int)
    for (records, counts), (plane, _) in zip(results, tiles, strict=True):
        parts[plane].append(records)
        noise = noise + counts
    found = {plane: np.concatenate(some) for plane, some in parts.items()}
    return found, noise_floor(noise, scale.noise_gain())


def _strong(
    scale: Scale,
    source: Resized,
    polarity: Polarity,
    least: float,
    _: Raster,
    plane: Plane,
    box: Box,
) -> tuple[Array, Array]:
    records, noise = peaks(scale, source, polarity, plane, box)
    return records[records["strength"] >= least], noise


def clear_threshold(found: Blobs, floor: float, search: Search) -> float | None:
    """A strength that parts all objects from everything else; None if there is none."""
    threshold = strength_threshold(np.concatenate([r["strength"] for r in found.values()]), floor)
    if threshold is None:
        return None
    # The gap may lie between bright objects and faint ones, so look at the strongest below it.
    below = [
        (float(record["strength"]), plane, float(record["y"]), float(record["x"]))
        for plane, records in found.items()
        for record in _strongest(records[records["strength"] < threshold])
        if record["strength"] >= max(floor, search.contrast)
    ]
    missed = any(_is_object(search, *each[1:]) for each in sorted(below)[-_SPOT_CHECKS:])
    return None if missed else max(threshold, search.contrast)


def _strongest(records: Array) -> Array:
    strongest: Array = records[np.argsort(records["strength"])[-_SPOT_CHECKS:]]
    return strongest


def _is_object(search: Search, plane: Plane, y: float, x: float) -> bool:
    reach = round(search.diameter / 8)
    near = Box(int(y), int(x), int(y) + 1, int(x) + 1).grown(reach, reach)
    records = search.outlines(Part(plane, range(1), search.source.to_grid(near))).records
    return bool(is_accepted(records, _SENSITIVITY).any())


def outline_centres(scope: Scope, search: Search) -> Blobs:
    """The centres of what `segment` finds. In a volume, each is in the slice nearest to it."""
    parts = {plane: [np.empty(0, RECORD)] for plane in scope.planes}
    firsts = [plane for plane in scope.planes if search.located(plane)[1] == 0]
    # In a section, the contrast is the mean optical density of the colours.
    unit = np.mean(VECTORS["haematoxylin"]) if search.source.raster.colours == 3 else 1
    for part, (outlines, _) in search.objects(_SENSITIVITY, scope.whole.rois, firsts):
        records = np.empty(len(outlines), RECORD)
        z, records["y"], records["x"] = outlines["centre"].round(3).T
        records["strength"], slices = outlines["contrast"] / unit, np.rint(z).astype(int)
        for index in np.unique(slices).tolist():
            parts[search.plane_at(part.plane, index)].append(records[slices == index])
    return {plane: np.concatenate(some) for plane, some in parts.items()}
