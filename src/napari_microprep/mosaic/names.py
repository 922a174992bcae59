"""What the names of tiles say about their places."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np

from napari_microprep.engine.raster import Array

_NUMBER = re.compile(r"((?<=[xyXY])-)?([0-9]{1,15})(\.[0-9]+(?![0-9.]))?")
_ROW = re.compile(r"(?<![a-z])(r|row|y|v)[ _=-]*$|[xy]?y$", re.IGNORECASE)
_COLUMN = re.compile(r"(?<![a-z])(c|col|column|x|u)[ _=-]*$|x$|grid@$", re.IGNORECASE)


def cells_in(names: Sequence[str]) -> Array | None:
    """The row and column of each tile, if two numbers in the names make a grid.

    Without letters to say which is which, the first is the row.
    """
    options = []
    for (label, first), (other_label, second) in itertools.combinations(_fields(names), 2):
        cells = np.column_stack([_steps(first), _steps(second)])
        distinct = len(np.unique(cells, axis=0)) == len(names)
        counts = [len(np.unique(values)) for values in (first, second)]
        if distinct and max(counts) < len(names) and np.prod(counts) <= 4 * len(names):
            straight = bool(_ROW.search(label)) + bool(_COLUMN.search(other_label))
            crossed = bool(_COLUMN.search(label)) + bool(_ROW.search(other_label))
            options.append(
                (max(straight, crossed), cells[:, ::-1] if crossed > straight else cells)
            )
    return max(options, key=lambda option: option[0])[1] if options else None


def numbers_in(names: Sequence[str]) -> Array | None:
    """Each tile's count from 0, if the names are numbered. Missing tiles leave gaps in it."""
    for _, values in reversed(_fields(names)):
        counts = (values - values.min()).astype(int)
        if len(np.unique(counts)) == len(names) and counts.max() < 2 * len(names):
            return counts
    return None


def _fields(names: Sequence[str]) -> list[tuple[str, Array]]:
    """The numbers that differ between the names, each with the text before it."""
    found = [list(_NUMBER.finditer(name)) for name in names]
    if len(set(map(len, found))) != 1:
        return []
    fields = []
    for matches in zip(*found, strict=True):
        values = np.array([float(match[0]) for match in matches])
        if np.ptp(values):
            fields.append((names[0][: matches[0].start()], values))
    return fields


def _steps(values: Array) -> Array:
    """From 0, in units of the smallest difference: the numbers may be coordinates."""
    return np.rint((values - values.min()) / np.diff(np.unique(values)).min()).astype(int)
