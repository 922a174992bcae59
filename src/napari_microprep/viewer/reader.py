"""Open files in napari."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import napari
from napari.layers import Layer
from napari.utils.notifications import Notification, notification_manager, show_warning

from napari_microprep.engine.execution.job import Job, warn
from napari_microprep.engine.image import Image
from napari_microprep.io.formats.base import Series
from napari_microprep.io.reading import FileRaster, is_image_path, list_series, read
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.layers.binding import holds_pixels
from napari_microprep.viewer.layers.from_layers import foreign_file, image_of
from napari_microprep.viewer.layers.no_data import mark_no_data_soon
from napari_microprep.viewer.layers.to_layers import LayerData, layers_of, put_layers


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Our reader for one image. napari also asks about every folder, and about stacks of files."""
    return None if isinstance(path, list) or not is_image_path(path) else read_layers


def read_layers(path: str) -> list[LayerData]:
    """The layers of the main image at `path`. If there are others, a notification offers them."""
    listed = list_series(path)
    images = [each for each in listed if each.kind == "image" and not each.is_elsewhere]
    if len(images) < 2:
        return series_layers(Path(path), listed, None)
    default = next(each for each in listed if each.is_default)
    layers = series_layers(Path(path), listed, default.index)
    notification_manager.dispatch(
        Notification(
            f"Opened 1 of {len(images)} images in {Path(path).name}: “{default.name}”. "
            "Find the others under File > IO Utilities > Other images of this file.",
            "info",
            [("Choose images…", lambda _: _offer(napari.current_viewer(), Path(path)))],
        )
    )
    return layers


def series_layers(path: Path, listed: Sequence[Series], index: int | None) -> list[LayerData]:
    """A layer for each channel of one image in a file, and above them the labels that it has."""
    shown = next(each.index for each in listed if each.is_default) if index is None else index
    with Job().active() as job:
        layers = _layers_of(read(path, index))
        for labels in (each for each in listed if each.parent == shown):
            try:
                layers += _layers_of(read(path, labels.index))
            except (OSError, ValueError) as error:
                warn(f"The labels “{labels.name}” were not opened: {error}")
    for message in dict.fromkeys(job.all_warnings()):
        show_warning(message)
    return layers


def choose_images(viewer: napari.Viewer) -> None:
    """The menu command that lists all images in the file of the selected layer."""
    layer = viewer.layers.selection.active
    path = image_of(layer).path if layer is not None and holds_pixels(layer) else None
    if path is None:
        show_warning("Select a layer that was opened from a file.")
    else:
        _offer(unwrapped(viewer), path)


def _offer(viewer: napari.Viewer | None, path: Path) -> None:
    from napari_microprep.viewer.series_dialog import SeriesDialog

    if viewer is None:
        return
    listed = list_series(path)

    def open_series(index: int) -> None:
        put_layers(viewer, series_layers(path, listed, index))
        viewer.reset_view()

    SeriesDialog(path.name, listed, open_series).show()


def reopen(viewer: napari.Viewer, layer: Layer) -> list[Layer]:
    """Show a layer that was made elsewhere as our reader would.

    It is only hidden, not replaced, if its pixels are not those of its file.
    """
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    file = foreign_file(layer)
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
