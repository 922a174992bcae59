"""Tables in the dock: one for any measurement, and one in which phases are edited."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QSizePolicy, QTableView

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Cell, Table
from napari_microprep.measure.basis import in_section_words, is_of_volume, worded
from napari_microprep.measure.phases.areas import PhaseAreas
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet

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


class _TableModel(QAbstractTableModel):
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
            if ("fraction" in column or "porosity" in column) and value is not None:
                return f"{100 * value:.1f}"
            if column == "region":  # the heading says ROI
                return "all" if value == "all ROIs" else re.sub(r"^ROI (\d+)$", r"\1", value)
            return number_text(value)
        if role == _Role.TextAlignmentRole and self.column_at(index) not in ("name", "region"):
            return (Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter).value
        return None


class TableView(QTableView):
    """As tall as its rows, up to `most_rows`."""

    def __init__(self, most_rows: int, model: type[_TableModel] = _TableModel) -> None:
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


class _PhaseModel(_TableModel):
    """A row for each range of each region. The first range of a phase has its figures."""

    panel: Panel
    phases: PhaseSet
    ranges: Sequence[LabelClass] = ()
    exact = True

    def flags(self, index: QModelIndex) -> Any:
        column, has_limit = self.column_at(index), self.cell(index.row(), "from") is not None
        editable = column in ("name", _DENSITY) or (column == "from" and has_limit)
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if editable else flags

    def data(self, index: QModelIndex, role: int = _Role.DisplayRole) -> Any:
        place = index.row() % len(self.ranges)
        column, phase = self.column_at(index), self.ranges[place]
        value, interval = self.cell(index.row(), column), self.cell(index.row(), "interval")
        if role == _Role.DecorationRole and column == "name":
            return QColor(phase.colour)
        if role not in (_Role.DisplayRole, _Role.EditRole) or column == "region":
            return super().data(index, role)
        if value is None and column == "area fraction":
            return "as above" if phase in self.ranges[:place] else "medium" * phase.medium
        if value is None:
            return ""
        if column == "area fraction" and interval:
            return interval
        if column.endswith("fraction"):
            rough = "" if interval else f"≈ {100 * value:.0f}"
            return f"{100 * value:.2f}" if self.exact else rough
        if column in ("from", _DENSITY):
            return f"{value:.10g}"
        return number_text(value) if self.exact or column == "name" else ""

    def setData(self, index: QModelIndex, value: Any, _role: int = _Role.EditRole) -> bool:
        place, column, text = index.row() % len(self.ranges), self.column_at(index), str(value)
        with self.panel.reporting():
            if column == "from":
                self.phases.move(place - 1, text)
            elif column == "name":
                self.phases.change(place, name=text.strip())
            else:
                self.phases.change(place, density=text.strip().replace(",", "."))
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
        """The selected range, counted from 0."""
        if not self.currentIndex().isValid():
            raise ValueError("Click a phase in the table first.")
        return int(self.currentIndex().row()) % len(self.content.ranges)

    def show_phases(
        self, areas: PhaseAreas, *, exact: bool, intervals: Array | None, weighs: bool
    ) -> None:
        """Of one plane or volume. A sample has `intervals`, one for each row of its table."""
        self.content.ranges, self.content.exact = areas.ranges, exact
        measured = areas.table()
        found = records(in_section_words(measured))
        for each, (low, high) in zip(found, () if intervals is None else intervals, strict=False):
            ends = math.floor(1000 * low) / 10, math.ceil(1000 * high) / 10
            each["interval"] = "{:.1f} to {:.1f}".format(*ends)
        figures = {(each["region"], each["phase"]): each for each in found}
        starts = [None, *(next(iter(areas.thresholds.values())) if areas.thresholds else ())]
        rows = [
            figures.pop((region.name, phase.id), {"region": region.name})
            | {"plane": None, "name": phase.name, "from": start, _DENSITY: phase.density}
            for region in areas.scope.regions
            for phase, start in zip_longest(areas.ranges, starts)
        ]
        headings = {"name": "Phase"} | ({"from": "From"} if areas.thresholds else {})
        headings |= ({_DENSITY: "g/cm³"} if weighs else {}) | {"area fraction": "Area %"}
        if "weight fraction" in measured.columns:
            headings["weight fraction"] = "Wt %"
        else:
            headings |= {"area (µm²)": "µm²"} if areas.scope.sides else {"pixels": "Pixels"}
        columns = tuple(dict.fromkeys(["plane", "region", "from", "interval", *headings]))
        table = Table(columns, [[row.get(name) for name in columns] for row in rows])
        known, is_volume = with_known(table, headings).items(), is_of_volume(measured)
        self.show_table(table, {name: worded(text, is_volume) for name, text in known})


def records(table: Table) -> list[dict[str, Any]]:
    """Each row by the names of its columns."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def where(table: Table, column: str, value: Cell) -> Table:
    """The rows that have `value` under `column`."""
    return Table(table.columns, [r for r in table.rows if r[table.columns.index(column)] == value])


def with_known(table: Table, headings: Mapping[str, str]) -> dict[str, str]:
    """`headings` of the columns that hold anything, and after the region if there are several."""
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
    optional = [name for name in headings if "µm" in name or name.startswith("ASTM")]
    empty = [name for name in optional if set(table.column(name)) == {None}]
    return places | {name: heading for name, heading in headings.items() if name not in empty}
