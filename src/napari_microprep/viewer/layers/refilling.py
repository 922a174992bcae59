"""Give a layer other pixels. napari takes far longer to remove one layer and add another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.colormaps import Colormap, DirectLabelColormap

from napari_microprep.viewer.layers.binding import attributes_of
from napari_microprep.viewer.layers.convert import LayerData
from napari_microprep.viewer.layers.placement import Place

_LOOK = ("colormap", "contrast_limits", "gamma", "blending", "opacity")


def can_refill(layers: Sequence[Layer], made: Sequence[LayerData]) -> bool:
    """Whether `made` differs from `layers` only in what a layer can change."""
    return len(layers) == len(made) and all(map(_fits, layers, made))


def refill(layer: Layer, made: LayerData) -> None:
    """Let `layer` show `made`, and leave its name and its place in the list alone."""
    data, options, _ = made
    layer.metadata.update(options["metadata"])
    layer.data = data
    set_options(layer, {name: options[name] for name in _LOOK if name in options})
    if "features" in options:
        layer.features = options["features"]


def set_options(layer: Layer, options: dict[str, Any]) -> None:
    """Set only what differs, because each assignment redraws."""
    for name, value in options.items():
        current = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
        if current is not value and not _alike(current, value):
            setattr(layer, name, value)


def _alike(current: Any, value: Any) -> bool:
    if not isinstance(current, Colormap):
        return bool(np.array_equal(current, value))
    if isinstance(value, str):
        return bool(current.name == value)
    # Colormaps cannot be compared as wholes. One of labels keeps its colours in a mapping.
    is_list = type(current) is type(value) and not isinstance(current, DirectLabelColormap)
    return is_list and all(
        np.array_equal(getattr(current, part), getattr(value, part))
        for part in ("colors", "controls")
    )


def _fits(layer: Layer, made: LayerData) -> bool:
    data, options, kind = made
    if isinstance(layer, Labels) != (kind == "labels") or layer.multiscale != options["multiscale"]:
        return False
    old, new = (list(each) if layer.multiscale else [each] for each in (layer.data, data))
    if [(a.shape, a.dtype) for a in old] != [(a.shape, a.dtype) for a in new]:
        return False
    if isinstance(layer, Labels):  # nothing of the old classes or colours may stay behind
        has_default_colours = getattr(layer.colormap, "name", "") == "label_colormap"
        if not ("colormap" in options or has_default_colours):
            return False
        if len(layer.features.columns) and "features" not in options:
            return False
    elif layer.rgb != options["rgb"]:
        return False
    now, wanted = (Place.of_layer(each, layer.ndim) for each in (attributes_of(layer), options))
    return now.same_as(wanted) and list(layer.axis_labels) == list(options["axis_labels"])
