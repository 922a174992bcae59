"""The choice of a Shapes layer as the region to work in."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qtpy.QtCore import Signal

from napari_microprep.engine.roi import Roi
from napari_microprep.viewer.base.controls import Rows, combo_box, row
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.compat.docking import in_front
from napari_microprep.viewer.layers.shapes import (
    add_shapes_over,
    claim,
    holds_shapes,
    is_unclaimed,
    rois_of,
)

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel


class RoiChoice(Rows):
    """A list of Shapes layers, a button that makes one, and whether to crop to it."""

    changed = Signal()

    def __init__(
        self,
        panel: Panel,
        *,
        label: str = "ROI",
        nothing: str = "Whole image",
        can_crop: bool = True,
    ) -> None:
        super().__init__()
        self._panel, self._label, self._nothing, self._can_crop = panel, label, nothing, can_crop
        self.shapes = LayerChoice(panel, holds_shapes, nothing=nothing)
        self.draw = panel.button("Draw", self._add_layer, "Add a Shapes layer to draw in.")
        self.mode = combo_box(["Filter inside it", "Crop to it"])
        self.add(label, row(self.shapes, self.draw), "Rectangles, ellipses and polygons.")
        self.add("", self.mode, "Leave the rest unchanged, or keep only the box round the ROI.")
        self.shapes.changed.connect(self._on_change)
        self.shapes.edited.connect(self.changed)
        self.mode.currentIndexChanged.connect(self._on_change)
        self.show_row(self.mode, False)
        self._soon = Debouncer(self, self._adopt_active_layer)
        panel.listen(panel.viewer.layers.selection.events.active, self._look_soon)
        panel.revealed.connect(self._look_soon)

    def _look_soon(self, _event: Any = None) -> None:
        self._soon.start(0)

    def _adopt_active_layer(self) -> None:
        """Shapes from napari's own button are the ROI, unless they might be meant otherwise."""
        viewer = self._panel.viewer
        active = viewer.layers.selection.active
        if self.shapes.layer is None and is_unclaimed(active):
            choices = self._panel.findChildren(LayerChoice)
            if [c for c in choices if in_front(c) and c.accepts(active)] == [self.shapes]:
                claim(viewer, active)
                self.shapes.choose(active)

    @property
    def crops(self) -> bool:
        return self.shapes.layer is not None and self.mode.currentIndex() == 1

    def rois(self) -> tuple[Roi, ...]:
        """The regions in the pixels of the panel's input; none stands for the whole image."""
        if self.shapes.layer is None or self._panel.layer is None:
            return ()
        if rois := rois_of(self.shapes.layer, self._panel.layer):
            return rois
        raise ValueError(
            f"The layer “{self.shapes.layer.name}” is empty: draw a rectangle, ellipse or "
            f"polygon in it, or choose “{self._nothing}”."
        )

    def _on_change(self, _index: int = 0) -> None:
        self.show_row(self.mode, self._can_crop and self.shapes.layer is not None)
        self.changed.emit()

    def _add_layer(self) -> None:
        self._panel.image()
        self.shapes.choose(add_shapes_over(self._panel.viewer, self._panel.layer, self._label))
        self._panel.status.say("Drag on the image to draw. Other shapes are in the layer controls.")
