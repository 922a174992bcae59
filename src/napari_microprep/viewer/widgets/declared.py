"""Widgets that need nothing but their steps.

In ``napari.yaml``, ``napari_microprep.viewer.widgets.declared:NAME`` is the widget of the step
called NAME, so a new filter needs no widget code.
"""

from __future__ import annotations

from typing import Any, ClassVar

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.colour.steps import SeparateStains
from napari_microprep.filters.extent.axes import SetAxes
from napari_microprep.filters.extent.steps import Crop, DataBar, NoData, Project, Select, SetScale
from napari_microprep.filters.point.steps import Invert, ToGrey
from napari_microprep.viewer.base.controls import row
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.widgets.calibration import DataBarEdge, ScaleLine
from napari_microprep.workflow.catalogue import look_up


class BasicsWidget(StepWidget):
    """Colour, inversion and cropping; the scale, the data bar and no data; planes."""

    steps: ClassVar[tuple[type[Step], ...]] = (
        *(ToGrey, SeparateStains, Invert, Crop),
        *(SetScale, SetAxes, DataBar, NoData, Select, Project),
    )
    choice_label: ClassVar[str] = "Step"

    def make_form(self, declared: type[Step]) -> Form:
        form = super().make_form(declared)
        if declared is SetScale:
            self.scale_line = ScaleLine(self)
            form.add_common(None, self.scale_line)
        elif declared is DataBar:
            self.edge = DataBarEdge(self)
            form.add_common("", row(self.edge.suggest, self.edge.show))
            form.changed.connect(self.edge.follow)
        return form

    def on_form_adapted(self) -> None:
        self.remove_helpers_soon()
        if self.declared is SetScale:
            self.scale_line.show_known()
        elif self.declared is DataBar:
            self.form.set_values({"rows": self.image().data_bar})
        elif self.declared is NoData and self.image().nodata is not None:
            self.form.set_values({"value": self.image().nodata})

    def step_values(self) -> dict[str, Any]:
        if self.declared is SetScale and not self.pixel_size.value:
            raise ValueError("Type the pixel size, or draw along a scale bar and type its length.")
        return super().step_values()


def widget_of(declared: type[Step]) -> type[StepWidget]:
    """The widget of one step: its fields, a ROI, a preview and Apply."""
    return type(f"{declared.__name__}Widget", (StepWidget,), {"steps": (declared,)})


def __getattr__(name: str) -> type[StepWidget]:
    declared = None if name.startswith("_") else look_up(name)
    if declared is None or not issubclass(declared, Step):
        raise AttributeError(f"there is no step called {name!r}")
    return widget_of(declared)
