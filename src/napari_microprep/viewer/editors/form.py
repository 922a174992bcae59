"""A magicgui container with a field for each parameter of a declaration."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union, get_args, get_origin

from magicgui.widgets import CheckBox, Container, Widget, create_widget
from pydantic.fields import FieldInfo
from qtpy.QtCore import QSignalBlocker

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import GREY_LEVELS, limits, presentation
from napari_microprep.filters.colour.channels import channel_choices
from napari_microprep.filters.colour.stains import STAININGS
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.parameter import ESTIMATORS, as_choice
from napari_microprep.filters.reconstruction.marker import Seeds
from napari_microprep.viewer.base.controls import Fold, Rows, ask_to_open, combo_box, enlist, row
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.editors import volume
from napari_microprep.viewer.editors.basic import (
    LevelEditor,
    NumberEditor,
    NumberOrWordEditor,
    SuggestionEditor,
    TextEditor,
    choice_of,
)
from napari_microprep.viewer.editors.connectivity import ConnectivityEditor
from napari_microprep.viewer.editors.footprint import FileEditor, FootprintEditor
from napari_microprep.viewer.editors.kernel import KernelEditor
from napari_microprep.viewer.editors.layer_input import LayerInput
from napari_microprep.viewer.editors.words import in_words, label_of, pixel_size_text

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel


class Form(Container):
    """Common parameters first, and the advanced ones folded away. `form.name` is a field.

    Parameters
    ----------
    panel
        Needed for parameters that are layers.
    editors
        Fields to use, by parameter, instead of the usual ones.
    exclude
        Parameters that the widget supplies in another way.
    """

    def __init__(
        self,
        declared: type[Declaration],
        *,
        panel: Panel | None = None,
        editors: Mapping[str, Widget] | None = None,
        exclude: Collection[str] = (),
    ) -> None:
        super().__init__(labels=False)
        self.declared, self.table, self.more = declared, Rows(), Fold()
        self.margins = 0, 0, 0, 0
        self.native.layout().addWidget(self.table)
        self.editors: dict[str, Any] = {}
        for name, field in declared.parameters().items():
            if name not in exclude and not field.exclude:
                given = (editors or {}).get(name)
                self._add(name, field, field_for(name, field, panel) if given is None else given)
        if "volume" in self.editors:  # one switch for the whole form
            for editor in self.editors.values():
                if isinstance(editor, FootprintEditor):
                    editor.has_switch = False
        if self.more.rows.count():
            self.table.add(None, self.more)
        enlist(self, list(self.editors.values()))
        if isinstance(marker := self.editors.get("marker"), LayerInput):
            # Over a mask, another mask sinks as it is; anywhere else, labels are painted seeds.
            marker.takes_values = lambda: self._erodes() and self._on_mask
        self._on_mask = False

    def __bool__(self) -> bool:
        return True  # magicgui takes one without fields for an empty sequence

    def _add(self, name: str, field: FieldInfo, editor: Any) -> None:
        self.editors[name] = editor
        editor.name, editor.label = name, label_of(name, field)
        if isinstance(editor, CheckBox):
            editor.text = ""  # its row has the label
        if not field.is_required():
            editor.value = field.default
            level = getattr(editor, "number", editor)
            if isinstance(level, LevelEditor) and isinstance(field.default, int | float):
                level.default = field.default
        shown = presentation(field)
        tooltip = f"{field.description} Unit: {shown.unit}." if shown.unit else field.description
        (self.more.rows if shown.advanced else self.table).add(
            label_of(name, field), editor, tooltip or ""
        )

    def _erodes(self) -> bool:
        return self.declared.name == "geodesic_erosion" or self.asdict().get("method") == "erosion"

    def add_common(self, label: str | None, widget: Any, tooltip: str = "") -> None:
        """Add a row after the common parameters, above the folded ones."""
        self.table.add(label, widget, tooltip, at=self.table.count() - bool(self.more.rows.count()))

    def values(self) -> dict[str, Any]:
        """The values for the declaration, which checks them."""
        return {f.name: f.parameter() if isinstance(f, Editor) else f.value for f in self}

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Values for which there is no field are passed over."""
        self.update(values)

    def load(self, declaration: Declaration) -> None:
        """Show the values of `declaration`, without a signal."""
        with self.changed.blocked():
            self.update(dict(declaration))

    def adapt(self, image: Image, span: float) -> None:
        """Suit the fields to the image that the step is given, without a signal."""
        self._on_mask = image.labels or image.dtype == bool
        with self.changed.blocked():
            for field in self:
                if isinstance(field, Editor):
                    field.adapt(image, span)
                if isinstance(field, volume.VolumeSwitch):
                    self.table.show_row(field, field.has_slices)

    def retire(self) -> None:
        """Call this before deleting the form from a widget that stays open."""
        self.changed.disconnect()
        for field in self:
            if isinstance(field, LayerInput):
                field.layers.retire()


class KeptValue(Editor):
    """A value that is made elsewhere. It is only named here."""

    def __init__(self) -> None:
        super().__init__(caption := combo_box([""]))
        self.caption = caption
        caption.setEnabled(False)
        self._value: Any = None

    def get_value(self) -> Any:
        return self._value

    def set_value(self, value: Any) -> None:
        self._value = value
        self.caption.setItemText(0, in_words(value))
        self.announce()


class BackgroundEditor(FileEditor):
    """A way of estimating a background, with its numbers; or a finished one from a file."""

    def __init__(self) -> None:
        super().__init__()
        self._rows, self.kind = Rows(), combo_box([kind.title for kind in ESTIMATORS.values()])
        self.load_button = self.button("Open…", self._load, "A saved background, or a blank field.")
        self.parts.addWidget(self._rows)
        self._rows.add(None, row(self.kind, self.load_button))
        self._rows.add(None, self.problem)
        self.problem.hide()
        self._value: Background | Estimator = as_choice("auto")
        self._fixed: Background | None = None
        self.form: Form | None = None
        self.kind.currentIndexChanged.connect(self._on_kind)

    def get_value(self) -> Any:
        return self._value

    def parameter(self) -> Any:
        if self.form is None or isinstance(self._value, Background):
            return self._value
        return self._value.changed(**self.form.values())

    def set_value(self, value: Any) -> None:
        self._value = value = as_choice(value)
        if self.form is not None:
            self._rows.remove(self.form)
            self.form = None
        with QSignalBlocker(self.kind):
            if isinstance(value, Background):
                self._fixed = value
                self.kind.removeItem(len(ESTIMATORS))
                self.kind.addItem(in_words(value).capitalize())
            self.kind.setCurrentIndex([*ESTIMATORS, None].index(getattr(value, "kind", None)))
        if isinstance(value, Estimator):
            self.form = Form(type(value), exclude=("samples", "dark"))
            self.form.load(value)
            self.form.changed.connect(self.announce)
            self._rows.add(None, self.form, at=1)
        self.announce()

    def _on_kind(self, index: int) -> None:
        with self.reporting():
            kinds = list(ESTIMATORS)
            self.value = kinds[index] if index < len(kinds) else self._fixed

    def _load(self) -> None:
        kinds = "Backgrounds and blank fields (*.background *.tif *.tiff *.png)"
        if path := ask_to_open(self, "Open a background", kinds):
            self.value = path


_BY_TYPE: dict[Any, Any] = {
    Footprint: FootprintEditor,
    int | Footprint: ConnectivityEditor,
    Background | Estimator: BackgroundEditor,
}
_BY_NAME: dict[str, Any] = {
    "kernel": KernelEditor,
    "volume": volume.VolumeSwitch,
    "channel": lambda: SuggestionEditor(channel_choices),
    "stains": lambda: SuggestionEditor(lambda _: list(STAININGS)),
    "pixel_size": lambda: TextEditor(pixel_size_text),
}


def field_for(name: str, field: FieldInfo, panel: Panel | None = None) -> Widget:
    """The usual field of a parameter: magicgui's own, or ours where the image matters."""
    if special := _BY_NAME.get(name) or _BY_TYPE.get(field.annotation):
        return special()
    if field.annotation is bool:
        return create_widget(annotation=bool)
    is_union = get_origin(field.annotation) in (Union, UnionType)
    options: Any = get_args(field.annotation) if is_union else [field.annotation]
    types = [get_args(each)[0] if get_origin(each) is Annotated else each for each in options]
    if any(each is Seeds or (isinstance(each, type) and issubclass(each, Input)) for each in types):
        optional = not field.is_required()
        return LayerInput(panel, seeds=Seeds in types, optional=optional) if panel else KeptValue()
    number: NumberEditor | None = None
    words: list[Any] = []
    for option, kind in zip(options, types, strict=True):
        bounds, unit = (
            limits(field) | limits(FieldInfo.from_annotation(option)),
            presentation(field).unit,
        )
        if get_origin(kind) is Literal:
            words += [word for word in get_args(kind) if word != "complex"]  # cannot be drawn
        elif kind is NoneType:
            words.append(None)
        elif kind is float and unit == GREY_LEVELS:
            number = LevelEditor(bounds)
        elif kind in (int, float):
            number = NumberEditor(integer=kind is int, limits=bounds, unit=unit)
        else:
            return TextEditor() if kind is str or get_origin(kind) is tuple else KeptValue()
    if number is None:
        return choice_of(words)
    return NumberOrWordEditor(number, words) if words else number
