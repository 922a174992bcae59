"""Several pictures side by side, each under its caption."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.raster import Array

_GAP, _CAPTION = 8, 26
_PAPER, _INK = (255, 255, 255), (0, 0, 0)


def contact_sheet(
    panels: Mapping[str, Array],
    *,
    columns: int | None = None,
    width: int = 480,
    limits: tuple[float, float] | None = None,
) -> Array:
    """An 8-bit RGB picture of grey or colour `panels`, by caption.

    Each panel is about `width` pixels wide; small ones are enlarged by a whole factor, so that
    their pixels stay square. `limits` are black and white: by default 0 and 255 for 8 bits, and
    each panel's own extremes otherwise.
    """
    from PIL import Image, ImageDraw, ImageFont

    pictures = []
    for pixels in panels.values():
        picture = Image.fromarray(as_rgb(pixels, limits))
        zoom = width // picture.width or width / picture.width
        size = round(picture.width * zoom), max(round(picture.height * zoom), 1)
        resampling = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
        pictures.append(picture.resize(size, resampling))
    columns = columns or len(pictures)
    font = ImageFont.load_default(15)
    captions = (math.ceil(font.getlength(caption)) for caption in panels)
    across = max(*(picture.width for picture in pictures), *captions) + _GAP
    down = max(picture.height for picture in pictures) + _CAPTION + _GAP
    rows = math.ceil(len(pictures) / columns)
    sheet = Image.new("RGB", (columns * across + _GAP, rows * down), _PAPER)
    pen = ImageDraw.Draw(sheet)
    for index, (caption, picture) in enumerate(zip(panels, pictures, strict=True)):
        x, y = _GAP + index % columns * across, index // columns * down
        pen.text((x, y + 5), caption, fill=_INK, font=font)
        sheet.paste(picture, (x, y + _CAPTION))
    return np.asarray(sheet)


def as_rgb(pixels: Array, limits: tuple[float, float] | None) -> Array:
    """Grey or colour `pixels` as 8-bit RGB, with `limits` as in `contact_sheet`."""
    values = np.atleast_3d(pixels).astype(np.float64)
    values = values[..., :3] if values.shape[-1] >= 3 else values[..., [0, 0, 0]]
    finite = values[np.isfinite(values)]
    own = (0, 255) if pixels.dtype == np.uint8 or not finite.size else (finite.min(), finite.max())
    low, high = limits or own
    return as_dtype(np.nan_to_num((values - low) * 255 / ((high - low) or 1)), np.dtype(np.uint8))
