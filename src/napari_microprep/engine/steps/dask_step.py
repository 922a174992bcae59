"""A step that is declared by a function from dask array to dask array, as dask-image's are."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile

if TYPE_CHECKING:
    import dask.array as da

Border = Literal["edge", "symmetric"]
_building = threading.RLock()
"""dask mutes some warnings while it builds a graph, and two threads can leave them muted."""


class DaskStep(Step):
    """A subclass defines `margin` and `transform`.

    The function gets one tile with its margin, as a dask array. So it fuses with other steps,
    and a preview computes only what is in view.
    """

    border: ClassVar[Border] = "edge"
    """How the image goes on beyond its edge, as ``numpy.pad`` calls it."""

    def transform(self, array: da.Array) -> da.Array:
        """The result, of the same shape. It must leave NaN out, and keep it as NaN."""
        raise NotImplementedError

    def apply(self, tile: Tile, out: Array) -> None:
        result = through_dask(
            self.transform, tile, self.margin(), depth=self.depth(), border=self.border
        )
        out[...] = as_dtype(result, out.dtype) if result.dtype.kind == "f" else result


def through_dask(
    function: Callable[[da.Array], da.Array],
    tile: Tile,
    margin: tuple[int, int],
    *,
    depth: int = 0,
    border: Border = "edge",
) -> Array:
    """What `function` gives for ``tile.target``. A slab is padded by `depth` slices."""
    import dask.array as da

    wanted = tile.target.grown(*margin)
    held = wanted & tile.box
    widths = held.padding_to(wanted)
    pixels, index = tile.pixels, tile.target.within(wanted).slices
    if tile.slices and tile.target_slices:
        kept = tile.target_slices.within(tile.slices)
        widths.insert(0, (depth - kept.start, depth - (len(pixels) - kept.stop)))
    padded = np.pad(pixels[..., *held.within(tile.box).slices], widths, border)
    array = da.from_array(padded, chunks=-1, name=False)
    with _building:
        array = function(array)
    # The caller is one of several threads already.
    result = np.asarray(array.compute(scheduler="synchronous"))
    return result[depth : len(result) - depth][..., *index]
