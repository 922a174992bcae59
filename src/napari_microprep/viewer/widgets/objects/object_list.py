"""The table of labelled objects, tied to their layer: selecting, colouring and deleting."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Labels
from napari.utils.colormaps import AVAILABLE_COLORMAPS, CyclicLabelColormap, DirectLabelColormap

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Table
from napari_microprep.measure.objects.measurements import MeasureObjects
from napari_microprep.measure.objects.selection import KeepObjects
from napari_microprep.measure.objects.survey import ObjectSurvey
from napari_microprep.measure.objects.table import counts_of, table_of
from napari_microprep.viewer.base.controls import keep_narrow, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.widgets.measure.tables import number_text
from napari_microprep.viewer.widgets.objects.listing import Listing, plane_of

# These stand out on grey, on green and blue fluorescence, and on the colours of stains.
OUTLINES = {
    "colormap": CyclicLabelColormap(colors=["transparent", "#ffe000", "#ff9000"]),
    "opacity": 1.0,
}
NO_MEASURE = "nothing"
_MOST_COLOURED = 500_000
_NOT_MEASURES = ("label", "bbox", "centroid")
_CLICK_PIXELS = 4


@dataclass(frozen=True)
class Measured:
    """The objects of `labels`. `ids` holds, for each field of `survey`, those of its rows."""

    labels: Image
    survey: ObjectSurvey
    table: Table
    counts: Table
    ids: list[Array]

    @classmethod
    def of(cls, labels: Image, settings: MeasureObjects) -> Measured:
        """Read the whole image."""
        survey = settings.survey(labels)
        ids = [
            np.concatenate([np.empty(0, np.uint64), *(f.ids(r) for r in f.ranges())])
            for f in survey.parts
        ]
        return cls(labels, survey, table_of(survey), counts_of(survey), ids)

    def row_of(self, plane: Plane, label: int) -> int | None:
        first = 0
        for field, ids in zip(self.survey.parts, self.ids, strict=True):
            if self.survey.pairing.label_plane(field.plane) == plane and label in ids:
                return first + int(np.searchsorted(ids, label))
            first += len(ids)
        return None

    def values(self, name: str) -> dict[Plane, dict[int, float]]:
        """One measure of each object, by plane and id."""
        values: dict[Plane, dict[int, float]] = defaultdict(dict)
        for field in self.survey.parts:
            for ids in field.ranges():
                columns = self.survey.columns(field, ids)
                pairs = zip(columns["label"].tolist(), columns[name].tolist(), strict=True)
                values[self.survey.pairing.label_plane(field.plane)].update(pairs)
        return values


class ObjectList(Listing):
    """`layer` shows the objects that were `measured`."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.measured: Measured | None = None
        self.layer: Labels | None = None
        self._measures = [NO_MEASURE]  # napari asks each list for its choices again and again
        self.colour_by = ComboBox(choices=lambda _: self._measures, name="colour_by")
        self.legend = text_label()
        keep_narrow(self.colour_by.native)
        self.add("Colour by", self.colour_by, "Fill each object with the colour of its measure.")
        self.add(None, self.legend)
        self._values: dict[Plane, dict[int, float]] = {}
        self._limits, self._plain = (0.0, 1.0), dict[str, Any]()
        self._coloured_plane: Plane | None = None
        self.colour_by.changed.connect(self.recolour)
        panel.listen(panel.viewer.dims.events.point, self._colour)
        panel.viewer.mouse_drag_callbacks.append(self._on_mouse)
        panel.closed.connect(self._let_go_of_the_mouse)
        self.clear()

    def show_objects(self, measured: Measured, layer: Labels) -> None:
        self.measured, self.layer, columns = measured, layer, measured.table.columns
        sizes = {"area_um2": "Area µm²", "equivalent_diameter_area_um": "Diam. µm"}
        if "area_um2" not in columns:
            sizes = {"area": "Area px", "equivalent_diameter_area": "Diam. px"}
        headings = {"label": "No.", **sizes, "circularity": "Circularity"}
        headings |= {"intensity_mean": "Mean"} if "intensity_mean" in columns else {}
        channels = measured.labels.intensities and measured.labels.intensities.channels
        means = {f"intensity_mean-{i}": f"Mean {name}" for i, name in enumerate(channels or ())}
        if means and means.keys() <= set(columns):
            headings = {"label": "No.", **dict([next(iter(sizes.items()))]), **means}
        self.show_tables(measured.table, measured.counts, headings)
        names = [n for n in measured.survey.no_objects if not n.startswith(_NOT_MEASURES)]
        with self.colour_by.changed.blocked():
            self._measures = [NO_MEASURE, *names]
            self.colour_by.reset_choices()
        self.show_row(self.colour_by, True)

    def clear(self, reason: str = "") -> None:
        self._uncolour()
        self.measured = self.layer = None
        self.show_row(self.colour_by, False)
        super().clear(reason)

    def go_to(self, cells: dict[str, Any]) -> None:
        if self.layer is not None:
            self.layer.selected_label = cells["label"]
            place = np.array([cells["centroid-0"], cells["centroid-1"]])
            self.mark(self.layer, cells, place, cells["feret_diameter_max"])

    def deletions(self) -> list[KeepObjects]:
        """The steps that remove the selected objects."""
        ids = defaultdict(list)
        for cells in map(self.cells, self.selected_rows()):
            assert self.measured is not None
            ids[plane_of(cells, self.measured.labels.axes)].append(cells["label"])
        return [KeepObjects.create(drop_ids=some, plane=plane) for plane, some in ids.items()]

    def pick(self, position: Any) -> None:
        """Select the row of the object at a position in napari's world."""
        if self.measured is None or self.layer is None or not self.layer.visible:
            return
        raster, plane = self.measured.labels.raster, current_plane(self.panel.viewer, self.layer)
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

    def recolour(self) -> None:
        """Start colouring the objects by the chosen measure, if there is one."""
        self._uncolour()
        with self.panel.reporting():
            self._start_colouring()

    def _start_colouring(self) -> None:
        measured, name = self.measured, self.colour_by.value
        if measured is None or name == NO_MEASURE:
            return
        if len(measured.table.rows) > _MOST_COLOURED:
            raise ValueError(f"At most {_MOST_COLOURED:,} objects can be coloured: draw a ROI.")

        def show(values: dict[Plane, dict[int, float]]) -> str:
            numbers = np.array([v for each in values.values() for v in each.values()], float)
            if measured is self.measured and self.layer and np.isfinite(numbers).any():
                low, high = self._limits = np.nanpercentile(numbers, (2, 98)).tolist()
                self._plain = {n: getattr(self.layer, n) for n in ("colormap", "contour")}
                self._values, self.layer.contour = values, 0
                self._colour()
                self.legend.setText(
                    f"Purple is {number_text(low)}, and yellow {number_text(high)}."
                )
                self.show_row(self.legend, True)
            return said

        said = self.panel.status.text()
        self.panel.run(lambda: measured.values(name), show)

    def _colour(self, _event: Any = None) -> None:
        """Ids start again in each plane, so the colours follow the sliders."""
        if not self._values or self.layer not in self.panel.viewer.layers:
            return
        assert self.layer is not None
        if (plane := current_plane(self.panel.viewer, self.layer)) != self._coloured_plane:
            values, (low, high) = self._values.get(plane, {}), self._limits
            shares = (np.array(list(values.values()), float) - low) / ((high - low) or 1)
            colours = AVAILABLE_COLORMAPS["viridis"].map(np.nan_to_num(shares).clip(0, 1).round(2))
            by_id: dict[Any, Any] = {None: np.zeros(4), 0: np.zeros(4)}
            by_id.update(zip(values, colours, strict=False))
            self.layer.colormap, self._coloured_plane = DirectLabelColormap(color_dict=by_id), plane

    def _uncolour(self) -> None:
        for name, value in self._plain.items():
            setattr(self.layer, name, value)
        self._values, self._plain, self._coloured_plane = {}, {}, None
        self.show_row(self.legend, False)
