"""Shapes that the user draws, as regions of an image."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Layer, Shapes

from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi
from napari_microprep.viewer.layers.convert import is_auxiliary
from napari_microprep.viewer.layers.geometry import placed_over, to_pixels

_EDGE_ON_SCREEN = 2
_USUAL, _ON_STAIN = "#ffd000", "#00a82d"  # yellow is lost on glass and on eosin

_ours: weakref.WeakSet[Layer] = weakref.WeakSet()


def holds_shapes(layer: Layer) -> bool:
    """Whether `layer` is one that the user draws in."""
    return isinstance(layer, Shapes) and not is_auxiliary(layer)


def rois_of(shapes: Shapes, layer: Layer) -> tuple[Roi, ...]:
    """The rectangles, ellipses and polygons of `shapes`, in the pixels of `layer`."""
    data, kinds = shapes.data, shapes.shape_type
    drawn = (
        Roi.from_vertices(kinds[index], all_to_pixels(data[index], shapes, layer))
        for index in _enclosing(shapes)
    )
    return tuple(Roi.parse(roi.describe()) for roi in drawn)  # with its corners as in a recipe


def named_rois_of(shapes: Shapes, layer: Layer) -> tuple[Roi, ...]:
    """As `rois_of`, with the names in the layer's feature "name"."""
    names = _names(shapes)
    pairs = zip(rois_of(shapes, layer), _enclosing(shapes), strict=True)
    return tuple(roi.named(names[index]) for roi, index in pairs)


def all_to_pixels(points: Array, source: Layer, target: Layer) -> Array:
    """As `to_pixels`, but quick for many points, since the mapping is affine."""
    if len(points) <= source.ndim + 2:
        return to_pixels(points, source, target)
    origin, *axes = to_pixels(np.eye(source.ndim + 1, source.ndim, k=-1), source, target)
    return np.round(origin + points @ (np.array(axes) - origin), 6)


def show_rois(shapes: Shapes, rois: Sequence[Roi], layer: Layer) -> None:
    """Let `shapes` hold `rois`, which are in the pixels of `layer`."""
    shapes.selected_data, shapes.data = set(), []
    if shapes.ndim == 2:
        for name, value in placed_over(layer).items():
            setattr(shapes, name, value)
    outlines = [np.pad(roi.vertices, ((0, 0), (layer.ndim - 2, 0))) for roi in rois]
    outlines = [all_to_pixels(outline, layer, shapes) for outline in outlines]
    if rois:
        shapes.add(
            [np.pad(outline, ((0, 0), (shapes.ndim - 2, 0))) for outline in outlines],
            shape_type=[roi.kind for roi in rois],
        )
    _set_names(shapes, [roi.name for roi in rois])


def rename(shapes: Shapes, index: int, name: str) -> None:
    """Give the shape at `index` a name."""
    names = _names(shapes)
    names[index] = name
    _set_names(shapes, names)


def _set_names(shapes: Shapes, names: Sequence[str]) -> None:
    shapes.features = shapes.features.assign(name=np.array(names, object))
    shapes.feature_defaults = shapes.feature_defaults.assign(name="")


def show_names(shapes: Shapes, *, on_light: bool) -> None:
    """Write beside each ROI what tables call it: its name, or its number."""
    names, captions = _names(shapes), [""] * shapes.nshapes
    for number, index in enumerate(_enclosing(shapes), start=1):
        captions[index] = names[index] or f"ROI {number}"
    # A new shape takes the features of the one that was last selected.
    if "name" in shapes.features:
        shapes.feature_defaults = shapes.feature_defaults.assign(name="")
    if captions:
        colour = "black" if on_light else shapes.current_edge_color
        style = {"anchor": "upper_left", "size": 13, "color": colour}
        shapes.text = {"string": {"array": captions, "default": ""}, **style}


def _names(shapes: Shapes) -> list[str]:
    listed = list(shapes.features["name"]) if "name" in shapes.features else []
    names = [name.strip() if isinstance(name, str) else "" for name in listed]
    return (names + [""] * shapes.nshapes)[: shapes.nshapes]


def _enclosing(shapes: Shapes) -> list[int]:
    """The indices of the shapes that enclose pixels."""
    return [
        index
        for index, (vertices, kind) in enumerate(zip(shapes.data, shapes.shape_type, strict=True))
        if kind in ("rectangle", "ellipse", "polygon") and len(vertices) >= 3
    ]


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
    if shapes in _ours:
        return
    _ours.add(shapes)
    if not shapes.nshapes:
        for name, value in _outline(viewer, shapes).items():
            setattr(shapes, f"current_{name}", value)
        _keep_edges_thin(viewer, shapes)


def is_stained(layer: Layer) -> bool:
    """Whether `layer` looks like a bright-field colour image, going by its thumbnail."""
    if not getattr(layer, "rgb", False):
        return False
    return bool(np.percentile(layer.thumbnail[..., :3].min(axis=-1), 85) > 80)


def _outline(viewer: Viewer, layer: Layer) -> dict[str, Any]:
    width = _EDGE_ON_SCREEN / viewer.scene.camera.zoom / abs(layer.scale[-1])
    colour = (
        _ON_STAIN if any(is_stained(each) for each in viewer.layers if each.visible) else _USUAL
    )
    return {"edge_color": colour, "face_color": colour + "00", "edge_width": width}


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
