"""The button that makes the tissue of a slide the ROI."""

from __future__ import annotations

from napari.layers import Layer

from napari_microprep.filters.tissue.steps import FindTissue
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.widgets.objects import chain
from napari_microprep.viewer.widgets.objects.layers import intensities_of, layer_of, source_stage


class TissueChoice:
    """Puts its `button` beside the ROI's own."""

    def __init__(self, panel: Panel, roi: RoiChoice) -> None:
        self._panel, self._roi, self._was_seen = panel, roi, False
        tip = "Make the tissue of a slide the ROI. Densities are then per area of tissue."
        self.button = panel.button("Tissue", self.find, tip)
        roi.draw.parentWidget().layout().insertWidget(2, self.button)

    def forget(self) -> None:
        """For another document."""
        self._was_seen = False

    def find(self) -> None:
        """Start finding the tissue, which then becomes the ROI."""
        panel = self._panel
        intensities_of(panel)
        panel.use_layer(layer_of(panel, source_stage(panel)))
        results.apply_steps(panel, [FindTissue.create()], {}, self._use, name="tissue")

    def adopt(self) -> None:
        """Tissue that was found elsewhere becomes the ROI, once, unless there is one."""
        document = self._panel.document
        found = [
            index
            for index, stage in enumerate(document.stages)
            if stage.steps and isinstance(stage.steps[-1], FindTissue)
        ]
        if found and not (self._was_seen or document.regions.rois):
            self._use(layer_of(self._panel, found[-1]))
        self._was_seen = bool(found)

    def _use(self, layer: Layer) -> None:
        def choose() -> None:
            tissue = layer_of(panel, [each.name for each in panel.document.stages].index(name))
            panel.use_layer(layer_of(panel, source_stage(panel)))
            self._roi.value, tissue.contour = tissue, 2

        panel, self._was_seen = self._panel, True
        stage = panel.shown.stage_of(layer)
        name = panel.document.stages[stage].name
        chain.move_forward(panel.document, stage)
        panel.when_applied(choose)
