"""How the result of steps is drawn: as labels or as an image, and with what contrast."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Labels, Layer

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step

_INHERITED = ("colormap", "contrast_limits", "gamma", "interpolation2d", "blending", "opacity")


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
