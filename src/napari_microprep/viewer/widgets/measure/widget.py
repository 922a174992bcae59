"""The Measure widget."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from napari import Viewer

from napari_microprep.engine.execution.job import Messages
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.colour.channels import channel_choices
from napari_microprep.io.writing import write
from napari_microprep.measure.liberation.measurements import Liberation, LiberationBySize
from napari_microprep.measure.liberation.pores import Porosity
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.labelling import (
    Labelling,
    LabelPhases,
    known_ranges,
    phase_map,
)
from napari_microprep.report.maps import write_map
from napari_microprep.report.writing import write_report
from napari_microprep.viewer.base.controls import (
    Fold,
    Rows,
    ask_to_save,
    proposed_path,
    row,
    set_tooltip,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.base.saving import FORMATS
from napari_microprep.viewer.editors.form import field_for
from napari_microprep.viewer.editors.words import label_of
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.viewer.layers.results import apply_steps
from napari_microprep.viewer.widgets.measure.fields import HaloChoice, PhaseChoice, Tabs
from napari_microprep.viewer.widgets.measure.page import MeasurePage
from napari_microprep.viewer.widgets.measure.particle_pages import (
    AssociationPage,
    LiberationPage,
    ParticlePage,
    SizesPage,
)
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.phases_page import PhasesPage
from napari_microprep.viewer.widgets.measure.pores_page import PoresPage
from napari_microprep.viewer.widgets.measure.results import MeasuredTables

_PICTURES = "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)"
_KINDS = AreaFractions, Liberation, LiberationBySize, Porosity
_PARAMETERS = {name: field for kind in _KINDS for name, field in kind.parameters().items()}
_OF_THE_LIST = ("channel", "thresholds", "names", "densities", "medium")
_OPTIONS = (
    *("volume", "whole_frame", "phase", "split", "min_area", "liberated", "drop_edge"),
    *("sieves", "tolerance", "connectivity", "remove_halos"),
)
_OWN_FIELDS: dict[str, Callable[[], Any]] = {
    "medium": partial(PhaseChoice, "None"),
    "phase": partial(PhaseChoice, None),
    "remove_halos": HaloChoice,
}
_MEDIUM_TIP = "The resin round the particles. Choosing it adds liberation and shares by weight."


class MeasureWidget(Panel):
    """Phases, grain sizes, liberation, association and pores: a tab for each that applies.

    Calling it measures what the field "measurement" names, and returns the table.
    """

    hint: ClassVar[str] = PhasesPage.hint

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._colormap: Any = None
        self._loaded: dict[str, Any] = {}
        self._said: Any = None
        self._is_edited = self._overlay_offered = False
        self._overlaid: tuple[Any, Image] | None = None
        self.roi = RoiChoice(self, can_crop=False)
        self.phases = PhaseSet(self, self.roi)
        parts = self, self.phases, MeasuredTables(self, self.phases)
        self.phases_page, self.sizes_page = PhasesPage(*parts), SizesPage(*parts)
        self.liberation_page, self.association_page = (
            LiberationPage(*parts),
            AssociationPage(*parts),
        )
        self.pores_page = PoresPage(*parts)
        self.pages: list[MeasurePage] = [self.phases_page, self.sizes_page]
        self.pages += [self.liberation_page, self.association_page, self.pores_page]
        self.tabs = Tabs([page.title for page in self.pages])
        self.fields: dict[str, Any] = {n: self._field(n) for n in (*_OF_THE_LIST, *_OPTIONS)}
        self.overlay = self._make_overlay()
        self._make_buttons()
        self._lay_out_pages()
        for changed in (self.document_changed, self.roi.changed, self.phases.counts.arrived):
            changed.connect(self.refresh)
        self.phases.edited.connect(self._offer_overlay)
        self.phases.scope_changed.connect(self._on_scope)
        self.tabs.changed.connect(self._on_tab)
        self.listen(self.viewer.dims.events.point, self._on_slider)
        self.on_input_changed()

    def _field(self, name: str) -> Any:
        field: Any = (
            _OWN_FIELDS[name]() if name in _OWN_FIELDS else field_for(name, _PARAMETERS[name])
        )
        field.name, field.value = name, _PARAMETERS[name].default
        field.changed.connect(lambda: self._on_field(name))
        return field

    def _make_overlay(self) -> LivePreview:
        overlay = LivePreview(self, self._overlay_steps)
        overlay.source = self._overlay_source
        overlay.layer_options = lambda: {"colormap": self._colormap[1]}
        overlay.shown.connect(lambda *_: setattr(overlay.layer, "name", "Phases (preview)"))
        overlay.enabled.setText("Show phases")
        overlay.before.hide()
        overlay.quiet = True
        set_tooltip(overlay.enabled, "Colour the phases in view, as you change them.")
        self.liberation_page.grade_button.clicked.connect(overlay.stop)
        return overlay

    def _make_buttons(self) -> None:
        button = self.button
        self.measure_button = button("Measure", self.apply, "Measure every pixel.")
        self.export_button = button("Export CSV…", self._export, "Save this tab's table.")
        self.report_button = button(
            "Report…", self._write_report, "Save pictures, tables and plots as one HTML file."
        )
        self.labels_button = button("Add labels", self.add_labels, "Keep the phases as a layer.")
        self.map_button = button(
            "Save map…", self.save_map, "Save the phases as labels. A PNG shows their colours."
        )
        self.picture_button = button(
            "Save picture…", self.save_picture, "Save the map with a legend and a scale bar."
        )

    def _lay_out_pages(self) -> None:
        self._page_rows, self._more = Rows(), Fold()
        of_list = self.phases_page.more.rows
        of_list.add(None, row(self.map_button, self.picture_button))
        self._places = dict.fromkeys(_OPTIONS, self._more.rows)
        self._places |= dict.fromkeys((*_OF_THE_LIST, "whole_frame"), of_list)
        self._places |= dict.fromkeys(("channel", "volume", "medium", "remove_halos"), self.body)
        self._places |= dict.fromkeys(("phase", "split"), self._page_rows)
        self.body.add(None, self.roi)
        for name, field in self.fields.items():
            declared = _PARAMETERS[name]
            label, tip = label_of(name, declared), declared.description or ""
            if declared.annotation is bool:
                field.text, label = label, ""
            self._places[name].add(label, field, _MEDIUM_TIP if name == "medium" else tip)
        for part in (self.tabs, self._page_rows, *self.pages, self._more):
            self.body.add(None, part)
        self.expose(self.roi, self.tabs, *self.fields.values())
        self._of_greys = row(self.overlay, self.labels_button)
        self.actions_area.add(None, self._of_greys)
        self.actions_area.add(
            None, row(self.measure_button, self.export_button, self.report_button)
        )

    @property
    def page(self) -> MeasurePage:
        return self.pages[self.tabs.bar.currentIndex()]

    def apply(self) -> None:
        self._take_fields()
        self.page.measure()

    def _offer_overlay(self) -> None:
        """Show it at the first edit only, so that a user who turns it off is left alone."""
        self._is_edited = True
        if self.phases.thresholds and not self._overlay_offered:
            self._overlay_offered = True
            self.overlay.enabled.setChecked(True)

    def add_labels(self) -> None:
        self.overlay.stop()
        apply_steps(self, [self.phases.declared(LabelPhases)])

    def save_map(self) -> None:
        image = self.image()
        start = proposed_path(image.path, f"{image.name} phases")
        labels = phase_map(image, self.phases.declared(AreaFractions))
        if path := ask_to_save(self, "Save the phase map", start, FORMATS):
            work = partial(write, labels, path, overwrite=True)
            self.run(work, lambda _: f"Saved {path.name}.", saving=path.name)

    def save_picture(self) -> None:
        image = self.image()
        start = proposed_path(image.path, f"{image.name} map")
        labels = phase_map(image, self.phases.declared(AreaFractions))
        if path := ask_to_save(self, "Save the map as a picture", start, _PICTURES):
            work = partial(write_map, labels, path, overwrite=True)
            self.run(work, lambda _: f"Saved {path.name}.", saving=path.name)

    def _write_report(self) -> None:
        """Of the whole document, and of the phases in view, whether or not they were measured."""
        self._take_fields()
        image = self.image()
        start = proposed_path(image.path, f"{image.name} report.html")
        if path := ask_to_save(self, "Save the report", start, "HTML (*.html)"):
            if not holds_labels(image) or image.classes:  # so that a batch gives them too
                self.record(self.phases.declared(AreaFractions))
            document = self.document
            work = partial(write_report, document.recipe(), document.source, path, overwrite=True)
            self.run(work, lambda _: f"Saved {path.name}: open it in a browser.", saving=path.name)

    def on_input_changed(self) -> None:
        self.refresh()

    def refresh(self) -> None:
        """Show the document as it is now."""
        self.phases.follow()
        self._load_fields()
        self._show_what_applies()
        for page in dict.fromkeys([self.phases_page, self.page]):  # its plot follows every edit
            page.refresh()
        colours = [] if self.phases.are_labels else self.phases.colours
        if self._colormap is None or self._colormap[0] != colours:
            self._colormap = colours, self.phases.colormap()
        if self.phases.are_labels or self.layer is None:
            self.overlay.stop()
        if self.phases.thresholds:
            self.overlay.refresh()
        if self._is_edited:  # the thresholds of that edit may only now have been found
            self._offer_overlay()
        self._say_page()

    def _show_what_applies(self) -> None:
        image, is_grey = None if self.layer is None else self.image(), not self.phases.are_labels
        for index, page in enumerate(self.pages):
            self.body.show_row(page, page is self.page)
            self.tabs.show_tab(index, page is self.page or page.is_useful())
        of_page = {name for kind in self.page.kinds for name in kind.model_fields}
        applies = {
            "channel": image is not None and len(channel_choices(image)) > 1,
            "volume": image is not None and "Z" in image.axes,
            "thresholds": is_grey,
            "whole_frame": not (image and image.classes),
            "remove_halos": len(self.phases.ranges) > 2
            and (self.page is self.phases_page or not is_grey),
            "split": self.phases.has_medium,
            "tolerance": self.phases.options().get("split", False),
        }
        for name, field in self.fields.items():
            self._places[name].show_row(field, name in of_page and applies.get(name, True))
        for part in (self._page_rows, self._more):
            self.body.show_row(part, self.page is not self.phases_page)
        self.actions_area.show_row(self._of_greys, is_grey)

    def _say_page(self, *, again: bool = False) -> None:
        """What goes with the results on show stays in the status line as long as they do."""
        if self.layer is None:
            return
        try:
            self.phases.scope()
            said = self.page.outcome(), self.page.messages()
        except ValueError as error:  # such as a ROI not yet drawn: a hint, since nobody asked
            said = str(error), Messages()
        if (again or said != self._said) and not self.worker.busy:
            self.status.report(said[0], said[1].notes, said[1].warnings)
        self._said = said

    def _on_scope(self) -> None:
        self._said, channel = None, self.fields["channel"]
        if self.layer is not None:
            with channel.changed.blocked():
                channel.adapt(self.image(), 0)
            with self.fields["volume"].changed.blocked():
                self.fields["volume"].adapt(self.image(), 0)

    def _load_fields(self) -> None:
        classes = self.phases.classes
        values = {name: _PARAMETERS[name].default for name in _OPTIONS}
        values |= self.phases.settings().listed() | self.phases.options()
        values["channel"] = self.phases.channel
        values["medium"] = next((phase.id for phase in classes if phase.medium), values["medium"])
        for name in ("medium", "phase"):
            self.fields[name].offer(classes)
        if isinstance(self.page, ParticlePage):
            self.fields["remove_halos"].offer(None if self.phases.are_labels else True)
        else:
            self.fields["remove_halos"].offer(self.phases.removes_halos)
        for name, field in self.fields.items():
            with field.changed.blocked():
                field.value = values[name]
            self._loaded[name] = field.value

    def _on_field(self, name: str) -> None:
        with self.reporting():
            self._take_field(name)

    def _take_fields(self) -> None:
        """A value that was refused when it was typed is refused again, and not passed over."""
        for name in self.fields:
            self._take_field(name)

    def _take_field(self, name: str) -> None:
        value = self.fields[name].value
        if np.array_equal(value, self._loaded[name]):
            return
        self.image()
        if name in _OF_THE_LIST:
            self.phases.set(name, value)
        else:
            kinds = (AreaFractions, *self.page.kinds, *_KINDS)
            self.phases.set_option(name, value, next(k for k in kinds if name in k.model_fields))
        self.refresh()

    def _on_slider(self, _event: object = None) -> None:
        if self.layer is not None and self.layer in self.viewer.layers:
            self.refresh()

    def _overlay_source(self) -> Image:
        """The chosen channel, with no data in its padding. The same object while that holds."""
        scope = found.scope if (found := self.phases.counts.histograms) else self.phases.scope()
        if self._overlaid is None or self._overlaid[0] is not scope:
            is_padded = scope.coverage and not scope.image.coverage
            self._overlaid = scope, scope.specimen_image() if is_padded else scope.image
        return self._overlaid[1]

    def _overlay_steps(self) -> list[Step]:
        """With the thresholds of the plane in view. Names do not matter to it."""
        planes, recount = self.phases.scope().planes, self.phases.recount()
        if not (thresholds := self.phases.thresholds):
            raise ValueError("There are no thresholds yet: wait for the histogram.")
        known = Labelling(dict.fromkeys(planes, thresholds), recount.known.blur if recount else {})
        return [known_ranges(known, is_volume=self.phases.is_volume, roi=self.roi.rois())]

    def _on_tab(self) -> None:
        self.refresh()
        self._say_page(again=True)

    def _export(self) -> None:
        self._take_fields()
        self.page.export()
