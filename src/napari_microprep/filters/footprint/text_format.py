"""Rows of numbers, as arrays and as text: what footprints and convolution kernels share."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.parameters import Files

VERSION = 2
"""Version 2 adds ``slices:``, after which the rows are those of so many slices of a 3-D grid."""
MAX_FILE_BYTES = 20 << 20
LARGEST_INLINE = 1024
"""A grid of more values goes in a file beside a saved recipe."""
_SETTING = re.compile(r"#?\s*(anchor|version|slices)\b[\s:=,;]*([-+]?\d.*)", re.IGNORECASE)
_DECORATION = str.maketrans(dict.fromkeys("\"'[]()\N{NO-BREAK SPACE}", " "))
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # a spreadsheet's #DIV/0! is none
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_WORDS = {"true": 1.0, "false": 0.0}
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,9}")


class NumberGrid(NamedTuple):
    """A 2-D or 3-D array and, if the text names one, its anchor."""

    values: Array
    anchor: tuple[int, ...] | None


def as_grid(value: Any, noun: str, max_side: int, max_side_in_volume: int) -> Array:
    """An array or nested lists as a 2-D or 3-D array of numbers; errors call it a `noun`."""
    shape = tuple(getattr(value, "shape", None) or _first_lengths(value))
    if len(shape) == 3 and max(shape) > max_side_in_volume:
        raise ValueError(f"a 3-D {noun} may have at most {max_side_in_volume} values along a side")
    if max(shape, default=0) > max_side:
        raise ValueError(f"a {noun} may have at most {max_side} rows and columns")
    wrong = f"a {noun} must be a 2-D or 3-D array of numbers, or text that describes one"
    if len(shape) > 3:
        raise ValueError(wrong)
    try:
        values = np.asarray(value)
    except ValueError:
        raise ValueError(f"the rows of a {noun} must be of one length") from None
    if values.ndim not in (2, 3) or values.dtype.kind not in "biuf":
        raise ValueError(wrong)
    return values


def _first_lengths(nested: Any) -> list[int]:
    """The shape, without making the array: shared rows make huge lists cheap."""
    lengths: list[int] = []
    while isinstance(nested, list | tuple) and nested and len(lengths) < 4:
        lengths.append(len(nested))
        nested = nested[0]
    return lengths


def checked_anchor(anchor: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """`anchor` as an index inside `shape`; for None, the middle."""
    if anchor is None:
        return tuple(length // 2 for length in shape)
    given = list(anchor) if isinstance(anchor, list | tuple | np.ndarray) else []
    if len(given) != len(shape) or not all(isinstance(index, Integral) for index in given):
        parts = "three whole numbers, its slice," if len(shape) == 3 else "two whole numbers,"
        raise ValueError(f"the anchor must be {parts} its row and its column")
    place = tuple(map(int, given))
    if not all(0 <= index < length for index, length in zip(place, shape, strict=True)):
        slices = f"{shape[0]} slices, " if len(shape) == 3 else ""
        raise ValueError(
            f"the anchor {place} is outside the {slices}{shape[-2]} rows and {shape[-1]} columns, "
            "which count from 0"
        )
    return place


def header(shape: tuple[int, ...]) -> str:
    """The comments with which a file of a grid of this `shape` starts."""
    return f"# version: {VERSION}\n" + (f"# slices: {shape[0]}\n" if len(shape) == 3 else "")


def parse_grid(
    lines: Iterable[str], parse_row: Callable[[str], Array], max_side: int
) -> NumberGrid:
    """Read rows and settings such as ``anchor:``, and skip blanks and ``#`` comments."""
    rows: list[Array] = []
    settings: dict[str, tuple[int, ...]] = {}
    signs = _DecimalSigns()
    for number, raw in enumerate(lines, start=1):
        line = _with_minus_signs(raw).translate(_DECORATION).strip()
        try:
            if setting := _SETTING.fullmatch(line):
                settings[setting[1].lower()] = _setting(setting[1].lower(), setting[2])
            elif line := _COMMENT.sub("", line).rstrip(",; \t"):
                if not rows and line.lower() == "sep=":  # Excel's hint
                    continue
                if len(line) > 32 * max_side:
                    raise ValueError(f"the limit is {max_side} rows and columns")
                signs.note(line)
                rows.append(parse_row(line))
                _check_last_row(rows, max_side, settings.get("slices", (1,))[0])
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    if not rows:
        raise ValueError("line 1: it is empty, with no rows of numbers")
    signs.check_commas()
    values = np.array(rows)
    for slices in settings.get("slices", ()):
        if len(rows) % slices:
            raise ValueError(f"{len(rows)} rows cannot be those of {slices} equal slices")
        values = values.reshape(slices, -1, values.shape[1])
    return NumberGrid(values, settings.get("anchor"))


class _DecimalSigns:
    """Refuses a grid in which a point or a comma may group thousands."""

    def __init__(self) -> None:
        self._has_point = self._surely_decimal = False
        self._with_comma: str | None = None

    def note(self, line: str) -> None:
        self._has_point |= "." in line
        for cell in _cells_with_commas(line) or ():
            if "," in cell:
                self._with_comma = cell
                self._surely_decimal |= ";" in line or not _THOUSANDS.fullmatch(cell)
        if self._has_point and self._with_comma:
            raise ValueError(
                "the numbers hold both points and commas, so one of those may group thousands: "
                "write them with one decimal sign and no grouping"
            )

    def check_commas(self) -> None:
        if self._with_comma and not self._surely_decimal:
            raise ValueError(
                f"the comma in {self._with_comma} may be a decimal sign or group thousands: "
                "write the numbers with a decimal point and no grouping"
            )


def find_file(name: str | os.PathLike[str], files: Files | None, otherwise: str) -> Path:
    """The file that a parameter names; `otherwise` is what else the text might have been."""
    try:
        path = (files or Files()).find(os.fspath(name))
        if path.is_file():
            return path
    except (OSError, RuntimeError):  # too long for a path, or an unknown ~user
        pass
    raise ValueError(f"{os.fspath(name)[:200]!r} is neither a file nor {otherwise}")


def read_grid(path: Path, parse_row: Callable[[str], Array], max_side: int) -> NumberGrid:
    """As `parse_grid`, from a file that errors then name."""
    from napari_microprep.io.text import read_text

    text = read_text(path, limit=MAX_FILE_BYTES)
    try:
        return parse_grid(text.splitlines(), parse_row, max_side)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None


def cells(line: str) -> list[str]:
    """The values of a row. Between semicolons or tabs, a comma may be a decimal sign."""
    if parts := _cells_with_commas(line):
        return [part.replace(",", ".") for part in parts]
    return re.split(r"\s*[,;]\s*|\s+", line)


def _cells_with_commas(line: str) -> list[str] | None:
    for separator in ";\t":
        parts = [part.strip() for part in line.split(separator)]
        if len(parts) > 1 and all(re.fullmatch(r"[^\s,;]+(,[^\s,;]+)?", part) for part in parts):
            return parts
    return None


def number(cell: str) -> float:
    """The finite number that `cell` spells."""
    try:
        value = float(cell.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = _WORDS.get(cell.lower(), np.nan)
    if not np.isfinite(value):
        raise ValueError(f"{cell[:20]!r} is not a number" if cell else "a value is missing")
    return value


def number_text(value: float) -> str:
    """The shortest text that `number` reads back exactly."""
    return repr(value).removesuffix(".0")


def _with_minus_signs(line: str) -> str:
    """Spreadsheets write a negative number as ``(0.05)``; ``(1,2)`` by itself is a row."""
    decimal_sign = "[.,]" if re.search("[;\t]", line.strip()) else r"\."
    number = rf"(?:\d+(?:{decimal_sign}\d*)?|{decimal_sign}\d+)(?:[eE][-+]?\d+)?"
    return line if "#" in line[:1] else re.sub(rf"\(\s*({number})\s*\)", r"-\1", line)


def _setting(name: str, text: str) -> tuple[int, ...]:
    values = re.split(r"[\s,;]+", text.partition("#")[0].strip(",; \t"))
    whole = all(_WHOLE_NUMBER.fullmatch(value) for value in values)
    if name == "anchor":
        if len(values) not in (2, 3) or not whole:
            raise ValueError("write the anchor as its row and column, such as 'anchor: 1, 1'")
    elif name == "slices":
        if len(values) != 1 or not whole or int(values[0]) < 1:
            raise ValueError("write the number of slices such as 'slices: 3'")
    elif len(values) != 1 or not whole or int(values[0]) > VERSION:
        raise ValueError(
            f"version {text[:20]} of the format needs a newer napari-microprep; "
            f"this one reads version {VERSION}"
        )
    return tuple(map(int, values))


def _check_last_row(rows: list[Array], max_side: int, slices: int) -> None:
    if max(len(rows) / slices, len(rows[-1])) > max_side:
        raise ValueError(f"the limit is {max_side} rows and columns")
    if len(rows[-1]) != len(rows[0]):
        raise ValueError(f"this row has {len(rows[-1])} values, but the first has {len(rows[0])}")
