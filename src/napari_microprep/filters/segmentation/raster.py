"""The labels of `segment`: outlines are found once, and painted wherever they are read."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster, has_alpha
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.segmentation.outlines import Outlines, patch_sizes
from napari_microprep.filters.segmentation.search import Part, Searches
from napari_microprep.io.storage.spill import Spill, Spilled

_DOUBTFUL_RATIO = 1.8


class _Kept(NamedTuple):
    """The objects of one cell."""

    records: Spilled
    patches: Spilled
    first_id: int


class Segmented(Raster):
    """Labels from 1 in each picture or volume. Making it searches the whole image, or `rois`."""

    def __init__(
        self, searches: Searches, image: Image, sensitivity: float, rois: tuple[Roi, ...]
    ) -> None:
        source = searches.each[0].source.raster
        super().__init__((*source.planes, *source.bounds.shape), np.uint32, has_samples=False)
        self._searches, self._spill = searches, Spill()
        self._cells: dict[Part, _Kept] = {}
        # The engine blanks what is declared to be no data, but not NaN or clear pixels.
        self._blanks = image.dtype.kind == "f" or has_alpha(image.raster.samples)
        counts: Counter[Plane] = Counter()
        areas: dict[Plane, float] = dict.fromkeys(searches.each[0].first_planes(), 0.0)
        for search in searches.each:
            planes = [plane for plane in areas if searches.at(plane) is search]
            for part, (records, patches) in search.objects(sensitivity, rois, planes):
                if len(records):
                    kept = self._spill.put(records), self._spill.put(patches)
                    self._cells[part] = _Kept(*kept, counts[part.plane] + 1)
                counts[part.plane] += len(records)
                areas[part.plane] += float(np.square(records["size"]).sum())
        _report(searches, image, counts, areas)

    def __getstate__(self) -> dict[str, object]:
        """A copy in another process lacks the file, so it takes the outlines along."""
        get = self._spill.get
        cells = {
            p: _Kept(get(k.records), get(k.patches), k.first_id) for p, k in self._cells.items()
        }
        return {**vars(self), "_cells": cells}

    def read(self, plane: Plane, box: Box) -> Array:
        search, labels = self._searches.at(plane), np.zeros((1, *box.shape), np.uint32)
        corner, steps = (search.located(plane)[1], *box[:2]), np.array(search.source.steps)
        low, high = corner / steps, np.add(corner, labels.shape) / steps
        for cell in search.cells_near(plane, box):
            if (kept := self._cells.get(cell)) is None:
                continue
            records = self._spill.get(kept.records)
            overlaps = (records["box"][:, :3] < high) & (records["box"][:, 3:] > low)
            if len(near := np.flatnonzero(overlaps.all(1))):
                records = records[near]
                start, stop = records["start"][0], (records["start"] + patch_sizes(records))[-1]
                records["start"] -= start
                found = Outlines(records, self._spill.get(kept.patches, start, stop))
                found.paint(near + kept.first_id, steps, corner, labels)
        if self._blanks:
            pixels = search.source.raster.read(plane, box)
            counted = search.source.coverage.counted(pixels, plane, box)
            labels *= True if counted is None else counted
        picture: Array = labels[0]
        return picture


def _report(
    searches: Searches, image: Image, counts: Counter[Plane], areas: dict[Plane, float]
) -> None:
    """One message for each channel and time point."""
    groups: dict[str, list[Plane]] = {}
    for plane in areas:
        indices = zip(image.axes, plane, searches.at(plane).source.raster.planes, strict=False)
        name = " ".join(f"{axis}={i}" for axis, i, count in indices if axis != "Z" and count > 1)
        groups.setdefault(f" in {name}" if name else "", []).append(plane)
    for where, planes in groups.items():
        if not (count := sum(counts[plane] for plane in planes)):
            inform(
                f"No objects{where}. If that is wrong, check the diameter, the polarity and the "
                "channel, or raise the sensitivity"
            )
            continue
        inform(f"Objects outlined{where}: {count:,}")
        search = searches.at(planes[0])
        width = (sum(areas[plane] for plane in planes) / count) ** 0.5 * search.source.steps[2]
        if not 1 / _DOUBTFUL_RATIO < width / search.diameter < _DOUBTFUL_RATIO:
            warn(
                f"The objects{where} are about {width:.0f} pixels across, and not "
                f"{search.diameter:g}: check the diameter and the polarity"
            )
