"""What a camera adds to every tile, pixel by pixel. It would drown a faint specimen."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.correlation import correlation
from napari_microprep.mosaic.tiles import Tiles

FEWEST_TILES = 7
"""The median of fewer would hold too much of the specimen and of the noise."""
_SAMPLE, _EVIDENT = 96, 0.4


def camera_pattern(tiles: Tiles, indices: list[int], channel: int) -> Tiles | None:
    """The median of some tiles, as a tile; None unless it makes up much of their finest detail."""
    whole = Box(0, 0, *tiles.size)
    if len(indices) < FEWEST_TILES or min(tiles.size) < _SAMPLE or tiles.first.labels:
        return None

    def grey(index: int, box: Box = whole) -> Array:
        pixels = tiles.binned(index, box, 1, channel).sum(axis=2)
        known = pixels[np.isfinite(pixels)]
        return np.nan_to_num(pixels - np.median(known[::7]) if known.size else pixels)

    middle = Box(0, 0, _SAMPLE, _SAMPLE).shifted(*((n - _SAMPLE) // 2 for n in tiles.size))
    a, b, c = (np.diff(np.diff(grey(index, middle), axis=0), axis=1) for index in indices[:3])
    if min(correlation(a, b), correlation(b, c)) < _EVIDENT:
        return None
    greys = all_results(grey, indices, label="Finding the camera's pattern")
    return Tiles([Image(np.median(greys, axis=0), axes="YX")])
