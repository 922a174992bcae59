"""Pixel size and data bar, from what scanning electron microscopes save with an image."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.raster import Array, Raster, channel_of
from napari_microprep.engine.units import length_in, micrometres, pixel_size_of, positive
from napari_microprep.io.text import decode_text, read_text

_THERMO_TAGS = (34682, 34680)
_ZEISS_TAGS = (34118, 34119)
_TESCAN_TAG = 50431
SEM_TAGS = (*_THERMO_TAGS, *_ZEISS_TAGS, _TESCAN_TAG)

_ZEISS_NOMINAL_WIDTH = 1024


@dataclass(frozen=True)
class Scan:
    """What a microscope recorded of an image. Whatever it left out is None.

    Attributes
    ----------
    pixel_size
        Height and width in micrometres.
    columns, rows
        The size of the scanned field, without the data bar.
    bar_rows
        The height of the data bar, which counts only where `rows` is not known.
    """

    pixel_size: tuple[float, float] | None = None
    columns: int | None = None
    rows: int | None = None
    bar_rows: int | None = None

    def data_bar(self, raster: Raster) -> int:
        """How many rows at the bottom of `raster` are not part of the scan."""
        if self.columns not in (None, raster.width):
            return 0
        bar = raster.height - self.rows if self.rows else self.bar_rows or 0
        # No bar is that tall: the header was cut off in the middle of a number.
        tallest = min(max(raster.height // 2, raster.width // 4), raster.height - 1)
        return bar if 0 < bar <= tallest else 0


def scan_of(path: Path, raster: Raster, tags: Mapping[int, bytes]) -> Scan:
    """The scan that a TIFF's `tags`, or else a text file beside `path`, describe."""
    scan = _from_tags(raster, tags) or _from_text_file(path) or Scan()
    if scan.pixel_size and scan.columns not in (None, raster.width):
        warn(
            f"{path.name} is {raster.width} pixels wide, but the microscope recorded "
            f"{scan.columns}: its pixel size is right if it was cropped, and wrong if resized"
        )
    return scan


def _from_tags(raster: Raster, tags: Mapping[int, bytes]) -> Scan | None:
    for code in _THERMO_TAGS:
        if code in tags:
            return parse_thermo(_text_of(tags[code]))
    for code in _ZEISS_TAGS:
        if code in tags:
            pixel_size = parse_zeiss(_text_of(tags[code]), raster.width)
            return Scan(pixel_size, bar_rows=framed_bar(raster))
    if _TESCAN_TAG in tags:
        return parse_tescan(tags[_TESCAN_TAG].decode("latin-1"))
    return None


def _text_of(tag: bytes) -> str:
    try:
        return decode_text(tag)
    except UnicodeDecodeError:
        return decode_text(tag.replace(b"\0", b"").decode("latin-1").encode())


def _from_text_file(path: Path) -> Scan | None:
    tescan_stem = f"{path.stem}-{path.suffix[1:].lower()}"
    for stem, suffix, mark, parse in (
        (path.stem, ".txt", r"(?i)\$(CM|SM)_[A-Z]", parse_jeol),
        (tescan_stem, ".hdr", "PixelSize[XY]", parse_tescan),
        (path.stem, ".hdr", "PixelSize[XY]", parse_tescan),
    ):
        for name in (stem + suffix, stem + suffix.upper()):
            text = _text_if_any(path.with_name(name))
            if re.search(mark, text):
                scan = parse(text)
                if scan.pixel_size is None:
                    warn(f"{name} gives no usable pixel size for {path.name}")
                return scan
    return None


def _text_if_any(path: Path) -> str:
    """A file of that name may be anything at all, and must not keep the image from opening."""
    try:
        return read_text(path) if path.is_file() else ""
    except (OSError, ValueError) as error:
        warn(f"no pixel size was looked for in {path.name}: {error}")
        return ""


def parse_thermo(text: str) -> Scan:
    """The sections of ``key=value`` lines that Thermo Fisher and FEI instruments write."""
    fields, section = {}, ""
    for line in map(str.strip, text.splitlines()):
        if line.startswith("["):
            section = line.strip("[]")
        else:
            key, _, value = line.partition("=")
            fields[section, key.strip()] = value
    sizes = (
        pixel_size_of(
            micrometres(fields.get((section, "PixelHeight")), "m"),
            micrometres(fields.get((section, "PixelWidth")), "m"),
        )
        for section in ("Scan", "EScan", "IScan")
    )
    return Scan(
        next(filter(None, sizes), None),
        _count(fields.get(("Image", "ResolutionX"))),
        _count(fields.get(("Image", "ResolutionY"))),
        _count(fields.get(("PrivateFei", "DatabarHeight"))),
    )


def parse_tescan(text: str) -> Scan:
    """The ``key=value`` lines of a Tescan header, which binary data may surround."""
    fields = dict(re.findall(r"(PixelSize[XY]|ImageStripSize) *= *([-+0-9.,eE]+)", text))
    sides = (micrometres(fields.get(key), "m") for key in ("PixelSizeY", "PixelSizeX"))
    return Scan(pixel_size_of(*sides), bar_rows=_count(fields.get("ImageStripSize")))


def parse_jeol(text: str) -> Scan:
    """The ``$KEY value`` lines of a JEOL text file."""
    lines = filter(None, map(str.split, text.splitlines()))
    fields = {key.lstrip("$").upper(): values for key, *values in lines}
    marker = length_in("".join(fields.get("SM_MICRON_MARKER", ())))
    pixels = positive(" ".join(fields.get("SM_MICRON_BAR", ())))
    side = positive(marker / pixels) if marker and pixels else None
    columns, rows, *_ = *map(_count, fields.get("CM_FULL_SIZE", ())), None, None
    return Scan(pixel_size_of(side, side), columns, rows)


def parse_zeiss(text: str, width: int) -> tuple[float, float] | None:
    """The pixel size in a Zeiss header: bare numbers, then pairs of a key and ``label = value``."""
    lines = [line.strip() for line in text.splitlines()]
    following = dict(pairwise(lines))

    def length(key: str) -> float:
        return length_in(following.get(key, "").partition("=")[2]) or 0.0

    # The plain "pixel size" is that of an image of nominal width, whatever the width really is.
    shrink = _ZEISS_NOMINAL_WIDTH / width
    shown = length("AP_IMAGE_PIXEL_SIZE") or length("AP_PIXEL_SIZE") * shrink
    shown = shown or length("AP_WIDTH") / width
    # The fourth number is that size again, with more digits than the four that are shown.
    precise = (micrometres(lines[3], "m") or 0.0) * shrink if len(lines) > 3 else 0.0
    side = positive(precise if not shown or math.isclose(precise, shown, rel_tol=2e-3) else shown)
    return pixel_size_of(side, side)


def _count(text: str | None) -> int | None:
    number = positive(text)
    return int(number) if number and number.is_integer() else None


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
