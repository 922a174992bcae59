"""The Reconstruction widget."""

from __future__ import annotations

from typing import ClassVar

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.objects import extrema
from napari_microprep.filters.objects import steps as objects
from napari_microprep.filters.reconstruction import steps as geodesic
from napari_microprep.viewer.base.step_widget import StepWidget


class ReconstructionWidget(StepWidget):
    """Filters that follow connected regions. Markers are a layer, points or shapes."""

    steps: ClassVar[tuple[type[Step], ...]] = (
        geodesic.OpeningByReconstruction,
        geodesic.ClosingByReconstruction,
        geodesic.FillHoles,
        geodesic.ClearBorder,
        geodesic.Reconstruction,
        geodesic.GeodesicDilation,
        geodesic.GeodesicErosion,
        extrema.HMaxima,
        extrema.AreaOpening,
        extrema.AreaClosing,
        objects.Label,
        objects.SplitTouching,
        objects.DistanceTransform,
        objects.ExpandLabels,
        objects.LocalThickness,
        objects.Watershed,
    )
