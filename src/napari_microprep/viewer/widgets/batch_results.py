"""One figure of a finished batch, for each well or for each image."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtWidgets import (
    QAbstractItemView,
    QHeaderView,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
)

from napari_microprep.engine.execution.job import Job
from napari_microprep.report.group_sections import interval, known_headings, shown, titled
from napari_microprep.viewer.base.controls import Rows, combo_box, set_tooltip
from napari_microprep.workflow.batch.summary import FieldFigures, Spread, compared, spreads

_ROW_HEIGHT = 20


class BatchResults(Rows):
    """The files in the results folder have all figures side by side."""

    def __init__(self) -> None:
        super().__init__()
        self._fields: Sequence[FieldFigures] = ()
        self.figure, self.table = combo_box(), QTableWidget()
        self.table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.table.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setMinimumSectionSize(_ROW_HEIGHT)
        self.table.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.table.horizontalHeader().setStretchLastSection(True)
        self.add("Figure", self.figure)
        self.add(None, self.table)
        self.figure.activated.connect(lambda _: self._fill())

    def show_fields(self, fields: Sequence[FieldFigures]) -> None:
        """The figure that was chosen stays so, if these have it too."""
        self._fields, earlier = fields, self.figure.currentData()
        self.figure.clear()
        for heading in known_headings(fields):
            self.figure.addItem(titled(heading), heading)
        self.figure.setCurrentIndex(max(self.figure.findData(earlier), 0))
        self._fill()

    def _fill(self) -> None:
        heading = self.figure.currentData()
        headings, rows = self._rows(heading) if heading else ([], [])
        self.table.setColumnCount(len(headings))
        self.table.setHorizontalHeaderLabels(headings)
        self.table.setRowCount(len(rows))
        for row, (cells, fields) in enumerate(rows):
            warnings = dict.fromkeys(text for field in fields for text in field.said.warnings)
            for column, text in enumerate(cells):
                item = QTableWidgetItem(text + " ⚠" * bool(warnings and not column))
                set_tooltip(item, "; ".join(warnings))
                self.table.setItem(row, column, item)

    def _rows(
        self, heading: str
    ) -> tuple[list[str], list[tuple[list[str], Sequence[FieldFigures]]]]:
        groups = compared(self._fields)
        rows: list[tuple[list[str], Sequence[FieldFigures]]] = []
        if not groups:
            rows = [([f.image, shown(f.value(heading), heading)], [f]) for f in self._fields]
            total = shown(_spread(self._fields, heading).pooled, heading)
            return ["Image", "Value"], [(["All, pooled", total], self._fields), *rows]
        keys = dict.fromkeys(name for labels in groups for name, _ in labels)
        for labels, fields in groups.items():
            spread = _spread(fields, heading)
            values = shown(spread.pooled, heading), shown(spread.mean, heading)
            name = " ".join(value for _, value in labels)
            rows.append(([name, str(len(fields)), *values, interval(spread, heading)], fields))
        return [", ".join(keys).capitalize(), "Fields", "Pooled", "Mean", "95 % interval"], rows


def _spread(fields: Sequence[FieldFigures], heading: str) -> Spread:
    def alone(field: FieldFigures) -> FieldFigures:
        return field._replace(figures={k: v for k, v in field.figures.items() if k == heading})

    with Job().active():  # the batch has said what cannot be pooled
        return spreads(list(map(alone, fields))).get(heading, Spread(None))
