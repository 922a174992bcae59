"""The field of a parameter that is a further image, or seeds: the choice of a layer."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels, Layer, Points, Shapes

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, ArrayRaster
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.filters.reconstruction.marker import Seeds
from napari_microprep.viewer.base.controls import column, row
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.editors.words import in_words
from napari_microprep.viewer.layers.convert import (
    channel_name,
    holds_pixels,
    is_auxiliary,
    shown_image,
)
from napari_microprep.viewer.layers.geometry import placed_over
from napari_microprep.viewer.layers.shapes import (
    add_shapes_over,
    all_to_pixels,
    rois_of,
    show_rois,
)
from napari_microprep.workflow.regions import moved

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

_SEED_COLOUR = "#00e0ff"


class LayerInput(Editor):
    """Its value is a layer. It may also be given, and then keeps, a step's own value.

    A layer of the same document stands for that result, and any other for its pixels.

    Attributes
    ----------
    takes_values
        Says whether a Labels layer counts by its values, and does not only mark where to start.
    """

    def __init__(self, panel: Panel, *, seeds: bool, optional: bool) -> None:
        super().__init__()
        self._panel, self._seeds, self._optional = panel, seeds, optional
        self._nothing = "None" if optional else "Choose a layer"
        self._kept: Any = None
        self._kept_for = 0
        self._read: dict[bool, Any] = {}
        self._image: Image | None = None
        self.takes_values: Callable[[], bool] = lambda: False
        self.layers = LayerChoice(panel, self._accepts, nothing=self._nothing)
        self.add_points = panel.button("Add points", self._add_points, "Mark objects by clicking.")
        self.add_shapes = panel.button("Add shapes", self._add_shapes, "Mark objects by drawing.")
        buttons = row(self.add_points, self.add_shapes)
        self.parts.addWidget(column(self.layers, buttons))
        buttons.setVisible(seeds)
        self.layers.changed.connect(self._on_layer)
        self.layers.edited.connect(self._on_edit)

    @property
    def missing(self) -> str | None:
        """What to tell the user, if a layer is needed and none is chosen."""
        if self._optional or self.value is not None:
            return None
        how = ", or press Add points and click on the objects" if self._seeds else ""
        return f"Choose a layer under {self.label}{how}."

    def get_value(self) -> Any:
        return self._kept if self.layers.layer is None else self.layers.layer

    def set_value(self, value: Any) -> None:
        if isinstance(value, Layer):
            self.layers.value = unwrapped(value)
            return
        self._kept = value
        self._kept_for = 0 if self._panel.layer is None else id(self._panel.shown)
        named = value.name if isinstance(value, Input) else None
        words = named or ("An array" if hasattr(value, "shape") else in_words(value))
        self.layers.rename_nothing(words or self._nothing)
        self.layers.choose(None)
        self.announce()

    def adapt(self, image: Image, span: float) -> None:
        if self._kept is not None and self._kept_for != id(self._panel.shown):
            self.value = None  # it belongs to another image
        elif (reference := self._kept_result()) and reference.name not in self._result_names():
            self.value = None
        self._image = image
        self._read.clear()
        self.layers.refresh()

    def parameter(self) -> Any:
        if self.missing:
            raise ValueError(self.missing)
        panel, layer = self._panel, self.layers.layer
        if layer is None:
            if (reference := self._kept_result()) is None:
                return self._kept
            return Input.of_result(reference, panel.document.result(reference), self._shift()[1])
        if (stage := panel.shown.result_in(layer)) is not None:
            result = panel.document.stages[stage].image
            channel, values = channel_name(layer, result), self.takes_values() and result.labels
            return panel.document.input(stage, channel, given=self._shift()[1], values=values)
        # The same object each time, or the step would never equal its last preview.
        if (as_values := self.takes_values()) not in self._read:
            pixels = holds_pixels(layer)
            self._read[as_values] = _pixels(layer, as_values) if pixels else self._seeds_in(layer)
        return self._read[as_values]

    def _kept_result(self) -> Reference | None:
        identity = self._kept.identity if isinstance(self._kept, Input) else None
        return identity if isinstance(identity, Reference) else None

    def _result_names(self) -> list[str]:
        document = self._panel.document
        return [*document.chain.wiring.named, *(stage.name for stage in document.stages)]

    def _accepts(self, layer: Layer) -> bool:
        owner = self._panel.workspace.owner_of(layer)
        is_ours = owner is None or owner.picture_of(self._panel.layer) is not None
        is_drawn = isinstance(layer, Points | Shapes) and not is_auxiliary(layer)
        return holds_pixels(layer) or (self._seeds and is_drawn and is_ours)

    def _on_layer(self) -> None:
        if self._seeds and not self._panel.workspace.is_changing:
            self._panel.leave(self.layers.layer)
        self._on_edit()

    def _on_edit(self) -> None:
        self._read.clear()
        self.announce()

    def _shift(self) -> tuple[Image, Image, Array]:
        """The picture that is drawn on, the step's input, and what lies between their corners."""
        shown = self._panel.image()
        given = self._image or shown
        return shown, given, np.subtract(shown.origin, given.origin)

    def _seeds_in(self, layer: Layer) -> Seeds:
        if not len(layer.data):
            action = "click" if isinstance(layer, Points) else "draw"
            raise ValueError(f"“{layer.name}” is empty: {action} on the objects.")
        (shown, given, shift), under = self._shift(), self._panel.layer
        if isinstance(layer, Points):
            return Seeds(all_to_pixels(layer.data, layer, under) + shift, ())
        regions = moved(rois_of(layer, under), shown, given)
        return Seeds(_along_strokes(layer, under) + shift, regions)

    def _add_points(self) -> None:
        panel, shift = self._panel, self._shift()[2]
        under: Any = panel.layer
        size = 10 / panel.viewer.scene.camera.zoom / abs(under.scale[-1])
        style = {"size": size, "face_color": _SEED_COLOUR, "border_color": "black"}
        known = self._kept.points - shift if isinstance(self._kept, Seeds) else None
        points = panel.viewer.add_points(known, name="Seeds", ndim=2, **placed_over(under), **style)
        points.mode = "add"
        self._use(points, "Click on each object.")

    def _add_shapes(self) -> None:
        panel, (shown, given, _) = self._panel, self._shift()
        shapes = add_shapes_over(panel.viewer, panel.layer, "Seeds", edge_color=_SEED_COLOUR)
        if isinstance(self._kept, Seeds):
            show_rois(shapes, moved(self._kept.regions, given, shown), panel.layer)
        self._use(shapes, "Drag over the objects.")

    def _use(self, layer: Layer, hint: str) -> None:
        self._panel.add_helper(layer)
        self.layers.choose(layer)
        self._panel.status.say(hint)


def _pixels(layer: Layer, as_values: bool) -> Image:
    """Labels in memory are copied, so that later painting leaves a recipe alone."""
    image = shown_image(layer)
    raster = image.raster
    pixels = raster.array if isinstance(raster, ArrayRaster) else None
    if isinstance(layer, Labels) and isinstance(pixels, np.ndarray):
        image = image.replace(raster=ArrayRaster(pixels.copy()), path=None)
    return image.replace(labels=False, path=None) if as_values and image.labels else image


def _along_strokes(shapes: Shapes, target: Layer) -> Array:
    """The pixels under the lines and paths of `shapes`, which enclose none."""
    points = [np.empty((0, 2))]
    for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True):
        if kind in ("line", "path"):
            for start, end in pairwise(all_to_pixels(vertices, shapes, target)):
                points.append(np.linspace(start, end, int(np.abs(end - start).max()) + 2))
    return np.unique(np.concatenate(points).round(), axis=0)
