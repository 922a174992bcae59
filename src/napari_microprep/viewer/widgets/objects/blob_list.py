"""The table of blobs, and their points, which the user may add to, move and delete."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Layer, Points

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.measure.objects.blobs import (
    Blobs,
    FindBlobs,
    FoundBlobs,
    blob_counts,
    region_areas,
)
from napari_microprep.measure.objects.of_phase import centres
from napari_microprep.measure.scope import Region, Scope
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.layers.from_layers import LayerView
from napari_microprep.viewer.layers.geometry import visible_box
from napari_microprep.viewer.widgets.objects.listing import (
    Listing,
    add_behind_the_scenes,
    nearest,
    plane_of,
    remove_behind_the_scenes,
)

MOST_POINTS = 50_000
_COLOURS = {"found": "#ffd000", "added": "#00e0ff"}
_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")


@dataclass(frozen=True)
class Detected:
    """The blobs of an image before any edits."""

    found: FoundBlobs
    areas: dict[tuple[Plane, Region], int]

    @classmethod
    def of(cls, image: Image, settings: FindBlobs) -> Detected:
        """Read the whole image."""
        found = settings.find(image)
        return cls(found, region_areas(found.scope))


class BlobList(Listing):
    """Edits of `points` go into the document's `FindBlobs`, and come back from there."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.detected: Detected | None = None
        self.points: Points | None = None
        self._settings: FindBlobs | None = None
        self._stage = 0
        self._axes = ""
        self._drawn: set[tuple[float, ...]] = set()
        # Not at once: napari is still handling the mouse when it reports an edit.
        self._soon = Debouncer(self, self._record_edits)
        panel.closed.connect(self.clear)
        self.clear()

    def show_blobs(self, detected: Detected, settings: FindBlobs, over: Layer, stage: int) -> None:
        if detected is not self.detected:
            self.clear()
        elif settings == self._settings:
            return
        found = detected.found
        scope, blobs = found.scope, settings.edited(found)
        self.detected, self._settings, self._stage = detected, settings, stage
        table = settings.table(scope, blobs)
        headings = {"blob": "No.", "y (px)": "y", "x (px)": "x", "strength": "Strength"}
        headings |= {"origin": "Origin"} if "origin" in table.columns else {}
        self.show_tables(table, blob_counts(scope, found.blobs, blobs, detected.areas), headings)
        self._draw(scope, blobs, over, 2 * found.radius)

    def clear(self, reason: str = "") -> None:
        points, self.points, self.detected, self._settings = self.points, None, None, None
        if points is not None and points in self.panel.viewer.layers:
            remove_behind_the_scenes(self.panel, points)
        super().clear(reason)

    def _draw(self, scope: Scope, blobs: Blobs, over: Layer, size: float) -> None:
        places = centres({(plane, scope.whole): [records] for plane, records in blobs.items()})
        added = np.isnan(np.concatenate([records["strength"] for records in blobs.values()]))
        rows = np.arange(len(places))
        if len(rows) > MOST_POINTS:
            middle = np.reshape(visible_box(self.panel.viewer, over), (2, 2)).mean(0)
            rows = np.union1d(nearest(places[:, -2:], middle, MOST_POINTS), np.flatnonzero(added))
            self.say(f"Only the {MOST_POINTS:,} blobs nearest to the view are marked. All count.")
        if self.points is None or self.points not in self.panel.viewer.layers:
            self._add_points(over, scope, size)
        assert self.points is not None
        origins = np.where(added[rows], "added", "found")
        self._drawn = set(map(tuple, places[rows].round(2).tolist()))
        with self.points.events.data.blocker():
            self.points.selected_data = set()
            self.points.data = self._on_layer(places[rows], scope)
            self.points.features = {"origin": origins}
            if len(rows):
                self.points.border_color = [_COLOURS[origin] for origin in origins]
        self.points.size, self.points.selected_data = size, set()
        self.points.current_size, self.points.current_border_color = size, _COLOURS["added"]
        self.points.name = "blobs" if len(blobs) > 1 else f"{self._count():,} blobs"

    def _count(self) -> Any:
        assert self.counts is not None
        return self.counts.column("count")[-1]

    def _add_points(self, over: Layer, scope: Scope, size: float) -> None:
        self._axes = LayerView.of(over).axes
        placement = {name: getattr(over, name) for name in _PLACEMENT}
        style = {"face_color": "transparent", "border_width": 0.1, "size": size}
        self.points = Points(ndim=over.ndim, **style, **placement)
        self.points.events.data.connect(self._on_data)
        self.points.selected_data.events.items_changed.connect(self._on_selection)
        add_behind_the_scenes(self.panel, self.points)

    def _on_layer(self, places: Array, scope: Scope) -> Array:
        """From the axes of the blobs' channel to those of the layer."""
        columns = dict(zip(scope.image.axes, places.T, strict=True))
        return np.column_stack([columns.get(axis, np.zeros(len(places))) for axis in self._axes])

    def _places(self, rows: Any = slice(None)) -> Array:
        assert self.points is not None and self.detected is not None
        data = np.asarray(self.points.data)[rows]
        columns = dict(zip(self._axes, data.T, strict=True))
        axes = self.detected.found.scope.image.axes
        places = np.column_stack([columns.get(axis, np.zeros(len(data))) for axis in axes])
        places[:, :-2] = places[:, :-2].round()
        return places.round(2)

    def _on_data(self, event: Any) -> None:
        if event.action in ("added", "removed", "changed"):
            self._soon.start(0)

    def _record_edits(self) -> None:
        settings, detected = self._settings, self.detected
        if settings is None or detected is None or self.points is None:
            return
        now, shape = set(map(tuple, self._places().tolist())), detected.found.scope.raster.shape
        gone, new = self._drawn - now, now - self._drawn
        inside = [p for p in new if all(-0.5 <= a < n - 0.5 for a, n in zip(p, shape, strict=True))]
        added = sorted({*settings.added, *inside} - gone)
        deleted = sorted({*settings.deleted, *(gone - set(settings.added))})
        with self.panel.reporting():
            self._settings = None if new or gone else settings  # so that they are drawn again
            self.panel.document.record(settings.changed(added=added, deleted=deleted), self._stage)
            if len(inside) < len(new):
                raise ValueError("A point outside the image was not counted.")

    def without_selected(self) -> FindBlobs:
        """The settings after deleting the blobs of the selected rows."""
        gone = {self._place_of(self.cells(row)) for row in self.selected_rows()}
        settings = self._settings
        assert settings is not None
        added = set(settings.added)
        return settings.changed(
            added=sorted(added - gone), deleted=sorted({*settings.deleted, *(gone - added)})
        )

    def _place_of(self, cells: dict[str, Any]) -> tuple[float, ...]:
        assert self.detected is not None
        return (
            *plane_of(cells, self.detected.found.scope.image.axes),
            cells["y (px)"],
            cells["x (px)"],
        )

    def go_to(self, cells: dict[str, Any]) -> None:
        if self.detected is not None and (layer := self.panel.layer) is not None:
            self.mark(
                layer, cells, np.array(self._place_of(cells)[-2:]), 2 * self.detected.found.radius
            )

    def _on_selection(self, *_: Any) -> None:
        if self.points is None or self.table is None or len(self.points.selected_data) != 1:
            return
        if self.points.mode == "select" and max(self.points.selected_data) < len(self.points.data):
            place = tuple(self._places(list(self.points.selected_data))[0].tolist())
            for row, values in zip(range(MOST_POINTS), self.table.rows, strict=False):
                if self._place_of(dict(zip(self.table.columns, values, strict=True))) == place:
                    self.select(row)
                    break
