"""Where things lie: a layer's pixels, napari's world, and the canvas."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.viewer.layers.from_layers import LayerView
from napari_microprep.viewer.layers.placement import unit_factor


def to_pixels(points: Array, source: Layer, target: Layer) -> Array:
    """(y, x) in the pixels of `target` of `points`, which are in the data of `source`."""
    _check_upright(target)
    factor = unit_factor(source.units[-1], target.units[-1]) or 1.0
    world = (np.multiply(source.data_to_world(point), factor) for point in points)
    return np.array([target.world_to_data(point)[-2:] for point in world]).reshape(-1, 2)


def current_plane(viewer: Viewer, layer: Layer) -> Plane:
    """The plane of the image behind `layer` that the sliders and the layer's channel select."""
    view = LayerView.of(layer)
    position = layer.world_to_data(_in_layer_units(viewer, layer, viewer.dims.point))
    index = dict(zip(view.order, position, strict=True))
    return tuple(
        int(np.clip(round(index.get(axis, view.channel or 0)), 0, length - 1))
        for axis, length in enumerate(view.image.raster.planes)
    )


def shows_everything(viewer: Viewer) -> bool:
    """Whether all of every layer is on the canvas, in the 2D view."""
    if viewer.dims.ndisplay != 2 or not viewer.layers:
        return False
    camera, extent = viewer.scene.camera, viewer.layers.extent.world[:, list(viewer.dims.displayed)]
    return bool((abs(extent - camera.center[-2:]) * camera.zoom * 2 <= viewer.canvas.size).all())


def visible_box(viewer: Viewer, layer: Layer) -> Box:
    """The full-resolution pixels of `layer` that are on the canvas."""
    _check_upright(layer)
    dims, camera = viewer.dims, viewer.scene.camera
    if dims.ndisplay != 2 or set(dims.displayed) != {dims.ndim - 2, dims.ndim - 1}:
        raise ValueError("Switch to the 2D view of Y and X to see this.")
    half = np.array(viewer.canvas.size) / camera.zoom / 2
    corners = np.tile(np.array(dims.point, float), (4, 1))
    signs = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
    corners[:, list(dims.displayed)] = camera.center[-2:] + signs * half
    pixels = np.array(
        [layer.world_to_data(_in_layer_units(viewer, layer, c))[-2:] for c in corners]
    )
    y0, x0 = (math.floor(edge + 0.5) for edge in pixels.min(axis=0))
    y1, x1 = (math.ceil(edge + 0.5) for edge in pixels.max(axis=0))
    return Box(y0, x0, y1, x1) & Box(0, 0, *_full_shape(layer)[-2:])


def placed_over(
    layer: Layer, corner: tuple[float, float] = (0, 0), step: tuple[float, float] = (1, 1)
) -> dict[str, Any]:
    """Options for a 2-D layer over `layer`, starting at pixel `corner`, `step` pixels apart."""
    leading = [0.0] * (layer.ndim - 2)
    y, x = corner
    start, below, beside = (
        np.array(layer.data_to_world([*leading, *point])[-2:])
        for point in ((y, x), (y + 1, x), (y, x + 1))
    )
    linear = np.column_stack([below - start, beside - start]) * step
    options = {"units": layer.units[-2:], "axis_labels": layer.axis_labels[-2:]}
    if linear[0, 1] == 0 and linear[1, 0] == 0:
        return {**options, "scale": linear.diagonal(), "translate": start, "affine": np.eye(3)}
    affine = np.block([[linear, start[:, np.newaxis]], [np.array([0, 0, 1])]])
    return {**options, "scale": (1, 1), "translate": (0, 0), "affine": affine}


@contextmanager
def moving_along(layers: Iterable[Layer], leader: Layer) -> Iterator[None]:
    """Give `layers` the change of scale that `leader` gets meanwhile, so that they stay on it."""
    scale, translate, units = np.array(leader.scale), np.array(leader.translate), leader.units
    scales = {layer: tuple(layer.scale) for layer in layers}
    yield
    factor = leader.scale / scale
    shift = leader.translate - factor * translate
    if (factor == 1).all() and leader.units == units:
        return
    for layer, own in scales.items():
        if tuple(layer.scale) != own or layer.units[-2:] != units[-2:]:
            continue  # it has followed by itself, or has a scale of its own
        moved = list(own), list(layer.translate), list(layer.units)
        for axis in range(-min(layer.ndim, leader.ndim), 0):
            if axis >= -2 or layer.axis_labels[axis] == leader.axis_labels[axis]:
                moved[0][axis] *= factor[axis]
                moved[1][axis] = moved[1][axis] * factor[axis] + shift[axis]
                moved[2][axis] = leader.units[axis]
        layer.scale, layer.translate, layer.units = moved


def _check_upright(layer: Layer) -> None:
    if isinstance(layer, ImageLayer | Labels) and not LayerView.of(layer).axes.endswith("YX"):
        raise ValueError(f"Y and X are not the last two axes of “{layer.name}”: press Reopen.")


def _full_shape(layer: Layer) -> tuple[int, ...]:
    return tuple(int(length) for length in layer.level_shapes[0])


def _in_layer_units(viewer: Viewer, layer: Layer, position: Any) -> Array:
    """The camera works in the world's units, which differ from a layer's in a mixed scene."""
    position = np.array(position, float)[-layer.ndim :]
    world_units = viewer.layers.extent.units
    if world_units is None:
        return position
    pairs = zip(world_units[-layer.ndim :], layer.units, strict=True)
    return position * [1.0 if a == b else unit_factor(a, b) or 1.0 for a, b in pairs]
