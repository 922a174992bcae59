"""Tables in the dock: one for any measurement, and one in which phases are edited."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QSizePolicy, QTableView

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Cell, Table
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

MOST_ROWS_SHOWN = 100_000
_ROW_HEIGHT = 22
_EVEN_WIDTH = 240
_DENSITY = "density (g/cm³)"
_Role = Qt.ItemDataRole


def number_text(value: Cell) -> str:
    """Short enough for a narrow column; exported tables keep every digit."""
    if value is None or isinstance(value, str):
        return value or ""
    if abs(value) >= 1000 or value == int(value):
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
            value = self.cell(index.row(), column)
            if column.endswith("fraction") and value is not None:
                return f"{100 * value:.1f}"
            if column == "region":  # the heading says ROI
                return "all" if value == "all ROIs" else re.sub(r"^ROI (\d+)$", r"\1", value)
            return number_text(value)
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
        header.setDefaultSectionSize(30)  # the minimum that the last one stretches to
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
    classes: Sequence[LabelClass] = ()
    intervals: Array | None = None
    exact = True

    def cell(self, row: int, column: str) -> Any:
        return (
            self.classes[row % len(self.classes)].density
            if column == _DENSITY
            else super().cell(row, column)
        )

    def flags(self, index: QModelIndex) -> Any:
        column, is_first = self.column_at(index), index.row() % len(self.classes) == 0
        editable = column in ("name", _DENSITY) or (column == "from" and not is_first)
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if editable else flags

    def data(self, index: QModelIndex, role: int = _Role.DisplayRole) -> Any:
        column, phase = self.column_at(index), self.classes[index.row() % len(self.classes)]
        value = self.cell(index.row(), column)
        if role == _Role.DecorationRole and column == "name":
            return QColor(phase.colour)
        if role not in (_Role.DisplayRole, _Role.EditRole) or column == "region":
            return super().data(index, role)
        if value is None:
            return "medium" if phase.medium and column == "area fraction" else ""
        if column == "area fraction" and self.intervals is not None:
            low, high = 1000 * self.intervals[index.row()]
            return f"{math.floor(low) / 10:.1f} to {math.ceil(high) / 10:.1f}"
        if column.endswith("fraction"):
            rough = "" if self.intervals is not None else f"≈ {100 * value:.0f}"
            return f"{100 * value:.2f}" if self.exact else rough
        if column in ("from", _DENSITY):
            return f"{value:.10g}"
        return number_text(value) if self.exact or column == "name" else ""

    def setData(self, index: QModelIndex, value: Any, _role: int = _Role.EditRole) -> bool:
        phase, column, text = index.row() % len(self.classes), self.column_at(index), str(value)
        with self.panel.reporting():
            if column == "from":
                self.phases.move(phase - 1, text)
            elif column == "name":
                self.phases.change(phase, name=text.strip())
            else:
                self.phases.change(phase, density=text.strip().replace(",", "."))
            return True
        return False


class PhaseTable(TableView):
    """The areas of the phases. Their names, thresholds and densities can be typed into it."""

    content: _PhaseModel

    def __init__(self, panel: Panel, phases: PhaseSet) -> None:
        super().__init__(8, _PhaseModel)
        self.content.panel, self.content.phases = panel, phases

    @property
    def phase(self) -> int:
        """The selected one, counted from 0."""
        if not self.currentIndex().isValid():
            raise ValueError("Click a phase in the table first.")
        return int(self.currentIndex().row()) % len(self.content.classes)

    def show_phases(
        self, table: Table, classes: Sequence[LabelClass], *, exact: bool, intervals: Array | None
    ) -> None:
        """Each region of `table` has a row for each of `classes`, and a sample has `intervals`."""
        self.content.classes, self.content.exact, self.content.intervals = classes, exact, intervals
        headings = {"name": "Phase", "from": "From", _DENSITY: "g/cm³", "area fraction": "Area %"}
        if set(table.column("from")) == {None}:  # labels
            del headings["from"], headings[_DENSITY]
        if "weight fraction" in table.columns:
            headings["weight fraction"] = "Wt %"
        elif None in table.column("area (µm²)"):
            headings["pixels"] = "Pixels"
        else:
            headings["area (µm²)"] = "µm²"
        self.show_table(table, with_known(table, headings))


def records(table: Table) -> list[dict[str, Any]]:
    """Each row by the names of its columns."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def where(table: Table, column: str, value: Cell) -> Table:
    """The rows that have `value` under `column`."""
    return Table(table.columns, [r for r in table.rows if r[table.columns.index(column)] == value])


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
