"""The weights of a convolution, and their forms as text, recipe data and files."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.footprint import text_format
from napari_microprep.filters.footprint.neighbourhood import centred

MAX_SIDE = 513
"""The most rows or columns in a kernel."""
MAX_SIDE_IN_VOLUME = 65

Weights: TypeAlias = tuple[tuple[Any, ...], ...]
"""Rows of numbers, or slices of such rows."""
KernelLike: TypeAlias = Array | Sequence[Sequence[float]] | str | os.PathLike[str]
"""A 2-D or 3-D array, text such as ``"1 2 1; 2 4 2; 1 2 1"``, or a file's path."""

_NUMBERS_ONLY = re.compile(r"[-+\N{MINUS SIGN}0-9.eE,;\s\[\]]*")


def as_weights(value: Any, files: Files | None = None) -> Weights:
    """Any form of kernel as rows of numbers."""
    if isinstance(value, str | os.PathLike):
        value = _from_text(value, files)
    weights = text_format.as_grid(value, "kernel", MAX_SIDE, MAX_SIDE_IN_VOLUME).astype(np.float64)
    with np.errstate(over="ignore"):
        if not np.isfinite(np.abs(weights).sum()):
            raise ValueError("the weights of a kernel must be finite")
    if not weights.any():
        raise ValueError("a kernel needs at least one weight that is not 0")
    return _as_tuples(weights)


def _as_tuples(values: Array) -> tuple[Any, ...]:
    return tuple(values.tolist() if values.ndim == 1 else map(_as_tuples, values))


def kernel_text(weights: Weights) -> str:
    """One line for each row, in columns; `as_weights` reads it back exactly."""
    values: Array = np.array(weights)
    rows = [
        list(map(text_format.number_text, row))
        for row in values.reshape(-1, values.shape[-1]).tolist()
    ]
    width = max(len(cell) for row in rows for cell in row)
    slices = [f"slices: {len(values)}"] if values.ndim == 3 else []
    return "\n".join([*slices, *("  ".join(cell.rjust(width) for cell in row) for row in rows)])


def _from_text(text: str | os.PathLike[str], files: Files | None) -> Array:
    if isinstance(text, str) and ("\n" in text or _NUMBERS_ONLY.fullmatch(text)):
        # On one line, semicolons or brackets end the rows, as in MATLAB or Python.
        rows = text.splitlines() if "\n" in text.strip() else re.split(r";|\]\s*,", text)
        grid = text_format.parse_grid(rows, _row, MAX_SIDE)
    else:
        path = text_format.find_file(text, files, "rows of numbers such as '1 2 1; 2 4 2; 1 2 1'")
        grid = text_format.read_grid(path, _row, MAX_SIDE)
    if grid.anchor is None:
        return grid.values
    return centred(grid.values, text_format.checked_anchor(grid.anchor, grid.values.shape))


def _row(line: str) -> Array:
    return np.array([text_format.number(cell) for cell in text_format.cells(line)])


def _as_data(weights: Weights, info: Any) -> Any:
    keep = Files.of(info).keep
    if keep is not None and np.size(weights) > text_format.LARGEST_INLINE:
        text = f"# version: {text_format.VERSION}\n{kernel_text(weights)}\n"
        return keep(".txt", lambda path: path.write_text(text, encoding="utf-8"))
    return np.array(weights).tolist()


KernelParameter = Annotated[
    Weights,
    PlainValidator(lambda value, info: as_weights(value, Files.of(info))),
    PlainSerializer(_as_data),
]
"""A parameter that accepts every `KernelLike`."""
