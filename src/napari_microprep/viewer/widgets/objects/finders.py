"""The fields of each way to find objects, and the steps that they stand for."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FloatSlider
from napari.layers import Labels, Shapes
from qtpy.QtWidgets import QLineEdit

from napari_microprep.engine.image import Image
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.colour.auto_channel import looks_stained
from napari_microprep.filters.colour.channels import channel_count
from napari_microprep.filters.objects.steps import Label, SplitTouching
from napari_microprep.filters.segmentation.example import like_example
from napari_microprep.filters.segmentation.steps import SMALLEST_DIAMETER, Segment
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.measurements import MeasureObjects
from napari_microprep.measure.objects.selection import KeepObjects
from napari_microprep.measure.phases.fractions import LabelPhases
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.viewer.base.controls import Rows, keep_narrow, set_tooltip, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.convert import channel_of
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.layers.shapes import add_shapes_over, rois_of

METHODS = {
    "outlines": "Outlines of a given size",
    "phase": "The objects of one phase",
    "blobs": "Blobs (centres only)",
    "labels": "The objects of a Labels layer",
}
NUCLEUS_UM = 7.5
_DEFAULT_DIAMETER = 20.0
_AUTOMATIC_PHASES = 6


class Finders(Rows):
    """Only the rows of the chosen `method` are shown."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self.method = ComboBox(
            choices=[(text, key) for key, text in METHODS.items()], name="method"
        )
        slider = FloatSlider(min=0, max=1, step=0.01)
        self.outlines = Form(Segment, editors={"sensitivity": slider})
        self.blobs = Form(FindBlobs, exclude=("added", "deleted"))
        self._phases = [("phase 1", 1)]  # napari asks each list for its choices again and again
        self.phase = ComboBox(choices=lambda _: self._phases, name="phase")
        self.split = CheckBox(name="split", text="")
        self.labels = Form(
            MeasureObjects,
            panel=panel,
            exclude=("ring", "spots", "spot_channel", "spot_radius", "volume"),
        )
        self.keep = Form(
            KeepObjects, exclude=("ids", "drop_ids", "drop_at", "plane", "intensity", "volume")
        )
        self._pixel_size: tuple[float, float] | None = None
        self._stained, self._micrometres = False, text_label()
        self.outlines.table.add("", self._micrometres, at=1)
        self.outlines.diameter.changed.connect(self._show_micrometres)
        self.example: Shapes | None = None
        self._loaded: dict[Any, Declaration | None] = {}
        self._suggested = self.outlines.diameter.value = _DEFAULT_DIAMETER
        for size in (self.outlines.diameter, self.blobs.radius):
            tip = "Take the size, and bright or dark, from one object that you draw around."
            size.parts.addWidget(panel.button("Outline one", self.draw_example, tip))
        self.add("Find", self.method, "How to find the objects.")
        self.add(None, self.outlines)
        self.add(None, self.blobs)
        self.add("Phase", self.phase, "Phases are set and named in the Measure widget.")
        self.add(None, self.labels)
        self.add("Split touching", self.split, SplitTouching.summary())
        self.add(None, self.keep)
        for box in (self.method, self.phase):
            keep_narrow(box.native)
        # Not at once: napari is still handling the mouse when it reports the shape.
        self._soon = Debouncer(self, self._take_example)
        self.method.changed.connect(self._show_rows)
        self._show_rows()

    def _show_rows(self) -> None:
        for field, methods in (
            (self.outlines, ["outlines"]),
            (self.blobs, ["blobs"]),
            (self.phase, ["phase"]),
            (self.labels, ["labels"]),
            (self.split, ["phase", "labels"]),
            (self.keep, ["outlines", "phase", "labels"]),
        ):
            self.show_row(field, self.method.value in methods)

    def adapt(self, image: Image, span: float) -> None:
        """Suit the intensities that are searched. A slide with a scale gets a nucleus's size."""
        for form in (self.outlines, self.blobs):
            form.adapt(image, span)
        self._pixel_size = image.pixel_size
        if (stained := looks_stained(image)) != self._stained:  # in a stain it only reads better
            self._stained = stained
            for form in (self.outlines, self.blobs):
                with form.changed.blocked():
                    form.polarity.value = "dark" if stained else "bright"
            with self.blobs.changed.blocked():
                self.blobs.channel.value = "haematoxylin" if stained else "luminance"
        untouched = self.outlines.diameter.value == self._suggested
        self._suggested = _DEFAULT_DIAMETER
        if image.pixel_size and image.raster.colours == 3:
            nucleus = round(NUCLEUS_UM / image.pixel_size[0])
            self._suggested = nucleus if SMALLEST_DIAMETER <= nucleus <= 100 else self._suggested
        if untouched:
            with self.outlines.changed.blocked():
                self.outlines.diameter.value = self._suggested
        self._show_micrometres()
        means = [f"intensity_mean-{i} for {name}" for i, name in enumerate(image.channels or ())]
        example = "area_um2 >= 10" if image.pixel_size else "area >= 30"
        example += ", intensity_mean-1 > 200" if len(means) > 1 else ""
        self.keep.where.native.findChild(QLineEdit).setPlaceholderText(f"such as {example}")
        tip = "All must hold. The names are those under Colour by, and in the exported table"
        set_tooltip(self.keep.where, f"{tip}: {', '.join(means)}." if means[1:] else f"{tip}.")

    def _show_micrometres(self) -> None:
        size = self._pixel_size
        self._micrometres.setText(
            f"{self.outlines.diameter.value * size[0]:.3g} µm" if size else ""
        )
        self.outlines.table.show_row(self._micrometres, size is not None)

    def follow(self, declarations: list[Declaration], phases: PhaseList | None) -> None:
        """Show those of the document's `declarations` that have changed since the last call."""
        for form, method in ((self.blobs, "blobs"), (self.outlines, "outlines"), (self.keep, None)):
            own = [d for d in declarations if isinstance(d, form.declared)]
            own = [d for d in own if not (isinstance(d, KeepObjects) and (d.ids or d.drop_ids))]
            latest = own[-1] if own else None
            if latest is not None and latest != self._loaded.get(form.declared):
                form.load(latest)
                self.method.value = method or self.method.value
            self._loaded[form.declared] = latest
        known = phases is not None and phases.thresholds != "auto"
        count = len(phases.thresholds) + 1 if phases and known else _AUTOMATIC_PHASES
        names = list(phases.names if phases else ()) or [f"phase {i + 1}" for i in range(count)]
        choices = [(name + " (darkest)" * (i == 0), i + 1) for i, name in enumerate(names)]
        if choices != self._phases:
            self._phases = choices
            self.phase.reset_choices()
            self.phase.value = min(len(names) if known else 2, len(names))

    def blobs_differ_from(self, settings: FindBlobs) -> bool:
        """Whether the fields have been changed since `settings` were taken from them."""
        names, values = ["radius", "polarity", "threshold"], self.blobs.values()
        names += [] if values["channel"] in ("auto", "luminance") else ["channel"]
        return any(values[name] != getattr(settings, name) for name in names)

    def _channel(self, form: Form, image: Image) -> str:
        """Of several channels, that of the input layer, unless one is named."""
        panel, channel = self._panel, str(form.channel.value)
        if channel not in ("auto", "luminance") or channel_count(image) == 1 or not panel.layer:
            return channel
        index = channel_of(panel.layer)
        if index is None:
            axes = panel.image().axes
            plane = current_plane(panel.viewer, panel.layer)
            index = plane[axes.index("C")] if "C" in axes else 0
        names = image.channels or ()
        return names[index] if names and names.count(names[index]) == 1 else str(index)

    def segment(self, image: Image, rois: tuple[Roi, ...]) -> Segment:
        channel = self._channel(self.outlines, image)
        return Segment.create(**self.outlines.values() | {"channel": channel}, roi=rois)

    def find_blobs(self, image: Image, rois: tuple[Roi, ...]) -> FindBlobs:
        channel = self._channel(self.blobs, image)
        return FindBlobs.create(**self.blobs.values() | {"channel": channel}, roi=rois)

    def of_phase(self, phases: PhaseList | None, rois: tuple[Roi, ...]) -> list[Step]:
        values = {name: getattr(phases, name) for name in ("thresholds", "channel") if phases}
        numbering = SplitTouching if self.split.value else Label
        return [
            LabelPhases.create(**values, roi=rois),
            KeepObjects.create(ids=[self.phase.value]),
            numbering.create(),
        ]

    def of_labels(self, labels: Image) -> list[Step]:
        if self.split.value:
            return [SplitTouching.create()]
        return [Label.create()] if labels.dtype == bool or labels.classes else []

    def filters(self, rois: tuple[Roi, ...]) -> list[Step]:
        values = self.keep.values() | {"intensity": self.intensity()}
        wanted = values["where"] or values["drop_edge"]
        return [KeepObjects.create(**values, roi=rois)] if wanted else []

    def intensity(self) -> Any:
        return self.labels.values()["intensity"] if self.method.value == "labels" else None

    def draw_example(self) -> None:
        panel = self._panel
        panel.image()
        self._drop_example()
        self.example = add_shapes_over(panel.viewer, panel.layer, "One object")
        self.example.mode = "add_ellipse"
        self.example.events.data.connect(self._on_drawn)
        panel.add_helper(self.example)
        panel.status.say("Drag across one typical object, from corner to corner.")

    def _on_drawn(self, event: Any) -> None:
        if event.action == "added":
            self._soon.start(0)

    def _take_example(self) -> None:
        panel, layer = self._panel, self._panel.layer
        if self.example is None or layer is None or not (rois := rois_of(self.example, layer)):
            return
        form = self.blobs if self.method.value == "blobs" else self.outlines

        def use(found: tuple[float, str]) -> str:
            diameter, polarity = found
            form.set_values({"diameter": diameter, "radius": diameter / 2, "polarity": polarity})
            return f"Looking for {polarity} objects that are {diameter:g} pixels wide."

        with panel.reporting():
            self._drop_example()
            if isinstance(layer, Labels):
                raise ValueError("Choose the image under Image, and not its labels.")
            image, plane = panel.image(), current_plane(panel.viewer, layer)
            channel = self._channel(form, image)
            panel.run(lambda: like_example(image, plane, rois[-1], channel), use)

    def _drop_example(self) -> None:
        example, self.example = self.example, None
        if example is not None and example in self._panel.viewer.layers:
            with self._panel.workspace.changing():
                self._panel.viewer.layers.remove(example)
