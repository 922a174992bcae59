"""What the tables of outlined objects and of blobs share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.layers import Layer, Points
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QAbstractItemView, QSizePolicy

from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Cell, Table
from napari_microprep.viewer.base.controls import Rows, set_tooltip, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.layers.convert import AUXILIARY
from napari_microprep.viewer.layers.from_layers import LayerView
from napari_microprep.viewer.layers.geometry import placed_over, visible_box
from napari_microprep.viewer.widgets.measure.tables import MOST_ROWS_SHOWN, TableView

_COUNTS = {"count": "Count", "added": "Added", "deleted": "Deleted", "count_per_mm2": "Per mm²"}
_COUNTS |= {"count_per_mm3": "Per mm³", "count unclassified": "Unclassified"}
_UNLIMITED = (1 << 24) - 1
_PLACES = {"T": "T", "Z": "Z", "C": "C", "region": "ROI"}


class _Filling(TableView):
    """Asks for little, so that it makes no dock scroll, and takes what is free."""

    def sizeHint(self) -> QSize:
        return self.minimumSize()


class Listing(Rows):
    """Counts for each ROI and plane, and a row for each object. Both are None until measured."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.panel = panel
        self.table: Table | None = None
        self.counts: Table | None = None
        self.summary, self.counts_view, self.view = text_label(), TableView(3), _Filling(3)
        self.view.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        set_tooltip(self.view, "Click a row to go to its object. The export has more columns.")
        for part in (self.summary, self.counts_view, self.view):
            self.add(None, part)
        self.view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
        self.ring: Points | None = None
        self._shows_each = True
        self.view.selectionModel().currentRowChanged.connect(self._on_row)
        panel.closed.connect(self._remove_ring)

    def show_tables(self, table: Table, counts: Table, headings: Mapping[str, str]) -> None:
        self.table, self.counts = table, counts
        places = {
            name: heading
            for name, heading in _PLACES.items()
            if name in counts.columns and len(set(counts.column(name))) > 1
        }
        shown = {n: h for n, h in _COUNTS.items() if n in counts.columns and any(counts.column(n))}
        names = tuple(f"{n} fraction" if n.startswith("share ") else n for n in counts.columns)
        shown = places | {"count": "Count"} | _scores(names) | shown
        self.counts_view.show_table(Table(names, counts.rows), shown)
        self.view.clear()
        self.view.show_table(table, places | dict(headings))
        self.view.setMaximumHeight(_UNLIMITED)
        self.show_each(self._shows_each)
        self._remove_ring()
        more = f"The first {MOST_ROWS_SHOWN:,} objects are listed. The export has them all."
        self.say(more if len(table.rows) > MOST_ROWS_SHOWN else "")

    def show_each(self, wanted: bool) -> None:
        """Whether to list the objects below the counts, in all the space that is free."""
        self._shows_each, is_shown = wanted, wanted and bool(self.table and len(self.table.rows))
        self.show_row(self.view, is_shown)
        height = QSizePolicy.Policy.Expanding if is_shown else QSizePolicy.Policy.Maximum
        self.setSizePolicy(QSizePolicy.Policy.Ignored, height)

    def clear(self, reason: str = "") -> None:
        self.table = self.counts = None
        self.counts_view.clear()
        self.view.clear()
        self._remove_ring()
        self.say(reason)

    def say(self, text: str) -> None:
        self.summary.setText(text)
        self.show_row(self.summary, bool(text))

    def cells(self, row: int) -> dict[str, Any]:
        assert self.table is not None
        return dict(zip(self.table.columns, self.table.rows[row], strict=True))

    def selected_rows(self) -> list[int]:
        rows = sorted(index.row() for index in self.view.selectionModel().selectedRows())
        if not rows:
            raise ValueError("Select an object first: click on it, or on its row.")
        return rows

    def select(self, row: int) -> None:
        if row >= MOST_ROWS_SHOWN:
            self.panel.status.say("That object is not among the rows that are listed.")
            return
        self.view.selectRow(row)

    def go_to(self, cells: dict[str, Any]) -> None:
        """Show the object of a row."""
        raise NotImplementedError

    def mark(self, layer: Layer, cells: Mapping[str, Cell], place: Array, size: float) -> None:
        """Go to the plane in `cells`, draw a ring around `place`, and bring that into view."""
        viewer, axes = self.panel.viewer, LayerView.of(layer).axes
        world = layer.data_to_world([*(cells.get(axis) or 0 for axis in axes[:-2]), *place])
        for index, axis in enumerate(axes[:-2]):
            if axis in cells:
                viewer.dims.set_point(viewer.dims.ndim - len(axes) + index, world[index])
        box = visible_box(viewer, layer)
        if not ((box[:2] <= place) & (place < box[2:])).all():
            viewer.scene.camera.center = tuple(world[-2:])
        if self.ring is None or self.ring not in viewer.layers:
            style = {"face_color": "transparent", "border_color": "white", "border_width": 0.08}
            options = {"name": "Selected object", "metadata": dict(AUXILIARY), **placed_over(layer)}
            self.ring = Points(ndim=2, canvas_size_limits=(14, 10_000), **style, **options)
            add_behind_the_scenes(self.panel, self.ring)
        self.ring.data, self.ring.size = [place], 1.5 * size
        self.ring.selected_data = set()

    def _on_row(self, current: Any, _previous: Any) -> None:
        if current.isValid() and self.table is not None:
            with self.panel.reporting():
                self.go_to(self.cells(current.row()))

    def _remove_ring(self) -> None:
        ring, self.ring = self.ring, None
        if ring is not None and ring in self.panel.viewer.layers:
            remove_behind_the_scenes(self.panel, ring)


def _scores(names: tuple[str, ...]) -> dict[str, str]:
    """The headings of the share positive, the H-score and the share of each other class."""
    shares = {
        n: f"{n[len('share ') : -len(' fraction')]} %" for n in names if n.startswith("share ")
    }
    first = {"share positive fraction": "Positive %", "H-score": "H-score"}
    shares.pop("share negative fraction", None)
    first = {name: heading for name, heading in first.items() if name in names}
    return first | {name: heading for name, heading in shares.items() if name not in first}


def add_behind_the_scenes(panel: Panel, layer: Layer) -> None:
    """Add `layer` for the panel's image, and leave the active layer as it is."""
    layers, active = panel.viewer.layers, panel.viewer.layers.selection.active
    with panel.workspace.changing():
        layers.append(layer)
        layers.selection.active = active
    panel.shown.own(layer)


def remove_behind_the_scenes(panel: Panel, layer: Layer) -> None:
    """Remove `layer`, without making another layer the input."""
    with panel.workspace.changing():
        panel.viewer.layers.remove(layer)


def plane_of(cells: Mapping[str, Any], axes: str) -> Plane:
    """The plane of a row, in an image with these `axes`."""
    return tuple(cells[axis] for axis in axes.removesuffix("S")[:-2])


def nearest(places: Array, middle: Array, count: int) -> Array:
    """The rows of up to `count` of `places`, in their order: those nearest to `middle`."""
    if len(places) <= count:
        return np.arange(len(places))
    return np.sort(np.argpartition(np.abs(places - middle).max(axis=1), count)[:count])
