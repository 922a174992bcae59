"""The Morphology widget and the Rank filters widget."""

from __future__ import annotations

from typing import ClassVar

from napari import Viewer

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.convolution.gaussians import (
    GaussianBlur,
    LaplacianOfGaussian,
    LocalThreshold,
)
from napari_microprep.filters.convolution.steps import Convolve
from napari_microprep.filters.morphology.steps import OPERATORS
from napari_microprep.filters.rank.steps import (
    Maximum,
    Median,
    Midpoint,
    Minimum,
    Percentile,
    RemoveOutliers,
)
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.widgets.comparison import Compare


class _ComparingWidget(StepWidget):
    """Offers Compare for the steps that have a footprint."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.compare = Compare(self)
        self.extras.add("Try sizes", self.compare)
        self.operation.changed.connect(self._offer_compare)

    def _offer_compare(self) -> None:
        self.extras.show_row(self.compare, "footprint" in self.declared.parameters())


class MorphologyWidget(_ComparingWidget):
    """The twelve flat operators."""

    steps: ClassVar[tuple[type[Step], ...]] = OPERATORS


class RankWidget(_ComparingWidget):
    """Rank filters, blur, convolution and a local threshold."""

    steps: ClassVar[tuple[type[Step], ...]] = (
        *(Median, RemoveOutliers, Percentile, Minimum, Maximum, Midpoint),
        *(GaussianBlur, LaplacianOfGaussian, Convolve, LocalThreshold),
    )
    choice_label: ClassVar[str] = "Filter"

    def make_form(self, declared: type[Step]) -> Form:
        form = super().make_form(declared)
        form.set_values({"normalise": True})  # the usual kernels are written in whole numbers
        return form
