"""How an image is drawn: as labels or as intensities, in which colours, with what contrast."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.colormaps import DirectLabelColormap, label_colormap

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step

_INHERITED = ("colormap", "contrast_limits", "gamma", "interpolation2d", "blending", "opacity")
_COLORMAPS = {
    "#00ff00": "green",
    "#ff00ff": "magenta",
    "#00ffff": "cyan",
    "#ffff00": "yellow",
    "#ff0000": "red",
    "#0000ff": "blue",
    "#ffffff": "gray",
}
"""napari's own, in the order in which channels without a colour get them."""


@dataclass(frozen=True)
class LayerStyle:
    """A layer's kind and options, with the type of the pixels that they suit."""

    labels: bool
    options: dict[str, Any]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, layer: Layer) -> LayerStyle:
        names = ("colormap", "opacity") if isinstance(layer, Labels) else _INHERITED
        options = {name: getattr(layer, name) for name in names}
        return cls(isinstance(layer, Labels), options, np.dtype(layer.dtype))

    def after(
        self,
        steps: Sequence[Step],
        dtype: np.dtype[Any],
        own_range: Callable[[], tuple[float, float]],
    ) -> LayerStyle:
        """The look of what `steps` make of such a layer; `own_range` looks at their result."""
        if dtype.kind == "c":
            raise ValueError("napari cannot show complex pixels: choose the real or imaginary part")
        if any(step.gives_labels() for step in steps) and dtype.kind in "biu":
            return LayerStyle(True, {}, dtype)
        scales = [step.display_range() for step in steps if step.display_range() != "same"]
        if self.labels and dtype.kind in "biu":
            return LayerStyle(True, self.options, dtype)
        inherited = {} if self.labels else self.options
        if inherited and not scales and (dtype == self.dtype or dtype.kind == "f"):
            return LayerStyle(False, inherited, dtype)
        low, high = own_range()
        if scales[-1:] == ["signed"]:
            reach = max(abs(low), abs(high))
            return LayerStyle(
                False, {"colormap": "PiYG", "contrast_limits": (-reach, reach)}, dtype
            )
        return LayerStyle(False, {**inherited, "contrast_limits": (low, high)}, dtype)


def level_span(layer: Layer, image: Image) -> float:
    """About how many grey levels lie between black and white in `layer`."""
    if image.dtype.itemsize == 1 or isinstance(layer, Labels):
        return 1.0 if image.dtype == bool else 255.0
    low, high = layer.contrast_limits
    return float(high - low)


def channel_colormaps(image: Image, count: int) -> list[str]:
    """A colormap for each of `count` channels: its own colour, or one that no other has."""
    colours = [colour and colour.lower() for colour in image.channel_colours or [None] * count]
    spare = [colour for colour in _COLORMAPS if colour not in colours] or list(_COLORMAPS)
    unused = itertools.cycle(spare if count > 1 else ["#ffffff"])
    # A black channel would not be seen, and napari would invert it.
    chosen = (next(unused) if colour in (None, "#000000") else colour for colour in colours)
    return [_COLORMAPS.get(str(colour), str(colour)) for colour in chosen]


def colour_of(colormap: Any) -> str | None:
    """The ``"#rrggbb"`` that a colormap rises to from black; None if it is of another kind."""
    if isinstance(colormap, str):
        named = {name: colour for colour, name in _COLORMAPS.items()}
        return colormap if colormap.startswith("#") else named.get(colormap)
    colours = colormap["colors"] if isinstance(colormap, dict) else colormap.colors
    ramp = np.asarray(colours)[:, :3]
    if not np.allclose(ramp, np.linspace(0, 1, len(ramp))[:, np.newaxis] * ramp[-1], atol=0.01):
        return None
    return "#" + bytes(np.round(255 * ramp[-1]).astype(np.uint8)).hex()


def class_options(image: Image) -> dict[str, Any]:
    """The options that give a Labels layer the names and colours of the classes of `image`."""
    options: dict[str, Any] = {}
    if any(each.name for each in image.classes):
        options["features"] = {
            "index": [each.id for each in image.classes],
            "name": [each.name or "" for each in image.classes],
        }
    if any(each.colour for each in image.classes):
        spare = label_colormap()
        colours: dict[int | None, Any] = {
            each.id: each.colour or spare.map(each.id) for each in image.classes
        }
        options["colormap"] = DirectLabelColormap(
            color_dict={**colours, 0: "transparent", None: "gray"}
        )
    return options
