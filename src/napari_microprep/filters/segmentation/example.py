"""Learn what to look for from one object that the user has drawn around."""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Plane
from napari_microprep.engine.roi import Roi, check_rois
from napari_microprep.filters.colour.channels import Polarity, single_channel

_WIDEST = 2000


def like_example(image: Image, plane: Plane, outline: Roi, channel: str) -> tuple[float, Polarity]:
    """The diameter and the polarity of the object inside `outline`."""
    check_rois((outline,), image.content)
    height, width = outline.bounds.shape
    if max(height, width) > _WIDEST:
        raise ValueError(
            f"That is over {_WIDEST} pixels wide. Zoom in, and draw around one object."
        )
    grey = single_channel(image, "luminance" if channel == "auto" else channel)
    if grey.raster.planes != image.raster.planes:
        plane = tuple(i for i, axis in zip(plane, image.axes, strict=False) if axis != "C")
    box = outline.bounds.grown(height // 2 + 1, width // 2 + 1) & image.content
    pixels, inside = grey.with_nan().raster.read(plane, box), outline.mask(box)
    known = np.isfinite(pixels)
    if not ((inside & known).any() and (~inside & known).any()):
        raise ValueError("Draw around one object, with some of its background outside.")
    dark = pixels[inside & known].mean() < pixels[~inside & known].mean()
    diameter = math.sqrt(
        height * width if outline.kind == "rectangle" else inside.sum() * 4 / math.pi
    )
    return round(diameter, 1), "dark" if dark else "bright"
