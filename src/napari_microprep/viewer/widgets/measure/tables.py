"""Tables in the dock: one for any measurement, and one in which phases are edited."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QSizePolicy, QTableView

from napari_microprep.engine.table import Cell, Table
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

MOST_ROWS_SHOWN = 100_000
_ROW_HEIGHT = 22
_EVEN_WIDTH = 240
_Role = Qt.ItemDataRole


def number_text(value: Cell) -> str:
    """Short enough for a narrow column; exported tables keep every digit."""
    if value is None or isinstance(value, str):
        return value or ""
    if abs(value) >= 1000 or isinstance(value, int):
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.3g}"


class _Model(QAbstractTableModel):
    """Some columns of a table, under short headings."""

    def __init__(self, view: QTableView) -> None:
        super().__init__(view)
        self.table = Table((), [])
        self.headings: dict[str, str] = {}

    def show_table(self, table: Table, headings: Mapping[str, str]) -> None:
        if table.rows and (len(table.rows), headings) == (len(self.table.rows), self.headings):
            self.table = table  # keeps the selection, and an edit in progress
            last = self.index(self.rowCount() - 1, self.columnCount() - 1)
            self.dataChanged.emit(self.index(0, 0), last)
            return
        self.beginResetModel()
        self.table, self.headings = table, dict(headings)
        self.endResetModel()

    def cell(self, row: int, column: str) -> Any:
        return self.table.rows[row][self.table.columns.index(column)]

    def column_at(self, index: QModelIndex) -> str:
        return list(self.headings)[index.column()]

    def rowCount(self, _parent: Any = None) -> int:
        return min(len(self.table.rows), MOST_ROWS_SHOWN)

    def columnCount(self, _parent: Any = None) -> int:
        return len(self.headings)

    def headerData(self, section: int, orientation: Any, role: int = _Role.DisplayRole) -> Any:
        if role == _Role.DisplayRole and orientation == Qt.Orientation.Horizontal:
            return list(self.headings.values())[section]
        return None

    def data(self, index: QModelIndex, role: int = _Role.DisplayRole) -> Any:
        if role == _Role.DisplayRole:
            column = self.column_at(index)
            text = number_text(self.cell(index.row(), column))
            return text.replace("ROIs", "").replace("ROI", "") if column == "region" else text
        if role == _Role.TextAlignmentRole and self.column_at(index) not in ("name", "region"):
            return (Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter).value
        return None


class TableView(QTableView):
    """As tall as its rows, up to `most_rows`."""

    def __init__(self, most_rows: int, model: type[_Model] = _Model) -> None:
        super().__init__()
        self._most_rows = most_rows
        self.content = model(self)
        self.setModel(self.content)
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(_ROW_HEIGHT)
        self.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setWordWrap(False)
        header = self.horizontalHeader()
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setResizeContentsPrecision(20)
        header.setDefaultSectionSize(30)  # the least that the last one stretches to
        header.setStretchLastSection(True)
        header.setHighlightSections(False)
        self.clear()

    def show_table(self, table: Table, headings: Mapping[str, str]) -> None:
        """Show the columns that `headings` names, in its order."""
        self.content.show_table(table, headings)
        rows = min(len(table.rows), self._most_rows)
        frame = self.horizontalHeader().sizeHint().height() + 2 * self.frameWidth()
        scroll_bar = self.horizontalScrollBar().sizeHint().height()
        self.horizontalHeader().setMinimumSectionSize(_EVEN_WIDTH // max(len(headings), 4))
        self.setFixedHeight(frame + scroll_bar + rows * _ROW_HEIGHT)
        self.setHidden(not rows)

    def clear(self) -> None:
        self.show_table(Table((), []), {})


class _PhaseModel(_Model):
    panel: Panel
    phases: PhaseSet
    exact = True

    def flags(self, index: QModelIndex) -> Any:
        column, phase = self.column_at(index), self.cell(index.row(), "phase")
        editable = column == "name" or (column == "from" and phase > 1)
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if editable else flags

    def data(self, index: QModelIndex, role: int = _Role.DisplayRole) -> Any:
        column = self.column_at(index)
        value = self.cell(index.row(), column)
        if role == _Role.DecorationRole and column == "name":
            return QColor(self.phases.colours[self.cell(index.row(), "phase") - 1])
        if role not in (_Role.DisplayRole, _Role.EditRole) or value is None:
            return super().data(index, role)
        if column == "area fraction":
            return f"{100 * value:.2f}" if self.exact else f"≈ {100 * value:.0f}"
        if column == "from":
            return f"{value:.10g}"
        if column == "name":
            return value
        return super().data(index, role) if self.exact or column == "region" else ""

    def setData(self, index: QModelIndex, value: Any, _role: int = _Role.EditRole) -> bool:
        phase = self.cell(index.row(), "phase") - 1
        with self.panel.reporting():
            if self.column_at(index) == "name":
                self.phases.rename(phase, str(value))
            else:
                self.phases.move(phase - 1, str(value))
            return True
        return False


class PhaseTable(TableView):
    """The areas of the phases. Their names and thresholds can be typed into it."""

    content: _PhaseModel

    def __init__(self, panel: Panel, phases: PhaseSet) -> None:
        super().__init__(8, _PhaseModel)
        self.content.panel, self.content.phases = panel, phases

    @property
    def phase(self) -> int:
        """The selected one, counted from 0."""
        if not self.currentIndex().isValid():
            raise ValueError("Click a phase in the table first.")
        return self.content.cell(self.currentIndex().row(), "phase") - 1

    def show_phases(self, table: Table, *, exact: bool) -> None:
        self.content.exact = exact
        headings = {"name": "Phase", "from": "From", "area fraction": "Area %"}
        self.show_table(
            table, with_known(table, {**headings, "area (µm²)": "µm²", "pixels": "Pixels"})
        )


def with_known(table: Table, headings: Mapping[str, str]) -> dict[str, str]:
    """`headings` without unknown micrometres, and after the region if there are several."""
    if not table.rows:
        return {}
    ends: Sequence[dict[str, Cell]] = [
        dict(zip(table.columns, table.rows[i], strict=True)) for i in (0, -1)
    ]
    places = {
        name: heading
        for name, heading in (("plane", "Plane"), ("region", "ROI"))
        if ends[0][name] != ends[1][name]
    }
    known = {n: h for n, h in headings.items() if "µm" not in n or ends[0][n] is not None}
    return places | known
