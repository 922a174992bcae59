"""Fields for numbers, words and lists."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QLabel, QSizePolicy, QSlider

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.parameters import GREY_LEVELS
from napari_microprep.viewer.base.controls import combo_box, keep_narrow
from napari_microprep.viewer.base.field import Editor

_SLIDER_STEPS = 255
_LEVEL_WIDTH = 104


class NumberEditor(Editor):
    """A spin box, `field`, that shows the unit. `limits` are those of the declaration."""

    def __init__(self, *, integer: bool, limits: dict[str, float], unit: str = "") -> None:
        smallest = 1 if integer else 1e-6
        low = limits.get("ge", limits["gt"] + smallest if "gt" in limits else -1e9)
        high = limits.get("le", limits["lt"] - smallest if "lt" in limits else 1e9)
        if integer:
            field = widgets.SpinBox(min=int(low), max=int(high), step=1)
        else:
            field = widgets.FloatSpinBox(min=low, max=high, step=None)
        super().__init__(field, *[QLabel(unit)] * bool(unit))
        self.field, self._integer = field, integer
        self._exact: tuple[float, float] | None = None
        self.parts.setStretch(0, 1)
        field.native.setKeyboardTracking(False)
        field.native.setMinimumWidth(70)
        field.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        field.changed.connect(self.announce)

    def get_value(self) -> Any:
        # A value such as pi / 1000 is shown rounded, but holds until the user changes it.
        if self._exact is not None and self._exact[0] == self.field.value:
            return self._exact[1]
        return self.field.value

    def set_value(self, value: Any) -> None:
        earlier, box = self.value, self.field.native
        with self.changed.blocked():
            if isinstance(self.field, widgets.FloatSpinBox):
                box.setDecimals(self._decimals(value))
            self.field.value = min(max(value, self.field.min), self.field.max)
        self._exact = self.field.value, value
        if value != earlier:
            self.announce()

    def _decimals(self, value: float) -> int:
        return max(1, 2 - math.floor(math.log10(abs(value)))) if value else 1


class LevelEditor(NumberEditor):
    """An amount of grey levels, with a slider whose range follows the image.

    Defaults are declared for 8 bits, and scale with the image until the user changes them.
    """

    def __init__(self, limits: dict[str, float]) -> None:
        super().__init__(integer=False, limits=limits)
        self._span, self._integer = 255.0, True
        self.default: float | None = None
        from_zero = "ge" in limits or "gt" in limits
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0 if from_zero else -_SLIDER_STEPS, _SLIDER_STEPS)
        self.slider.valueChanged.connect(self._on_slider)
        self.changed.connect(self._move_slider)
        self.parts.insertWidget(0, self.slider, stretch=1)
        self.parts.setStretch(1, 0)
        self.field.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.field.native.setFixedWidth(_LEVEL_WIDTH)
        self.field.tooltip = f"In {GREY_LEVELS}: the image's own units."

    def set_value(self, value: Any) -> None:
        super().set_value(value)
        self.field.native.setFixedWidth(_LEVEL_WIDTH + 8 * max(self.field.native.decimals() - 2, 0))
        self._move_slider()

    def adapt(self, image: Image, span: float) -> None:
        untouched = self.default is not None and self.value == self._level(self.default)
        self._span, self._integer = span, image.dtype.kind != "f" and span > 1
        self.value = self._level(self.default or 0) if untouched else self.value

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
        self.value = max(self._level(position), self.field.min)

    def _move_slider(self) -> None:
        position = self.value / self._span * _SLIDER_STEPS
        with QSignalBlocker(self.slider):
            self.slider.setValue(round(min(max(position, -_SLIDER_STEPS), _SLIDER_STEPS)))


def choice_of(values: Sequence[Any], name: str = "") -> widgets.ComboBox:
    """Magicgui's drop-down list, with words for `values`."""
    box = widgets.ComboBox(choices=[(str(v).replace("_", " "), v) for v in values], name=name)
    keep_narrow(box.native)
    return box


class NumberOrWordEditor(Editor):
    """A number, or a word such as "auto"."""

    def __init__(self, number: NumberEditor, words: Sequence[str | None]) -> None:
        super().__init__(kind := combo_box(["value", *(word or "none" for word in words)]), number)
        self._words, self.number, self.kind = list(words), number, kind
        kind.setFixedWidth(82)  # leaves room for a slider
        self.parts.setStretch(1, 1)
        kind.currentIndexChanged.connect(self._on_kind)
        number.changed.connect(self.announce)

    def _on_kind(self, index: int) -> None:
        self.number.enabled = index == 0
        self.announce()

    def get_value(self) -> Any:
        index = self.kind.currentIndex()
        return self._words[index - 1] if index else self.number.value

    def set_value(self, value: Any) -> None:
        if isinstance(value, str | None) and value not in self._words:
            raise ValueError(f"{self.name} must be a number or one of {self._words}, not {value!r}")
        if value not in self._words:
            self.number.value = value
        self.kind.setCurrentIndex(self._words.index(value) + 1 if value in self._words else 0)

    def adapt(self, image: Image, span: float) -> None:
        self.number.adapt(image, span)


class TextEditor(Editor):
    """A list or a word, typed as on the command line. `words` gives the text of a value."""

    def __init__(self, words: Callable[[Any], str] | None = None) -> None:
        super().__init__(field := widgets.LineEdit())
        self.field, self._words = field, words or as_text
        self._value: Any = None
        self._text = self._announced = ""
        field.native.editingFinished.connect(self._on_typed)

    def get_value(self) -> Any:
        text = self.field.value.strip()
        return self._value if text == self._text else text

    def set_value(self, value: Any) -> None:
        self._value, self.field.value = value, self._words(value)
        self._text = self.field.value.strip()
        self.field.native.setCursorPosition(0)
        self._on_typed()

    def _on_typed(self) -> None:
        if self.field.value != self._announced:
            self._announced = self.field.value
            self.announce()


class SuggestionEditor(Editor):
    """A word from the list that `suggest` gives for an image, or anything that is typed."""

    def __init__(self, suggest: Callable[[Image], Sequence[str]]) -> None:
        super().__init__(box := combo_box())
        self.box, self._suggest = box, suggest
        self._value: Any = None
        self._default: list[str] = []
        box.setEditable(True)
        box.setInsertPolicy(box.InsertPolicy.NoInsert)
        box.activated.connect(self._on_chosen)
        box.lineEdit().editingFinished.connect(self._on_chosen)

    def get_value(self) -> Any:
        text = self.box.currentText().strip()
        return self._value if text == as_text(self._value) else text

    def set_value(self, value: Any) -> None:
        earlier, self._value = self._value, value
        self._default = self._default or [as_text(value)]
        self.box.setEditText(as_text(value))
        if value != earlier:
            self.announce()

    def adapt(self, image: Image, span: float) -> None:
        text = self.box.currentText()
        offered = list(dict.fromkeys([*self._default, *self._suggest(image)]))
        is_of_another_image = self.box.findText(text) >= 0 and text not in offered
        self.box.clear()
        self.box.addItems(offered)
        self.box.setEditText(text)
        if is_of_another_image and self._default:
            self.value = self._default[0]

    def _on_chosen(self, _index: int = 0) -> None:
        self.value = self.value


def as_text(value: Any) -> str:
    """A number, a word or a list of them, for people to read."""
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
