"""The Save button of the widgets."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from qtpy.QtWidgets import QPushButton

from napari_microprep.io.writing import write
from napari_microprep.viewer.base.controls import ask_to_save, proposed_path
from napari_microprep.viewer.layers.convert import channel_of
from napari_microprep.viewer.layers.document_layers import in_short
from napari_microprep.viewer.layers.live_preview import LivePreview

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

FORMATS = "TIFF (*.tif *.tiff);;OME-TIFF (*.ome.tif);;OME-Zarr (*.ome.zarr *.zarr);;PNG (*.png)"


def save_button(panel: Panel) -> QPushButton:
    """Saves the panel's input, which after an Apply is its result, with its ROIs and phases."""

    def save() -> None:
        image = panel.image().replace(document=panel.document.notes(panel.stage))
        if any(preview.enabled.isChecked() for preview in panel.native.findChildren(LivePreview)):
            raise ValueError("A preview is not saved: press Apply first, or untick Preview.")
        layer: Any = panel.layer
        name = layer.name if channel_of(layer) is None else f"{image.name} (processed)"
        if path := ask_to_save(panel, f"Save {name}", proposed_path(image.path, name), FORMATS):
            work = partial(write, image, path, overwrite=True)
            done, every = panel.document.stages[panel.stage].steps, panel.document.chain.steps_to()
            later = every[len(done) :] if tuple(every[: len(done)]) == tuple(done) else ()
            note = f" It is “{layer.name}”, without {in_short(later)}." if later else ""
            panel.run(work, lambda _: f"Saved {path.name}.{note}", saving=path.name)

    tip = "Save the image named under Image, with all its channels, at full resolution."
    return panel.button("Save image…", partial(panel.when_applied, save), tip, waits=False)
