"""The Measure widget."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from napari import Viewer

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Plane
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.table import Table
from napari_microprep.filters.colour.channels import channel_choices
from napari_microprep.io.csv_tables import write_csv
from napari_microprep.io.writing import write
from napari_microprep.measure.liberation.measurements import ParticleMeasurement
from napari_microprep.measure.phases.fractions import AreaFractions, LabelPhases
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.measure.scope import Scope
from napari_microprep.report.maps import phase_map, write_map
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
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.viewer.layers.results import apply_steps
from napari_microprep.viewer.widgets.measure.fields import MediumEditor, Tabs
from napari_microprep.viewer.widgets.measure.page import Page
from napari_microprep.viewer.widgets.measure.particle_pages import (
    KINDS,
    AssociationPage,
    Kind,
    LiberationPage,
    SizesPage,
)
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.phases_page import PhasesPage

_PICTURES = "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)"
_PARAMETERS = {name: field for kind in KINDS for name, field in kind.parameters().items()}
_OF_PHASES = ("channel", "thresholds", "names", "densities", "medium")
_OF_PARTICLES = tuple(name for name in _PARAMETERS if name not in PhaseList.model_fields)


class MeasureWidget(Panel):
    """Phases, grain sizes, liberation and association: a tab for each.

    Calling it measures what the field "measurement" names, and returns the table.

    Attributes
    ----------
    tables
        The measurements of particles that were last made of this scope, with their results.
    """

    hint: ClassVar[str] = PhasesPage.hint

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.tables: list[tuple[ParticleMeasurement, Table]] = []
        self._scope: Scope | None = None
        self._scope_key: Any = None
        self._colormap: Any = None
        self._loaded: dict[str, Any] = {}
        self._measuring = self._overlay_offered = False
        self.roi = RoiChoice(self, can_crop=False)
        self.phases = PhaseSet(self)
        self.phases_page, self.sizes_page = PhasesPage(self), SizesPage(self)
        self.liberation_page, self.association_page = LiberationPage(self), AssociationPage(self)
        self.pages: list[Page] = [self.phases_page, self.sizes_page]
        self.pages += [self.liberation_page, self.association_page]
        self.tabs = Tabs([page.title for page in self.pages])
        self.fields: dict[str, Any] = {n: self._field(n) for n in (*_OF_PHASES, *_OF_PARTICLES)}
        self.overlay = self._make_overlay()
        self.measure_button = self.button("Measure", self.apply, "Measure every pixel.")
        self.export_button = self.button("Export CSV…", self._export, "Save this tab's table.")
        self.report_button = self.button(
            "Report…", self._write_report, "Save pictures, tables and plots as one HTML file."
        )
        self._lay_out_pages()
        self.document_changed.connect(self.refresh)
        self.roi.changed.connect(self.refresh)
        self.tabs.changed.connect(self._on_tab)
        self.worker.idle.connect(self._on_measured)
        self.listen(self.viewer.dims.events.point, self._on_slider)
        self.on_input_changed()

    def _field(self, name: str) -> Any:
        field = MediumEditor() if name == "medium" else field_for(name, _PARAMETERS[name])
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
        return overlay

    def _lay_out_pages(self) -> None:
        self._particle_rows, self._more = Rows(), Fold()
        places = dict.fromkeys(_OF_PARTICLES, self._more.rows)
        places |= dict.fromkeys(_OF_PHASES, self.phases_page.more.rows)
        places |= {"channel": self.body, "medium": self.body, "split": self._particle_rows}
        self.body.add(None, self.roi)
        for name, field in self.fields.items():
            declared = _PARAMETERS[name]
            label = label_of(name, declared)
            if declared.annotation is bool:
                field.text, label = label, ""
            places[name].add(label, field, declared.description or "")
        for part in (self.tabs, self._particle_rows, *self.pages, self._more):
            self.body.add(None, part)
        self.expose(self.roi, self.tabs, *self.fields.values())
        self.actions_area.add(None, self.overlay)
        self.actions_area.add(
            None, row(self.measure_button, self.export_button, self.report_button)
        )

    @property
    def page(self) -> Page:
        return self.pages[self.tabs.bar.currentIndex()]

    def apply(self) -> None:
        self._take_fields()
        self.page.measure()

    def scope(self) -> Scope:
        """The same object until the image, the ROIs or the channel change."""
        if self._scope is None:
            self._scope = Scope(self.image(), self.roi.rois(), self.phases.channel)
        return self._scope

    def plane(self) -> Plane:
        """The plane of `scope` that is in view."""
        scope = self.scope()
        indices = dict(zip(self.image().axes, current_plane(self.viewer, self.layer), strict=False))
        if scope.raster.planes == self.image().raster.planes:
            return current_plane(self.viewer, self.layer)
        return tuple(indices[axis] for axis in scope.image.axes[:-2])

    def settings_of(self, kind: Kind) -> ParticleMeasurement:
        """With the settings that the document has."""
        options = {n: v for n, v in self._particle_options().items() if n in kind.model_fields}
        return self.phases.declared(kind, **options)

    def table_of(self, measurement: ParticleMeasurement) -> Table | None:
        return next((table for known, table in self.tables if known == measurement), None)

    def run_on_scope(self, function: Callable[[], Any], on_done: Callable[[Any], Any]) -> None:
        """As `run`, but stopped if the image, the ROIs or the channel change meanwhile."""
        self.run(function, on_done)
        self._measuring = True

    def show_overlay(self) -> None:
        self._overlay_offered = True
        self.overlay.enabled.setChecked(True)

    def offer_overlay(self) -> None:
        """Show it at the first edit only, so that a user who turns it off is left alone."""
        if not self._overlay_offered:
            self.show_overlay()

    def add_labels(self) -> None:
        self.overlay.stop()
        apply_steps(self, [self.phases.declared(LabelPhases)])

    def save_map(self) -> None:
        image = self.image()
        start = proposed_path(image.path, f"{image.name} phases")
        labels = self.phases.declared(LabelPhases)(image)
        if path := ask_to_save(self, "Save the phase map", start, FORMATS):
            work = partial(write, labels, path, overwrite=True)
            self.run(work, lambda _: f"Saved {path.name}.", saving=path.name)

    def save_picture(self) -> None:
        image = self.image()
        start = proposed_path(image.path, f"{image.name} map")
        labels = phase_map(image, self.phases.declared(LabelPhases))
        if path := ask_to_save(self, "Save the map as a picture", start, _PICTURES):
            work = partial(write_map, labels, path, overwrite=True)
            self.run(work, lambda _: f"Saved {path.name}.", saving=path.name)

    def _write_report(self) -> None:
        """Of the whole document, and of the phases in view, whether or not they were measured."""
        self._take_fields()
        image, document = self.image(), self.document.copy()
        are_phases = not holds_labels(image) or image.classes
        if are_phases and self.phases.recorded() is None:
            document.record(self.phases.declared(AreaFractions), self.stage)
        start = proposed_path(image.path, f"{image.name} report.html")
        if path := ask_to_save(self, "Save the report", start, "HTML (*.html)"):
            work = partial(write_report, document.recipe(), document.source, path, overwrite=True)
            self.run(work, lambda _: f"Saved {path.name}: open it in a browser.", saving=path.name)

    def ask_where(self, what: str) -> Path | None:
        """A CSV file for the table of `what`."""
        image = self.image()
        start = proposed_path(image.path, f"{image.name} {what}.csv")
        return ask_to_save(self, "Export the table", start, "CSV (*.csv)")

    def save_table(self, table: Callable[[], Table], path: Path) -> None:
        """`table` is called in the background. What measuring warned of is said again."""
        job = self.worker.job
        earlier = job.all_warnings() if job and self._measuring else []

        def save() -> None:
            write_csv(table(), path, overwrite=True)
            for message in earlier:
                warn(message)

        self.run(save, lambda _: f"Saved {path.name}.", saving=path.name)

    def on_input_changed(self) -> None:
        self.refresh()

    def refresh(self) -> None:
        """Show the document as it is now."""
        self._follow_scope()
        is_grey = self.layer is None or not self.image().labels
        of_phases = self.page is self.phases_page
        for page in self.pages:
            self.body.show_row(page, page is self.page)
        for part in (self._particle_rows, self._more):
            self.body.show_row(part, not of_phases)
        self.actions_area.show_row(self.overlay, is_grey)
        self._load_fields()
        for page in dict.fromkeys([self.phases_page, self.page]):  # its plot follows every edit
            page.refresh()
        self.phases.changed.emit()
        colours = self.phases.colours if is_grey else []
        if self._colormap is None or self._colormap[0] != colours:
            self._colormap = colours, self.phases.colormap()
        if not self.phases.thresholds:
            self.overlay.stop()
        self.overlay.refresh()

    def _follow_scope(self) -> None:
        image = None if self.layer is None else self.image()
        try:
            key = image, self.roi.rois(), self.phases.channel
        except ValueError as error:  # a ROI that is not yet drawn
            key = image, (), str(error)
        if key == self._scope_key:
            return
        self._scope_key, self._scope, self.tables = key, None, []
        if self._measuring:
            self.cancel("Stopped, because the image or the ROI changed.")
        self.phases_page.reset()
        channel = self.fields["channel"]
        self.body.show_row(channel, image is not None and len(channel_choices(image)) > 1)
        if image is not None:
            with channel.changed.blocked():
                channel.adapt(image, 0)

    def _particle_entries(self) -> dict[int, ParticleMeasurement]:
        entries = self.phases.entries().items()
        return {index: each for index, each in entries if isinstance(each, ParticleMeasurement)}

    def _particle_options(self) -> dict[str, Any]:
        options = {name: _PARAMETERS[name].default for name in _OF_PARTICLES}
        for entry in self._particle_entries().values():
            options |= {name: value for name, value in entry if name in options}
        return options

    def _load_fields(self) -> None:
        classes = self.phases.classes
        values = (self.phases.recorded() or PhaseList.create()).listed() | self._particle_options()
        values["channel"] = self.phases.channel
        values["medium"] = next((phase.id for phase in classes if phase.medium), values["medium"])
        self.fields["medium"].offer(classes)
        for name, field in self.fields.items():
            with field.changed.blocked():
                field.value = self._loaded[name] = values[name]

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
        if name in _OF_PHASES:
            self.phases.set(name, value)
        else:
            entries = self._particle_entries().items()
            changes = {i: e.changed(**{name: value}) for i, e in entries if name in dict(e)}
            if changes:
                self.document.update(dict(changes))
            else:
                kinds = (*getattr(self.page, "kinds", ()), *KINDS)
                kind = next(each for each in kinds if name in each.model_fields)
                self.record(self.settings_of(kind).changed(**{name: value}))
        self.refresh()

    def _on_slider(self, _event: object = None) -> None:
        if self.layer is not None and self.layer in self.viewer.layers:
            self.refresh()

    def _on_measured(self) -> None:
        self._measuring = False

    def _overlay_source(self) -> Image:
        image, chosen = self.image(), self.scope().image
        return image if image.raster.samples else chosen

    def _overlay_steps(self) -> list[Step]:
        """With the thresholds of the plane in view. Names do not matter to it."""
        self.scope()
        if not (thresholds := self.phases.thresholds):
            raise ValueError("There are no thresholds yet: wait for the histogram.")
        channel = self.phases.channel if self.image().raster.samples else "luminance"
        return [LabelPhases.create(thresholds=thresholds, channel=channel, roi=self.roi.rois())]

    def _on_tab(self) -> None:
        self.refresh()
        if self.layer is not None and not self.worker.busy:
            self.status.say(self.page.hint)

    def _export(self) -> None:
        self._take_fields()
        if path := self.ask_where(self.page.title.lower()):
            self.page.measure(lambda table: self.save_table(lambda: table, path))
