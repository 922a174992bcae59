"""The editor of a connectivity: a number of neighbours, or a footprint."""

from __future__ import annotations

from typing import Any

from napari_microprep.engine.image import Image
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.viewer.base.controls import column, combo_box
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.editors.footprint import FootprintEditor

_NEIGHBOURS = {
    8: "8: sides and corners",
    4: "4: sides only",
    26: "26: in the volume, all round",
    18: "18: in the volume, faces and edges",
    6: "6: in the volume, faces only",
}
_NUMBERS = tuple(_NEIGHBOURS)


class ConnectivityEditor(Editor):
    """Shows the footprint's editor only while a footprint is chosen."""

    def __init__(self) -> None:
        super().__init__()
        self.kind = combo_box([*_NEIGHBOURS.values(), "a footprint"])
        self.footprint = FootprintEditor()
        self.footprint.has_switch = False
        self.parts.addWidget(column(self.kind, self.footprint))
        self.footprint.hide()
        self.kind.currentIndexChanged.connect(self._on_kind)
        self.footprint.changed.connect(self.announce)

    def _on_kind(self, index: int) -> None:
        self.footprint.visible = index == len(_NUMBERS)
        self.announce()

    def get_value(self) -> int | Footprint:
        return (*_NUMBERS, self.footprint.value)[self.kind.currentIndex()]

    def set_value(self, value: Any) -> None:
        if isinstance(value, int):
            self.kind.setCurrentIndex(_NUMBERS.index(value))
        else:
            self.footprint.set_value(value)
            self.kind.setCurrentIndex(len(_NUMBERS))

    def adapt(self, image: Image, span: float) -> None:
        self.footprint.adapt(image, span)
        for index, number in enumerate(_NUMBERS):
            is_hidden = number not in (8, 4) and "Z" not in image.axes
            self.kind.view().setRowHidden(index, is_hidden)
            if is_hidden and self.kind.currentIndex() == index:
                self.set_value(4 if number == 6 else 8)
