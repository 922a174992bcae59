"""Which widget has each step, and how to open it there."""

from __future__ import annotations

from typing import Any, NamedTuple

from napari import Viewer

from napari_microprep.engine.steps.step import Step
from napari_microprep.viewer.compat.docking import bring_up
from napari_microprep.workflow.catalogue import find_declaration

PLUGIN = "napari-microprep"


class StepPlace(NamedTuple):
    """A widget by its name in the menu, and the field or the tab that shows the step there."""

    widget: str
    field: str = ""
    value: str = ""


def _operations(widget: str, names: str) -> dict[str, StepPlace]:
    return {name: StepPlace(widget, "operation", name) for name in names.split()}


def _all_at(place: StepPlace, names: str) -> dict[str, StepPlace]:
    return dict.fromkeys(names.split(), place)


PLACES = {
    **_operations(
        "Grey, invert, crop",
        "to_grey separate_stains invert crop set_scale set_axes data_bar no_data select project",
    ),
    **_operations(
        "Morphology",
        "erosion dilation opening closing gradient top_hat bottom_hat smoothing proper_opening "
        "proper_closing auto_median centre",
    ),
    **_operations(
        "Rank filters",
        "median remove_outliers percentile minimum maximum midpoint gaussian_blur "
        "laplacian_of_gaussian convolve local_threshold",
    ),
    **_operations(
        "Reconstruction",
        "opening_by_reconstruction closing_by_reconstruction fill_holes clear_border "
        "reconstruction geodesic_dilation geodesic_erosion h_maxima area_opening area_closing "
        "label split_touching distance_transform watershed",
    ),
    **_operations(
        "Diffusion", "complex_diffusion scale_space edge_map ramp_preserving_diffusion perona_malik"
    ),
    "correct_illumination": StepPlace("Illumination"),
    "delineate": StepPlace("Delineation"),
    "align": StepPlace("Align"),
    "classify_phases": StepPlace("Phases by example"),
    "segment": StepPlace("Objects", "tab", "Find"),
    "find_blobs": StepPlace("Objects", "method", "blobs"),
    **_all_at(StepPlace("Objects", "tab", "Find"), "keep_objects find_objects find_tissue"),
    **_all_at(StepPlace("Objects", "tab", "Measure"), "measure_objects count_objects"),
    "classify_objects": StepPlace("Objects", "tab", "Classes"),
    **_all_at(
        StepPlace("Measure", "measurement", "phases"), "histogram area_fractions label_phases"
    ),
    **_all_at(StepPlace("Measure", "measurement", "sizes"), "grain_sizes size_distribution"),
    **_all_at(
        StepPlace("Measure", "measurement", "liberation"),
        "liberation liberation_by_size particle_grades particles",
    ),
    "association": StepPlace("Measure", "measurement", "association"),
    **_all_at(StepPlace("Measure", "measurement", "pores"), "porosity thickness_distribution"),
    "stitch": StepPlace("Mosaic"),
    "recipe": StepPlace("Recipe"),
    "batch": StepPlace("Batch"),
}
"""A step or measurement that is not here gets a plain widget of its own."""
NOT_STEPS = {
    "stitch": "Join overlapping tiles into one mosaic.",
    "recipe": "See, edit, undo and save the steps so far.",
    "batch": "Repeat the steps on a folder, and write a report.",
}


def open_step(viewer: Viewer, name: str) -> Any:
    """Bring up the widget of the step or measurement called `name`, with that step chosen."""
    if (place := PLACES.get(name)) is None:
        widget = _plain_widget(viewer, name)
    else:
        _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, place.widget)
        if place.field == "tab":
            titles = [widget.tabs.tabText(index) for index in range(widget.tabs.count())]
            widget.tabs.setCurrentIndex(titles.index(place.value))
        elif place.field:
            with widget.reporting():
                widget[place.field].value = place.value
    bring_up(widget.native)
    return widget


def _plain_widget(viewer: Viewer, name: str) -> Any:
    from napari_microprep.viewer.widgets.declared import widget_of
    from napari_microprep.viewer.widgets.measurement import MeasurementWidget

    declared: Any = find_declaration(name)
    docked = viewer.window.dock_widgets.get(title := f"{declared.title} ({PLUGIN})")
    if docked is not None and docked.declared is declared:
        return docked
    if docked is not None:  # its function has been defined again
        viewer.window.remove_dock_widget(docked.native)
    is_step = issubclass(declared, Step)
    widget = widget_of(declared)(viewer) if is_step else MeasurementWidget(viewer, declared)
    viewer.window.add_dock_widget(widget, name=title)
    return widget
