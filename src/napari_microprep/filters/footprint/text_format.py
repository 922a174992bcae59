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

VERSION = 1
MAX_FILE_BYTES = 20 << 20
LARGEST_INLINE = 1024
"""A grid of more values goes in a file beside a saved recipe."""
_SETTING = re.compile(r"#?\s*(anchor|version)\b[\s:=,;]*([-+]?\d.*)", re.IGNORECASE)
_DECORATION = str.maketrans(dict.fromkeys("\"'[]()\N{NO-BREAK SPACE}", " "))
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # a spreadsheet's #DIV/0! is none
_WORDS = {"true": 1.0, "false": 0.0}
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,9}")


class Grid(NamedTuple):
    """A 2-D array and, if the text names one, its anchor as (row, column)."""

    values: Array
    anchor: tuple[int, int] | None


def as_grid(value: Any, noun: str, max_side: int) -> Array:
    """An array or nested lists as a 2-D array of numbers; errors call it a `noun`."""
    too_large = f"a {noun} may have at most {max_side} rows and columns"
    if isinstance(value, list | tuple):  # measured first: shared rows make huge lists cheap
        rows = [row for row in value[: max_side + 1] if isinstance(row, list | tuple)]
        if max([len(value), *map(len, rows)]) > max_side:
            raise ValueError(too_large)
        if any(isinstance(cell, list | tuple) for row in rows for cell in row):
            value = None
    elif max(getattr(value, "shape", None) or [0]) > max_side:
        raise ValueError(too_large)
    try:
        values = np.asarray(value)
    except ValueError:
        raise ValueError(f"the rows of a {noun} must be of one length") from None
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise ValueError(f"a {noun} must be a 2-D array of numbers, or text that describes one")
    return values


def checked_anchor(anchor: Any, shape: tuple[int, ...]) -> tuple[int, int]:
    """`anchor` as a row and a column inside `shape`; for None, the middle."""
    if anchor is None:
        return shape[0] // 2, shape[1] // 2
    pair = list(anchor) if isinstance(anchor, list | tuple | np.ndarray) else []
    if len(pair) != 2 or not all(isinstance(index, Integral) for index in pair):
        raise ValueError("the anchor must be two whole numbers, its row and its column")
    row, column = map(int, pair)
    if not (0 <= row < shape[0] and 0 <= column < shape[1]):
        raise ValueError(
            f"the anchor ({row}, {column}) is outside the {shape[0]} rows and {shape[1]} columns, "
            "which count from 0"
        )
    return row, column


def parse_grid(lines: Iterable[str], parse_row: Callable[[str], Array], max_side: int) -> Grid:
    """Read rows, ``anchor:`` and ``version:`` lines, and skip blanks and ``#`` comments."""
    rows: list[Array] = []
    anchor = None
    for number, raw in enumerate(lines, start=1):
        line = _with_minus_signs(raw).translate(_DECORATION).strip()
        try:
            if setting := _SETTING.fullmatch(line):
                anchor = _apply_setting(setting[1].lower(), setting[2]) or anchor
            elif line := _COMMENT.sub("", line).rstrip(",; \t"):
                if not rows and line.lower() == "sep=":  # Excel's hint
                    continue
                if len(line) > 32 * max_side:
                    raise ValueError(f"the limit is {max_side} rows and columns")
                rows.append(parse_row(line))
                _check_last_row(rows, max_side)
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    if not rows:
        raise ValueError("line 1: it is empty, with no rows of numbers")
    return Grid(np.array(rows), anchor)


def find_file(name: str | os.PathLike[str], files: Files | None, otherwise: str) -> Path:
    """The file that a parameter names; `otherwise` is what else the text might have been."""
    try:
        path = (files or Files()).find(os.fspath(name))
        if path.is_file():
            return path
    except (OSError, RuntimeError):  # too long for a path, or an unknown ~user
        pass
    raise ValueError(f"{os.fspath(name)[:200]!r} is neither a file nor {otherwise}")


def read_grid(path: Path, parse_row: Callable[[str], Array], max_side: int) -> Grid:
    """As `parse_grid`, from a file that errors then name."""
    from napari_microprep.io.text import read_text

    text = read_text(path, limit=MAX_FILE_BYTES)
    try:
        return parse_grid(text.splitlines(), parse_row, max_side)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None


def cells(line: str) -> list[str]:
    """The values of a row. Between semicolons or tabs, a comma may be a decimal sign."""
    for separator in ";\t":
        parts = [part.strip() for part in line.split(separator)]
        if len(parts) > 1 and all(re.fullmatch(r"[^\s,;]+(,[^\s,;]+)?", part) for part in parts):
            return [part.replace(",", ".") for part in parts]
    return re.split(r"\s*[,;]\s*|\s+", line)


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


def _apply_setting(name: str, text: str) -> tuple[int, int] | None:
    values = re.split(r"[\s,;]+", text.partition("#")[0].strip(",; \t"))
    whole = all(_WHOLE_NUMBER.fullmatch(value) for value in values)
    if name == "anchor":
        if len(values) != 2 or not whole:
            raise ValueError("write the anchor as its row and column, such as 'anchor: 1, 1'")
        return int(values[0]), int(values[1])
    if len(values) != 1 or not whole or int(values[0]) > VERSION:
        raise ValueError(
            f"version {text[:20]} of the format needs a newer napari-microprep; "
            f"this one reads version {VERSION}"
        )
    return None


def _check_last_row(rows: list[Array], max_side: int) -> None:
    if max(len(rows), len(rows[-1])) > max_side:
        raise ValueError(f"the limit is {max_side} rows and columns")
    if len(rows[-1]) != len(rows[0]):
        raise ValueError(f"this row has {len(rows[-1])} values, but the first has {len(rows[0])}")
