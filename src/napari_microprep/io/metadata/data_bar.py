"""Find a data bar by its looks, where the microscope did not record its height."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Raster, channel_of

_WIDTHS = range(256, 8193)
"""Narrower images have no room for a caption; wider ones are mosaics."""
_MIN_ROWS = 10
_FOOT_ROWS = 12
"""The rows at the very bottom, which tell the colour of the bar's background."""
_RULE_ROWS = 4
"""The thickest line that may cross or frame a bar."""
_JPEG_TOLERANCE, _JPEG_BLOCK = 12, 8
_MIN_STROKES = 6
"""In a row that runs through text."""


def suggest_data_bar(image: Image) -> int:
    """The height of a data bar that is plainly there; 0 if there is none.

    It is a band of one colour along the bottom edge, with a straight top and with text in it.
    """
    return 0 if image.labels else plain_bar(image.raster)


def plain_bar(raster: Raster) -> int:
    """As `suggest_data_bar`. For most images, only the last few rows are read."""
    if (ground := _background(raster)) is None:
        return 0
    tolerances = (0, _JPEG_TOLERANCE) if raster.dtype == np.uint8 else (0,)
    # Resin often fills the last rows too, and some of the columns show that it has no straight top.
    some = np.abs(_bottom(raster, raster.height // 3, raster.width // _WIDTHS.start) - ground)
    if not any(_straight_top((some <= each).mean(axis=1), slack=0.1) for each in tolerances):
        return 0
    rows = _bottom(raster, raster.height // 3)
    distance = np.abs(rows - ground)
    found = 0
    for tolerance in tolerances:
        top = _straight_top((distance <= tolerance).mean(axis=1))
        # JPEG blurs the top within one block, so the exact colour ends up to a block too early.
        is_better = top > found and (not found or top < found + _JPEG_BLOCK)
        if is_better and _text_rows(distance[:top], np.ptp(rows)).sum() >= _MIN_ROWS // 2:
            found = top
    return found and found + _frame_rows(rows[found : found + _RULE_ROWS + 1])


def caption_rows(raster: Raster) -> int:
    """An estimate for a bar whose top cannot be seen, as on a black field: the rows of its text."""
    if (ground := _background(raster)) is None:
        return 0
    rows = _bottom(raster, raster.height // 6)
    distance = np.abs(rows - ground)
    text = np.flatnonzero(_text_rows(distance, np.ptp(rows)))
    apart = np.flatnonzero(np.diff(text, prepend=0) > raster.width // 32)
    text = text[: apart[0]] if len(apart) else text
    if len(text) < _MIN_ROWS // 2:
        return 0
    top = int(text[-1]) + 1
    margin = (distance[top : top + text[0]] == 0).mean(axis=1) > 0.95
    return top + int(np.cumprod(margin).sum())


def scale_bar_lengths(raster: Raster) -> Array:
    """In pixels, of the level white lines near the bottom that are at least two rows thick."""
    if raster.width not in _WIDTHS or raster.height < _FOOT_ROWS:
        return np.zeros(0, int)
    rows = _bottom(raster, raster.height // 6)
    is_white = rows == rows.max()
    ends = np.diff(is_white[1:] & is_white[:-1], prepend=False, append=False)
    starts, stops = np.nonzero(ends)[1].reshape(-1, 2).T
    return np.unique(stops - starts)


def _bottom(raster: Raster, count: int, step: int = 1) -> Array:
    """The last rows of the first plane, counted upward."""
    box = Box(raster.height - count, 0, raster.height, raster.width)
    pixels = raster.read((0,) * len(raster.planes), box)
    return channel_of(pixels, 1 if raster.samples > 2 else 0)[::-1, ::step].astype(np.int32)


def _background(raster: Raster) -> int | None:
    """The value that fills most of the last rows, if one does."""
    is_field = raster.width in _WIDTHS and 8 * _FOOT_ROWS <= raster.height < _WIDTHS.stop
    if not is_field or raster.dtype not in (np.uint8, np.uint16):
        return None
    foot = _bottom(raster, _FOOT_ROWS, 4)
    ground = int(np.bincount(foot.ravel()).argmax())
    tolerance = _JPEG_TOLERANCE // 4 if raster.dtype == np.uint8 else 0
    return ground if (np.abs(foot - ground) <= tolerance).mean() > 0.5 else None


def _straight_top(share: Array, slack: float = 0) -> int:
    """The highest place where the `share` of background in a row drops at once."""
    outside = np.convolve(share < 0.35 - slack, np.ones(_RULE_ROWS + 1), "valid") > _RULE_ROWS
    share = share[: int(outside.argmax()) + 1] if outside.any() else share
    tops = 1 + np.flatnonzero((share[:-1] >= 0.7 - slack) & (-np.diff(share) >= 0.4 - slack))
    return int(tops[-1]) if len(tops) and tops[-1] >= _MIN_ROWS else 0


def _text_rows(distance: Array, value_range: float) -> Array:
    """Which rows cross several thin strokes that stand out clearly from the background."""
    ink = distance > value_range / 4
    strokes = (ink[:, 1:] & ~ink[:, :-1]).sum(axis=1)
    widest = max(len(distance) / 5, 3)
    is_text = (strokes >= _MIN_STROKES) & (ink.sum(axis=1) <= widest * strokes)
    # Letters go on from row to row, which noise does not.
    is_text[1:] &= (ink[1:] & ink[:-1]).sum(axis=1) >= 0.5 * ink[1:].sum(axis=1)
    return is_text


def _frame_rows(above: Array) -> int:
    """How many rows just above a bar are a line drawn along it, rather than an even field."""
    is_line = (above == np.median(above[0])).mean(axis=1) > 0.98
    return int(is_line.argmin())


def framed_bar(raster: Raster) -> int:
    """The rows from the top of a framed box along the bottom edge; 0 if there is none.

    Zeiss draws its data bar over the image, and does not record where.
    """
    inset = max(raster.width // 100, 4)
    corner = Box(raster.height * 2 // 3, 0, raster.height, min(raster.width, 16 * inset))
    if min(corner.shape) <= 2 * inset:
        return 0
    rows = channel_of(raster.read((0,) * len(raster.planes), corner), 0)[::-1]
    inner = rows[:, inset:-inset]
    is_line = (inner == inner[:, :1]).all(axis=1)
    for bottom in np.flatnonzero(is_line[:inset]):
        is_frame = is_line & (inner[:, 0] == inner[bottom, 0])
        if top := _frame_height(rows[bottom:, :inset], is_frame[bottom:], inner[bottom, 0]):
            return int(bottom + top)
    return 0


def _frame_height(margin: Array, is_frame: Array, colour: object) -> int:
    """Rows count upward from the bottom line. A top line must join it by an unbroken side."""
    thickness = int(np.argmin(is_frame))
    side = int(np.cumprod(margin == colour, axis=0).sum(axis=0).max())
    lines = thickness + np.flatnonzero(is_frame[thickness:side])
    if not thickness or not len(lines) or lines[0] < 8 * thickness:
        return 0
    # A side that ends on a line ends on the top one; in a black field it runs on beyond it.
    ends_on_line = lines[-1] == side - 1 and not is_frame[side - thickness - 1]
    return side if ends_on_line and side < len(is_frame) else int(lines[0]) + thickness
