"""Steps that change each pixel by itself: inversion, and colour to grey."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from napari_microprep.engine.dtypes import as_dtype, full_scale
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import (
    Array,
    channel_of,
    has_alpha,
    readonly_contiguous,
    samples_of,
)
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile

# ITU-R BT.709, as in scikit-image.
LUMINANCE = (0.2125, 0.7154, 0.0721)


class Invert(Step):
    """Swap dark and bright.

    Each value becomes white minus that value: 255 - value for 8 bits, unless white is given.
    Labels become 1 where there was none, and 0 elsewhere.
    """

    name: ClassVar[str] = "invert"
    on_labels = "ids"
    handles_gaps = True

    # Recipes have always spelt out the default, 1.0, for integer images too.
    white: float = parameter(
        1.0,
        unit=GREY_LEVELS,
        advanced=True,
        help="The value that becomes 0, such as 4095 for a 12-bit camera. "
        "1 stands for the top of the pixel type, which is 255 for 8 bits and 1 for floats.",
    )

    def __call__(self, image: Image) -> Image:
        return super().__call__(image).replace(classes=())

    def check(self, image: Image) -> None:
        possible = 0 < self.white <= full_scale(image.dtype)[1] and self.white.is_integer()
        if image.dtype.kind in "iu" and not image.labels and not possible:
            raise ValueError(f"white cannot be {self.white:g} for {image.dtype} pixels")

    def prepare(self, image: Image) -> bool:
        return image.labels

    def apply(self, tile: Tile, out: Array) -> None:
        if tile.state:
            out[...] = tile.pixels == 0
        elif out.dtype.kind == "f":
            np.subtract(self.white, tile.pixels, out=out)
        elif out.dtype.kind == "b" or self.white == 1:
            np.invert(tile.pixels, out=out)
        else:
            white, (low, high) = int(self.white), full_scale(out.dtype)
            held = tile.pixels.clip(max(white - high, low), min(white - low, high))
            np.subtract(out.dtype.type(white), held, out=out)
            tile.report("were brighter than white, and were clipped", held != tile.pixels)


class ToGrey(Step):
    """Turn colour into one grey channel, weighted as the eye sees it.

    Alpha is kept. With a ROI the image stays RGB, and is grey inside. A grey image is unchanged.
    """

    name: ClassVar[str] = "to_grey"
    title: ClassVar[str] = "Colour to grey"
    per_channel: ClassVar[bool] = False
    on_labels = "ids"
    handles_gaps = True

    def result_samples(self, samples: int) -> int:
        return samples if self.roi else {3: 0, 4: 2}.get(samples, samples)

    def apply(self, tile: Tile, out: Array) -> None:
        _to_grey(tile.pixels, out)

    def pass_through(self, pixels: Array, out: Array) -> None:
        if pixels.shape == out.shape:
            out[...] = pixels
        else:
            _to_grey(pixels, out)


def luminance(pixels: Array) -> Array:
    """One grey channel of a tile, in its own dtype, whether or not it has a colour axis."""
    if pixels.ndim == 2 or pixels.shape[-1] < 3:
        return channel_of(pixels, 0)
    grey = np.empty(pixels.shape[:2], pixels.dtype)
    _mix_colours(pixels, grey)
    return grey


def _mix_colours(pixels: Array, out: Array) -> None:
    if pixels.dtype not in (np.uint8, np.uint16, np.float32):
        out[...] = as_dtype(
            np.asarray(sum(pixels[..., i] * LUMINANCE[i] for i in range(3))), out.dtype
        )
        return
    from napari_microprep.kernels.colour import weighted_sum

    weighted_sum(readonly_contiguous(pixels), LUMINANCE, out)


def _to_grey(pixels: Array, out: Array) -> None:
    if pixels.ndim == 2 or pixels.shape[-1] < 3:
        out[...] = pixels
        return
    if out.ndim == 2 and out.flags.c_contiguous:
        _mix_colours(pixels, out)
        return
    grey = luminance(pixels)
    for colour in range(max(samples_of(out) - has_alpha(samples_of(out)), 1)):
        channel_of(out, colour)[...] = grey  # many times as fast as broadcasting
    if pixels.shape[-1] == 4:
        out[..., -1] = pixels[..., -1]
