"""The Objects widget: find, measure and classify."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtWidgets import QTabBar

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.objects.steps import Label, SplitTouching
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.classes import Rules
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.viewer.base.controls import row
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.compat.docking import in_front
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.appearance import level_span
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.viewer.widgets.objects import chain
from napari_microprep.viewer.widgets.objects.blob_list import BlobList, Detected
from napari_microprep.viewer.widgets.objects.class_page import ClassPage
from napari_microprep.viewer.widgets.objects.colouring import Colouring
from napari_microprep.viewer.widgets.objects.exporting import ExportButton
from napari_microprep.viewer.widgets.objects.finders import Finders
from napari_microprep.viewer.widgets.objects.layers import (
    image_of,
    intensities_of,
    layer_of,
    source_stage,
)
from napari_microprep.viewer.widgets.objects.listing import Listing
from napari_microprep.viewer.widgets.objects.maps import ObjectMaps
from napari_microprep.viewer.widgets.objects.measured import MeasuredObjects
from napari_microprep.viewer.widgets.objects.measuring import Measuring
from napari_microprep.viewer.widgets.objects.object_list import OUTLINES, SOLIDS, ObjectList
from napari_microprep.viewer.widgets.objects.tissue import TissueChoice

TABS = FIND, MEASURE, CLASSES = "Find", "Measure", "Classes"
_OTHER_ROI = "The ROI has changed since the objects were found. Press Find objects again."
_OTHER_SETTINGS = "The settings have changed. Press Find objects again."


class ObjectsWidget(Panel):
    """Outline, count, measure and classify nuclei, cells, grains and particles.

    The tables follow the document: whenever its objects or their measurement change, by whatever
    widget, they are measured again.
    """

    hint: ClassVar[str] = "Press Find objects, and look at the outlines."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.roi, self.finders = RoiChoice(self, can_crop=False), Finders(self)
        self.measuring, self.colouring = Measuring(self), Colouring(self)
        self.class_page = ClassPage(self, self._measure_again)
        self.objects, self.blobs, self.tabs = ObjectList(self), BlobList(self), QTabBar()
        self.preview = LivePreview(self, self._preview_steps)
        self.preview.source = partial(intensities_of, self)
        self.preview.layer_options = lambda: dict(OUTLINES)
        self._add_parts()
        finders = self.finders
        self.expose(self.roi, finders.method, *finders.outlines, finders.phase, finders.split)
        self.expose(*finders.space, *self.measuring.form, *finders.keep, self.colouring.colour_by)
        self.expose(finders.blobs.radius, finders.blobs.threshold, self.class_page.rules)
        self._asked: tuple[Image, Declaration] | None = None
        self._hidden: Layer | None = None
        self._found_in: Layer | None = None
        self._seen_document = 0
        self._later = Debouncer(self, self._follow_document)
        self._later_colour = Debouncer(self, self.colouring.recolour)
        self._later_measure = Debouncer(self, self._on_measures)
        self._connect()
        with self.reporting():
            self.on_input_changed()

    def _add_parts(self) -> None:
        self.find_button = self.button("Find objects", self.apply, "Find and measure all objects.")
        self.delete_button = self.button("Delete", self.delete, "Remove the selected objects.")
        self.undo_button = self.button("Undo", self._undo, "Undo the last change.", waits=False)
        self.export_button = ExportButton(self, self._listing)
        self.exports = self.export_button.entries
        self.tissue, self.maps = TissueChoice(self, self.roi), ObjectMaps(self, self.objects)
        self.colouring.add(None, row(self.maps.cells_button, self.maps.density_button))
        for name in TABS:
            self.tabs.addTab(name)
        self.tabs.setDrawBase(False)
        pages = self.finders, self.measuring, self.colouring, self.class_page
        for part in (self.roi, self.tabs, *pages, self.objects, self.blobs):
            self.body.add(None, part)
        self.actions_area.add(None, self.preview)
        self.actions_area.add(
            None, row(self.find_button, self.delete_button, self.undo_button, self.export_button)
        )

    def _connect(self) -> None:
        self.tabs.currentChanged.connect(self._show_rows)
        self.finders.method.changed.connect(self._on_method)
        self.finders.outlines.changed.connect(self._on_outline_settings)
        for name in ("polarity", "channel"):  # one field of each name, for either method
            self.finders.outlines[name].changed.connect(partial(self._pass_on, name))
        self.finders.blobs.changed.connect(self._follow_soon)
        self.measuring.form.changed.connect(lambda: self._later_measure.start(400))
        self.roi.changed.connect(self.preview.refresh)
        self.preview.shown.connect(self._on_preview)
        self.preview.enabled.toggled.connect(self._make_way_for_the_preview)
        for signal in (self.document_changed, self.revealed, self.worker.idle):
            signal.connect(self._follow_soon)

    def _pass_on(self, name: str, value: Any) -> None:
        self.finders.blobs[name].value = value

    def _listing(self) -> Listing:
        return self.blobs if self.finders.method.value == "blobs" else self.objects

    def _show_rows(self, _index: int = 0) -> None:
        method = self.finders.method.value
        tab = FIND if method == "blobs" else TABS[self.tabs.currentIndex()]
        for part, is_shown in {
            self.tabs: method != "blobs",
            self.finders: tab == FIND,
            self.measuring: tab == MEASURE or (tab == FIND and method == "labels"),
            self.colouring: tab == MEASURE and self.objects.measured is not None,
            self.class_page: tab == CLASSES,
            self.objects: method != "blobs",
            self.blobs: method == "blobs",
        }.items():
            self.body.show_row(part, is_shown)
        is_slide = self.layer is not None and self.document.source.raster.colours == 3
        self.tissue.button.setVisible(is_slide)
        self.objects.show_each(tab != CLASSES)
        self.actions_area.show_row(self.preview, tab == FIND and method == "outlines")

    @property
    def _labels_stage(self) -> int | None:
        """The measured labels of the input. Of several, those that were found last."""
        stages = chain.measured_stages(self.document, self.stage)
        latest = (
            self.shown.stage_of(self._found_in) if self.shown.picture_of(self._found_in) else -1
        )
        return latest if latest in stages else stages[-1] if stages else None

    def on_input_changed(self) -> None:
        method = self.finders.method
        if self.layer is not None:
            image = image_of(self, source := source_stage(self))
            span = level_span(layer_of(self, source), image)
            if id(self.shown) != self._seen_document:
                self._seen_document = id(self.shown)
                self.tissue.forget()
                self.class_page.clear(with_rules=True)
                self.measuring.reset(with_layers=not self.document.stages[source].labels)
            self.finders.adapt(image, span)
            self.measuring.adapt(image, span)
            if self.document.stages[source].labels:
                method.value = "labels"
            elif method.value == "labels" and source == self.stage and self._labels_stage is None:
                method.value = "outlines"
        self._follow_soon()

    def apply(self) -> None:
        self.image()
        self.preview.stop()
        finders, rois, document = self.finders, self.roi.rois(), self.document
        self._asked = None
        if finders.method.value == "blobs":
            settings = finders.find_blobs(intensities_of(self), rois)
            if (earlier := document.find(FindBlobs, source_stage(self))) is not None:
                settings = settings.changed(added=earlier.added, deleted=earlier.deleted)
            document.record(settings, source_stage(self))
            self._follow_soon()
        elif finders.method.value == "labels":
            self._apply_to_labels()
        elif finders.method.value == "outlines":
            self._find([finders.segment(intensities_of(self), rois)], source_stage(self))
        else:
            intensities_of(self)
            self._find(
                finders.of_phase(document.find(PhaseList, self.stage), rois), source_stage(self)
            )

    def _apply_to_labels(self) -> None:
        document, stage = self.document, self._labels_stage
        if stage is None and not document.stages[self.stage].labels:
            raise ValueError("Choose a Labels layer under Image.")
        if stage is None and (steps := self.finders.numbering(self.image())):
            self._find(steps, self.stage)  # a mask and a phase map stay as they are
            return
        stage = self.stage if stage is None else stage
        numbering = chain.indices(
            document, stage, lambda each: isinstance(each, Label | SplitTouching)
        )
        wanted = self.finders.splitting()
        if numbering:
            self._rewrite(
                stage,
                {
                    numbering[-1]: wanted.changed(
                        roi=document.entries[numbering[-1]].declaration.roi
                    )
                },
            )
        else:
            self._rewrite(stage, {}, [wanted] if self.finders.split.value else [])

    def _find(self, steps: list[Step], source: int) -> None:
        """Put `steps` in place of the same ones of earlier objects, or else make new objects."""
        for stage in sorted(self.document.children(source), key=lambda s: s != self._labels_stage):
            if found := chain.finding_steps(self.document, stage, steps):
                self._rewrite(stage, dict(zip(found, steps, strict=True)))
                return
        rois, intensity = self.roi.rois(), self.measuring.intensity()
        new = [*steps, *self.finders.filters(rois, intensity), *self._measurements()]
        self.use_layer(layer_of(self, source))
        name = "objects" if self.document.stages[source].labels else None
        is_volume = image_of(self, source).is_volume(self.finders.volume())
        look, then = SOLIDS if is_volume else OUTLINES, partial(self._on_found, is_volume)
        results.apply_steps(self, new, dict(look), then, name=name)

    def _measurements(self, classes: Rules | None = None) -> list[Any]:
        classes = self.class_page.typed() if classes is None else classes
        return self.measuring.measurements(self.roi.rois(), self.finders.volume(), classes)

    def _rewrite(self, stage: int, steps: dict[int, Any], added: list[Any] | None = None) -> None:
        filters = self.finders.filters(self.roi.rois(), self.measuring.intensity())
        if earlier := chain.indices(self.document, stage, chain.is_conditions):
            steps[earlier[-1]] = filters.pop() if filters else None
        self._found_in, new = self.shown.layer_of(stage), [*(added or ()), *filters]
        self._edit(partial(chain.rewrite, self.document, stage, steps, new, self._measurements()))

    def _edit(self, change: Callable[[], object]) -> None:
        """Make a change that may give the objects another layer, which keeps their look."""
        layer = self.objects.layer
        self.colouring.clear()
        look = {name: getattr(layer, name) for name in ("colormap", "contour", "opacity") if layer}

        def restyle() -> None:
            if (stage := self._labels_stage) is not None:
                for name, value in look.items():
                    setattr(layer_of(self, stage), name, value)

        self._follow_soon()
        self._asked = None
        change()
        self.when_applied(restyle)

    def _on_found(self, is_volume: bool, layer: Layer) -> None:
        layer.contour, self._found_in = int(not is_volume), layer

    def _on_measures(self) -> None:
        with self.reporting():
            if self.objects.measured is not None:
                self._measure_again(self.class_page.typed())

    def _measure_again(self, classes: Rules) -> None:
        stage, measured = self._labels_stage, self.objects.measured
        if stage is not None and measured is not None:
            new = self.measuring.measurements(
                measured.settings.roi, measured.settings.volume, classes
            )
            chain.rewrite(self.document, stage, {}, [], new)

    def find_tissue(self) -> None:
        """Start finding the tissue, which then becomes the ROI."""
        self.tissue.find()

    def delete(self) -> None:
        """Remove the objects of the selected rows."""
        if self.finders.method.value == "blobs":
            self.document.record(self.blobs.without_selected(), source_stage(self))
        elif (stage := self._labels_stage) is not None:
            self._edit(
                partial(chain.delete_at, self.document, stage, self.objects.selected_places())
            )

    def _undo(self) -> None:
        self.document.undo()
        self.when_applied(self._follow_soon)

    def _follow_soon(self, *_: Any) -> None:
        self._later.start(0)

    def _follow_document(self) -> None:
        with self.reporting():
            if self.layer is None or self.shown.pending:
                self._forget()
            else:
                self._follow_settings()
                if self._may_work:
                    self.tissue.adopt()
        self._show_rows()
        self.delete_button.setEnabled(self._listing().table is not None)
        self.export_button.refresh()
        self.undo_button.setEnabled(self.layer is not None and bool(self.document.history.past))

    def _follow_settings(self) -> None:
        document, source, stage = self.document, source_stage(self), self._labels_stage
        blobs = chain.indices(document, source, lambda each: isinstance(each, FindBlobs))
        own = [] if stage is None else chain.indices(document, stage, lambda _: True)
        declarations = [document.bound(index) for index in (*blobs, *own)]
        self.finders.follow(declarations, document.find(PhaseList, self.stage))
        if self.finders.method.value == "blobs":
            self._follow_blobs(document.bound(blobs[-1]) if blobs else None, source)
        elif stage is None or (settings := chain.measurement_of(document, stage)) is None:
            self._forget()
        elif any(each.roi and each.roi != settings.roi for each in declarations[len(blobs) :]):
            self._forget(_OTHER_ROI)
        else:
            self.measuring.follow(settings)
            image, earlier = image_of(self, stage), self.objects.measured
            if self._is_new(image, settings):
                if earlier is None or earlier.image is not image:
                    self._forget()
                work = partial(MeasuredObjects.of, image, settings, earlier)
                self._start(
                    image, settings, work, partial(self._show_objects, layer_of(self, stage))
                )

    def _follow_blobs(self, settings: Any, stage: int) -> None:
        if settings is None or self.finders.blobs_differ_from(settings):
            self._forget(_OTHER_SETTINGS if settings else "")
            return
        image, layer, unedited = (
            image_of(self, stage),
            layer_of(self, stage),
            settings.changed(added=(), deleted=()),
        )
        if self._is_new(image, unedited):
            self._forget()
            show = partial(self._show_blobs, settings, layer, stage)
            self._start(image, unedited, partial(Detected.of, image, settings), show)
        elif self.blobs.detected:
            self.blobs.show_blobs(self.blobs.detected, settings, layer, stage)

    def _is_new(self, image: Image, settings: Declaration) -> bool:
        """Whether this has not been tried yet."""
        return not (self._asked and self._asked[0] is image and self._asked[1] == settings)

    @property
    def _may_work(self) -> bool:
        return not self.worker.busy and (in_front(self.native) or self.native.parent() is None)

    def _start(self, image: Image, settings: Declaration, work: Any, show: Any) -> None:
        refusal = self.standing_refusal()

        def show_and_repeat(found: Any) -> Any:
            outcome = show(found)
            if refusal:  # or the objects of before would pass for those of the new settings
                raise ValueError(refusal)
            return outcome

        if self._may_work:
            self._asked = image, settings
            self.run(work, show_and_repeat)

    def _forget(self, reason: str = "") -> None:
        self._asked = None
        self.colouring.clear()
        self.class_page.clear(with_rules=False)
        self.blobs.clear(reason)
        is_same_image = self.layer is not None and self.shown.picture_of(self.objects.layer)
        (self.objects.outdate if is_same_image else self.objects.clear)(reason)

    def _show_objects(self, layer: Labels, measured: MeasuredObjects) -> str:
        was_replaced = self._found_in is not None and self._found_in not in self.viewer.layers
        if was_replaced and measured.image.intensities and not measured.survey.space.is_volume:
            layer.colormap, layer.opacity = OUTLINES["colormap"], OUTLINES["opacity"]
            self._on_found(False, layer)
        self.objects.show_objects(measured, layer)
        self.colouring.offer(measured, layer)
        self.class_page.show_objects(measured)
        self.result = layer
        self._later_colour.start(0)
        for chosen in measured.image.choices.values():
            if isinstance(diameter := chosen.get("diameter"), float):
                self.finders.show_diameter(diameter)
        names = measured.image.channels or ()
        searched = f"Found in the channel {names[0]}. " if len(names) == 1 else ""
        return f"{searched}Click an object or a row to select it."

    def _show_blobs(self, settings: FindBlobs, layer: Layer, stage: int, found: Detected) -> str:
        self.blobs.show_blobs(found, settings, layer, stage)
        self.result = self.blobs.points
        _, _, thresholds, radius = found.found
        self.finders.show_diameter(2 * radius)
        if settings.threshold == "auto" and thresholds:  # the place to start adjusting from
            self.finders.blobs.threshold.number.value = thresholds[0]
        return "Points that you add, move or delete in the Points layer count too."

    def _on_method(self) -> None:
        self.preview.stop()
        self._follow_soon()

    def _on_outline_settings(self) -> None:
        if self.finders.method.value == "outlines" and self.layer is not None:
            self.preview.enabled.setChecked(True)
            self.preview.refresh()

    def _preview_steps(self) -> list[Step]:
        return [self.finders.segment(intensities_of(self), self.roi.rois())]

    def _on_preview(self, preview: Any, _found: Any) -> None:
        if self.preview.layer is not None and self.preview.layer.contour != 1:
            self.preview.layer.contour = 1
        if preview.scale != (1, 1) and not preview.after.any():
            self.status.say("Preview: zoom in to see the outlines.")
        elif "Apply" in self.status.text():
            self.status.say(self.status.text().replace("Apply", "Find objects"))

    def _make_way_for_the_preview(self, previewing: bool) -> None:
        if self._hidden is not None:
            self._hidden.visible, self._hidden = True, None
        if previewing and (layer := self.objects.layer) is not None and layer.visible:
            layer.visible, self._hidden = False, layer
