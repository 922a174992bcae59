"""The list of backgrounds that the user keeps."""

from __future__ import annotations

import html
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

from qtpy.QtCore import QSignalBlocker, QSize, Qt, Signal
from qtpy.QtGui import QIcon
from qtpy.QtWidgets import QAbstractItemView, QListWidget, QListWidgetItem

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.background_file import SUFFIX
from napari_microprep.filters.illumination.estimators.mean import mean_background
from napari_microprep.filters.illumination.estimators.measured import as_background
from napari_microprep.viewer.base.controls import Rows, ask_to_open, ask_to_save, row
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.layers.workspace import Workspace, workspace_of
from napari_microprep.viewer.widgets.illumination.pages import IMAGE_PATTERNS
from napari_microprep.viewer.widgets.illumination.thumbnails import overview, thumbnail

_ICON_SIDE = 32


@dataclass(frozen=True, eq=False)
class KeptBackground:
    """A background in the list, with a small picture of it."""

    name: str
    background: Background
    picture: Array

    @classmethod
    def of(cls, name: str, background: Background) -> KeptBackground:
        return cls(name, background, overview(background, _ICON_SIDE))


_lists: WeakKeyDictionary[Workspace, list[KeptBackground]] = WeakKeyDictionary()
"""A background serves many images, so it belongs to the window, and to no document or widget."""


class BackgroundList(Rows):
    """`add` is what the Add button does."""

    changed = Signal()
    """Other entries are selected."""

    def __init__(self, panel: Panel, add: Callable[[], object]) -> None:
        super().__init__()
        self._panel = panel
        self.entries = _lists.setdefault(workspace_of(panel.viewer), [])
        self.view = QListWidget()
        self.view.setIconSize(QSize(_ICON_SIDE, _ICON_SIDE))
        self.view.setFixedHeight(3 * _ICON_SIDE + 12)
        self.view.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.view.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.view.itemSelectionChanged.connect(self._on_selection)
        actions: dict[str, tuple[Callable[[], object], str]] = {
            "Add to list": (add, "Keep the background that is described above in the list."),
            "Open…": (self._open, "Add a saved background, or the image of a blank field."),
            "Save…": (self._save, "Save the selected one, or export it as a float TIFF."),
            "Mean": (self._take_mean, "Add the mean of those selected; Ctrl+click selects more."),
            "Remove": (self._remove, "Remove those selected from the list."),
            "Clear": (self._clear, "Empty the list."),
        }
        self.buttons = {text: panel.button(text, *action) for text, action in actions.items()}
        buttons = list(self.buttons.values())
        for part in (row(*buttons[:3]), self.view, row(*buttons[3:])):
            self.add(None, part)
        for entry in self.entries:
            self._show(entry)
        self._enable()

    @property
    def selected(self) -> list[KeptBackground]:
        return [e for i, e in enumerate(self.entries) if self.view.item(i).isSelected()]

    def select(self, entry: KeptBackground | None) -> None:
        with QSignalBlocker(self.view):
            self.view.clearSelection()
            if entry is not None:
                self.view.setCurrentRow(self.entries.index(entry))
        self._on_selection()

    def make(self, name: str, make: Callable[[], Background]) -> None:
        """Call `make` in the background, and keep and select what it returns."""
        self._panel.run(lambda: KeptBackground.of(name, make()), self.keep)

    def keep(self, entry: KeptBackground) -> str:
        self.entries.append(entry)
        self._show(entry)
        self.select(entry)
        return f"Added “{entry.name}” to the list."

    def _show(self, entry: KeptBackground) -> None:
        record = json.dumps(entry.background.record, ensure_ascii=False).replace('"', "")
        facts = f"{entry.name}. Shape {entry.background.shape}; {record[1:-1][:300]}"
        icon = QIcon(picture := thumbnail(entry.picture))
        icon.addPixmap(picture, QIcon.Mode.Selected)  # or selection would tint it
        item = QListWidgetItem(icon, entry.name)
        item.setToolTip(f"<p>{html.escape(facts)}</p>")
        self.view.addItem(item)

    def _open(self) -> None:
        filters = f"Backgrounds and images (*{SUFFIX} {IMAGE_PATTERNS});;All files (*)"
        if path := ask_to_open(self, "Open a background", filters):
            self.make(path.name, partial(as_background, path))

    def _save(self) -> None:
        (entry,) = self.selected
        name = re.sub(r"\W+", "-", Path(entry.name).stem.lower()) + SUFFIX
        filters = f"Background (*{SUFFIX});;Float TIFF, for other programs (*.tif *.tiff)"
        if path := ask_to_save(self, "Save the background", name, filters):
            background = entry.background
            write = background.save if path.suffix.lower() == SUFFIX else background.export
            self._panel.run(partial(write, path, overwrite=True), lambda _: f"Saved {path.name}.")

    def _take_mean(self) -> None:
        backgrounds = [entry.background for entry in self.selected]
        self.make(f"Mean of {len(backgrounds)}", partial(mean_background, backgrounds))

    def _remove(self) -> None:
        with QSignalBlocker(self.view):
            for entry in self.selected:
                self.view.takeItem(self.entries.index(entry))
                self.entries.remove(entry)
        self.select(None)

    def _clear(self) -> None:
        with QSignalBlocker(self.view):
            self.view.clear()
        self.entries.clear()
        self.select(None)

    def _on_selection(self) -> None:
        self._enable()
        self.changed.emit()

    def _enable(self) -> None:
        count = len(self.selected)
        wanted = {"Save…": count == 1, "Mean": count > 1, "Remove": count, "Clear": self.entries}
        for text, enabled in wanted.items():
            self.buttons[text].setEnabled(bool(enabled))
