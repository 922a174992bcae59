"""Colour the objects of a Labels layer by their class, or by a measure."""

from __future__ import annotations

from operator import itemgetter
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Labels
from napari.utils.color import ColorArray
from napari.utils.colormaps import AVAILABLE_COLORMAPS, DirectLabelColormap

from napari_microprep.engine.raster import Array, Plane
from napari_microprep.measure.objects.classes import colour_of
from napari_microprep.measure.objects.conditions import shown_measures
from napari_microprep.measure.objects.survey import CLASS
from napari_microprep.viewer.base.controls import Rows, keep_narrow, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.widgets.measure.tables import number_text
from napari_microprep.viewer.widgets.objects.measured import ByPlane, MeasuredObjects

NO_MEASURE = "nothing"
_MOST_COLOURED = 500_000


class Colouring(Rows):
    """Classes colour the outlines, and a measure fills them."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self._measured: MeasuredObjects | None = None
        self._layer: Labels | None = None
        self._measures = [NO_MEASURE]  # napari asks each list for its choices again and again
        self.colour_by = ComboBox(choices=lambda _: self._measures, name="colour_by")
        self.legend = text_label()
        keep_narrow(self.colour_by.native)
        self.add(
            "Colour by", self.colour_by, "Give each object the colour of its class or measure."
        )
        self.add(None, self.legend)
        self._colours: ByPlane = {}
        self._plain: dict[str, Any] = {}
        self._coloured_plane: Plane | None = None
        self.colour_by.changed.connect(self.recolour)
        panel.listen(panel.viewer.dims.events.point, self._follow_sliders)
        self.clear()

    def offer(self, measured: MeasuredObjects, layer: Labels) -> None:
        """List the measures. New classes are chosen by themselves."""
        self._measured, self._layer = measured, layer
        classes = [CLASS] if measured.survey.classes else []
        are_new = classes and CLASS not in self._measures
        with self.colour_by.changed.blocked():
            self._measures = [NO_MEASURE, *classes, *shown_measures(measured.survey.no_objects)]
            self.colour_by.reset_choices()
            self.colour_by.value = CLASS if are_new else self.colour_by.value

    def clear(self) -> None:
        self._uncolour()
        self._measured = self._layer = None

    def recolour(self) -> None:
        """Start colouring the objects by what is chosen, if anything."""
        measured, name, panel = self._measured, self.colour_by.value, self._panel
        if measured is None or name == NO_MEASURE:
            self._uncolour()
            return

        def show(values: ByPlane) -> str:
            if measured is self._measured and values:
                self._show(values, measured.survey.classes.names if name == CLASS else None)  # type: ignore[union-attr]
            return "Click an object or a row to select it."

        def work() -> ByPlane:
            measured.table.messages.repeat()
            return measured.values(itemgetter(name))

        with panel.reporting():
            if len(measured.table.rows) > _MOST_COLOURED:
                self._uncolour()
                raise ValueError(f"At most {_MOST_COLOURED:,} objects can be coloured: draw a ROI.")
            panel.run(work, show)

    def _show(self, values: ByPlane, classes: list[str] | None) -> None:
        assert self._layer is not None
        self._plain = self._plain or {n: getattr(self._layer, n) for n in ("colormap", "contour")}
        everything = np.concatenate([each for _, each in values.values()])
        if classes is not None:
            names = np.unique(everything)
            palette = ColorArray([colour_of(name, classes) for name in names.tolist()])
            self._colours = {p: (i, palette[names.searchsorted(v)]) for p, (i, v) in values.items()}
        else:
            known = everything[np.isfinite(everything)].astype(float)
            low, high = np.percentile(known, (2, 98)).tolist() if len(known) else (0, 0)
            self._colours = {p: (i, _graded(v, low, high)) for p, (i, v) in values.items()}
            self.legend.setText(f"Purple is {number_text(low)}, and yellow {number_text(high)}.")
        self._layer.contour = 0 if classes is None else self._plain["contour"]
        self.show_row(self.legend, classes is None)
        self._coloured_plane = None
        self._follow_sliders()

    def _follow_sliders(self, _event: Any = None) -> None:
        """Ids start again in each plane or volume."""
        if not (self._colours and self._measured and self._layer in self._panel.viewer.layers):
            return
        assert self._layer is not None
        plane = self._measured.survey.space.first(current_plane(self._panel.viewer, self._layer))
        if plane != self._coloured_plane:
            ids, colours = self._colours.get(plane, (np.empty(0), np.empty(0)))
            by_id: dict[Any, Any] = {None: np.zeros(4), 0: np.zeros(4)}
            by_id.update(zip(ids.tolist(), np.asarray(colours), strict=True))
            self._layer.colormap, self._coloured_plane = (
                DirectLabelColormap(color_dict=by_id),
                plane,
            )

    def _uncolour(self) -> None:
        for name, value in self._plain.items():
            setattr(self._layer, name, value)
        self._colours, self._plain, self._coloured_plane = {}, {}, None
        self.show_row(self.legend, False)


def _graded(values: Array, low: float, high: float) -> Array:
    shares = np.nan_to_num((values.astype(float) - low) / ((high - low) or 1))
    return np.asarray(AVAILABLE_COLORMAPS["viridis"].map(shares.clip(0, 1).round(2)))
