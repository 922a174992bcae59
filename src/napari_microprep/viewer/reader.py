"""Open files in napari."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path

import napari
from napari.layers import Layer
from napari.utils.notifications import Notification, notification_manager, show_warning
from qtpy.QtCore import QTimer

from napari_microprep.engine.execution.job import Job, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Raster
from napari_microprep.filters.extent.axes import SetAxes
from napari_microprep.io.formats.base import Series
from napari_microprep.io.listing import is_set
from napari_microprep.io.one_file import FileRaster, absolute, is_image_path
from napari_microprep.io.reading import files_of, list_series, read, series_among, sets_in
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.layers.binding import binding_of, holds_pixels
from napari_microprep.viewer.layers.from_layers import foreign_file, image_of
from napari_microprep.viewer.layers.to_layers import LayerData, layers_of, put_layers
from napari_microprep.viewer.layers.workspace import workspace_of
from napari_microprep.viewer.opening_dialogs import NamesDialog, PagesDialog
from napari_microprep.viewer.series_dialog import SeriesDialog

_answers: dict[Hashable, SetAxes] = {}
"""What the user has said of the pages of each file, so that it is asked once."""


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Our reader for one image or a folder of them. napari also asks about stacks of files."""
    if isinstance(path, list):
        return None
    if not is_set(path):
        return read_layers if is_image_path(path) else None
    return read_layers if files_of(path) != (absolute(path),) else None


def read_layers(path: str, names: str | None = None) -> list[LayerData]:
    """The layers of the main image at `path`. If there are others, a notification offers them."""
    actions: list[tuple[str, Callable[[object], None]]] = []
    if is_set(path):
        with Job().active():
            sets, naming = sets_in(path, names)
        ask = partial(_ask_names, Path(path), naming.pattern)
        if naming.unclear:
            ask()
            return [(None,)]  # type: ignore[list-item]  # how napari is told "nothing yet"
        actions.append(("Other names…", ask))
        listed = series_among(sets)
    else:
        listed = list_series(path)
    images = [each for each in listed if each.kind == "image" and not each.is_elsewhere]
    default = next(each for each in listed if each.is_default)
    layers, notes = _series_layers(path, listed, default.index if images[1:] else None, names)
    if images[1:]:
        notes.append(
            f"Opened 1 of {len(images)} images in {Path(path).name}: “{default.name}”. "
            "Find the others under File > IO Utilities > Other images of this file"
        )
        actions.append(("Choose images…", lambda _: _offer(napari.current_viewer(), path, names)))
    if notes:
        # Folded, a notification shows only its first line, and the last note says the most.
        text = ".\n".join(reversed(notes)) + "."
        notification_manager.dispatch(Notification(text, "info", actions))
    return layers


def _series_layers(
    path: str, listed: Sequence[Series], index: int | None, names: str | None
) -> tuple[list[LayerData], list[str]]:
    """A layer for each channel of one image, above them the labels that it has, and the notes."""
    shown = next(each.index for each in listed if each.is_default) if index is None else index
    with Job().active() as job:
        image = read(path, index, names=names)
        layers = _layers_of(image)
        for labels in (each for each in listed if each.parent == shown):
            try:
                layers += _layers_of(read(path, labels.index))
            except (OSError, ValueError) as error:
                warn(f"The labels “{labels.name}” were not opened: {error}")
    for message in job.all_warnings():
        show_warning(message)
    if image.z_guessed and image.shape[image.axes.index("Z")] > 1 and napari.current_viewer():
        QTimer.singleShot(0, partial(_ask_pages, image.raster))  # once napari has added the layers
    return layers, list(dict.fromkeys(job.notes))


def _ask_pages(raster: Raster) -> None:
    viewer = napari.current_viewer()
    layers = [unwrapped(each) for each in (viewer.layers if viewer else ()) if binding_of(each)]
    if not (layer := next((each for each in layers if image_of(each).raster is raster), None)):
        return
    image = image_of(layer)
    key = image.path, image.series, image.shape

    def answer(step: SetAxes) -> None:
        if layer in viewer.layers:
            _set_axes(unwrapped(viewer), layer, step)
        _answers[key] = step

    if image.path and key in _answers:
        answer(_answers[key])
    else:
        PagesDialog(image, answer).show()


def _set_axes(viewer: napari.Viewer, layer: Layer, step: SetAxes) -> None:
    """It becomes part of the recipe, so that a batch takes the pages of other files alike."""
    shown = workspace_of(viewer).document_of(layer)
    is_untouched = not shown.document.entries
    shown.document.add([step])
    if is_untouched:  # otherwise results must be computed anew, which the next widget does
        shown.show(shown.prepare(shown.document, {})())


def _ask_names(folder: Path, pattern: str, _notification: object = None) -> None:
    def open_as(names: str) -> None:
        if (viewer := napari.current_viewer()) is not None:
            put_layers(viewer, read_layers(str(folder), names))
            viewer.reset_view()

    NamesDialog(folder, pattern, open_as).show()


def choose_images(viewer: napari.Viewer) -> None:
    """The menu command that lists all images in the file of the selected layer."""
    layer = viewer.layers.selection.active
    image = image_of(layer) if layer is not None and holds_pixels(layer) else None
    if image is None or image.path is None:
        show_warning("Select a layer that was opened from a file.")
    else:
        _offer(unwrapped(viewer), str(image.path), image.names)


def _offer(viewer: napari.Viewer | None, path: str, names: str | None) -> None:
    if viewer is None:
        return
    listed = list_series(path, names)

    def open_series(index: int) -> None:
        put_layers(viewer, _series_layers(path, listed, index, names)[0])
        viewer.reset_view()

    SeriesDialog(Path(path).name, listed, open_series).show()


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
    return layers
