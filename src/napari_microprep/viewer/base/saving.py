"""The Save button of the widgets."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qtpy.QtWidgets import QPushButton

from napari_microprep.io.writing import write
from napari_microprep.viewer.base.controls import ask_to_save, proposed_path
from napari_microprep.viewer.layers.live_preview import LivePreview

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

FORMATS = "TIFF (*.tif *.tiff);;OME-TIFF (*.ome.tif);;OME-Zarr (*.ome.zarr *.zarr);;PNG (*.png)"


def save_button(panel: Panel) -> QPushButton:
    """Saves the panel's input, which after an Apply is its result."""

    def save() -> None:
        image = panel.image()
        if any(preview.enabled.isChecked() for preview in panel.findChildren(LivePreview)):
            raise ValueError("A preview is not saved: press Apply first, or untick Preview.")
        start = proposed_path(image.path, image.name)
        if path := ask_to_save(panel, f"Save {image.name}", start, FORMATS):
            panel.run(lambda: write(image, path, overwrite=True), lambda _: f"Saved {path.name}.")

    return panel.button(
        "Save image…", save, "Save the layer named under Image, at full resolution."
    )
