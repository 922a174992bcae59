"""Erode, dilate and open all labels at once, with the result of treating each as a mask."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import Footprint, drawn_as
from napari_microprep.filters.footprint.windows import Window, surround, whole, within
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded

_REPEATABLE = "disk", "square", "rectangle", "diamond", "octagon", "cross", "ball", "cube"
"""Repeating these reaches the same pixels near the image's edge as anywhere else."""


def _eroded(
    tile: Tile, footprint: Footprint, iterations: int, window: Window, out: Array | None = None
) -> Array:
    """A pixel keeps its id where all of its neighbourhood has that id."""
    ids, own = tile.pixels, tile.pixels[window]
    kept = eroded(ids, footprint, window, out, iterations, tile.gaps) >= own
    highest = dilated(ids, footprint.mirrored(), window, out, iterations, tile.gaps)
    kept &= highest <= own
    return np.multiply(own, kept, out=highest)


def erode_labels(tile: Tile, footprint: Footprint, iterations: int, out: Array) -> bool:
    """Like the others here, it declines a footprint without its anchor, which moves labels."""
    if not footprint.mask[footprint.anchor]:
        return False
    _eroded(tile, footprint, iterations, tile.index, out)
    return True


def open_labels(tile: Tile, footprint: Footprint, iterations: int, out: Array) -> bool:
    """What an erosion leaves of a label can only grow back into that label."""
    if not footprint.mask[footprint.anchor]:
        return False
    needed = surround(tile.pixels, tile.index, footprint.reaches, iterations)
    cores = _eroded(tile, footprint, iterations, needed) != 0
    gaps = None if tile.gaps is None else tile.gaps[needed]
    kept = dilated(cores, footprint, within(tile.index, needed), None, iterations, gaps)
    np.multiply(tile.pixels[tile.index], kept, out=out)
    return True


def dilate_labels(tile: Tile, footprint: Footprint, iterations: int, out: Array) -> bool:
    """Only where the lowest and the highest id in reach differ must distances be compared."""
    from napari_microprep.kernels.nearest_label import give_to_nearest

    shape = (drawn_as(footprint) or ("",))[0]
    repeats_freely = tile.gaps is None and shape in _REPEATABLE and footprint.is_centred
    if not footprint.mask[footprint.anchor] or not (iterations == 1 or repeats_freely):
        return False
    ids = tile.pixels if tile.gaps is None else tile.pixels * ~tile.gaps
    bits = ids.view(f"u{ids.itemsize}")
    dilated(bits, footprint, tile.index, out.view(bits.dtype), iterations)
    lowest = dilated(-bits, footprint, tile.index, None, iterations)  # 0 stays the least
    np.negative(lowest, out=lowest)
    reached = _reached(footprint, iterations)
    give_to_nearest(ids, tile.index, lowest.view(ids.dtype), out, reached, tile.voxel)
    return True


def _reached(footprint: Footprint, iterations: int) -> Array:
    """The pixels from which a dilation reaches the middle one."""
    mask = footprint.mirrored().centred_mask()
    if iterations == 1:
        return mask
    mask = np.pad(mask, [((iterations - 1) * reach,) * 2 for reach in footprint.reaches])
    return dilated(mask, footprint.mirrored(), whole(mask.shape), None, iterations - 1)
