"""The button that saves the tables and the outlines of objects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QMenu, QPushButton

from napari_microprep.io.csv_tables import write_table
from napari_microprep.measure.objects.export import write_outlines
from napari_microprep.viewer.base.controls import ask_to_save, proposed_path
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.widgets.objects.listing import Listing
from napari_microprep.viewer.widgets.objects.object_list import ObjectList

_TABLES = "CSV (*.csv);;Parquet (*.parquet)"
_KINDS = {
    "objects": ("Table of objects (CSV)…", ".csv", _TABLES),
    "counts": ("Counts and densities (CSV)…", ".csv", _TABLES),
    "outlines": ("Outlines for QuPath (GeoJSON)…", ".geojson", "GeoJSON (*.geojson)"),
}


class ExportButton(QPushButton):
    """`listing` gives the tables that are shown. `entries` are those of its menu."""

    def __init__(self, panel: Panel, listing: Callable[[], Listing]) -> None:
        super().__init__("Export")
        self._panel, self._listing = panel, listing
        self.setMenu(menu := QMenu(self))
        self.entries = {
            kind: menu.addAction(text, partial(self._ask, kind))
            for kind, (text, *_) in _KINDS.items()
        }

    def refresh(self) -> None:
        self.setEnabled(self._listing().table is not None)
        self.entries["outlines"].setEnabled(isinstance(self._listing(), ObjectList))

    def _ask(self, kind: str) -> None:
        with self._panel.reporting():
            source, (_, suffix, formats) = self._panel.document.source, _KINDS[kind]
            start = proposed_path(source.path, f"{source.name} {kind}{suffix}")
            if path := ask_to_save(self._panel, f"Export the {kind}", start, formats):
                self.export(kind, path)

    def export(self, kind: str, path: Path) -> None:
        """Start saving the "objects", the "counts" or the "outlines" that are shown."""
        listing = self._listing()
        if (table := listing.counts if kind == "counts" else listing.table) is None:
            raise ValueError("There is nothing to export: press Find objects first.")
        save = partial(write_table, table, path, overwrite=True)
        if kind == "outlines" and isinstance(listing, ObjectList) and listing.measured:
            save = partial(write_outlines, listing.measured.survey, path, overwrite=True)
        self._panel.run(save, lambda _: f"Saved {path.name}.", saving=path.name)
