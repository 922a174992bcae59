"""What a page is made of. The template shows each block by the name of its class."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal, NamedTuple, TypeAlias

from napari_microprep.engine.table import Table

MAXIMUM_ROWS = 80
UNKNOWN = "–"

Record: TypeAlias = Mapping[str, Any]
"""A row of a table, by the names of its columns."""


class Text(NamedTuple):
    """A paragraph. A remark says what is missing or left out."""

    text: str
    style: Literal["plain", "remark", "warning"] = "plain"


class Facts(NamedTuple):
    """Values by their names."""

    values: Mapping[str, str]


class Verbatim(NamedTuple):
    """Text whose lines and spaces matter."""

    text: str


class Sheet(NamedTuple):
    """A table. Its first `labels` columns are words, and the last of these gets the `colours`."""

    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    colours: Sequence[str | None] = ()
    note: str = ""


class Illustration(NamedTuple):
    """An encoded picture. The places of the `bar` and the `marks` are in % of its sides."""

    uri: str
    caption: str
    aspect: float
    bar: tuple[float, str] | None = None
    marks: Sequence[tuple[float, float, str]] = ()


class PlotLine(NamedTuple):
    """One series of a plot. Bars have their edges as `x`. Each of `errors` is down, and up."""

    name: str
    colour: str
    x: Sequence[float]
    y: Sequence[float]
    errors: Sequence[Sequence[float]] = ()


class Plot(NamedTuple):
    """A plot that is not drawn yet. Of groups, `ticks` names those at x = 0, 1 and so on."""

    caption: str
    x_label: str
    y_label: str
    curves: Sequence[PlotLine]
    style: Literal["lines", "marked lines", "points", "bars", "groups"] = "lines"
    log_x: bool = False
    top: float | None = None
    ticks: Sequence[str] = ()


@dataclass
class Figures:
    """Pictures or plots side by side, over a `legend` of colours and names."""

    items: list[Illustration | Plot]
    legend: Sequence[tuple[str, str]] = ()
    note: str = ""
    columns: int = 2


Block: TypeAlias = Text | Facts | Verbatim | Sheet | Figures


@dataclass
class Section:
    """Blocks under a heading, and further sections below it."""

    title: str
    blocks: list[Block] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)


def number(value: Any, digits: int = 4) -> str:
    """A cell as text, with at least `digits` significant digits."""
    if isinstance(value, str):
        return value
    if value is None or not math.isfinite(value):
        return UNKNOWN
    if abs(value) < 1e15 and (value == int(value) or abs(value) >= 10 ** (digits - 1)):
        return f"{round(value):,}"
    return f"{value:#.{digits}g}".removesuffix(".") if abs(value) < 10**digits - 1 else f"{value:g}"


def size(value: Any) -> str:
    """A length or another measure that is not known to more than three digits."""
    return f"{round(value):,}" if value is not None and 99.9 < value < 1e15 else number(value, 3)


def percent(share: float | None) -> str:
    """A trace never rounds to 0, and nearly all never rounds to 100."""
    if share is None or not math.isfinite(share):
        return UNKNOWN
    if 0.9995 <= share < 1 - 1e-12:
        return "> 99.9"
    return f"{100 * share:.2g}" if 0 < share < 0.01 else f"{100 * share:.1f}"


def records(table: Table) -> Iterable[Record]:
    """The rows of `table`, one at a time."""
    return (dict(zip(table.columns, row, strict=True)) for row in table.rows)


def place_of(row: Record) -> tuple[str, str]:
    """The plane and the region that `row` is of."""
    plane = row.get("plane") or " ".join(f"{axis}={row[axis]}" for axis in "TZC" if axis in row)
    if plane and row.get("channel"):
        plane += f" ({row['channel']})"
    return plane, row.get("region") or ""


Column: TypeAlias = tuple[str, str, Callable[[Any], str]]
"""A heading, the key of a record, and how its values are written."""


def sheet(
    caption: str,
    rows: Sequence[Record],
    columns: Sequence[Column],
    *,
    labels: int = 1,
    colours: Mapping[int, str] | None = None,
    note: str = "",
) -> Sheet:
    """`rows` under those `columns` that have any value, after their plane and region if needed."""
    shown = list(islice(rows, MAXIMUM_ROWS))
    known = [c for c in columns if any(row.get(c[1]) is not None for row in shown)]
    places = [place_of(row) for row in shown]
    usual = {"", "whole image"}
    telling = [i for i in (0, 1) if {place[i] for place in places} - usual]
    if len(rows) > len(shown):
        note += f" These are the first {len(shown)} of {len(rows):,} rows: microprep run saves all."
    return Sheet(
        caption,
        [*(("Plane", "Region")[i] for i in telling), *(heading for heading, *_ in known)],
        [
            [*(place[i] for i in telling), *(write(row.get(key)) for _, key, write in known)]
            for place, row in zip(places, shown, strict=True)
        ],
        len(telling) + labels,
        [colours.get(row.get("phase", -1)) for row in shown] if colours else (),
        note.strip(),
    )


def figures(plots: Iterable[Plot], note: str = "") -> list[Block]:
    """Those of `plots` that have something to show."""
    kept = [p._replace(curves=[c for c in p.curves if len(c.y)]) for p in plots]
    items: list[Illustration | Plot] = [plot for plot in kept if plot.curves]
    return [Figures(items, note=note)] if items else []
