"""Fields for the common types of parameter, built on magicgui."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QSlider, QWidget

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.parameters import GREY_LEVELS
from napari_microprep.viewer.base.controls import SPACING, combo_box

_SLIDER_STEPS = 255
_LEVEL_WIDTH = 104


class Editor(QWidget):
    """Edits one parameter. `value` returns anything that the parameter's validator accepts."""

    changed = Signal()

    def __init__(self, *parts: QWidget) -> None:
        super().__init__()
        self.parts = QHBoxLayout(self)
        self.parts.setContentsMargins(0, 0, 0, 0)
        self.parts.setSpacing(SPACING)
        for part in parts:
            self.parts.addWidget(part)

    def value(self) -> Any:
        raise NotImplementedError

    def set_value(self, value: Any) -> None:
        raise NotImplementedError

    def adapt(self, image: Image, span: float) -> None:
        """Suit a new input, whose grey levels range over about `span`."""


class FieldEditor(Editor):
    """Any magicgui widget that has a value."""

    def __init__(self, field: Any) -> None:
        super().__init__(field.native)
        self.field = field
        field.changed.connect(self._on_change)

    def _on_change(self) -> None:
        self.changed.emit()

    def value(self) -> Any:
        return self.field.value

    def set_value(self, value: Any) -> None:
        self.field.value = value


class NumberEditor(FieldEditor):
    """A spin box that shows the unit. `limits` are those of the declaration."""

    def __init__(self, *, integer: bool, limits: dict[str, float], unit: str = "") -> None:
        smallest = 1 if integer else 1e-6
        low = limits.get("ge", limits["gt"] + smallest if "gt" in limits else -1e9)
        high = limits.get("le", limits["lt"] - smallest if "lt" in limits else 1e9)
        if integer:
            super().__init__(widgets.SpinBox(min=int(low), max=int(high), step=1))
        else:
            super().__init__(widgets.FloatSpinBox(min=low, max=high, step=None))
        self._integer = integer
        self._exact: tuple[float, float] | None = None
        box = self.field.native
        self.parts.setStretch(0, 1)
        if unit:
            self.parts.addWidget(QLabel(unit))
        box.setKeyboardTracking(False)
        box.setMinimumWidth(70)
        box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def value(self) -> Any:
        # A value such as pi / 1000 is shown rounded, but holds until the user changes it.
        if self._exact is not None and self._exact[0] == self.field.value:
            return self._exact[1]
        return self.field.value

    def set_value(self, value: Any) -> None:
        earlier = self.value()
        with QSignalBlocker(self):
            if not self._integer:
                self.field.native.setDecimals(self._decimals(value))
            self.field.native.setValue(value)
        self._exact = self.field.value, value
        if value != earlier:
            self.changed.emit()

    def _decimals(self, value: float) -> int:
        return max(1, 2 - math.floor(math.log10(abs(value)))) if value else 1


class LevelEditor(NumberEditor):
    """An amount of grey levels, with a slider whose range follows the image.

    Defaults are declared for 8 bits, and scale with the image until the user changes them.
    """

    def __init__(self, limits: dict[str, float]) -> None:
        super().__init__(integer=False, limits=limits)
        self._span, self._integer = 255.0, True
        self._default: float | None = None
        self._from_zero = "ge" in limits or "gt" in limits
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0 if self._from_zero else -_SLIDER_STEPS, _SLIDER_STEPS)
        self.slider.valueChanged.connect(self._on_slider)
        self.changed.connect(self._move_slider)
        self.parts.insertWidget(0, self.slider, stretch=1)
        self.parts.setStretch(1, 0)
        self.field.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.field.native.setFixedWidth(_LEVEL_WIDTH)
        self.field.native.setToolTip(f"In {GREY_LEVELS}: the image's own units.")

    def set_value(self, value: Any) -> None:
        if self._default is None:
            self._default = value
        super().set_value(value)
        self.field.native.setFixedWidth(_LEVEL_WIDTH + 8 * max(self.field.native.decimals() - 2, 0))
        self._move_slider()

    def adapt(self, image: Image, span: float) -> None:
        untouched = self._default is not None and self.value() == self._level(self._default)
        self._span, self._integer = span, image.dtype.kind != "f" and span > 1
        self.set_value(self._level(self._default or 0) if untouched else self.value())

    def _level(self, of_255: float) -> float:
        value = of_255 * self._span / 255
        if self._span == 255:
            return of_255
        return float(round(value)) if self._integer and abs(value) > 10 else float(f"{value:.3g}")

    def _decimals(self, value: float) -> int:
        if self._integer:
            return int(self._span < 1000)
        return max(0, 2 - math.floor(math.log10(self._span)))

    def _on_slider(self, position: int) -> None:
        self.set_value(max(self._level(position), self.field.min))

    def _move_slider(self) -> None:
        position = self.value() / self._span * _SLIDER_STEPS
        with QSignalBlocker(self.slider):
            self.slider.setValue(round(min(max(position, -_SLIDER_STEPS), _SLIDER_STEPS)))


class ChoiceEditor(FieldEditor):
    """One of several words."""

    def __init__(self, choices: Sequence[Any]) -> None:
        super().__init__(widgets.ComboBox(choices=[_named(choice) for choice in choices]))

    def set_value(self, value: Any) -> None:
        if value not in self.field.choices:  # a recipe may hold one that is not offered
            self.field.set_choice(*_named(value))
        super().set_value(value)


def _named(choice: Any) -> tuple[str, Any]:
    return str(choice).replace("_", " "), choice


class NumberOrWordEditor(Editor):
    """A number, or a word such as "auto"."""

    def __init__(self, number: NumberEditor, words: Sequence[str | None]) -> None:
        self._words, self.number = list(words), number
        self.kind = combo_box(["value", *(word or "none" for word in words)])
        self.kind.setFixedWidth(82)  # leaves room for a slider
        super().__init__(self.kind, number)
        self.parts.setStretch(1, 1)
        self.kind.currentIndexChanged.connect(self._on_kind)
        number.changed.connect(self.changed)

    def _on_kind(self, index: int) -> None:
        self.number.setEnabled(index == 0)
        self.changed.emit()

    def value(self) -> Any:
        index = self.kind.currentIndex()
        return self._words[index - 1] if index else self.number.value()

    def set_value(self, value: Any) -> None:
        if value not in self._words:
            self.number.set_value(value)
        self.kind.setCurrentIndex(self._words.index(value) + 1 if value in self._words else 0)

    def adapt(self, image: Image, span: float) -> None:
        self.number.adapt(image, span)


class TextEditor(Editor):
    """A list or a word, typed as on the command line."""

    def __init__(self) -> None:
        self.field = widgets.LineEdit()
        super().__init__(self.field.native)
        self._value: Any = None
        self._text = ""
        self.field.native.editingFinished.connect(self.changed)

    def value(self) -> Any:
        text = self.field.value.strip()
        return self._value if text == self._text else text

    def set_value(self, value: Any) -> None:
        self._value, self.field.value = value, as_text(value)
        self._text = self.field.value.strip()
        self.field.native.setCursorPosition(0)


def as_text(value: Any) -> str:
    """A number, a word or a list of them, for people to read."""
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
