"""What the pages of the Measure widget have in common."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from napari.layers import Points
from qtpy.QtCore import QModelIndex

from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Table
from napari_microprep.measure.objects import Found, centres
from napari_microprep.viewer.base.controls import Rows, set_tooltip, text_label
from napari_microprep.viewer.layers.geometry import placed_like
from napari_microprep.viewer.widgets.measure.tables import MOST_ROWS_SHOWN, TableView, with_known

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget

MOST_POINTS = 20_000
"""More would make napari slow to draw them."""


class Page(Rows):
    """One tab. It reads the widget's image, ROIs and channel."""

    title: ClassVar[str]
    action: ClassVar[str]
    """The text of the main button."""
    hint: ClassVar[str]

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__()
        self.panel = panel

    def measure(self, then: Callable[[Table], str | None] | None = None) -> None:
        """Measure at full resolution and show the result; `then` gets its table."""
        raise NotImplementedError

    def current_table(self) -> Table | None:
        """The exact table for the present settings, if it has been measured."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the results: the image, the ROIs or the channel have changed."""
        raise NotImplementedError


class ListingPage(Page):
    """A page whose result is a list of places: a count, a table and a Points layer."""

    headings: ClassVar[Mapping[str, str]]

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.summary = text_label()
        self.view = TableView(8)
        set_tooltip(self.view, "Click a row to go to it.")
        self.view.clicked.connect(self._go_to)
        self.points: Points | None = None
        self._table: Table | None = None

    def current_table(self) -> Table | None:
        return self._table

    def reset(self) -> None:
        self._table = None
        self.summary.clear()
        self.view.clear()

    def show_list(self, table: Table, summary: str) -> None:
        self._table = table
        if len(table.rows) > MOST_ROWS_SHOWN:
            summary += f" The first {MOST_ROWS_SHOWN:,} are listed; Export has them all."
        self.summary.setText(summary)
        self.view.show_table(table, with_known(table, self.headings))

    def show_points(self, over: Any, centres: Array, total: int, noun: str, **style: Any) -> str:
        """Put `centres`, which are some of `total`, in the place of this page's earlier points."""
        layers = self.panel.viewer.layers
        if self.points is not None and self.points in layers:
            layers.remove(self.points)
        options = {"name": f"{total:,} {noun}", "ndim": over.ndim, **placed_like(over), **style}
        self.points = Points(centres, **options)
        layers.append(self.points)
        layers.selection.active = over
        if len(centres) < total:
            return f"Found {total:,} {noun}. The {len(centres):,} nearest the view are marked."
        return f"Found {total:,} {noun}."

    def _go_to(self, index: QModelIndex) -> None:
        layer, viewer, cell = self.panel.layer, self.panel.viewer, self.view.content.cell
        assert layer is not None  # or the table would be empty
        plane = [int(part[2:]) for part in (cell(index.row(), "plane") or "").split()]
        place = layer.data_to_world([*plane, *(cell(index.row(), f"{a} (px)") for a in "yx")])
        for axis in range(len(plane)):
            viewer.dims.set_point(viewer.dims.ndim - layer.ndim + axis, place[axis])
        viewer.scene.camera.center = tuple(place[-2:])


def count_summary(what: str, found: Found) -> str:
    """How many were found in each region."""
    counts: Counter[str] = Counter()
    for (_, region), blocks in found.items():
        counts[region.name] += sum(map(len, blocks))
    if len(counts) == 1:
        return f"{what}: {counts.total():,}."
    return f"{what}: {', '.join(f'{count:,} in {name}' for name, count in counts.items())}."


def nearest_centres(found: Found, middle: tuple[float, float]) -> Array:
    """The centres of up to `MOST_POINTS` records: those nearest to `middle`."""
    kept: list[Array] = []
    for key, parts in found.items():
        for part in parts:
            kept.append(centres({key: [part]}))
            if sum(map(len, kept)) > MOST_POINTS:
                points = np.concatenate(kept)
                distance = np.abs(points[:, -2:] - middle).max(axis=1)
                kept = [points[np.argpartition(distance, MOST_POINTS)[:MOST_POINTS]]]
    return np.concatenate(kept)
