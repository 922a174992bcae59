"""The page that finds round objects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from napari.layers import Shapes

from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Table
from napari_microprep.measure.blobs import FindBlobs, blob_table, like_example
from napari_microprep.measure.objects import Found
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.editors.basic import NumberOrWordEditor
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.layers.results import note_measurement
from napari_microprep.viewer.layers.shapes import add_shapes_over, rois_of
from napari_microprep.viewer.widgets.measure.page import ListingPage, count_summary, nearest_centres

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget


class BlobsPage(ListingPage):
    """`example` is the layer in which the user is drawing one object, if any."""

    title: ClassVar[str] = "Blobs"
    action: ClassVar[str] = "Find blobs"
    hint: ClassVar[str] = "Give the radius of the objects, or draw round one. Then Find blobs."
    headings: ClassVar[Mapping[str, str]] = {
        "blob": "No.",
        "y (px)": "y",
        "x (px)": "x",
        "strength": "Strength",
    }

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.form = Form(FindBlobs, exclude=("channel",))
        self.draw_button = panel.button(
            "Draw round one", self._draw, "Take the radius, and bright or dark, from one object."
        )
        self.form.editors["radius"].parts.addWidget(self.draw_button)
        self.example: Shapes | None = None
        # Not at once: napari is still handling the mouse when it reports the shape.
        self._soon = Debouncer(self, self._take_example)
        for part in (self.form, self.summary, self.view):
            self.add(None, part)
        self.form.changed.connect(self.reset)

    def _settings(self) -> FindBlobs:
        return FindBlobs.create(**self.form.values(), **self.panel.common())

    def measure(self, then: Callable[[Table], str | None] | None = None) -> None:
        scope, middle, settings = self.panel.scope(), self.panel.middle(), self._settings()

        def find() -> tuple[Found, float, int, Array]:
            found, threshold = settings.find(scope)
            whole = {key: parts for key, parts in found.items() if key[1] == scope.whole}
            total = sum(len(part) for parts in whole.values() for part in parts)
            return found, threshold, total, nearest_centres(whole, middle)

        def show(outcome: tuple[Found, float, int, Array]) -> str | None:
            if settings != self._settings():
                return "The settings changed meanwhile. Find the blobs again."
            found, threshold, total, centres = outcome
            editor, layer = self.form.editors["threshold"], self.panel.layer
            assert isinstance(editor, NumberOrWordEditor)
            editor.number.set_value(threshold)  # the place to start adjusting from
            table = blob_table(scope, found)
            self.show_list(table, count_summary("Blobs", found))
            note_measurement(layer, settings)
            style = {"face_color": "transparent", "border_color": "#ffd000", "border_width": 0.1}
            said = self.show_points(
                layer, centres, total, "blobs", size=2 * settings.radius, **style
            )
            return then(table) if then else said

        self.panel.run_on_scope(find, show)

    def _draw(self) -> None:
        self.panel.image()
        self._drop_example()
        self.example = add_shapes_over(self.panel.viewer, self.panel.layer, "One object")
        self.example.mode = "add_ellipse"
        self.panel.listen(self.example.events.data, self._on_drawn)
        self.panel.status.say("Drag across one typical object, from corner to corner.")

    def _on_drawn(self, event: Any) -> None:
        if event.action == "added":
            self._soon.start(0)

    def _take_example(self) -> None:
        layer = self.panel.layer
        if self.example is None or layer is None or not (rois := rois_of(self.example, layer)):
            return
        self._drop_example()
        with self.panel.reporting():
            image, plane = self.panel.image(), current_plane(self.panel.viewer, layer)
            channel = self.panel.channel.value()
            self.panel.run(lambda: like_example(image, plane, rois[-1], channel), self._use)

    def _use(self, settings: FindBlobs) -> str:
        self.form.set_values({"radius": settings.radius, "polarity": settings.polarity})
        return f"Looking for {settings.polarity} objects of radius {settings.radius:g} px."

    def _drop_example(self) -> None:
        example, self.example = self.example, None
        if example is not None and example in self.panel.viewer.layers:
            self.panel.viewer.layers.remove(example)
