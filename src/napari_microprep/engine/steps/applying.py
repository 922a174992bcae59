"""Hand a tile to a step in the form that it expects: by colour, by label, with NaN for gaps."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.copies import copy_with
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.raster import Array, has_alpha, readonly_contiguous, samples_of
from napari_microprep.engine.selecting import select
from napari_microprep.engine.steps.each_label import apply_to_each_label
from napari_microprep.engine.steps.tile import Tile

if TYPE_CHECKING:
    from napari_microprep.engine.steps.step import Step

_EXACT_IN_FLOAT = 2**53


def apply_step(step: Step, tile: Tile, out: Array, *, each_label: bool) -> None:
    """Fill `out`. What it holds at ``tile.gaps`` is for the caller to replace."""
    samples = samples_of(tile.pixels[0] if tile.slices else tile.pixels)
    if each_label:
        if not step.apply_to_labels(copy_with(tile, pixels=readonly_contiguous(tile.pixels)), out):
            apply_to_each_label(partial(_apply, step), (step.depth(), *step.margin()), tile, out)
    elif samples and step.per_channel:
        result = np.empty(out.shape[:-1], out.dtype)
        for channel in range(samples - has_alpha(samples)):
            _apply(step, copy_with(tile, pixels=tile.pixels[..., channel], channel=channel), result)
            out[..., channel] = result
        if has_alpha(samples):
            out[..., -1] = step.convert_alpha(tile.pixels[tile.index][..., -1])
    else:
        _apply(step, tile, out)


def _apply(step: Step, tile: Tile, out: Array) -> None:
    if tile.gaps is None or step.handles_gaps:
        step.apply(copy_with(tile, pixels=readonly_contiguous(tile.pixels)), out)
        return
    values = nan_at(tile.pixels, tile.gaps)
    result = np.empty(out.shape, step.result_dtype(values.dtype))
    step.apply(copy_with(tile, pixels=readonly_contiguous(values)), result)
    if result.dtype.kind == "f" and out.dtype.kind not in "fc":
        result = as_dtype(result, out.dtype)
    out[...] = result


def nan_at(pixels: Array, gaps: Array | None) -> Array:
    """A copy of `pixels` as floats that hold each value exactly, with NaN at `gaps`."""
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    if gaps is not None:
        select(~gaps, values, np.nan, values)
    is_wide = pixels.dtype.kind in "iu" and pixels.dtype.itemsize == 8
    if is_wide and (np.abs(values) >= _EXACT_IN_FLOAT).any():
        raise ValueError("whole numbers of 2**53 and more cannot be filtered beside no data")
    return values
