"""The fields of each way to find objects, and the steps that they stand for."""

from __future__ import annotations

import re
from typing import Any, cast

from magicgui.widgets import CheckBox, ComboBox, FloatSlider
from napari.layers import Labels, Shapes
from qtpy.QtWidgets import QLineEdit

from napari_microprep.engine.image import Image
from napari_microprep.engine.masks import is_mask
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.colour.auto_channel import looks_stained
from napari_microprep.filters.colour.channels import channel_choices, channel_count
from napari_microprep.filters.objects.steps import Label, SplitTouching
from napari_microprep.filters.segmentation.example import like_example
from napari_microprep.filters.segmentation.steps import Segment
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.measurements import MeasureObjects
from napari_microprep.measure.objects.selection import KeepObjects
from napari_microprep.measure.phases.labelling import LabelPhases
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.viewer.base.controls import Rows, keep_narrow, row, set_tooltip, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.convert import channel_of
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.layers.shapes import add_shapes_over, rois_of
from napari_microprep.viewer.widgets.objects.chain import is_conditions

METHODS = {
    "outlines": "Outlines of round objects",
    "phase": "The objects of one phase",
    "blobs": "Blobs (centres only)",
    "labels": "The objects of a Labels layer",
}
_FIRST_DIAMETER = 20.0
"""What the field holds beside "auto", until objects have been measured."""
_AUTOMATIC_PHASES = 6
_NUCLEAR_STAIN = re.compile("dapi|hoechst|draq|h2b|nucle", re.I)


class Finders(Rows):
    """Only the rows of the chosen `method` are shown."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self.method = ComboBox(
            choices=[(text, key) for key, text in METHODS.items()], name="method"
        )
        slider = FloatSlider(min=0, max=1, step=0.01)
        self.outlines = Form(Segment, editors={"sensitivity": slider}, exclude=["volume"])
        self.blobs = Form(FindBlobs, exclude=("added", "deleted", "volume"))
        self._phases = [("phase 1", 1)]  # napari asks each list for its choices again and again
        self.phase = ComboBox(choices=lambda _: self._phases, name="phase")
        self.split = CheckBox(name="split", text="")
        self.space = Form(Label, exclude=["connectivity"])
        self.keep = Form(
            KeepObjects, exclude=("ids", "drop_ids", "drop_at", "plane", "intensity", "volume")
        )
        self._pixel_size: tuple[float, float] | None = None
        self._channels: tuple[str, ...] | None = None
        self._stained, self._micrometres = False, text_label()
        self.outlines.diameter.changed.connect(self._show_micrometres)
        self.example: Shapes | None = None
        self._loaded: dict[str, Declaration] = {}
        self.show_diameter(_FIRST_DIAMETER)
        for form, caption in ((self.outlines, self._micrometres), (self.blobs, text_label())):
            tip = "Take the size, and bright or dark, from one object that you draw around."
            button = panel.button("Outline one", self.draw_example, tip)
            form.table.add("", row(caption, button), at=1)
        self.add("Find", self.method, "How to find the objects.")
        self.add(None, self.space)
        self.add(None, self.outlines)
        self.add(None, self.blobs)
        self.add("Phase", self.phase, "Phases are set and named in the Measure widget.")
        self.add("Split touching", self.split, SplitTouching.summary())
        self.add(None, self.keep)
        self.keep.drop_edge.text = "Drop cut objects"
        for box in (self.method, self.phase):
            keep_narrow(box.native)
        # Not at once: napari is still handling the mouse when it reports the shape.
        self._soon = Debouncer(self, self._take_example)
        self.method.changed.connect(self._show_rows)
        panel.input.box.activated.connect(self._follow_picked_layer)
        self._show_rows()

    def _show_rows(self) -> None:
        for field, methods in (
            (self.outlines, ["outlines"]),
            (self.blobs, ["blobs"]),
            (self.phase, ["phase"]),
            (self.split, ["phase", "labels"]),
            (self.keep, ["outlines", "phase", "labels"]),
        ):
            self.show_row(field, self.method.value in methods)

    def adapt(self, image: Image, span: float) -> None:
        """Suit the intensities that are searched."""
        self.space.adapt(image, span)
        self.show_row(self.space, "Z" in image.axes)
        if image.labels or image.dtype == bool:
            return
        for form in (self.outlines, self.blobs):
            form.adapt(image, span)
            default = form.declared.model_fields["channel"].default
            if form.channel.value not in (default, *channel_choices(image)):  # another image's
                with form.changed.blocked():
                    form.channel.value = default
        nuclear = [name for name in image.channels or () if _NUCLEAR_STAIN.search(name)]
        nuclear += image.channels[:1] if image.channels and channel_count(image) > 1 else ()
        if nuclear and image.channels != self._channels and self.outlines.channel.value == "auto":
            with self.outlines.changed.blocked():  # the active layer is merely the last channel
                self.outlines.channel.value = nuclear[0]
        self._pixel_size, self._channels = image.pixel_size, image.channels
        if (stained := looks_stained(image)) != self._stained:
            self._stained = stained
            with self.blobs.changed.blocked():
                self.blobs.channel.value = "haematoxylin" if stained else "luminance"
        self._show_micrometres()
        size, unit = ("volume", "_um3") if image.is_volume() else ("area", "_um2")
        example = f"{size}{unit} >= 10" if image.pixel_size else f"{size} >= 30"
        example += "".join(f" and mean {name} > 200" for name in (image.channels or ())[1:2])
        self.keep.where.native.findChild(QLineEdit).setPlaceholderText(f"such as {example}")
        tip = "Keep only the objects for which this holds. The names are those under Colour by."
        set_tooltip(self.keep.where, tip)

    def _follow_picked_layer(self, _index: int) -> None:
        if self._panel.layer is not None and channel_of(self._panel.layer) is not None:
            with self.outlines.changed.blocked():
                self.outlines.channel.value = "auto"

    def _show_micrometres(self) -> None:
        diameter, size = self.outlines.diameter.value, self._pixel_size
        text = f"{diameter * size[1]:.3g} µm" if size and diameter != "auto" else ""
        self._micrometres.setText(text)

    def show_diameter(self, diameter: float) -> None:
        """Put what "auto" has measured beside it, as the place to start adjusting from."""
        for field, size in ((self.outlines.diameter, diameter), (self.blobs.radius, diameter / 2)):
            if field.value == "auto":
                with field.changed.blocked():
                    field.number.value = size

    def follow(self, declarations: list[Declaration], phases: PhaseList | None) -> None:
        """Show those of the document's `declarations` that have changed since the last call."""
        found: dict[str, Declaration] = {}
        for each in declarations:
            if isinstance(each, FindBlobs | Segment):
                found["blobs" if isinstance(each, FindBlobs) else "outlines"] = each
            elif isinstance(each, Label | SplitTouching):
                found["split"] = each
            elif isinstance(each, MeasureObjects) or is_conditions(each):
                found["keep" if is_conditions(each) else "space"] = each
        for name, each in found.items():
            if each != self._loaded.get(name) and name == "split":
                self.split.value = isinstance(each, SplitTouching)
            elif each != self._loaded.get(name):
                getattr(self, name).load(each)
                self.method.value = name if name in METHODS else self.method.value
        if "keep" in self._loaded.keys() - found.keys():  # undone, or another image
            self.keep.load(KeepObjects.create())
        self._loaded = found
        known = phases.classes() if phases and phases.range_count else ()
        names = {each.id: each.name for each in known} or dict.fromkeys(
            range(1, _AUTOMATIC_PHASES + 1)
        )
        choices = [
            ((name or f"phase {i}") + " (darkest)" * (i == 1), i) for i, name in names.items()
        ]
        if choices != self._phases:
            self._phases = choices
            self.phase.reset_choices()
            self.phase.value = choices[-1 if known else 1][1]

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
        return Segment.create(
            **self.outlines.values() | {"channel": channel}, volume=self.volume(), roi=rois
        )

    def find_blobs(self, image: Image, rois: tuple[Roi, ...]) -> FindBlobs:
        channel = self._channel(self.blobs, image)
        return FindBlobs.create(
            **self.blobs.values() | {"channel": channel}, volume=self.volume(), roi=rois
        )

    def of_phase(self, phases: PhaseList | None, rois: tuple[Roi, ...]) -> list[Step]:
        values = phases.shared() if phases else {}
        return [
            LabelPhases.create(**values | {"roi": rois}),
            KeepObjects.create(ids=[self.phase.value]),
            self.splitting(),
        ]

    def volume(self) -> bool | None:
        return cast("bool | None", self.space.values()["volume"])

    def splitting(self) -> Step:
        """The step that numbers objects, with or without cutting them apart."""
        return (SplitTouching if self.split.value else Label).create(volume=self.volume())

    def numbering(self, labels: Image) -> list[Step]:
        """What gives each object of a mask or of a phase map an id; nothing for other labels."""
        solid = [each.id for each in labels.classes if not each.medium]
        without_medium = [KeepObjects.create(ids=solid)] if len(solid) < len(labels.classes) else []
        if labels.classes or is_mask(labels):
            return [*without_medium, self.splitting()]
        return []

    def filters(self, rois: tuple[Roi, ...], intensity: Any) -> list[Step]:
        values = self.keep.values() | {"intensity": intensity, "volume": self.volume()}
        wanted = values["where"] or values["drop_edge"]
        return [KeepObjects.create(**values, roi=rois)] if wanted else []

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
