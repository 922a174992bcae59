"""The Objects widget: find, split, filter and measure."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtWidgets import QMenu, QPushButton

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.segmentation.steps import SMALLEST_DIAMETER
from napari_microprep.io.csv_tables import write_table
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.export import write_outlines
from napari_microprep.measure.objects.measurements import CountObjects, MeasureObjects
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.viewer.base.controls import ask_to_save, proposed_path, row
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.compat.docking import in_front
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.appearance import level_span
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.viewer.widgets.objects import chain
from napari_microprep.viewer.widgets.objects.blob_list import BlobList, Detected
from napari_microprep.viewer.widgets.objects.finders import Finders
from napari_microprep.viewer.widgets.objects.object_list import OUTLINES, Measured, ObjectList

_OTHER_ROI = "The ROI has changed since the objects were found. Press Find objects again."
_OTHER_SETTINGS = "The settings have changed. Press Find objects again."
_EXPORTS = {
    "objects": ("Table of objects (CSV)…", ".csv"),
    "counts": ("Counts and densities (CSV)…", ".csv"),
    "outlines": ("Outlines for QuPath (GeoJSON)…", ".geojson"),
}


class ObjectsWidget(Panel):
    """Outline, count and measure nuclei, cells, grains and particles.

    The tables follow the document: whenever its objects or their measurement change, by whatever
    widget, they are measured again.
    """

    hint: ClassVar[str] = "Give the size of the objects, or outline one. Then press Find objects."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.roi, self.finders = RoiChoice(self, can_crop=False), Finders(self)
        self.objects, self.blobs = ObjectList(self), BlobList(self)
        self.preview = LivePreview(self, self._preview_steps)
        self.preview.source, self.preview.layer_options = self._intensities, lambda: dict(OUTLINES)
        self.find_button = self.button("Find objects", self.apply, "Find and measure all objects.")
        self.delete_button = self.button("Delete", self.delete, "Remove the selected objects.")
        self.undo_button = self.button("Undo", self._undo, "Undo the last change.", waits=False)
        self.export_button = self._export_button()
        for part in (self.roi, self.finders, self.objects, self.blobs):
            self.body.add(None, part)
        self.actions_area.add(None, self.preview)
        self.actions_area.add(
            None, row(self.find_button, self.delete_button, self.undo_button, self.export_button)
        )
        finders = self.finders
        self.expose(self.roi, finders.method, *finders.outlines, finders.phase, finders.split)
        self.expose(*finders.labels, *finders.keep, self.objects.colour_by)
        self.expose(finders.blobs.radius, finders.blobs.threshold)
        self._asked: tuple[Image, Declaration] | None = None
        self._hidden: Layer | None = None
        self._to_repeat = False
        self._later = Debouncer(self, self._follow_document)
        self._later_colour = Debouncer(self, self.objects.recolour)
        self._connect()
        with self.reporting():
            self.on_input_changed()

    def _connect(self) -> None:
        self.finders.method.changed.connect(self._on_method)
        self.finders.outlines.changed.connect(self._on_outline_settings)
        for name in ("polarity", "channel"):  # one field of each name, for either method
            self.finders.outlines[name].changed.connect(partial(self._pass_on, name))
        self.finders.blobs.changed.connect(self._follow_soon)
        self.roi.changed.connect(self.preview.refresh)
        self.preview.shown.connect(self._on_preview)
        self.preview.enabled.toggled.connect(self._make_way_for_the_preview)
        for signal in (self.document_changed, self.revealed, self.worker.idle):
            signal.connect(self._follow_soon)

    def _pass_on(self, name: str, value: Any) -> None:
        self.finders.blobs[name].value = value

    @property
    def _source_stage(self) -> int:
        """The input's stage; for labels, that of the image they were made from, if there is one."""
        stages = self.document.stages
        return next((i for i in range(self.stage, -1, -1) if not stages[i].labels), self.stage)

    @property
    def _labels_stage(self) -> int | None:
        """The last stage, if it holds labels that come straight from the input."""
        stages = self.document.stages
        later = stages[self.stage + 1 :] or stages[-1:]
        return len(stages) - 1 if all(stage.labels for stage in later) else None

    def _layer_of(self, stage: int) -> Layer:
        picture = self.shown.pictures[stage]
        if not picture.layers:
            raise ValueError("The layer of this image was deleted: open the image again.")
        return picture.counterpart(self.layer)

    def _intensities(self) -> Image:
        if self.document.stages[self._source_stage].labels:
            raise ValueError("This layer holds labels: choose an image, or find its own objects.")
        return self.shown.pictures[self._source_stage].image

    def on_input_changed(self) -> None:
        method = self.finders.method
        if self.layer is not None and self.document.stages[self._source_stage].labels:
            method.value = "labels"
        elif self.layer is not None:
            image = self._intensities()
            self.finders.adapt(image, level_span(self._layer_of(self._source_stage), image))
            if method.value == "labels" and self._labels_stage is None:
                method.value = "outlines"
        self._follow_soon()

    def apply(self) -> None:
        self.image()
        self.preview.stop()
        method, rois, document = self.finders.method.value, self.roi.rois(), self.document
        self._asked = None
        if method == "blobs":
            settings = self.finders.find_blobs(self._intensities(), rois)
            if (earlier := document.find(FindBlobs, self._source_stage)) is not None:
                settings = settings.changed(added=earlier.added, deleted=earlier.deleted)
            document.record(settings, self._source_stage)
            self._follow_soon()
            return
        stage = self._labels_stage
        if method == "labels":
            if stage is None:
                raise ValueError("Choose a Labels layer under Image.")
            start = chain.refinements_start(document.entries)
            steps = self.finders.of_labels(document.chain.images[start])
        else:
            image, start = self._intensities(), document.stages[self._source_stage].stop
            steps = [self.finders.segment(image, rois)] if method == "outlines" else []
            steps = steps or self.finders.of_phase(document.find(PhaseList, self.stage), rois)
        measure = MeasureObjects.create(intensity=self.finders.intensity(), roi=rois)
        new = [*steps, *self.finders.filters(rois), measure, CountObjects.create(roi=rois)]
        if method == "labels" or (stage is not None and chain.holds_our_objects(document, stage)):
            self._edit(chain.replaced(document.entries, start, new))
        else:
            self.use_layer(self._layer_of(self._source_stage))
            results.apply_steps(self, new, dict(OUTLINES), self._as_outlines)
        self._to_repeat = self.worker.busy

    def _edit(self, entries: Any) -> None:
        layer = self.objects.layer
        self.objects.clear()
        look = {name: getattr(layer, name) for name in ("colormap", "contour", "opacity") if layer}

        def restyle() -> None:
            if (stage := self._labels_stage) is not None:
                for name, value in look.items():
                    setattr(self._layer_of(stage), name, value)

        self._asked = None
        self.document.edit(self.document.history.with_entries(entries))
        self.when_applied(restyle)
        self._follow_soon()

    def _as_outlines(self, layer: Layer) -> None:
        layer.contour = 1

    def delete(self) -> None:
        """Remove the objects of the selected rows."""
        if self.finders.method.value == "blobs":
            self.document.record(self.blobs.without_selected(), self._source_stage)
        else:
            self._edit(chain.with_deletions(self.document.entries, self.objects.deletions()))

    def _undo(self) -> None:
        self.document.undo()
        self.when_applied(self._follow_soon)

    def _follow_soon(self, *_: Any) -> None:
        self._later.start(0)

    def _follow_document(self) -> None:
        with self.reporting():
            declarations = []
            if self.layer is not None:
                start = self.document.stages[self._source_stage].start
                declarations = [e.declaration for e in self.document.entries[start:] if e.enabled]
                self.finders.follow(declarations, self.document.find(PhaseList, self.stage))
            is_blobs = self.finders.method.value == "blobs"
            self.body.show_row(self.blobs, is_blobs)
            self.body.show_row(self.objects, not is_blobs)
            self.actions_area.show_row(self.preview, self.finders.method.value == "outlines")
            kind = FindBlobs if is_blobs else MeasureObjects
            own = [each for each in declarations if isinstance(each, kind)]
            self._follow(own[-1] if own and not self.shown.pending else None)
        listing = self.blobs if self.finders.method.value == "blobs" else self.objects
        self.delete_button.setEnabled(listing.table is not None)
        self.export_button.setEnabled(listing.table is not None)
        self.exports["outlines"].setEnabled(listing is self.objects)
        self.undo_button.setEnabled(self.layer is not None and bool(self.document.history.past))

    def _follow(self, settings: Any) -> None:
        """Show the tables of `settings`; first compute them, unless that was tried already."""
        is_blobs = isinstance(settings, FindBlobs)
        stage = None if settings is None else self._source_stage if is_blobs else self._labels_stage
        if stage is None:
            self._forget()
            return
        image, layer = self.shown.pictures[stage].image, self._layer_of(stage)
        steps = () if is_blobs else chain.own_steps(self.document, stage)
        if any(step.roi and step.roi != settings.roi for step in steps):
            self._forget(_OTHER_ROI)
            return
        if is_blobs and self.finders.blobs_differ_from(settings):
            self._forget(_OTHER_SETTINGS)
            return
        asked = image, settings.changed(added=(), deleted=()) if is_blobs else settings
        if self._asked and self._asked[0] is image and self._asked[1] == asked[1]:
            if is_blobs and self.blobs.detected:
                self.blobs.show_blobs(self.blobs.detected, settings, layer, stage)
            return
        self._forget()
        if self.worker.busy or not (in_front(self.native) or self.native.parent() is None):
            return
        self._asked = asked
        if is_blobs:
            show = partial(self._show_blobs, settings, layer, stage)
            self.run(partial(Detected.of, image, settings), show)
        else:
            work = self._after_messages(partial(Measured.of, image, settings))
            self.run(work, partial(self._show_objects, layer))

    def _forget(self, reason: str = "") -> None:
        self._asked = None
        self.objects.clear(reason)
        self.blobs.clear(reason)

    def _after_messages(self, work: Callable[[], Any]) -> Callable[[], Any]:
        """What finding the objects has said must still show once they are measured."""
        job, self._to_repeat = self.worker.job if self._to_repeat else None, False

        def repeated() -> Any:
            for note in job.notes if job else ():
                inform(note)
            for warning in job.all_warnings() if job else ():
                warn(warning)
            return work()

        return repeated

    def _show_objects(self, layer: Labels, measured: Measured) -> str:
        self.objects.show_objects(measured, layer)
        self.result = layer
        self._later_colour.start(0)
        names = measured.labels.channels or ()
        searched = f"Found in the channel {names[0]}. " if len(names) == 1 else ""
        return f"{searched}Click an object or a row to select it."

    def _show_blobs(self, settings: FindBlobs, layer: Layer, stage: int, found: Detected) -> str:
        self.blobs.show_blobs(found, settings, layer, stage)
        self.result = self.blobs.points
        if settings.threshold == "auto" and found.thresholds:  # the place to start adjusting from
            self.finders.blobs.threshold.number.value = found.thresholds[0]
        return "Points that you add, move or delete in the Points layer count too."

    def _on_method(self) -> None:
        self.preview.stop()
        self._follow_soon()

    def _on_outline_settings(self) -> None:
        if self.finders.method.value == "outlines" and self.layer is not None:
            self.preview.enabled.setChecked(True)
            self.preview.refresh()

    def _preview_steps(self) -> list[Step]:
        return [self.finders.segment(self._intensities(), self.roi.rois())]

    def _on_preview(self, preview: Any, _found: Any) -> None:
        if self.preview.layer is not None and self.preview.layer.contour != 1:
            self._as_outlines(self.preview.layer)
        seen = self.finders.outlines.diameter.value / max(preview.scale)
        if preview.scale != (1, 1) and seen < 2 * SMALLEST_DIAMETER:
            self.status.say("Preview: zoom in to see the outlines.")
        elif "Apply" in self.status.text():
            self.status.say(self.status.text().replace("Apply", "Find objects"))

    def _make_way_for_the_preview(self, previewing: bool) -> None:
        if self._hidden is not None:
            self._hidden.visible, self._hidden = True, None
        if previewing and (layer := self.objects.layer) is not None and layer.visible:
            layer.visible, self._hidden = False, layer

    def _export_button(self) -> QPushButton:
        button = QPushButton("Export")
        button.setMenu(menu := QMenu(button))
        self.exports = {
            kind: menu.addAction(text, partial(self._ask_and_export, kind))
            for kind, (text, _) in _EXPORTS.items()
        }
        return button

    def _ask_and_export(self, kind: str) -> None:
        with self.reporting():
            source, suffix = self.document.source, _EXPORTS[kind][1]
            start = proposed_path(source.path, f"{source.name} {kind}{suffix}")
            if path := ask_to_save(self, f"Export the {kind}", start, f"{kind} (*{suffix})"):
                self.export(kind, path)

    def export(self, kind: str, path: Path) -> None:
        """Start saving the "objects", the "counts" or the "outlines" that are shown."""
        listing = self.blobs if self.finders.method.value == "blobs" else self.objects
        table, measured = (
            listing.counts if kind == "counts" else listing.table,
            self.objects.measured,
        )
        if table is None:
            raise ValueError("There is nothing to export: press Find objects first.")
        save = partial(write_table, table, path, overwrite=True)
        if kind == "outlines" and measured is not None:
            save = partial(write_outlines, measured.survey, path, overwrite=True)
        self.run(save, lambda _: f"Saved {path.name}.", saving=path.name)
