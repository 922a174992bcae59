"""The widgets of the steps and measurements that other packages, or the user's script, define."""

from __future__ import annotations

from typing import TypeVar

from magicgui.widgets import ComboBox
from napari import Viewer

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Measurement, Step
from napari_microprep.engine.table import Table, with_messages
from napari_microprep.io.csv_tables import write_table
from napari_microprep.viewer.base.controls import (
    Rows,
    ask_to_save,
    delist,
    keep_narrow,
    proposed_path,
    row,
    text_label,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.widgets.measure.tables import TableView
from napari_microprep.workflow.catalogue import other_declarations, problems

Kind = TypeVar("Kind", bound=Declaration)


def others_of(kind: type[Kind]) -> tuple[type[Kind], ...]:
    """The declarations of this `kind` that are not ours."""
    return tuple(each for each in other_declarations().values() if issubclass(each, kind))


class OwnStepsWidget(StepWidget):
    """Filters that come from elsewhere. It lists those that exist when it is opened."""

    choice_label = "Step"

    def __init__(self, napari_viewer: Viewer) -> None:
        self.steps = others_of(Step)  # type: ignore[misc]
        super().__init__(napari_viewer)
        self.body.show_row(self.operation, True)
        if faults := problems():
            self.status.say("\n".join(faults), "warning")


class MeasurementWidget(Panel):
    """Any measurement, with a form and a table. The field "operation" chooses it."""

    hint = "Choose what to measure, and press Measure."

    def __init__(self, napari_viewer: Viewer, kinds: tuple[type[Measurement], ...]) -> None:
        super().__init__(napari_viewer)
        self._kinds = {kind.name: kind for kind in kinds}
        self.roi, self.explanation = RoiChoice(self, can_crop=False), text_label()
        self.operation = ComboBox(choices=[(k.title, k.name) for k in kinds], name="operation")
        self._form_rows, self.view = Rows(), TableView(12)
        self.form: Form | None = None
        self.table: Table | None = None
        keep_narrow(self.operation.native)
        self.body.add(None, self.roi)
        self.body.add("Measure", self.operation)
        for part in (self.explanation, self._form_rows, self.view):
            self.body.add(None, part)
        self.apply_button = self.button("Measure", self.apply, "It also joins the recipe.")
        self.save_button = self.button("Save…", self._save, "Save the table as CSV or Parquet.")
        self.actions_area.add(None, row(self.apply_button, self.save_button))
        self.expose(self.roi, self.operation)
        self.operation.changed.connect(self._on_operation)
        self._on_operation()

    def choose(self, name: str) -> None:
        self.operation.value = name

    def apply(self) -> None:
        assert self.form is not None
        image, kind = self.image(), self._kinds[self.operation.value]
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

    def _on_operation(self) -> None:
        kind = self._kinds[self.operation.value]
        if self.form is not None:
            delist(self, list(self.form))
            self.form.retire()
            self._form_rows.remove(self.form)
        self.form = Form(kind, panel=self)
        self._form_rows.add(None, self.form)
        self.expose(*self.form)
        self.explanation.setText(kind.summary())
        self.body.show_row(self.roi, kind.takes_roi)
        self._show(None)

    def _save(self) -> None:
        image, table = self.image(), self.table
        name = proposed_path(image.path, f"{image.name} {self.operation.value}.csv")
        filters = "CSV (*.csv);;Parquet (*.parquet)"
        if table is not None and (path := ask_to_save(self, "Save the table", name, filters)):
            self.run(
                lambda: write_table(table, path, overwrite=True),
                lambda _: f"Saved {path.name}.",
                saving=path.name,
            )
