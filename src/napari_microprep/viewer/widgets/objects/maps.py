"""The buttons that add layers made from the objects: their cells, and their density."""

from __future__ import annotations

import math
from typing import Any

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.objects.steps import ExpandLabels
from napari_microprep.measure.objects.density import DensityMap
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.widgets.objects.object_list import ObjectList


class ObjectMaps:
    """The panel's input stays as it is."""

    def __init__(self, panel: Panel, objects: ObjectList) -> None:
        self._panel, self._objects = panel, objects
        tip = "Add a layer that shows how many objects there are per mm² round each pixel."
        self.density_button = panel.button("Density map", self.map_density, tip)
        self.cells_button = panel.button("Show rings", self.show_cells, "Add a layer of the cells.")

    def show_cells(self) -> None:
        """Start a layer of the objects with their rings."""
        if (measured := self._objects.measured) is None or not measured.settings.ring:
            raise ValueError("Give the cytoplasm ring a width first.")
        step = ExpandLabels.create(distance=measured.settings.ring, volume=measured.settings.volume)
        self._add_beside(step, {"opacity": 0.3}, "cells")

    def _add_beside(self, step: Step, look: dict[str, Any], name: str) -> None:
        earlier = self._panel.layer
        self._panel.use_layer(self._objects.layer)
        results.apply_steps(
            self._panel, [step], look, lambda _: self._panel.use_layer(earlier), name=name
        )

    def map_density(self) -> None:
        """Start a map whose window is three times as wide as the objects are apart."""
        if (measured := self._objects.measured) is None or self._objects.layer is None:
            raise ValueError("Press Find objects first.")
        objects, space = measured.survey.parts[-1], measured.survey.space
        area = objects.pixels / len(space.whole(measured.image.raster).slices)
        sigma = 3 * math.sqrt(area / max(len(measured.ids[-1]), 1))
        step = DensityMap.create(
            sigma=min(max(round(sigma), 1), 100_000), volume=measured.settings.volume
        )
        self._add_beside(step, {"colormap": "magma", "opacity": 0.7}, "density")
