"""Steps that change each pixel by itself: inversion, and colour to grey."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, channel_of
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import ImageLike, Step
from napari_microprep.engine.steps.tile import Tile

# ITU-R BT.709, as in scikit-image.
LUMINANCE = (0.2125, 0.7154, 0.0721)


class Invert(Step):
    """Swap dark and bright.

    Integers and masks are mirrored within the range of their type: 255 - value for 8 bits.
    Labels become 1 where there was none, and 0 elsewhere.
    """

    name: ClassVar[str] = "invert"

    white: float = parameter(
        1.0,
        unit=GREY_LEVELS,
        advanced=True,
        help="For float images only, which have no top of their own: the value that becomes 0.",
    )

    def prepare(self, image: Image) -> bool:
        return image.labels

    def apply(self, tile: Tile, out: Array) -> None:
        if tile.state:
            out[...] = tile.pixels == 0
        elif out.dtype.kind == "f":
            np.subtract(self.white, tile.pixels, out=out)
        else:
            np.invert(tile.pixels, out=out)


class ToGrey(Step):
    """Turn colour into one grey channel, weighted as the eye sees it.

    Alpha is kept. With a ROI the image stays RGB, and is grey inside. A grey image is unchanged.
    """

    name: ClassVar[str] = "to_grey"
    title: ClassVar[str] = "Colour to grey"
    per_channel: ClassVar[bool] = False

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
    precision = np.result_type(pixels.dtype, np.float32).type
    red, green, blue = (pixels[..., i] * precision(LUMINANCE[i]) for i in range(3))
    return as_dtype(red + green + blue, pixels.dtype)


def _to_grey(pixels: Array, out: Array) -> None:
    if pixels.ndim == 2 or pixels.shape[-1] < 3:
        out[...] = pixels
        return
    grey = luminance(pixels)
    out[...] = grey if out.ndim == 2 else grey[..., np.newaxis]
    if pixels.shape[-1] == 4:
        out[..., -1] = pixels[..., -1]


def invert(
    image: ImageLike,
    *,
    white: float = 1.0,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Swap dark and bright.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    white
        For float images, the value that becomes 0. Integers mirror within their type's range.
    roi
        Change only the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> invert(np.array([[0, 55]], np.uint8))
    array([[255, 200]], dtype=uint8)
    """
    return Invert.create(white=white, roi=roi).run(image, rgb)


def to_grey(
    image: ImageLike, *, roi: Roi | Sequence[Roi] | None = None, rgb: bool | None = None
) -> ImageLike:
    """Turn RGB into its luminance, 0.2125 R + 0.7154 G + 0.0721 B, keeping dtype and alpha.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    roi
        Change only the pixels inside these regions; the result then stays RGB.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> to_grey(np.array([[[255, 0, 0]]], np.uint8), rgb=True)
    array([[54]], dtype=uint8)
    """
    return ToGrey.create(roi=roi).run(image, rgb)
