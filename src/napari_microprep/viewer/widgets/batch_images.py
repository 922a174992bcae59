"""The list of a batch's images, with what their names say and what has become of each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QSizePolicy

from napari_microprep.io.listing import files_in_set, find_files
from napari_microprep.io.reading import is_image_path
from napari_microprep.io.sets.file_set import summary_of
from napari_microprep.io.sets.naming import some_of, understand
from napari_microprep.viewer.base.controls import set_tooltip
from napari_microprep.workflow.batch.named_items import items_of_sets
from napari_microprep.workflow.batch.plan import Item, waiting


class FoundImages(NamedTuple):
    """The inputs as a batch will take them, and that in words."""

    items: list[Item]
    summary: str


def find_inputs(sources: Sequence[str], *, sets: bool, names: str | None) -> FoundImages:
    """Without opening the files, unless their names leave it open whether they are slices."""
    if not sources:
        return FoundImages([], "")
    if sets:
        items = waiting(items_of_sets(files_in_set(sources, names), names, None, lambda _: False))
        joined = [item.file_set for item in items if item.file_set]
        return FoundImages(items, f"{summary_of(joined)}." if joined else f"{len(items):,} images.")
    paths = list(filter(is_image_path, find_files(sources)))
    if not paths:
        return FoundImages([], "There are no images there.")
    channels = understand(paths).channels
    hint = f" Join the files to measure {some_of(channels)} together." * (len(channels) > 1)
    return FoundImages(list(map(Item, paths)), f"{len(paths):,} images.{hint}")


class ImageList(QListWidget):
    """A line for each of `inputs`."""

    def __init__(self) -> None:
        super().__init__()
        self.inputs: list[Item] = []
        self.setMinimumHeight(60)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    @property
    def chosen(self) -> Item | None:
        row = self.currentRow()
        return self.inputs[row] if 0 <= row < len(self.inputs) else None

    def show_inputs(self, items: list[Item]) -> None:
        if [(i.source, i.files) for i in items] != [(i.source, i.files) for i in self.inputs]:
            self.inputs = items
            self.clear()
            self.addItems([item.name for item in items])
            self.setCurrentRow(0)

    def show_statuses(self, worked_on: Sequence[Item]) -> None:
        """A file that holds several images has one line for all of them."""
        by_file = defaultdict(list)
        for item in worked_on:
            by_file[item.source].append(item)
        for index, listed in enumerate(self.inputs):
            items, entry = by_file[listed.source], self.item(index)
            statuses = ", ".join(sorted({item.status for item in items} - {"waiting"}))
            statuses += ", with a warning" * any(i.finished and i.said.warnings for i in items)
            text = f"{listed.name} – {statuses}" if statuses else listed.name
            if entry.text() != text:
                entry.setText(text)
                notes = (note for item in items for note in (item.error, str(item.said)) if note)
                set_tooltip(entry, "; ".join(dict.fromkeys(notes)))
