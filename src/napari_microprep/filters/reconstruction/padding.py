"""Find the padding of an image: no data that lies outside it, unlike a gap within it."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.reconstruction.marker import Seeds

LEAST_RUN = 16
"""So many pixels in a row along the edge, or a whole side, are no scattered dead pixels."""


class PaddingSeeds(Raster):
    """True at one pixel of each long run of declared no data along the edge of `image`.

    Attributes
    ----------
    found
        Whether there is any.
    """

    def __init__(self, image: Image) -> None:
        gaps, (rows, columns) = Gaps(image.raster, image.coverage), image.content.shape
        super().__init__(gaps.shape, bool, has_samples=False)
        sides = [Box(y, 0, y + 1, columns) for y in (0, rows - 1)]
        sides += [Box(0, x, rows, x + 1) for x in (0, columns - 1)]
        stored = image.gaps or gaps  # which spares reading the pixels
        self._seeds = {
            plane: Seeds(np.vstack([_run_starts(stored, plane, side) for side in sides]), ())
            for plane in stored.all_planes()
        }
        self._axes = len(stored.planes)
        self.found = any(len(seeds.points) for seeds in self._seeds.values())

    def read(self, plane: Plane, box: Box) -> Array:
        return self._seeds[plane[: self._axes]].ids(box) != 0


def _run_starts(gaps: Raster, plane: Plane, side: Box) -> Array:
    line = gaps.read(plane, side).ravel()
    starts, stops = np.flatnonzero(np.diff(line, prepend=False, append=False)).reshape(-1, 2).T
    starts = starts[stops - starts >= min(LEAST_RUN, len(line))]
    return np.column_stack(np.unravel_index(starts, side.shape)) + side[:2]
