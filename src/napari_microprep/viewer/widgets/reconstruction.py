"""The Reconstruction widget."""

from __future__ import annotations

from collections import deque
from itertools import pairwise
from typing import Any, ClassVar
from weakref import ref

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer, Points, Shapes

from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, ArrayRaster, Raster
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.reconstruction import steps as geodesic
from napari_microprep.filters.reconstruction.marker import MarkerImage, Seeds
from napari_microprep.viewer.base.controls import column, row
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.convert import holds_pixels, image_of, is_auxiliary
from napari_microprep.viewer.layers.geometry import placed_over, to_pixels
from napari_microprep.viewer.layers.shapes import add_shapes_over, rois_of

NO_MARKER = "Choose a marker layer, or press Add points and click on what you want to keep."
_SEED_COLOUR = "#00e0ff"


class ReconstructionWidget(StepWidget):
    """Filters by reconstruction, and reconstruction from a layer, points or shapes."""

    steps: ClassVar[tuple[type[Step], ...]] = (
        geodesic.OpeningByReconstruction,
        geodesic.ClosingByReconstruction,
        geodesic.FillHoles,
        geodesic.ClearBorder,
        geodesic.Reconstruction,
        geodesic.GeodesicDilation,
        geodesic.GeodesicErosion,
    )

    def __init__(self, napari_viewer: Viewer) -> None:
        self._markers: dict[bool, Seeds | MarkerImage] = {}
        super().__init__(napari_viewer)
        self.marker = LayerChoice(self, _can_mark, nothing="Choose a layer")
        self.add_points = self.button("Add points", self._add_points, "Mark objects by clicking.")
        self.add_shapes = self.button("Add shapes", self._add_shapes, "Mark objects by drawing.")
        self._marker_row = column(self.marker, row(self.add_points, self.add_shapes))
        self.body.add(
            "Marker",
            self._marker_row,
            "Where to start: points, shapes, painted labels, or an image of the same size.",
            at=self.body.count() - 2,
        )
        self.body.show_row(self._marker_row, False)
        self.choice.currentIndexChanged.connect(self._offer_marker)
        self._inputs: deque[ref[Layer]] = deque(maxlen=2)
        self._note_input()
        self.input.changed.connect(self._note_input)
        self.marker.changed.connect(self._leave_marker_layer)
        self.marker.changed.connect(self._on_marker)
        self.marker.edited.connect(self._on_marker)

    def make_form(self, declared: type[Step]) -> Form:
        return Form(declared, exclude=("marker",))

    def step_values(self) -> dict[str, Any]:
        values = super().step_values()
        if "marker" not in self.declared.parameters():
            return values
        eroding = self.declared is geodesic.GeodesicErosion or values.get("method") == "erosion"
        # Over a mask, another mask sinks as it is; anywhere else, labels are painted seeds.
        painted = not (eroding and isinstance(self.layer, Labels))
        if painted not in self._markers:
            self._markers[painted] = self._read_marker(painted)
        return {**values, "marker": self._markers[painted]}

    def on_input_changed(self) -> None:
        self._markers.clear()
        super().on_input_changed()

    def _note_input(self) -> None:
        if self.layer is not None:
            self._inputs.append(ref(self.layer))

    def _leave_marker_layer(self) -> None:
        """A new Labels layer is active, so it has become the input before it is made the marker."""
        if self.marker.layer is self.layer and len(self._inputs) == 2:
            self.input.choose(self._inputs[0]())

    def _on_marker(self) -> None:
        self._markers.clear()
        self.on_parameters_changed()

    def _offer_marker(self, _index: int) -> None:
        needed = "marker" in self.declared.parameters()
        self.body.show_row(self._marker_row, needed)
        if self.layer is not None and not self.worker.busy:
            self.status.say(NO_MARKER if needed and self.marker.layer is None else self.hint)

    def _read_marker(self, painted: bool) -> Seeds | MarkerImage:
        layer = self.marker.layer
        if layer is None:
            raise ValueError(NO_MARKER)
        if layer is self.layer:
            raise ValueError("One layer is both the image and the marker: change one of them.")
        if holds_pixels(layer):
            image = image_of(layer)
            image = _where_painted(image) if painted and isinstance(layer, Labels) else image
            return MarkerImage.of(image, holder=image)
        if not len(layer.data):
            action = "click" if isinstance(layer, Points) else "draw"
            raise ValueError(f"“{layer.name}” is empty: {action} on what you want to keep.")
        if isinstance(layer, Points):
            return Seeds(_all_to_pixels(layer.data, layer, self.layer), ())
        return Seeds(_along_strokes(layer, self.layer), rois_of(layer, self.layer))

    def _add_points(self) -> None:
        self.image()
        size = 10 / self.viewer.scene.camera.zoom / abs(self.layer.scale[-1])  # type: ignore[union-attr]
        style = {"size": size, "face_color": _SEED_COLOUR, "border_color": "black"}
        points = self.viewer.add_points(name="Seeds", ndim=2, **placed_over(self.layer), **style)
        points.mode = "add"
        self.marker.choose(points)
        self.status.say("Click on each object that you want to keep.")

    def _add_shapes(self) -> None:
        self.image()
        shapes = add_shapes_over(self.viewer, self.layer, "Seeds", edge_color=_SEED_COLOUR)
        self.marker.choose(shapes)
        self.status.say("Drag over the objects that you want to keep.")


def _can_mark(layer: Layer) -> bool:
    return holds_pixels(layer) or (isinstance(layer, Points | Shapes) and not is_auxiliary(layer))


def _where_painted(labels: Image) -> Image:
    """As bool. Labels in memory are copied, so later painting leaves a result's recipe alone."""

    def painted(raster: Raster) -> Raster:
        in_memory = isinstance(raster, ArrayRaster) and isinstance(raster.array, np.ndarray)
        pixels = raster.array if in_memory else Image(raster).data  # type: ignore[attr-defined]
        return as_image(pixels != 0, rgb=False).raster

    return labels.replace(raster=painted(labels.raster), levels=tuple(map(painted, labels.levels)))


def _all_to_pixels(points: Array, source: Layer, target: Layer) -> Array:
    """As `to_pixels`, but quick for many points, since the mapping is affine."""
    origin, *axes = to_pixels(np.eye(source.ndim + 1, source.ndim, k=-1), source, target)
    return origin + points @ (np.array(axes) - origin)


def _along_strokes(shapes: Shapes, target: Layer) -> Array:
    """The pixels under the lines and paths of `shapes`, which enclose none."""
    points = [np.empty((0, 2))]
    for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True):
        if kind in ("line", "path"):
            for start, end in pairwise(_all_to_pixels(vertices, shapes, target)):
                points.append(np.linspace(start, end, int(np.abs(end - start).max()) + 2))
    return np.unique(np.concatenate(points).round(), axis=0)
