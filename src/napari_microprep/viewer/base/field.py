"""The base of our own magicgui fields."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import Widget
from magicgui.widgets.bases import ValuedContainerWidget
from qtpy.QtWidgets import QWidget

from napari_microprep.engine.image import Image
from napari_microprep.viewer.base.controls import SPACING, native


class Editor(ValuedContainerWidget):
    """A field made of `parts`, side by side. A subclass has `get_value` and `set_value`."""

    value: Any

    def __init__(self, *parts: QWidget | Widget, name: str = "") -> None:
        super().__init__(layout="horizontal", labels=False, name=name)
        self.margins = 0, 0, 0, 0
        self.parts = self.native.layout()
        self.parts.setSpacing(SPACING)
        for part in parts:
            self.parts.addWidget(native(part))

    def __bool__(self) -> bool:
        return True  # magicgui takes it for an empty sequence

    def announce(self, *_: Any) -> None:
        """Say that the value has changed."""
        self.changed.emit(self.value)

    def parameter(self) -> Any:
        """The value in a form that the declaration accepts. May raise ValueError."""
        return self.value

    def adapt(self, image: Image, span: float) -> None:
        """Suit a new input, whose grey levels range over about `span`."""
