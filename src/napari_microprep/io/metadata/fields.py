"""Values that many formats hold, from and to the forms in which files give them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from napari_microprep.engine.units import micrometres, pixel_size_of

WHITE = "#ffffff"
FINEST_PRINT = 10.0
"""Micrometres, which is 2540 dots per inch."""
RESOLUTION_GUESS = "a guess from the file's print resolution, which is too fine for a printer"

_PRINTER_DPI = (2880, 3000, 3200, 3600, 4000, 4800, 5760, 6400, 7200, 9600)
_SCREEN_DPI = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200)
_MICROMETRES_PER_INCH = 25_400


def sized(height: float | None, width: float | None, source: str) -> dict[str, Any]:
    """The fields for a pixel size that came from `source`; none if it gave none."""
    size = pixel_size_of(height, width)
    return {"pixel_size": size, "pixel_size_source": source} if size else {}


def unless_printed(height: float | None, width: float | None) -> tuple[float, float] | None:
    """The pixel size that a print resolution stands for, unless it may really be for print."""
    size = pixel_size_of(height, width)
    if size is None or max(size) >= FINEST_PRINT:
        return None
    # Some programs put dots per metre where dots per centimetre belong.
    usual = (*_PRINTER_DPI, *(100 * dpi for dpi in _SCREEN_DPI))
    dpi = _MICROMETRES_PER_INCH / size[1]
    return None if any(math.isclose(dpi, each, rel_tol=2e-4) for each in usual) else size


def finite(value: object) -> float | None:
    """`value` as a number of either sign, if it is one; a decimal comma is understood."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def coordinate(value: object, unit: object) -> float | None:
    """In micrometres. Unlike a length, it may be zero or negative."""
    number, factor = finite(value), micrometres(1, unit)
    return None if number is None or factor is None else finite(f"{number * factor:.15g}")


def point(y: float | None, x: float | None) -> tuple[float, float] | None:
    """Both coordinates, or nothing."""
    return None if y is None or x is None else (y, x)


def plain_text(text: str) -> str:
    """On one line, and without the characters that XML cannot hold even when escaped."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text.strip())


def channel_names(names: Iterable[object]) -> tuple[str, ...] | None:
    """A name for each channel, as every format can hold it; None if none has one."""
    texts = ["" if name is None else plain_text(str(name)) for name in names]
    named = tuple(text or f"Channel {index}" for index, text in enumerate(texts))
    return named if any(texts) else None


def channel_colours(colours: Iterable[str | None]) -> tuple[str | None, ...] | None:
    """The colours; None if no channel has one."""
    found = tuple(colours)
    return found if any(found) else None


def colour_of(rgb: Sequence[Any]) -> str | None:
    """``"#rrggbb"`` for three or more numbers from 0 to 255."""
    parts = [finite(part) for part in rgb[:3]]
    values = [round(part) for part in parts if part is not None and 0 <= part <= 255]
    return "#" + bytes(values).hex() if len(values) == 3 else None


def rgb_of(colour: object) -> tuple[int, ...] | None:
    """The three numbers of ``"#rrggbb"`` or ``"RRGGBB"``."""
    match = re.fullmatch("#?([0-9a-fA-F]{6})(?:[0-9a-fA-F]{2})?", str(colour))
    return tuple(bytes.fromhex(match[1])) if match else None
