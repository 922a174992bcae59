"""Open files in napari."""

from __future__ import annotations

from collections.abc import Callable

import napari
import numpy as np
from napari.utils.notifications import show_warning

from napari_microprep.display.overview import VIEW_BYTES, Overview
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import is_large
from napari_microprep.io.reading import FileRaster, is_image_path, read
from napari_microprep.viewer.compat.progressive_array import ProgressiveLoader
from napari_microprep.viewer.layers.convert import LayerData, layer_data

_READ_DIRECTLY = 8 << 20
"""A plane of up to this many bytes is decoded faster than a user would notice."""


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Our reader for one image. napari also asks about every folder, and about stacks of files."""
    return None if isinstance(path, list) or not is_image_path(path) else read_layers


def read_layers(path: str) -> list[LayerData]:
    """The layer for the image at `path`."""
    with Job().active() as job:
        image = read(path)
        layer = _layer_of(image)
    for message in job.all_warnings():
        show_warning(message)
    if image.pixel_size and (viewer := napari.current_viewer()) is not None:
        viewer.canvas.overlays.scale_bar.visible = True
    return [layer]


def _layer_of(image: Image) -> LayerData:
    raster = image.raster
    is_mask = bool((image.provenance or {}).get("labels"))
    labels = is_mask and image.dtype.kind in "biu" and not raster.samples
    limits = raster.display_range if isinstance(raster, FileRaster) else None
    if raster.bounds.area * raster.pixel_bytes <= _READ_DIRECTLY and not is_large(raster):
        return layer_data(image, labels=labels, limits=limits)
    overview = Overview(image)
    fits_whole = raster.bounds.area * raster.pixel_bytes <= VIEW_BYTES and not is_large(raster)
    if image.levels or not fits_whole:
        image = image.replace(levels=overview.approximate_levels())
    is_known = labels or limits is not None or image.dtype in (np.uint8, np.bool_)
    limits = limits or full_scale(image.dtype)
    data, options, kind = layer_data(image, labels=labels, limits=limits)
    display = ProgressiveLoader(overview, None if is_known else limits)
    if image.levels:
        return [display.wrapped(array, level) for level, array in enumerate(data)], options, kind
    return display.wrapped(data, 0), options, kind
