"""The Illumination widget: make a background, correct with it, and check the result."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QTabBar

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.illumination.best_correction import Choice, Trial, rank_corrections
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.parameter import background_for
from napari_microprep.filters.illumination.steps import CorrectIllumination
from napari_microprep.viewer.base.controls import Rows, combo_box, text_label
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.viewer.compat.docking import in_front
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.widgets.illumination import pages
from napari_microprep.viewer.widgets.illumination.background_list import (
    BackgroundList,
    KeptBackground,
)
from napari_microprep.viewer.widgets.illumination.check import Check
from napari_microprep.viewer.widgets.illumination.current_background import InUse
from napari_microprep.viewer.widgets.illumination.ranking import Ranking
from napari_microprep.viewer.widgets.illumination.sample_page import SamplePage

_PAGES = (
    pages.AutomaticPage,
    pages.RollingBallPage,
    pages.GaussianPage,
    SamplePage,
    pages.StackPage,
    pages.MosaicPage,
    pages.MeasuredPage,
    pages.NonePage,
)
_METHODS = {
    "auto": "Divides by shading and subtracts a haze, as the objects of each channel show.",
    "divide": "I × mean(B) / B: for shading and vignetting.",
    "subtract": "I − B: for a haze that adds to the image.",
    "negative": "I × (M − B) / M, as in older work. It over-corrects bright fields.",
}


class IlluminationWidget(StepWidget):
    """The background in use is the one selected in the list, or else the one described.

    A described one goes into the recipe as a way to estimate, so each image gets its own.
    """

    steps: ClassVar[tuple[type[Step], ...]] = (CorrectIllumination,)
    starts_on_all_channels: ClassVar[bool] = True
    hint: ClassVar[str] = "Tick Preview, then Apply. Or let Find best choose."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.kind, self.about_kind = combo_box([page.title for page in _PAGES]), text_label()
        self.pages = {page.title: page(self) for page in _PAGES}
        self.in_use, self.background_list = (
            InUse(self, self.chosen),
            BackgroundList(self, self._add),
        )
        self.ranking, self.check = Ranking(), Check(self, self._to_check)
        self.find_button = self.button(
            "Find best", self.find_best, "Try the backgrounds with each method, and rank them."
        )
        self.tabs, self._making, correcting = QTabBar(), Rows(), Rows()
        self._tabs = {"Background": self._making, "Correction": correcting, "Check": self.check}
        self._applied: tuple[Image, CorrectIllumination] | None = None
        """What made the input, until the user turns to another correction."""
        self._origins: dict[KeptBackground, Estimator] = {}
        """How entries were estimated from the present input."""
        self._shown_step: CorrectIllumination | None = None
        self._lay_out_tabs(correcting)
        self.kind.currentIndexChanged.connect(self._on_kind)
        self.tabs.currentChanged.connect(self._on_tab)
        for page in self.pages.values():
            page.changed.connect(partial(self._on_page_changed, page))
        self.background_list.changed.connect(self._on_background_changed)
        self.ranking.chosen.connect(self._on_trial)
        self.hidden.connect(self._activate_page)
        self.revealed.connect(self._activate_page)
        self._show_page()
        self._on_tab()
        self.on_parameters_changed()
        self.document_changed.connect(self._follow_document)
        self._follow_document()
        self.in_use.refresh(asked=False)

    def _lay_out_tabs(self, correcting: Rows) -> None:
        self._making.add("Kind", self.kind, "How the background is found.")
        for part in (self.about_kind, *self.pages.values(), self.in_use, self.background_list):
            self._making.add(None, part)
        self.form.table.add(None, self.explanation, at=1)
        for part in (self.form_rows, self.roi_rows, self.ranking):
            correcting.add(None, part)
        self.ranking.hide()
        self.tabs.setDrawBase(False)
        self.body.add(None, self.tabs)
        for title, rows in self._tabs.items():
            self.tabs.addTab(title)
            self.body.add(None, rows)
        self.apply_button.parentWidget().layout().insertWidget(0, self.find_button)

    def make_form(self, declared: type[Step]) -> Form:
        return Form(declared, panel=self, exclude=["background"])

    @property
    def page(self) -> pages.KindPage:
        return self.pages[self.kind.currentText()]

    def chosen(self) -> tuple[str, Choice]:
        """The name of the background in use, and it or how to estimate it."""
        if selected := self.background_list.selected:
            if selected[1:]:
                raise ValueError("Select one background, or take their mean.")
            return selected[0].name, selected[0].background
        draft = self.page.draft()
        if isinstance(draft, pages.Order):
            raise ValueError("Press “Add to list” to make this background.")
        return draft.label(), draft

    def step_values(self) -> dict[str, Any]:
        return {**super().step_values(), "background": self.chosen()[1]}

    def on_input_changed(self) -> None:
        super().on_input_changed()
        self.ranking.show_trials(())
        self._origins.clear()
        applied = self._last_correction()
        if applied is not None:
            self.in_use.show_layer.setChecked(False)
            if any(
                entry.background == applied[1].background for entry in self.background_list.selected
            ):
                self.background_list.select(None)  # or it would be taken out twice
        self._applied = applied
        self._activate_page()
        self.in_use.refresh(asked=False)
        self.check.refresh()

    def on_form_adapted(self) -> None:
        layout, drift = Layout.of(self.image()), self.form.editors["drift"]
        has_frames = layout.per_field().planes != layout.planes
        self.form.table.show_row(drift, has_frames)
        if not has_frames:
            with self.form.changed.blocked():
                drift.value = "none"

    def on_applied(self, steps: list[Step], result: Layer) -> None:
        super().on_applied(steps, result)
        self._shown_step = None  # the samples have lost their layers
        self._follow_document()

    def _follow_document(self) -> None:
        """Show the correction that the input's recipe holds, whenever that is another."""
        step = None if self.layer is None else self.document.find(CorrectIllumination, self.stage)
        if step == self._shown_step:
            return
        self._shown_step, applied = step, self._last_correction()
        if step is None:
            self.pages["Samples"].forget()  # type: ignore[attr-defined]
            return
        if isinstance(step.background, Estimator):
            self._describe(step.background, active=applied is None)
        self.form.load(step)
        self.on_parameters_changed()
        self._applied = applied
        self._activate_page()
        self.in_use.refresh(asked=False)

    def _describe(self, estimator: Estimator, *, active: bool = True) -> None:
        """Put `estimator` in use, by showing it on its page."""
        page: pages.KindPage = next(
            p for p in self.pages.values() if isinstance(estimator, p.kinds)
        )
        page.set_active(False)
        page.load(estimator)
        with QSignalBlocker(self.kind):
            self.kind.setCurrentText(page.title)
        self._show_page(active=active)
        self.background_list.select(None)

    def _activate_page(self) -> None:
        """A grid of samples would be in the way of the other widgets."""
        self.page.set_active(self._applied is None and in_front(self.native))

    def on_parameters_changed(self) -> None:
        super().on_parameters_changed()
        self._applied = None
        self.explanation.setText(_METHODS[self.form.values()["method"]])
        self.check.refresh()

    def find_best(self) -> None:
        image, regions = self.image(), self.check.regions()
        plane = current_plane(self.viewer, self.layer)
        choices: list[tuple[str, Choice]] = [
            (entry.name, self._origins.get(entry, entry.background))
            for entry in self.background_list.entries
        ]
        for page in dict.fromkeys([self.page, self.pages["Samples"]]):
            try:
                if isinstance(draft := page.draft(), Estimator):
                    choices.append((draft.label(), draft))
            except ValueError:
                continue  # it is not filled in yet

        def show(trials: Sequence[Trial]) -> str:
            self.ranking.show_trials(trials)
            self.tabs.setCurrentIndex(1)
            if trials[0].background is None:
                return "Best: no correction. None of those tried makes the image more even."
            self._use(trials[0])
            return f"Best: {trials[0].name}, {trials[0].method}. Click a row to use another."

        self.run(partial(rank_corrections, image, choices, regions=regions, plane=plane), show)

    def _on_trial(self, trial: Trial) -> None:
        if trial.background is None:
            self.preview.stop()
            self.status.say("To make no correction, go on with the image as it is.")
            return
        with self.reporting():
            self._use(trial)
            self.status.say(f"Using {trial.name}, {trial.method}.")

    def _use(self, trial: Trial) -> None:
        known = [e for e in self.background_list.entries if e.background is trial.background]
        if isinstance(trial.background, Estimator):
            self._describe(trial.background)
        elif known:
            self.background_list.select(known[0])
        else:
            raise ValueError("That background is no longer in the list.")
        self.form.set_values({"method": trial.method})
        self.in_use.refresh(asked=False)  # its notes must not replace the verdict

    def _add(self) -> None:
        draft = self.page.draft()
        if isinstance(draft, pages.Order):
            self.background_list.make(draft.name, draft.make)
            return
        image = self.image()
        name = f"{draft.label()}: {image.name}"
        self.run(
            lambda: KeptBackground.of(name, background_for(draft, image)),
            partial(self._keep, draft),
        )

    def _keep(self, origin: Estimator, entry: KeptBackground) -> str:
        self._origins[entry] = origin
        advice = "While it is selected, a recipe or a batch uses it for every image."
        return f"{self.background_list.keep(entry)} {advice}"

    def _to_check(self) -> tuple[Image, CorrectIllumination]:
        return self._applied or (self.image(), CorrectIllumination.create(**self.step_values()))

    def _last_correction(self) -> tuple[Image, CorrectIllumination] | None:
        """The correction that the input is the result of, and the image before it."""
        if self.layer is None:
            return None
        image, steps = self.document.source, self.shown.picture_of(self.layer).steps  # type: ignore[union-attr]
        if not steps or not isinstance(steps[-1], CorrectIllumination):
            return None
        for step in steps[:-1]:
            image = step(image)
        return image, steps[-1]

    def _on_kind(self, _index: int) -> None:
        if self.layer is not None and not self.worker.busy:
            self.status.say(self.hint)
        self._show_page()
        self.background_list.select(None)

    def _show_page(self, *, active: bool = True) -> None:
        self.about_kind.setText(self.page.explanation)
        for page in self.pages.values():
            self._making.show_row(page, page is self.page)
            page.set_active(active and page is self.page)

    def _on_page_changed(self, page: pages.KindPage) -> None:
        if page is self.page:
            self.background_list.select(None)

    def _on_background_changed(self) -> None:
        self.in_use.refresh()
        self.on_parameters_changed()

    def _on_tab(self, _index: int = 0) -> None:
        for index, rows in enumerate(self._tabs.values()):
            self.body.show_row(rows, index == self.tabs.currentIndex())
        self.check.refresh()
