"""The switch that says whether a step works in each slice or in the volume."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QSignalBlocker

from napari_microprep.engine.image import Image
from napari_microprep.viewer.base.controls import combo_box, set_tooltip
from napari_microprep.viewer.base.field import Editor


class VolumeSwitch(Editor):
    """Its value is True or False; or None, until the user chooses, to follow the image.

    Attributes
    ----------
    has_slices
        Whether the image has any. If not, the switch need not be shown, and is never True.
    """

    def __init__(self) -> None:
        self.choice = combo_box(["each slice", "the volume"])
        super().__init__(self.choice)
        set_tooltip(self.choice, "Each slice by itself, or all slices together in 3-D.")
        self.has_slices, self._is_stated = True, False
        self._value: bool | None = False
        self.choice.currentIndexChanged.connect(lambda index: self.set_value(bool(index)))

    def get_value(self) -> bool | None:
        return self._value and self.has_slices

    def set_value(self, value: Any) -> None:
        earlier, self._value = self._value, value
        self._show()
        if value != earlier:
            self.announce()

    def adapt(self, image: Image, span: float) -> None:
        self.has_slices, self._is_stated = "Z" in image.axes, image.is_volume()
        self._show()

    def _show(self) -> None:
        with QSignalBlocker(self.choice):
            self.choice.setCurrentIndex(self._is_stated if self._value is None else self._value)
