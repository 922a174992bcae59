"""The Measure widget."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from napari import Viewer
from qtpy.QtWidgets import QTabBar

from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.table import Table
from napari_microprep.filters.colour.channels import COMPUTED
from napari_microprep.io.csv_tables import write_csv
from napari_microprep.measure.phases import LabelPhases
from napari_microprep.measure.scope import Scope
from napari_microprep.viewer.base.controls import ask_to_save, proposed_path, row, set_tooltip
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.editors.basic import choice_of
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.viewer.layers.results import apply_steps
from napari_microprep.viewer.widgets.measure.page import Page
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.phases_page import PhasesPage


class MeasureWidget(Panel):
    """The histogram and the phases."""

    hint: ClassVar[str] = PhasesPage.hint

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.roi = RoiChoice(self, can_crop=False)
        self.channel = choice_of(COMPUTED, "channel")
        self.phases = PhaseSet(self.native)
        self.phases_page = PhasesPage(self)
        self.pages: list[Page] = [self.phases_page]
        self.tabs = QTabBar()
        self.overlay = LivePreview(self, self._overlay_steps)
        self.overlay.layer_options = self._overlay_options
        self.overlay.enabled.setText("Show phases")
        self.overlay.before.hide()
        self.overlay.quiet = True
        set_tooltip(self.overlay.enabled, "Colour the phases in view, as you change them.")
        self.measure_button = self.button(
            "", lambda: self.page.measure(), "Measure every pixel, at full resolution."
        )
        self.export_button = self.button("Export CSV…", self._export, "Save this tab's table.")
        self._dtype: Any = None
        self._colormap: Any = None
        self._measuring = self._overlay_offered = False
        self._lay_out_pages()
        for signal in (self.roi.changed, self.channel.changed):
            signal.connect(self._on_scope_changed)
        self.phases.changed.connect(self._on_phases_changed)
        self.tabs.currentChanged.connect(self._on_tab)
        self.worker.idle.connect(self._on_measured)
        self._show_page()
        with self.reporting():
            self.on_input_changed()

    def _lay_out_pages(self) -> None:
        self.body.add(None, self.roi)
        self.body.add("Channel", self.channel, "What to measure of a colour image.")
        self.body.add(None, self.tabs)
        self.body.show_row(self.tabs, False)
        self.expose(self.roi, self.channel)
        for page in self.pages:
            self.tabs.addTab(page.title)
            self.body.add(None, page)
        self.actions_area.add(None, self.overlay)
        self.actions_area.add(None, row(self.measure_button, self.export_button))

    @property
    def page(self) -> Page:
        return self.pages[self.tabs.currentIndex()]

    def apply(self) -> None:
        self.page.measure()

    def common(self) -> dict[str, Any]:
        """The parameters that all measurements take from this widget."""
        return {"roi": self.roi.rois(), "channel": self.channel.value}

    def scope(self) -> Scope:
        return Scope(self.image(), self.roi.rois(), self.channel.value)

    def thresholds(self) -> tuple[float, ...]:
        if not self.phases.thresholds:
            self.scope()
            raise ValueError("There are no thresholds yet: wait for the histogram.")
        return self.phases.thresholds

    def run_on_scope(self, function: Callable[[], Any], on_done: Callable[[Any], Any]) -> None:
        """As `run`, but stopped if the image, the ROIs or the channel change meanwhile."""
        self.run(function, on_done)
        self._measuring = True

    def show_overlay(self) -> None:
        self._overlay_offered = True
        self.overlay.enabled.setChecked(True)

    def add_labels(self) -> None:
        steps = self._overlay_steps()
        self.overlay.stop()
        apply_steps(self, steps, {"colormap": self.phases.colormap()})

    def ask_where(self, what: str) -> Path | None:
        """A CSV file for the table of `what`."""
        image = self.image()
        start = proposed_path(image.path, f"{image.name} {what}.csv")
        return ask_to_save(self, "Export the table", start, "CSV (*.csv)")

    def save_table(self, table: Callable[[], Table], path: Path) -> None:
        """`table` is called in the background."""
        self.run(lambda: write_csv(table(), path, overwrite=True), lambda _: f"Saved {path.name}.")

    def on_input_changed(self) -> None:
        image = None if self.layer is None else self.image()
        self.body.show_row(self.channel, image is not None and image.raster.colours > 1)
        if image is not None:
            # Thresholds carry over to a filtered copy, but not to another scale of greys.
            self.phases.edited &= image.dtype == self._dtype
            self._dtype = image.dtype
        self._on_scope_changed()

    def _on_scope_changed(self) -> None:
        if self._measuring:
            self.cancel("Stopped, because the image or the ROI changed.")
        for page in self.pages:
            page.reset()
        self.overlay.refresh()

    def _on_measured(self) -> None:
        self._measuring = False

    def _on_phases_changed(self) -> None:
        if self.phases.edited and not self._overlay_offered:
            self.show_overlay()
        self._recolour_overlay()

    def _recolour_overlay(self, _index: int = 0) -> None:
        only = None
        if self._colormap is None or self._colormap[0] != (self.phases.colours, only):
            self._colormap = (list(self.phases.colours), only), self.phases.colormap(only)
        self.overlay.refresh()

    def _overlay_steps(self) -> list[Step]:
        return [LabelPhases.create(thresholds=self.thresholds(), **self.common())]

    def _overlay_options(self) -> dict[str, Any]:
        return {"colormap": self._colormap[1]}

    def _on_tab(self, _index: int) -> None:
        self._show_page()
        if self.layer is not None and not self.worker.busy:
            self.status.say(self.page.hint)

    def _show_page(self) -> None:
        for page in self.pages:
            self.body.show_row(page, page is self.page)
        self.measure_button.setText(self.page.action)
        self._recolour_overlay()

    def _export(self) -> None:
        page = self.page
        if (path := self.ask_where(page.title.lower())) is None:
            return

        def save(table: Table) -> None:
            self.save_table(lambda: table, path)

        if (known := page.current_table()) is None:
            page.measure(save)
        else:
            save(known)
