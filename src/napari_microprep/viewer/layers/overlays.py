"""What is drawn over what: which layers a result must hide, and the colours of edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step
from napari_microprep.viewer.layers.convert import channel_of, holds_pixels

# Green stands out on grey, and on the pink, purple and brown of stains.
_EDGES = CyclicLabelColormap(colors=["transparent", "#00f040"])
_MASKS = CyclicLabelColormap(colors=["transparent", "#00d8c0"])


def step_options(steps: Sequence[Step]) -> dict[str, Any]:
    """Layer options that suit the result of `steps`, beyond those that it inherits."""
    makers = [step for step in steps if step.gives_labels()]
    if makers and makers[-1].name == "edge_map":
        return {"colormap": _EDGES, "opacity": 1.0}
    if makers and makers[-1].name == "find_tissue":  # the tissue under it is what is worked on
        return {"colormap": _MASKS, "opacity": 0.2}
    if makers and makers[-1].result_dtype(np.dtype(np.uint8)).kind == "b":
        return {"colormap": _MASKS, "opacity": 0.6}
    return {}


def is_blended(layer: Layer) -> bool:
    """Whether `layer` is mixed with what lies below it, as channels are."""
    return layer.blending in ("additive", "minimum", "multiplicative")


def shows_through(
    below: Sequence[Layer], source: Image, above: Sequence[Layer], result: Image
) -> list[Layer]:
    """Those layers of `source` that must be hidden for the layers of its `result` to look right."""
    labels = [isinstance(layers[0], Labels) for layers in (below, above)]
    if any(labels):
        return list(below) if all(labels) else []  # labels are clear where they are 0
    if not any(map(is_blended, [*below, *above])):
        return []
    if len(above) == 1 < len(below) and source.channels and result.channels:
        kept = {source.channels.index(name) for name in result.channels if name in source.channels}
        return [layer for layer in below if channel_of(layer) in kept]
    return list(below)


def bring_forward(viewer: Viewer, pictures: Sequence[Layer], helpers: Sequence[Layer]) -> None:
    """Move `pictures` above another image that covers them, and their `helpers` above them."""
    layers = viewer.layers
    images = [layer for layer in layers if layer in pictures and not isinstance(layer, Labels)]
    above = layers[layers.index(images[-1]) + 1 :] if images else []
    covering = [layer for layer in above if _covers(layer, images[0])]
    if covering:
        _raise(layers, pictures, covering[-1])
    if shown := [layer for layer in layers if layer in pictures]:
        _raise(layers, helpers, shown[-1])


def _raise(layers: Any, chosen: Sequence[Layer], over: Layer) -> None:
    top = layers.index(over)
    if below := [index for index in range(top) if layers[index] in chosen]:
        layers.move_multiple(below, top + 1)


def _covers(layer: Layer, other: Layer) -> bool:
    if not holds_pixels(layer) or isinstance(layer, Labels) or is_blended(layer):
        return False
    (low, high), (other_low, other_high) = layer.extent.world[:, -2:], other.extent.world[:, -2:]
    overlaps = (low < other_high).all() and (other_low < high).all()
    return bool(layer.visible and layer.opacity == 1 and overlaps)
