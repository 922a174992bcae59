"""The editor of a connectivity: 8, 4 or a footprint."""

from __future__ import annotations

from typing import Any

from napari_microprep.engine.image import Image
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.viewer.base.controls import column, combo_box
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.editors.footprint import FootprintEditor

_NUMBERS = (8, 4)


class ConnectivityEditor(Editor):
    """Shows the footprint's editor only while a footprint is chosen."""

    def __init__(self) -> None:
        super().__init__()
        self.kind = combo_box(["8: sides and corners", "4: sides only", "a footprint"])
        self.footprint = FootprintEditor()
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
