"""The fields of a declaration, made from its parameters."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from magicgui import widgets
from pydantic.fields import FieldInfo
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QWidget

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.parameters import GREY_LEVELS, limits, presentation
from napari_microprep.filters.convolution.weights import Weights
from napari_microprep.filters.footprint.model import Footprint, drawn_as
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.reconstruction.marker import MarkerImage, Seeds
from napari_microprep.viewer.base.controls import Fold, Rows, text_label
from napari_microprep.viewer.editors.basic import (
    ChoiceEditor,
    Editor,
    FieldEditor,
    LevelEditor,
    NumberEditor,
    NumberOrWordEditor,
    TextEditor,
    as_text,
)
from napari_microprep.viewer.editors.connectivity import ConnectivityEditor
from napari_microprep.viewer.editors.footprint import FootprintEditor
from napari_microprep.viewer.editors.kernel import KernelEditor

EDITORS: dict[Any, Callable[[], Editor]] = {
    bool: lambda: FieldEditor(widgets.CheckBox()),
    Footprint: FootprintEditor,
    int | Footprint: ConnectivityEditor,
    Weights: KernelEditor,
}
"""The editor of each type that is not a number or a word."""


class Form(Rows):
    """Common parameters first, and the advanced ones folded away.

    Parameters
    ----------
    editors
        Editors to use, by parameter, instead of the usual ones.
    exclude
        Parameters that the widget supplies in another way.
    """

    changed = Signal()

    def __init__(
        self,
        declared: type[Declaration],
        *,
        editors: Mapping[str, Editor] | None = None,
        exclude: Collection[str] = (),
    ) -> None:
        super().__init__()
        self.declared = declared
        self.editors: dict[str, Editor] = {}
        self.more = Fold()
        for name, field in declared.parameters().items():
            if name in exclude:
                continue
            editor = self.editors[name] = (editors or {}).get(name) or editor_for(field)
            if not field.is_required():
                editor.set_value(field.default)
            editor.changed.connect(self.changed)
            shown = presentation(field)
            rows = self.more.rows if shown.advanced else self
            tooltip = (
                f"{field.description} Unit: {shown.unit}." if shown.unit else field.description
            )
            rows.add(label_of(name, field), editor, tooltip or "")
        if self.more.rows.count():
            self.add(None, self.more)

    def add_common(self, label: str | None, widget: QWidget, tooltip: str = "") -> None:
        """Add a row after the common parameters, above the folded ones."""
        self.add(label, widget, tooltip, at=self.count() - bool(self.more.rows.count()))

    def values(self) -> dict[str, Any]:
        """The values as typed; the declaration checks them."""
        return {name: editor.value() for name, editor in self.editors.items()}

    def set_values(self, values: Mapping[str, Any]) -> None:
        with QSignalBlocker(self):
            for name in values.keys() & self.editors.keys():
                self.editors[name].set_value(values[name])
        self.changed.emit()

    def load(self, declaration: Declaration) -> None:
        """Show the values of `declaration`."""
        with QSignalBlocker(self):
            self.set_values(dict(declaration))

    def adapt(self, image: Image, span: float) -> None:
        with QSignalBlocker(self):
            for editor in self.editors.values():
                editor.adapt(image, span)


class PartEditor(Editor):
    """A background, a marker or the like, which is made in its own widget.

    It is named in words, and only its plain numbers can be changed here.
    """

    def __init__(self) -> None:
        self.caption, self._rows = text_label(), Rows()
        super().__init__(self._rows)
        self._rows.add(None, self.caption)
        self._value: Any = None
        self.form: Form | None = None

    def value(self) -> Any:
        return self._value.changed(**self.form.values()) if self.form else self._value

    def set_value(self, value: Any) -> None:
        if self.form is not None:
            self._rows.remove(self.form)
        self._value, self.form = value, None
        self.caption.setText(in_words(value))
        if isinstance(value, Declaration):
            kinds = {name: field.annotation for name, field in value.parameters().items()}
            others = [
                n for n, kind in kinds.items() if (get_origin(kind) or kind) not in (int, tuple)
            ]
            self.form = Form(type(value), exclude=others)
            self.form.load(value)
            self.form.changed.connect(self._on_numbers)
            self._rows.add(None, self.form)

    def _on_numbers(self) -> None:
        with suppress(ValueError):  # whoever asks for the value is told
            self.caption.setText(in_words(self.value()))
        self.changed.emit()


def label_of(name: str, field: FieldInfo) -> str:
    """What a parameter is called in a widget."""
    return field.title or name.replace("_", " ").capitalize()


def in_words(value: Any) -> str:
    """The value of any parameter, in a few words."""
    match value:
        case Estimator():
            return value.label()
        case Background():
            return f"fixed ({value.record.get('kind', 'measured')})"
        case Seeds():
            counts = {"point": len(value.points), "shape": len(value.regions)}
            return ", ".join(f"{n:,} {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n)
        case MarkerImage():
            return value.image.name
        case Footprint():
            shape, numbers = drawn_as(value) or ("your own", ())
            return f"{shape} {as_text(numbers)}".strip()
        case ((*first_row,), *other_rows):
            return f"{len(other_rows) + 1} × {len(first_row)}"
    return as_text(value)


def editor_for(field: FieldInfo) -> Editor:
    """The usual editor of a parameter."""
    if field.annotation in EDITORS:
        return EDITORS[field.annotation]()
    is_union = get_origin(field.annotation) in (Union, UnionType)
    number: NumberEditor | None = None
    words: list[Any] = []
    options: Any = get_args(field.annotation) if is_union else [field.annotation]
    for option in options:
        bounds = limits(field)
        if get_origin(option) is Annotated:
            bounds |= limits(FieldInfo.from_annotation(option))
            option = get_args(option)[0]
        if get_origin(option) is Literal:
            words += [word for word in get_args(option) if word != "complex"]  # cannot be drawn
        elif option is NoneType:
            words.append(None)
        elif option is float and presentation(field).unit == GREY_LEVELS:
            number = LevelEditor(bounds)
        elif option in (int, float):
            number = NumberEditor(
                integer=option is int, limits=bounds, unit=presentation(field).unit
            )
        else:
            return TextEditor() if option is str or get_origin(option) is tuple else PartEditor()
    if number is None:
        return ChoiceEditor(words)
    return NumberOrWordEditor(number, words) if words else number
