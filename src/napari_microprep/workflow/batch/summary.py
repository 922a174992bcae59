"""The figures of many fields: each field, all pooled, and the spread between them."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import Messages, inform, listening
from napari_microprep.engine.pooling import Figure, pooled
from napari_microprep.engine.table import NOTES, Cell, Table

REPEATS = (
    "field",
    "site",
    "position",
    "tile",
    "row",
    "column",
    "x",
    "y",
    "scene",
    "number",
    "format",
    "Z",
)
"""Labels that only tell apart the fields of one well, sample or other group."""
_ROWS = {
    "pooled": "pooled",
    "mean": "mean of fields",
    "deviation": "standard deviation",
    "minimum": "minimum",
    "maximum": "maximum",
    "low": "95 % interval from",
    "high": "95 % interval to",
}

Labels = tuple[tuple[str, str], ...]


class FieldFigures(NamedTuple):
    """The figures of one image. Fields of different groups are never pooled."""

    image: str
    figures: Mapping[str, Figure]
    group: str = ""
    has_scale: bool = False
    labels: Mapping[str, str] = {}
    said: Messages = Messages()

    def value(self, heading: str) -> float | None:
        figure = self.figures.get(heading)
        return figure.value if figure is not None and figure.is_known else None


class Spread(NamedTuple):
    """One figure over several fields. `low` and `high` bound the mean, by Student's t, at 95 %."""

    pooled: float | None
    mean: float | None = None
    deviation: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    low: float | None = None
    high: float | None = None


def kind_of(heading: str) -> str:
    """What is measured, without the phase or the channel that it is of."""
    return heading.rpartition(": ")[2]


def is_share(heading: str) -> bool:
    """Whether the figure is a fraction, from 0 to 1."""
    return "share" in kind_of(heading).split()


def headings_of(fields: Sequence[FieldFigures]) -> list[str]:
    """Of all figures that any field has."""
    return list(dict.fromkeys(name for field in fields for name in field.figures))


def compared(fields: Sequence[FieldFigures]) -> dict[Labels, list[FieldFigures]]:
    """The fields by what their names tell apart, such as wells. Empty if they tell nothing."""
    groups: dict[Labels, list[FieldFigures]] = {}
    for field in fields:
        own = ((name, value) for name, value in _cells_of(field).items() if _tells_groups(name))
        groups.setdefault(tuple(own), []).append(field)
    return groups if any(groups) else {}


def spreads(fields: Sequence[FieldFigures], *, intervals: bool = True) -> dict[str, Spread]:
    """Each figure over `fields`. A note says why one cannot be pooled."""
    weighs = len({field.has_scale for field in fields}) == 1  # µm² and pixels do not add up
    if not weighs:
        inform("Shares and means are not pooled, because only some of the images have a scale")
    found = {}
    for heading in headings_of(fields):
        figures = [field.figures[heading] for field in fields if heading in field.figures]
        total = pooled(figures)
        if total.is_known and len(figures) < len(fields):
            inform(f"“{heading}” is not pooled, because only some of the images have it")
            total = Figure(None)
        value = total.value if weighs or total.pooling == "sum" else None
        known = [each for field in fields if (each := field.value(heading)) is not None]
        most = 1.0 if is_share(heading) else math.inf
        found[heading] = _spread(value, known, most, intervals=intervals)
    return found


def _spread(
    total: float | None, values: Sequence[float], most: float, *, intervals: bool
) -> Spread:
    if len(values) < 2:
        return Spread(total, *values)
    mean, deviation = float(np.mean(values)), float(np.std(values, ddof=1))
    spread = Spread(total, mean, deviation, min(values), max(values))
    if not intervals:
        return spread
    from scipy.special import stdtrit

    reach = float(stdtrit(len(values) - 1, 0.975)) * deviation / math.sqrt(len(values))
    # The true mean cannot lie in what is cut off, so the interval holds it as often as before.
    least = 0.0 if min(values) >= 0 else -math.inf
    return spread._replace(low=max(mean - reach, least), high=min(mean + reach, most))


def summary_of(fields: Sequence[FieldFigures]) -> Table:
    """A row per field; then the totals and the spread of each well or the like, and of all."""
    leading = dict.fromkeys(name for field in fields for name in _cells_of(field))
    rows: list[Mapping[str, Cell]] = []
    for group in dict.fromkeys(field.group for field in fields):
        own = [field for field in fields if field.group == group]
        for field in own:
            values = {heading: field.value(heading) for heading in field.figures}
            named = {"row": "field", "image": field.image, NOTES: str(field.said) or None}
            rows.append({**_cells_of(field), **values, **named})
        parts = compared(own)
        for labels, part in parts.items() if 1 < len(parts) < len(own) else ():
            rows += _totals(dict(labels), part, intervals=True)
        shared = set.intersection(*map(set, parts)) if parts else set()
        rows += _totals(dict(shared), own, intervals=bool(parts))
    columns = (*leading, "row", "image", *headings_of(fields))
    return _table(columns, rows)


def _totals(
    labels: Mapping[str, str], fields: Sequence[FieldFigures], *, intervals: bool
) -> Iterator[Mapping[str, Cell]]:
    with listening() as job:
        found = spreads(fields, intervals=intervals)
    shown = list(_ROWS)[: 1 if len(fields) == 1 else None if intervals else -2]
    for name in shown:
        values = {heading: getattr(spread, name) for heading, spread in found.items()}
        notes = str(job.said()) if name == "pooled" else ""
        yield {**labels, **values, "row": _ROWS[name], NOTES: notes or None}


def groups_table(groups: Mapping[Labels, Sequence[FieldFigures]]) -> Table:
    """A row for each well or the like: each figure pooled, and its mean with the interval."""
    rows: list[Mapping[str, Cell]] = []
    columns = [*dict.fromkeys(name for labels in groups for name, _ in labels), "fields"]
    for labels, fields in groups.items():
        with listening() as job:
            found = spreads(fields)
        values = {
            f"{heading} ({_ROWS[name]})": getattr(spread, name)
            for heading, spread in found.items()
            for name in ("pooled", "mean", "low", "high")
        }
        columns += values
        warned = [f"{each.image}: {text}" for each in fields for text in each.said.warnings]
        said = job.said() + Messages((), tuple(warned))
        rows.append({**dict(labels), "fields": len(fields), **values, NOTES: str(said) or None})
    return _table(tuple(dict.fromkeys(columns)), rows)


def label_cells(labels: Mapping[str, str], taken: Container[str]) -> dict[str, str]:
    """`labels` as cells of a table. One that is called like a column says where it is from."""
    return {f"{name} in name" if name in taken else name: text for name, text in labels.items()}


def _cells_of(field: FieldFigures) -> dict[str, str]:
    is_told = not field.group or field.group in field.labels.values()
    labels = label_cells(field.labels, ("row", "image", "fields", NOTES))
    return {**({} if is_told else {"group": field.group}), **labels}


def _tells_groups(label: str) -> bool:
    """Its first word counts: another may only keep it apart from a like-named column."""
    return label.partition(" ")[0] not in REPEATS


def _table(columns: tuple[str, ...], rows: Sequence[Mapping[str, Cell]]) -> Table:
    columns += (NOTES,) * any(row[NOTES] for row in rows)
    return Table(columns, [tuple(map(row.get, columns)) for row in rows])
