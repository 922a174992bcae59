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


def bring_forward(viewer: Viewer, own: Sequence[Layer]) -> None:
    """If another image covers the layers `own`, move them just above it."""
    layers = viewer.layers
    own = [layer for layer in layers if layer in own]
    if all(isinstance(layer, Labels) for layer in own):
        return
    top = max(layers.index(layer) for layer in own if not isinstance(layer, Labels))
    covering = [layer for layer in layers[top + 1 :] if layer not in own and _covers(layer, own[0])]
    if covering:
        layers.move_multiple(list(map(layers.index, own)), layers.index(covering[-1]) + 1)


def _covers(layer: Layer, other: Layer) -> bool:
    if not holds_pixels(layer) or isinstance(layer, Labels) or is_blended(layer):
        return False
    (low, high), (other_low, other_high) = layer.extent.world[:, -2:], other.extent.world[:, -2:]
    overlaps = (low < other_high).all() and (other_low < high).all()
    return bool(layer.visible and layer.opacity == 1 and overlaps)
