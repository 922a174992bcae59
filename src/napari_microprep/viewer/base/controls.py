"""The small pieces that give every widget one look."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import Container, Widget
from qtpy.QtCore import Qt
from qtpy.QtGui import QResizeEvent
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from napari_microprep.viewer.layers.workspace import check_not_in_use

SPACING = 4
_LABEL_WIDTH = 92


def native(widget: QWidget | Widget) -> QWidget:
    """The Qt widget of a magicgui widget; any other as it is."""
    return widget.native if isinstance(widget, Widget) else widget


def enlist(container: Container, fields: Sequence[Widget], index: int = 0) -> None:
    """Make `fields` members of `container`, and leave them in the `Rows` that show them."""
    index = min(index, container.native.layout().count())
    for field in reversed(fields):
        holder = field.native.parentWidget()
        container.insert(index, field)
        holder.layout().addWidget(field.native)


def delist(container: Container, fields: Sequence[Widget]) -> None:
    """The reverse of `enlist`."""
    for field in fields:
        holder = field.native.parentWidget()
        container.remove(field)
        holder.layout().addWidget(field.native)


class _WrappingLabel(QLabel):
    """Answers for its real width: a form also asks about a narrower one, and mixes the two up."""

    def heightForWidth(self, _width: int) -> int:
        return int(super().heightForWidth(self.width()))

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        if event.size().width() != event.oldSize().width():
            self.updateGeometry()


def text_label(text: str = "") -> QLabel:
    """A label that wraps, never widens the dock, and never takes a name for HTML."""
    label = _WrappingLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setText(text)
    label.setWordWrap(True)
    policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    policy.setHeightForWidth(True)
    label.setSizePolicy(policy)
    return label


def set_tooltip(widget: QWidget | Widget, text: str) -> None:
    """A tooltip that wraps, and shows `text` as it is."""
    native(widget).setToolTip(f"<p>{html.escape(text)}</p>" if text else "")


def combo_box(items: Sequence[str] = ()) -> QComboBox:
    """A drop-down list that a long entry does not widen."""
    box = QComboBox()
    keep_narrow(box)
    box.addItems(list(items))
    return box


def keep_narrow(box: QComboBox) -> None:
    """Let `box` fill its row, but never widen the dock."""
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(6)
    box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)


def row(*widgets: QWidget | Widget) -> QWidget:
    """`widgets` side by side."""
    return _holding(QHBoxLayout, widgets)


def column(*widgets: QWidget | Widget) -> QWidget:
    """`widgets` one below the other."""
    return _holding(QVBoxLayout, widgets)


def _holding(kind: Callable[[QWidget], QHBoxLayout], widgets: Sequence[Any]) -> QWidget:
    holder = QWidget()
    layout = kind(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING)
    for widget in widgets:
        layout.addWidget(native(widget))
    return holder


class Rows(QWidget):
    """Labelled rows. The labels of all of them line up."""

    def __init__(self) -> None:
        super().__init__()
        self._holders: dict[Widget, QWidget] = {}
        self._layout = QFormLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(SPACING)
        self._layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)

    def add(self, label: str | None, widget: Any, tooltip: str = "", at: int = -1) -> None:
        """Add a row, by default at the end. Without a label, `widget` takes the whole width."""
        if tooltip:
            set_tooltip(widget, tooltip)
        if isinstance(widget, Widget):  # a container takes its members out of their layout
            self._holders[widget] = widget = row(widget)
        if label is None:
            self._layout.insertRow(at, widget)
            return
        caption = QLabel(label)
        caption.setWordWrap(True)
        caption.setFixedWidth(_LABEL_WIDTH)
        set_tooltip(caption, tooltip)
        self._layout.insertRow(at, caption, widget)

    def remove(self, widget: Any) -> None:
        """Take out the row of `widget`, which has no label, and delete it."""
        widget = self._holders.pop(widget, widget)
        self._layout.takeRow(widget)
        widget.hide()
        widget.deleteLater()

    def show_row(self, widget: Any, visible: bool) -> None:
        self._layout.setRowVisible(self._holders.get(widget, widget), visible)

    def count(self) -> int:
        return self._layout.rowCount()


class Fold(QWidget):
    """Rows that are folded away until their title is clicked."""

    def __init__(self, title: str = "More options", *, expanded: bool = False) -> None:
        super().__init__()
        self.rows = Rows()
        self.toggle = QToolButton()
        self.toggle.setText(title)
        self.toggle.setCheckable(True)
        self.toggle.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.toggle.setStyleSheet("QToolButton { background: transparent; border: none; }")
        self.toggle.toggled.connect(self._unfold)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(SPACING)
        layout.addWidget(self.toggle)
        layout.addWidget(self.rows)
        self.toggle.setChecked(expanded)
        self._unfold(expanded)

    def _unfold(self, expanded: bool) -> None:
        self.toggle.setArrowType(Qt.ArrowType.DownArrow if expanded else Qt.ArrowType.RightArrow)
        self.rows.setVisible(expanded)


def ask_to_open(parent: QWidget | Widget, title: str, filters: str) -> Path | None:
    """A file to read; `filters` as in ``"Text (*.txt);;All files (*)"``."""
    name, _ = QFileDialog.getOpenFileName(native(parent), title, "", filters)
    return Path(name) if name else None


def ask_for_folder(parent: QWidget | Widget, title: str, start: str = "") -> Path | None:
    """An existing folder."""
    name = QFileDialog.getExistingDirectory(native(parent), title, start)
    return Path(name) if name else None


def ask_to_save(parent: QWidget | Widget, title: str, name: str, filters: str) -> Path | None:
    """A path that may be overwritten: the user has agreed to that if it exists."""
    chosen, kind = QFileDialog.getSaveFileName(native(parent), title, name, filters)
    if not chosen:
        return None
    path, suffixes = Path(chosen), _suffixes(kind or filters)
    if suffixes and not chosen.lower().endswith(tuple(_suffixes(filters))):
        path = Path(chosen + suffixes[0])
        if path.exists():  # the dialog asked about the name without its suffix
            raise FileExistsError(f"{path.name} already exists; give its full name to replace it")
    check_not_in_use(path)
    return path


def proposed_path(beside: Path | None, name: str) -> str:
    """Where a save dialog starts: a layer's `name`, made fit for a file, `beside` its source."""
    name = re.sub(r'[\\/:*?"<>|]', "_", name)
    return str(beside.with_name(name)) if beside else name


def _suffixes(filters: str) -> list[str]:
    words = filters.replace("(", " ").replace(")", " ").split()
    return [word[1:] for word in words if word.startswith("*.")]
