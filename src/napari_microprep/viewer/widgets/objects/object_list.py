"""The table of labelled objects, tied to their layer: selecting them, and the layer's features."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import CyclicLabelColormap

from napari_microprep.engine.box import Box
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.widgets.objects.listing import Listing
from napari_microprep.viewer.widgets.objects.measured import MOST_FEATURES, MeasuredObjects

# These stand out on grey, on green and blue fluorescence, and on the colours of stains.
OUTLINES = {
    "colormap": CyclicLabelColormap(colors=["transparent", "#ffe000", "#ff9000"]),
    "opacity": 1.0,
}
SOLIDS = {"opacity": 0.6}
"""napari draws no outlines in 3-D, so the objects of a volume are filled."""
_CLICK_PIXELS = 4
_SIZES = {"volume_um3": "Volume µm³", "volume": "Voxels", "area_um2": "Area µm²", "area": "Area px"}
_DIAMETERS = {"equivalent_diameter_area_um": "Diam. µm", "equivalent_diameter_area": "Diam. px"}
_SHAPES = {"circularity": "Circularity", "sphericity": "Sphericity"}


class ObjectList(Listing):
    """`layer` shows the objects that were `measured`."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.measured: MeasuredObjects | None = None
        self.layer: Labels | None = None
        self._own_features: Any = None
        panel.viewer.mouse_drag_callbacks.append(self._on_mouse)
        panel.closed.connect(self._let_go_of_the_mouse)
        self.clear()

    def show_objects(self, measured: MeasuredObjects, layer: Labels) -> None:
        self._restore_features()
        self.measured, self.layer = measured, layer
        self.show_tables(measured.table, measured.counts, _headings(measured))
        if len(measured.table.rows) <= MOST_FEATURES:
            self._own_features = own = layer.features
            layer.features = measured.features
            if key := next((name for name in ("index", "label") if name in own), None):
                theirs = own.drop_duplicates(key).set_index(key)
                theirs = theirs[theirs.columns.difference(layer.features.columns, sort=False)]
                layer.features = layer.features.join(theirs, on="label")

    def clear(self, reason: str = "") -> None:
        self.measured = self.layer = self._own_features = None
        super().clear(reason)

    def _restore_features(self) -> None:
        if self.layer is not None and self._own_features is not None:
            self.layer.features, self._own_features = self._own_features, None

    def outdate(self, reason: str = "") -> None:
        """As `clear`, when the measures are no longer true of the layer."""
        self._restore_features()
        self.clear(reason)

    def go_to(self, cells: dict[str, Any]) -> None:
        if self.layer is not None and self.measured is not None:
            self.layer.selected_label = cells["label"]
            plane, place = self.measured.centre(cells)
            indices = dict(zip(self.measured.image.axes, plane, strict=False))
            size = cells.get("feret_diameter_max") or cells["axis_major_length"]
            self.mark(self.layer, indices, place, size)

    def selected_places(self) -> list[tuple[int, ...]]:
        """A pixel of each selected object."""
        rows = self.selected_rows()
        assert self.measured is not None
        return [self.measured.place_in(self.cells(row)) for row in rows]

    def pick(self, position: Any) -> None:
        """Select the row of the object at a position in napari's world."""
        if self.measured is None or self.layer is None or not self.layer.visible:
            return
        raster = self.measured.survey.labels.raster
        plane = current_plane(self.panel.viewer, self.layer)
        y, x = np.floor(self.layer.world_to_data(position)[-2:] + 0.5).astype(int).tolist()
        if (pixel := Box(y, x, y + 1, x + 1) & raster.bounds).area:
            row = self.measured.row_of(plane, int(raster.read(plane, pixel)[0, 0]))
            if row is not None:
                self.select(row)

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        start, position, active = event.pos, event.position, viewer.layers.selection.active
        is_editing = active is not None and active.mode != "pan_zoom"
        yield
        while event.type == "mouse_move":
            yield
        is_click = np.abs(np.subtract(event.pos, start)).max() <= _CLICK_PIXELS
        if is_click and not is_editing and viewer.dims.ndisplay == 2 and self.isVisible():
            with self.panel.reporting():
                self.pick(position)

    def _let_go_of_the_mouse(self) -> None:
        if self._on_mouse in (callbacks := self.panel.viewer.mouse_drag_callbacks):
            callbacks.remove(self._on_mouse)


def _headings(measured: MeasuredObjects) -> dict[str, str]:
    """The few columns that fit a dock: sizes and shapes, or else what each channel holds."""
    columns, channels = measured.table.columns, measured.survey.pairing.channels
    channels = [each for each in channels if each.suffix is None] or channels

    def first_of(headings: dict[str, str]) -> dict[str, str]:
        return dict([pair for pair in headings.items() if pair[0] in columns][:1])

    headings = {
        "label": "No.",
        **first_of({"class": "Class", "phase": "Phase"}),
        **first_of(_SIZES),
    }
    for statistic in "ratio", "mean":
        for index, channel in enumerate(channels):
            name = "" if len(channels) == 1 else channel.name or index
            headings[channel.columns(statistic)[-1]] = f"{statistic.title()} {name}".strip()
    headings |= {"spots": "Spots"} | first_of(_DIAMETERS) | first_of(_SHAPES)
    return {name: heading for name, heading in headings.items() if name in columns}
