"""Widgets that need nothing but their steps.

In ``napari.yaml``, ``napari_microprep.viewer.widgets.declared:NAME`` is the widget of the step
called NAME, so a new filter needs no widget code.
"""

from __future__ import annotations

from typing import ClassVar

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.steps import Crop, DataBar
from napari_microprep.filters.point.steps import Invert, ToGrey
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.workflow.catalogue import catalogue


class BasicsWidget(StepWidget):
    """Colour to grey, inversion, cropping and the data bar."""

    steps: ClassVar[tuple[type[Step], ...]] = (ToGrey, Invert, Crop, DataBar)
    choice_label: ClassVar[str] = "Step"

    def on_form_adapted(self) -> None:
        if self.declared is DataBar:
            self.form.set_values({"rows": self.image().data_bar})


def __getattr__(name: str) -> type[StepWidget]:
    declared = catalogue().get(name)
    if declared is None or not issubclass(declared, Step):
        raise AttributeError(f"there is no step called {name!r}")
    return type(f"{declared.__name__}Widget", (StepWidget,), {"steps": (declared,)})
