"""Shapes that the user draws, as regions of an image."""

from __future__ import annotations

import weakref
from typing import Any

from napari import Viewer
from napari.layers import Layer, Shapes

from napari_microprep.engine.roi import Roi
from napari_microprep.viewer.layers.convert import is_auxiliary
from napari_microprep.viewer.layers.geometry import placed_over, to_pixels

_EDGE_ON_SCREEN = 2

_ours: weakref.WeakSet[Layer] = weakref.WeakSet()


def holds_shapes(layer: Layer) -> bool:
    """Whether `layer` is one that the user draws in."""
    return isinstance(layer, Shapes) and not is_auxiliary(layer)


def rois_of(shapes: Shapes, layer: Layer) -> tuple[Roi, ...]:
    """The rectangles, ellipses and polygons of `shapes`, in the pixels of `layer`."""
    return tuple(
        Roi.from_vertices(kind, to_pixels(vertices, shapes, layer))
        for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True)
        if kind in ("rectangle", "ellipse", "polygon") and len(vertices) >= 3
    )


def add_shapes_over(viewer: Viewer, layer: Layer, name: str, **options: Any) -> Shapes:
    """A Shapes layer whose coordinates are the pixels of `layer`, ready to draw a rectangle."""
    style = {**_outline(viewer, layer), "opacity": 1}
    shapes = viewer.add_shapes(name=name, ndim=2, **{**placed_over(layer), **style, **options})
    _ours.add(shapes)
    shapes.mode = "add_rectangle"
    _keep_edges_thin(viewer, shapes)
    return shapes


def is_unclaimed(layer: Layer | None) -> bool:
    """Whether `layer` holds shapes, and no widget has made or claimed it for a purpose."""
    return layer is not None and holds_shapes(layer) and layer not in _ours


def claim(viewer: Viewer, shapes: Shapes) -> None:
    """Take a layer from napari's own button, whose white fill would hide the preview."""
    _ours.add(shapes)
    if not shapes.nshapes:
        for name, value in _outline(viewer, shapes).items():
            setattr(shapes, f"current_{name}", value)
        _keep_edges_thin(viewer, shapes)


def _outline(viewer: Viewer, layer: Layer) -> dict[str, Any]:
    width = _EDGE_ON_SCREEN / viewer.scene.camera.zoom / abs(layer.scale[-1])
    return {"edge_color": "#ffd000", "face_color": "#ffd00000", "edge_width": width}


def _keep_edges_thin(viewer: Viewer, shapes: Shapes) -> None:
    """Edges are measured in image pixels: drawn over a mosaic, they would fill a close view."""
    camera, reference, last_zoom = (
        viewer.scene.camera,
        weakref.ref(shapes),
        viewer.scene.camera.zoom,
    )

    def rescale(_event: Any) -> None:
        nonlocal last_zoom
        if (shapes := reference()) is None:
            camera.events.zoom.disconnect(rescale)
        elif not 0.6 < (factor := last_zoom / camera.zoom) < 1.7:
            last_zoom = camera.zoom
            widths = [width * factor for width in shapes.edge_width]
            shapes.current_edge_width *= factor
            shapes.edge_width = widths
            shapes.refresh()

    camera.events.zoom.connect(rescale)
