"""Histograms of regions of one material, before and after, with the flatness score."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from napari_microprep.engine.execution.job import Cancelled, explain
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Plane
from napari_microprep.filters.illumination.flatness import (
    Flatness,
    Gauge,
    MaterialRegion,
    default_regions,
    drawn_regions,
)
from napari_microprep.filters.illumination.steps import CorrectIllumination
from napari_microprep.viewer.base.controls import Rows, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.plots import Curve, HistogramPlot
from napari_microprep.viewer.base.roi_choice import ShapesChoice
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.layers.geometry import current_plane

_BINS = 96
_ARROWS = {"top left": "↖", "top right": "↗", "bottom left": "↙", "bottom right": "↘"}


def _short(name: str) -> str:
    """A name that fits the legend of a narrow plot."""
    place = name.removeprefix("tile ")
    return (
        f"{_ARROWS[place]} {'corner' if place == name else 'of tiles'}"
        if place in _ARROWS
        else name
    )


class Check(Rows):
    """Follows the image and the correction that `subject` gives, for as long as it is in view."""

    def __init__(
        self, panel: Panel, subject: Callable[[], tuple[Image, CorrectIllumination]]
    ) -> None:
        super().__init__()
        self._panel, self._subject = panel, subject
        self.choice = ShapesChoice(panel, label="Regions", nothing="Centre and corners")
        self.before = HistogramPlot(panel, "Before", height=170)
        self.after = HistogramPlot(panel, "After", height=170)
        self.after.canvas.setXLink(self.before.canvas)
        self.note = text_label()
        for part in (self.choice, self.before, self.after, self.note):
            self.add(None, part)
        self.scores: tuple[float, float] | None = None
        self._gauge: tuple[object, Gauge] | None = None
        self._worker, self._soon = Worker(self), Debouncer(self, self._request)
        self._worker.failed.connect(self._on_failure)
        self.choice.changed.connect(self.refresh)
        panel.listen(panel.viewer.dims.events.point, self.refresh)

    def regions(self) -> list[MaterialRegion] | None:
        """Those that the user drew, or None for the default."""
        return drawn_regions(rois) if (rois := self.choice.rois()) else None

    def refresh(self, _event: object = None) -> None:
        self._soon.start(50)

    def _request(self) -> None:
        if not self.isVisible():
            return
        try:
            (image, step), regions = self._subject(), self.regions()
        except (ValueError, OSError) as error:
            self._on_failure(error)
            return
        plane = current_plane(self._panel.viewer, self._panel.layer)

        def measure() -> tuple[Sequence[MaterialRegion], Flatness, Flatness]:
            step.validate_for(image)
            gauge = self._gauge_for(image, regions, plane)
            after = gauge.flatness(step.prepare(image.without_data_bar()))
            return gauge.regions, gauge.flatness(), after

        self.after.caption.setText("After: working…")
        self._worker.start(
            measure, lambda found: self._show(*found, integer=image.dtype.kind != "f")
        )

    def _gauge_for(self, image: Image, regions: list[MaterialRegion] | None, plane: Plane) -> Gauge:
        key = image, regions, plane
        if self._gauge is None or self._gauge[0] != key:
            self._gauge = key, Gauge(image, regions or default_regions(image, plane), plane)
        return self._gauge[1]

    def _show(
        self, regions: Sequence[MaterialRegion], before: Flatness, after: Flatness, *, integer: bool
    ) -> None:
        self.scores = before.score, after.score
        self.note.setText("In even light the histograms coincide, and the flatness nears 0.")
        shown = [i for i, region in enumerate(regions) if region.material == regions[0].material]
        greys = [[stage.values[i].mean(axis=1) for i in shown] for stage in (before, after)]
        low, high = np.quantile(np.concatenate(greys[0] + greys[1]), [0.002, 0.998])
        if integer:  # bins of whole levels, or some would be fuller than others
            width = (high - low) // _BINS + 1
            edges = np.arange(low // 1 - width, high + 2 * width, width) - 0.5
        else:
            edges = np.linspace(low, high if high > low else low + 1, _BINS + 1)
        for plot, values in zip((self.before, self.after), greys, strict=True):
            # In percent, so that regions of different sizes compare.
            shares = [100 * np.histogram(v, edges)[0] / len(v) for v in values]
            named = zip(shown, shares, strict=True)
            plot.show_curves([Curve(_short(regions[i].name), edges, share) for i, share in named])
        self.before.canvas.setXRange(edges[0], edges[-1])
        self.before.caption.setText(f"Before: flatness {100 * before.score:.2f} %")
        self.after.caption.setText(f"After: flatness {100 * after.score:.2f} %")

    def _on_failure(self, error: BaseException) -> None:
        if isinstance(error, Cancelled):
            return
        self.scores = None
        for plot, caption in ((self.before, "Before"), (self.after, "After")):
            plot.show_curves([])
            plot.caption.setText(caption)
        self.note.setText(explain(error))
