"""Open files in napari."""

from __future__ import annotations

from collections.abc import Callable

import napari
from napari.layers import Layer
from napari.utils.notifications import show_warning

from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.image import Image
from napari_microprep.io.reading import FileRaster, is_image_path, read
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.layers.foreign import file_behind
from napari_microprep.viewer.layers.from_layers import image_of
from napari_microprep.viewer.layers.no_data import mark_no_data_soon
from napari_microprep.viewer.layers.to_layers import LayerData, layers_of, put_layers


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Our reader for one image. napari also asks about every folder, and about stacks of files."""
    return None if isinstance(path, list) or not is_image_path(path) else read_layers


def read_layers(path: str) -> list[LayerData]:
    """A layer for each channel of the image at `path`."""
    with Job().active() as job:
        layers = _layers_of(read(path))
    for message in job.all_warnings():
        show_warning(message)
    return layers


def reopen(viewer: napari.Viewer, layer: Layer) -> list[Layer]:
    """Show a layer that was made elsewhere as our reader would.

    It is only hidden, not replaced, if its pixels are not those of its file.
    """
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    file = file_behind(layer)
    if file is None or file.is_same:
        return put_layers(viewer, _layers_of(image_of(layer)), replacing=[layer])
    return put_layers(viewer, read_layers(layer.source.path), hiding=[layer])


def _layers_of(image: Image) -> list[LayerData]:
    raster = image.raster
    limits = raster.display_range if isinstance(raster, FileRaster) else None
    # A scan in black and white is a picture; a mask that we saved is not.
    labels = image.labels or (image.dtype == bool and image.provenance is not None)
    layers = layers_of(image, labels=labels and not raster.samples, limits=limits, slow=True)
    if image.pixel_size and (viewer := napari.current_viewer()) is not None:
        viewer.canvas.overlays.scale_bar.visible = True
    if image.coverage:
        mark_no_data_soon()
    return layers
