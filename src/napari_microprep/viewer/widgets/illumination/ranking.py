"""The table of "Find best"."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from napari_microprep.filters.illumination.best_correction import Trial


class Ranking(QTableWidget):
    """Trials, the flattest first. It stays hidden while there are none."""

    chosen = Signal(object)
    """The `Trial` that the user selected."""

    def __init__(self) -> None:
        super().__init__(0, 3)
        self.trials: Sequence[Trial] = ()
        self.setHorizontalHeaderLabels(["Background", "Method", "Flatness"])
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(22)
        self.setWordWrap(False)
        self.setFixedHeight(250)
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.itemSelectionChanged.connect(self._on_selection)

    def show_trials(self, trials: Sequence[Trial]) -> None:
        """Fill the table, and mark its first row."""
        self.trials = trials
        with QSignalBlocker(self):
            self.setRowCount(len(trials))
            for index, trial in enumerate(trials):
                cells = trial.name, trial.method or "", f"{100 * trial.score:.2f} %"
                for column, text in enumerate(cells):
                    item = QTableWidgetItem(text)
                    item.setToolTip(f"Keeps {100 * trial.contrast:.0f} % of the contrast.")
                    self.setItem(index, column, item)
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            self.selectRow(0)
        self.setVisible(bool(trials))

    def _on_selection(self) -> None:
        for index in self.selectionModel().selectedRows():
            self.chosen.emit(self.trials[index.row()])
