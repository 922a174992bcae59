"""The tables that the Measure widget has measured, and their saving."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.job import Job, current_job
from napari_microprep.engine.image import Image
from napari_microprep.engine.table import Table
from napari_microprep.io.csv_tables import write_table
from napari_microprep.measure.liberation.measurements import measure_together
from napari_microprep.viewer.base.controls import ask_to_save, proposed_path
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet

Then = Callable[[Table], str | None]
"""Takes a table once it is measured, and returns what to tell the user."""
Kind = Any
"""The class of a measurement that is a `PhaseList`."""


class MeasuredTables:
    """A table is given out only while the image and the settings are those that it is of."""

    def __init__(self, panel: Panel, phases: PhaseSet) -> None:
        self._panel, self._phases = panel, phases
        self._tables: list[tuple[Any, Table]] = []
        self._image: Image | None = None
        self._measuring = False
        panel.worker.idle.connect(self._on_idle)
        phases.scope_changed.connect(self._stop)

    def of(self, kind: Kind) -> Table | None:
        try:
            wanted = (
                self._tables and self._panel.image() is self._image and self._phases.declared(kind)
            )
        except ValueError:  # such as a ROI that is not yet drawn
            return None
        return next((table for known, table in self._tables if known == wanted), None)

    def measure(
        self, kinds: Sequence[Kind], others: Sequence[Kind], done: Callable[[], Any]
    ) -> None:
        """Unless the tables of `kinds` are known, measure them, and `others` in the same pass."""
        image = self._panel.image()
        wanted = {kind: self._phases.declared(kind) for kind in (*kinds, *others)}
        missing = [each for kind, each in wanted.items() if self.of(kind) is None]
        missing *= any(wanted[kind] in missing for kind in kinds)

        def keep(tables: list[Table]) -> Any:
            names = {each.name for each in missing}
            self._tables = [pair for pair in self._tables if pair[0].name not in names]
            self._tables, self._image = self._tables * (image is self._image), image
            self._tables += zip(missing, tables, strict=True)
            if any(self.of(kind) is None for kind in kinds):
                return "The settings changed meanwhile. Press Measure again."
            return done()

        def work() -> list[Table]:
            with (current_job() or Job()).child().active():  # each table keeps what concerns it
                return measure_together(image, missing)

        self.run(work, keep)

    def run(self, function: Callable[[], Any], on_done: Callable[[Any], Any]) -> None:
        """As `Panel.run`, but stopped if the image, the ROIs or the channel change meanwhile."""
        self._panel.run(function, on_done)
        self._measuring = True

    def ask_where(self, what: str) -> Path | None:
        """A file for the table of `what`."""
        image = self._panel.image()
        start = proposed_path(image.path, f"{image.name} {what}.csv")
        filters = "CSV (*.csv);;Parquet (*.parquet)"
        return ask_to_save(self._panel, "Export the table", start, filters)

    def save(self, make: Callable[[], Table], path: Path) -> None:
        """`make` is called in the background."""

        def save() -> None:
            write_table(table := make(), path, overwrite=True)
            table.messages.repeat()

        self._panel.run(save, lambda _: f"Saved {path.name}.", saving=path.name)

    def _stop(self) -> None:
        if self._measuring:
            self._panel.cancel("Stopped, because the image or the ROI changed.")

    def _on_idle(self) -> None:
        self._measuring = False
