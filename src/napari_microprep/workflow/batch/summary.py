"""The figures of many fields in one table: each field, all pooled, and the spread between them."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.table import Cell, Figure, Row, Table

_SPREAD: dict[str, Callable[[list[float]], float]] = {
    "mean of fields": statistics.fmean,
    "standard deviation": statistics.stdev,
    "minimum": min,
    "maximum": max,
}


class Field(NamedTuple):
    """The figures of one image. Only fields of one `group` are pooled."""

    image: str
    figures: Mapping[str, Figure]
    group: str = ""
    has_scale: bool = False


def summary_of(fields: Sequence[Field]) -> Table:
    """A row per field, and for each group the pooled figures and the spread."""
    headings = tuple(dict.fromkeys(name for field in fields for name in field.figures))
    groups = dict.fromkeys(field.group for field in fields)
    grouped = any(groups)
    rows = [
        (*[group] * grouped, *row)
        for group in groups
        for row in _rows([field for field in fields if field.group == group], headings)
    ]
    return Table((*["group"] * grouped, "row", "image", *headings), rows)


def _rows(fields: Sequence[Field], headings: Sequence[str]) -> Iterator[Row]:
    columns = [[field.figures.get(heading) for field in fields] for heading in headings]
    for field, *figures in zip(fields, *columns, strict=True):
        yield "field", field.image, *map(_value, figures)
    alike = len({field.has_scale for field in fields}) == 1  # µm² and pixels do not add up
    if not alike:
        warn("Shares and means are not pooled, because only some of the images have a scale")
    yield "pooled", None, *map(partial(_pooled, weighs=alike), headings, columns)
    known = [[v for v in map(_value, column) if v is not None] for column in columns]
    for name, statistic in _SPREAD.items() if len(fields) > 1 else ():
        yield name, None, *(statistic(values) if len(values) > 1 else None for values in known)


def _value(figure: Figure | None) -> float | None:
    return (
        None if figure is None or figure.value is None or math.isnan(figure.value) else figure.value
    )


def _pooled(heading: str, column: Sequence[Figure | None], *, weighs: bool) -> Cell:
    terms = [(v, f) for f in column if f is not None and (v := _value(f)) is not None]
    pooling = terms[0][1].pooling if terms else "none"
    if pooling == "none" or (pooling == "weighted" and not weighs):
        return None
    if None in column:
        warn(f"“{heading}” is not pooled, because only some of the images have it")
        return None
    if pooling == "sum":
        return sum(value for value, _ in terms)
    total = sum(figure.weight for _, figure in terms)
    return sum(value * figure.weight for value, figure in terms) / total if total else None
