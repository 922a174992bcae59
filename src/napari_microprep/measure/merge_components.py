"""Join the components of tiles into objects, one band of tiles at a time.

Only the objects that reach the foot of a band are carried on to the next, so that memory does not
grow with the image beyond the finished objects themselves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array


class TileComponents(NamedTuple):
    """What `kernels.components.components` gives for a tile."""

    sums: Array
    top: Array
    bottom: Array
    left: Array
    right: Array


class Linker:
    """Takes bands from top to bottom, and gives up each object once it is complete.

    Objects leave in the order of their last pixels, whatever the tiling.
    """

    def __init__(self, width: int, diagonal: bool) -> None:
        self._diagonal = diagonal
        self._unfinished = np.zeros((0, 5), np.int64)
        self._foot = np.full(width, -1)

    def add(self, band: list[TileComponents]) -> Array:
        """The sums of the objects that end above the last row of `band`."""
        from napari_microprep.kernels.components import LAST_PIXEL, contacts, merge_pieces

        sums = np.concatenate([self._unfinished, *(tile.sums for tile in band)])
        starts = np.cumsum([len(self._unfinished), *(len(tile.sums) for tile in band)])
        tops, bottoms, lefts, rights = zip(
            *(
                [np.where(side < 0, -1, side + start) for side in tile[1:]]
                for tile, start in zip(band, starts, strict=False)
            ),
            strict=True,
        )
        seams = [(self._foot, np.concatenate(tops)), *zip(rights, lefts[1:], strict=False)]
        owner = merge_pieces(sums, np.hstack([contacts(*seam, self._diagonal) for seam in seams]))
        foot = np.concatenate(bottoms)
        reached = foot >= 0
        carried, foot[reached] = np.unique(owner[foot[reached]], return_inverse=True)
        self._unfinished, self._foot = sums[carried], foot
        complete = owner == np.arange(len(sums))
        complete[carried] = False
        finished = sums[complete]
        return finished[np.argsort(finished[:, LAST_PIXEL], kind="stable")]

    def finish(self) -> Array:
        """The sums of the objects that reach the last row."""
        from napari_microprep.kernels.components import LAST_PIXEL

        return self._unfinished[np.argsort(self._unfinished[:, LAST_PIXEL])]
