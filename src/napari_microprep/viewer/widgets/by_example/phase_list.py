"""The list in which phases are added, named and chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog, QListWidget, QListWidgetItem, QSizePolicy

from napari_microprep.engine.label_colours import label_colours
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.measure.classification.marks import MOST_PHASES


class PhaseChooser(QListWidget):
    """`phases` are listed with their colours. A double click renames one."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.phases: tuple[LabelClass, ...] = ()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
        self.itemChanged.connect(self._on_renamed)

    @property
    def current(self) -> LabelClass:
        return self.phases[max(self.currentRow(), 0)]

    def show_phases(self, phases: Sequence[LabelClass], current: int = 0) -> None:
        self.phases = tuple(phases)
        with QSignalBlocker(self):
            self.clear()
            for phase in self.phases:
                item = QListWidgetItem(phase.name, self)
                item.setData(Qt.ItemDataRole.DecorationRole, QColor(phase.colour))
                item.setFlags(item.flags() | Qt.ItemFlag.ItemIsEditable)
            self.setCurrentRow(min(current, self.count() - 1))

    def add(self) -> None:
        if len(self.phases) == MOST_PHASES:
            raise ValueError(f"There can be at most {MOST_PHASES} phases.")
        new = usual_phase(max(phase.id for phase in self.phases) + 1)
        self.show_phases([*self.phases, new], len(self.phases))

    def remove(self) -> None:
        if len(self.phases) <= 2:
            raise ValueError("At least two phases are needed.")
        self.show_phases([each for each in self.phases if each is not self.current])
        self.edited.emit()

    def recolour(self) -> None:
        colour = QColorDialog.getColor(QColor(self.current.colour), self)
        if colour.isValid():
            self._change(self.currentRow(), colour=colour.name())
            self.show_phases(self.phases, self.currentRow())

    def _on_renamed(self, item: QListWidgetItem) -> None:
        index, name = self.row(item), item.text().strip()
        if name and name not in [each.name for each in self.phases]:
            self._change(index, name=name)
        with QSignalBlocker(self):
            item.setText(self.phases[index].name)

    def _change(self, index: int, **values: str) -> None:
        changed = replace(self.phases[index], **values)  # type: ignore[arg-type]
        self.phases = (*self.phases[:index], changed, *self.phases[index + 1 :])
        self.edited.emit()


def usual_phase(number: int) -> LabelClass:
    """The phase of this id, before the user has named it."""
    return LabelClass(number, f"Phase {number}", label_colours((), [number])[0])
