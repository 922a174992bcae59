"""The Delineation widget."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from napari import Viewer

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi, union_mask
from napari_microprep.engine.sampling import Rescaled
from napari_microprep.engine.steps.preview import Preview
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.delineation.auto_threshold import suggest_threshold
from napari_microprep.filters.delineation.steps import Delineate
from napari_microprep.viewer.base.plots import Curve, HistogramPlot
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.viewer.editors.form import Form

_MOST_PIXELS_COUNTED = 600_000


class DelineationWidget(StepWidget):
    """Delineation, with a suggested threshold and the histogram before and after."""

    steps: ClassVar[tuple[type[Step], ...]] = (Delineate,)
    hint: ClassVar[str] = "Tick Preview and drag the threshold until the halo goes, then Apply."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.histogram = HistogramPlot(self, "Histogram of the preview")
        self.histogram.log_scale.setChecked(True)
        self.extras.add(None, self.histogram)
        self.preview.examine = _histograms
        self.preview.shown.connect(lambda _, curves: self.histogram.show_curves(curves))
        self.input.changed.connect(self._forget_histogram)

    def _forget_histogram(self) -> None:
        self.histogram.show_curves(())

    def make_form(self, declared: type[Step]) -> Form:
        self.suggest_button = self.button(
            "Suggest", self._suggest, "Pick the threshold from the image's noise and edges."
        )
        form = super().make_form(declared)
        form.add_common("", self.suggest_button)
        return form

    def _suggest(self) -> None:
        image, step = self.image(), Delineate.create(**self.step_values())
        if (channel := self.only_channel.value) is not None:
            image = image.select(c=channel)
        step.validate_for(image)

        def use(threshold: float) -> str:
            self.threshold.value = threshold
            return f"Suggested threshold: {threshold:g}."

        self.run(lambda: suggest_threshold(image, step.fitted(image).footprint), use)


def _histograms(preview: Preview, steps: Sequence[Step], image: Image, plane: Plane) -> list[Curve]:
    """Of the pixels in view that the filter works on; a large view is thinned out."""
    wanted = _worked_on(preview, steps[0].roi, image, plane)
    before, after = (_counted(pixels, wanted) for pixels in (preview.before, preview.after))
    if not before.size:
        return []
    low, high = float(before.min()), float(before.max())
    if before.dtype.kind == "f":
        edges = np.linspace(low, high if high > low else low + 1, 257)
    else:  # bins of whole levels, or some would be fuller than others
        width = (high - low) // 256 + 1
        edges = np.arange(low, high + width + 1, width) - 0.5
    span = edges[0], edges[-1]
    return [
        Curve(name, edges, np.histogram(values, len(edges) - 1, span)[0])
        for name, values in (("before", before), ("after", after))
    ]


def _worked_on(preview: Preview, rois: Sequence[Roi], image: Image, plane: Plane) -> Array:
    """Which pixels of the preview hold data, above the data bar and inside the ROI."""
    pixels, scale, coverage = preview.before, preview.scale, image.coverage
    y, x = (round((c + 0.5) / s - 0.5) for c, s in zip(preview.corner, scale, strict=True))
    box = Box(0, 0, *pixels.shape[:2]).shifted(y, x)
    if coverage.gaps is not None and scale != (1, 1):
        coverage = replace(coverage, gaps=Rescaled([coverage.gaps], scale))
    counted = coverage.counted(pixels, plane, box)
    wanted = np.ones(box.shape, bool) if counted is None else counted.copy()
    if rois:
        wanted &= union_mask([roi.over(image).at_scale(scale) for roi in rois], box, plane)
    wanted[preview.content_rows :] = False
    return wanted


def _counted(pixels: Array, wanted: Array) -> Array:
    stride = pixels.size // _MOST_PIXELS_COUNTED + 1
    if pixels.ndim == 3:
        pixels = pixels[..., : 3 if pixels.shape[-1] >= 3 else 1]
    values = pixels[::stride][wanted[::stride]].ravel()
    return values[np.isfinite(values)] if values.dtype.kind == "f" else values + np.uint8(0)
