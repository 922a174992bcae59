"""The Shapes layer on which the examples are drawn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Shapes

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.measure.classification.marks import Shape
from napari_microprep.viewer.layers.convert import AUXILIARY
from napari_microprep.viewer.layers.from_layers import LayerView

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

_STROKES = ("path", "line")


class Drawing:
    """`shapes` are the examples on the panel's input. The layer exists only while it is needed.

    Shapes stay small on an image of any size, where a Labels layer would not.
    """

    def __init__(self, panel: Panel, on_edit: Callable[[], object]) -> None:
        self._panel, self._on_edit = panel, on_edit
        self.shapes: tuple[Shape, ...] = ()
        self._layer: Shapes | None = None
        self._is_filling = False

    @property
    def layer(self) -> Shapes | None:
        return self._layer if self._layer in self._panel.viewer.layers else None

    def start(
        self, mode: str, phase: LabelClass, width: float, phases: Sequence[LabelClass]
    ) -> None:
        """Let the mouse draw examples of `phase`, with one of napari's tools."""
        layer = self.layer or self._add_layer(phases)
        self._panel.viewer.layers.selection.active = layer
        layer.visible, layer.mode = True, mode
        layer.selected_data = set()  # or they would take the new colour
        layer.feature_defaults = layer.feature_defaults.assign(phase=phase.id)
        layer.current_edge_color = layer.current_face_color = phase.colour
        layer.current_edge_width = width if mode == "add_path" else 1

    def show(self, shapes: Sequence[Shape], phases: Sequence[LabelClass]) -> None:
        """Take `shapes` in place of those that were drawn."""
        self.shapes = tuple(shapes)
        if (layer := self.layer) is not None:
            self._fill(layer, phases)

    def _add_layer(self, phases: Sequence[LabelClass]) -> Shapes:
        panel = self._panel
        image: Any = panel.layer
        place = {name: getattr(image, name) for name in ("scale", "translate", "units")}
        place |= {"affine": image.affine.affine_matrix, "axis_labels": image.axis_labels}
        self._layer = layer = panel.viewer.add_shapes(
            name="Examples",
            ndim=image.ndim,
            features={"phase": np.empty(0, int)},
            feature_defaults={"phase": 0},
            metadata=dict(AUXILIARY),
            opacity=1,
            **place,
        )
        panel.add_helper(layer)
        self._fill(layer, phases)
        layer.events.data.connect(self._on_data)
        return layer

    def _leading_axes(self) -> list[int | None]:
        """For each slider of the layer: its index in a shape's plane; None for the channel."""
        view = LayerView.of(self._panel.layer)
        axes = [i for i in range(len(view.image.raster.planes)) if view.image.axes[i] != "C"]
        return [axes.index(axis) if axis in axes else None for axis in view.order[:-2]]

    def _fill(self, layer: Shapes, phases: Sequence[LabelClass]) -> None:
        colours, axes = {each.id: each.colour for each in phases}, self._leading_axes()
        self._is_filling = True
        try:
            layer.selected_data, layer.data = set(), []
            if self.shapes:
                layer.add(
                    [
                        np.array(
                            [
                                [*(0 if i is None else s.plane[i] for i in axes), *v]
                                for v in s.vertices
                            ]
                        )
                        for s in self.shapes
                    ],
                    shape_type=[shape.kind for shape in self.shapes],
                    edge_width=[shape.width or 1 for shape in self.shapes],
                    edge_color=[colours[shape.id] for shape in self.shapes],
                    face_color=[colours[shape.id] for shape in self.shapes],
                )
                defaults = layer.feature_defaults
                layer.features = {"phase": np.array([shape.id for shape in self.shapes])}
                layer.feature_defaults = defaults
        finally:
            self._is_filling = False

    def _on_data(self, event: Any) -> None:
        layer = self.layer
        if layer is None or self._is_filling or str(event.action).endswith("ing"):
            return
        axes, shapes = self._leading_axes(), []
        drawn = layer.data, layer.shape_type, layer.edge_width, layer.features["phase"]
        for points, kind, width, phase in zip(*drawn, strict=False):
            indices = dict(zip(axes, np.rint(points[0]).astype(int).tolist(), strict=False))
            plane = tuple(indices[i] for i in sorted(i for i in axes if i is not None))
            vertices = tuple(map(tuple, np.round(points[:, -2:].astype(float), 2).tolist()))
            if kind in _STROKES:
                shapes.append(Shape(int(phase), plane, "path", vertices, float(width) or 1.0))
            elif len(vertices) >= 3:
                shapes.append(Shape(int(phase), plane, kind, vertices))
        if tuple(shapes) != self.shapes:
            self.shapes = tuple(shapes)
            self._on_edit()
