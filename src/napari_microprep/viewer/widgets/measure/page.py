"""What the pages of the Measure widget have in common."""

from __future__ import annotations

from typing import Any, ClassVar

from qtpy.QtWidgets import QPushButton, QSizePolicy

from napari_microprep.engine.execution.job import Messages
from napari_microprep.engine.table import Table
from napari_microprep.measure.basis import in_section_words, worded
from napari_microprep.viewer.base.controls import Rows
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.results import Kind, MeasuredTables, Then
from napari_microprep.viewer.widgets.measure.tables import TableView, where, with_known

_NEUTRAL = "#8b949e"


class MeasurePage(Rows):
    """One tab. It holds only results; what they are results of is in the document.

    Attributes
    ----------
    kinds
        The measurements that it shows. The first is the one that is exported.
    """

    title: ClassVar[str]
    hint: ClassVar[str]
    kinds: tuple[Kind, ...]

    def __init__(self, panel: Panel, phases: PhaseSet, tables: MeasuredTables) -> None:
        super().__init__()
        self.panel, self.phases, self.tables = panel, phases, tables
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def is_useful(self) -> bool:
        """Whether the phases as they are set give this page anything to say."""
        return True

    def companions(self) -> tuple[Kind, ...]:
        """What else the same pass over the image gives."""
        return ()

    def measure(self, then: Then | None = None, kind: Kind = None) -> None:
        """Measure at full resolution, and put that in the document. `then` gets `kind`'s table."""
        kind = kind or self.kinds[0]

        def show() -> str | None:
            edit = object()
            for each in self.kinds:
                self.panel.record(self.phases.declared(each), merge=edit)
            self.refresh()
            self.panel.result = table = self.tables.of(kind)
            if then and table:
                return then(table)
            self.say(self.messages())
            return self.outcome()

        self.tables.measure((*self.kinds, kind), self.companions(), show)

    def refresh(self) -> None:
        """Show the results that hold for the document as it is now, and no others."""
        raise NotImplementedError

    def outcome(self) -> str:
        """What its figures are of; or, while it has none, what to do."""
        if self.tables.of(self.kinds[0]) is None:
            return self.hint
        if self.phases.is_volume:
            return "All figures are of the 3-D volume."
        return "All figures are of the 2-D section."

    def messages(self) -> Messages:
        """What was noted and warned of when the results on show were made."""
        tables = (self.tables.of(kind) for kind in self.kinds)
        return sum((table.messages for table in tables if table), Messages())

    def say(self, messages: Messages) -> None:
        """Pass `messages` on to the work that is ending."""
        if (job := self.panel.worker.job) is not None:
            with job.active():
                messages.repeat()

    def in_view(self, kind: Kind) -> Table:
        """The rows of the plane or volume in view, in the words of a section."""
        if (table := self.tables.of(kind)) is None:
            return Table((), [])
        return where(in_section_words(table), "plane", self.phases.name_in_view())

    def fill(self, view: TableView, table: Table, headings: dict[str, str]) -> None:
        """Show those of `headings` that are known. They too are in the words of a section."""
        is_volume = self.phases.is_volume
        known = with_known(table, headings)
        view.show_table(table, {name: worded(text, is_volume) for name, text in known.items()})

    def export_button(self, text: str, kind: Kind) -> QPushButton:
        return self.panel.button(text, lambda: self.export(kind), kind.summary())

    def export(self, kind: Kind = None) -> None:
        if path := self.tables.ask_where((kind or self).title.lower()):
            self.measure(lambda table: self.tables.save(lambda: table, path), kind)

    def colour_of(self, phase: Any) -> str:
        colours = {each.id: each.colour for each in self.phases.classes}
        return colours.get(phase) or _NEUTRAL


def of_all_rois(table: Table) -> Table:
    """The rows of all ROIs together."""
    return where(table, "region", table.column("region")[-1]) if table.rows else table
