"""The widget of a measurement that has no better one, such as that of another package."""

from __future__ import annotations

from napari import Viewer

from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table, with_messages
from napari_microprep.io.csv_tables import write_table
from napari_microprep.viewer.base.controls import (
    ask_to_save,
    proposed_path,
    row,
    text_label,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.widgets.measure.tables import TableView


class MeasurementWidget(Panel):
    """A form and a table."""

    hint = "Press Measure."

    def __init__(self, napari_viewer: Viewer, declared: type[Measurement]) -> None:
        super().__init__(napari_viewer)
        self.declared, self.form = declared, Form(declared, panel=self)
        self.roi, self.view = RoiChoice(self, can_crop=False), TableView(12)
        self.table: Table | None = None
        for part in (self.roi, text_label(declared.summary()), self.form, self.view):
            self.body.add(None, part)
        self.body.show_row(self.roi, declared.takes_roi)
        self.apply_button = self.button("Measure", self.apply, "It also joins the recipe.")
        self.save_button = self.button("Save…", self._save, "Save the table as CSV or Parquet.")
        self.actions_area.add(None, row(self.apply_button, self.save_button))
        self.expose(self.roi, *self.form)
        self._show(None)

    def apply(self) -> None:
        image, kind = self.image(), self.declared
        made = kind.create(**self.form.values(), roi=self.roi.rois() if kind.takes_roi else ())

        def show(table: Table) -> str:
            self.record(made)
            self._show(table)
            self.result = table
            return f"Measured: {len(table.rows):,} row{'s' * (len(table.rows) != 1)}."

        self.run(lambda: with_messages(lambda: made.measure(image)), show)

    def on_input_changed(self) -> None:
        self._show(None)

    def _show(self, table: Table | None) -> None:
        self.table, shown = table, table or Table((), [])
        self.view.show_table(shown, {name: name for name in shown.columns})
        self.save_button.setEnabled(table is not None)

    def _save(self) -> None:
        image, table = self.image(), self.table
        name = proposed_path(image.path, f"{image.name} {self.declared.name}.csv")
        filters = "CSV (*.csv);;Parquet (*.parquet)"
        if table is not None and (path := ask_to_save(self, "Save the table", name, filters)):
            self.run(
                lambda: write_table(table, path, overwrite=True),
                lambda _: f"Saved {path.name}.",
                saving=path.name,
            )
