"""What is known of the image, in fields that correct it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QLineEdit

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.axes import SetAxes
from napari_microprep.filters.extent.channel_names import NameChannels
from napari_microprep.filters.extent.steps import DataBar, NoData, SetScale
from napari_microprep.viewer.base.controls import Rows, combo_box, row, text_label
from napari_microprep.viewer.base.status import COLOURS
from napari_microprep.viewer.editors.words import pixel_size_text
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.no_data import no_data_layer
from napari_microprep.viewer.widgets.start.places import open_step

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

_PAGES = {
    "Slices of a volume": "slices",
    "Time points": "times",
    "Channels": "channels",
    "Separate pictures": "separate",
}
_NOUNS = {"T": "time points", "Z": "slices", "C": "channels"}
NO_SCALE = "The scale is missing, so sizes will be in pixels."


class ImageFacts(Rows):
    """Each field takes effect on Enter, as a step at the start of the recipe."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self.size_text, self.scale_note = text_label(), text_label()
        self.pages = combo_box(list(_PAGES))
        self.pages.activated.connect(lambda: self._correct(self._axes))
        self.z_step = self._field("not known; such as 2", lambda _: self._axes())
        self.channels = self._field("such as DAPI, GFP", lambda t: NameChannels.create(names=t))
        self.scale = self._field("such as 0.5 µm", lambda text: SetScale.create(pixel_size=text))
        self.data_bar = self._field("none", lambda text: DataBar.create(rows=text or 0))
        self.no_data = self._field("none", lambda text: NoData.create(value=text or None))
        self.show_button = panel.button("Show", self._show_no_data, "Mark it on the image.")
        measure = self._opener("Scale bar…", "set_scale", "Draw along a scale bar instead.")
        self.add("Size", self.size_text)
        self.add("Pages", self.pages, "Objects and measurements of a volume are 3-D.")
        self.add("Z step (µm)", self.z_step, "From one slice to the next.")
        self.add("Channels", self.channels, "Their names in tables, with commas between.")
        self.add("Pixel size", row(self.scale, measure), "Type it, and press Enter.")
        self.add("", self.scale_note)
        find = self._opener("Find…", "data_bar", "Look for it, or drag its edge.")
        self.add("Data bar", row(self.data_bar, find), "Rows of caption at the bottom.")
        self.add("No data", row(self.no_data, self.show_button), "The value of padding.")

    def _field(self, placeholder: str, step: Callable[[str], Step]) -> QLineEdit:
        field = QLineEdit()
        field.setPlaceholderText(placeholder)

        def finished() -> None:
            if field.isModified():
                field.setModified(False)
                self._correct(lambda: step(field.text().strip()))

        field.editingFinished.connect(finished)
        return field

    def _opener(self, text: str, step: str, tooltip: str) -> object:
        return self._panel.button(text, partial(open_step, self._panel.viewer, step), tooltip)

    def _axes(self) -> Step:
        pages = _PAGES[self.pages.currentText()]
        z_step = self.z_step.text().strip().removesuffix("µm").removesuffix("um").strip()
        return SetAxes.create(pages=pages, z_step=z_step or None if pages == "slices" else None)

    def _correct(self, step: Callable[[], Step]) -> None:
        panel = self._panel
        with panel.reporting():
            made = step()
            panel.when_applied(lambda: results.apply_steps(panel, [made]))

    def _show_no_data(self) -> None:
        panel = self._panel
        panel.remove_helpers()
        panel.viewer.add_layer(mark := no_data_layer(panel.layer))
        panel.add_helper(mark)

    def show_image(self, image: Image, said: SetAxes | None) -> None:
        """`said` is what the user has made of the pages already."""
        has_pages = "Z" in image.axes or said is not None
        pages = said.pages if said else "slices" if image.is_volume(None) else "separate"
        self.pages.setCurrentIndex(list(_PAGES.values()).index(pages))
        self.show_row(self.pages, has_pages)
        self.show_row(self.z_step, has_pages and pages == "slices")
        self.show_row(self.channels, "C" in image.axes)
        self.size_text.setText(_size_in_words(image))
        self.z_step.setText(f"{image.spacing['Z']:g}" if "Z" in image.spacing else "")
        self.channels.setText(", ".join(image.channels or ()))
        self.scale.setText(pixel_size_text(image.pixel_size))
        self.data_bar.setText(str(image.data_bar or ""))
        self.no_data.setText("" if image.nodata is None else f"{image.nodata:g}")
        self.no_data.setPlaceholderText("none" if image.gaps is None else "some areas")
        self.show_button.setEnabled(bool(image.coverage))
        self.scale_note.setText(NO_SCALE if image.pixel_size is None else "")
        self.scale_note.setStyleSheet(f"color: {COLOURS['warning']};")
        self.show_row(self.scale_note, image.pixel_size is None)
        self.scale.setToolTip(f"From {image.pixel_size_source}" if image.pixel_size_source else "")


def _size_in_words(image: Image) -> str:
    raster = image.raster
    kind = "labels" if image.labels else "colour" if raster.samples > 2 else "grey"
    parts = [f"{raster.width:,} × {raster.height:,} pixels", f"{kind}, {image.dtype}"]
    for axis, count in zip(image.axes, raster.planes, strict=False):
        is_guess = axis == "Z" and image.z_guessed
        parts.append(f"{count:,} {'pages' if is_guess else _NOUNS.get(axis, 'pages')}")
    return "; ".join(parts)
