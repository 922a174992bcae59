"""Wells, samples or other groups of fields, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from napari_microprep.engine.execution.job import Job
from napari_microprep.report.blocks import (
    UNKNOWN,
    Block,
    Plot,
    PlotLine,
    Section,
    Sheet,
    figures,
    number,
    percent,
)
from napari_microprep.workflow.batch.summary import (
    FieldFigures,
    Labels,
    Spread,
    headings_of,
    is_share,
    kind_of,
    spreads,
)

MAXIMUM_FIGURES = 48
_MAXIMUM_PLOTS = 16
_COLUMNS_AT_ONCE = 3
_FIELDS, _MEANS = "#9db4c8", "#1c232b"
_NOTE = (
    "Each cell has the mean of the fields and, in brackets, its 95 % interval between them "
    "(Student's t). That shows how far the fields of one group differ, and not how far a repeated "
    "experiment would."
)


def titled(heading: str) -> str:
    """`heading` with the unit of a share."""
    return f"{heading} (%)" if is_share(heading) else heading


def shown(value: float | None, heading: str) -> str:
    """A figure as text."""
    return percent(value) if is_share(heading) else number(value)


def interval(spread: Spread, heading: str) -> str:
    """The 95 % interval as text."""
    if spread.low is None:
        return UNKNOWN
    return f"{shown(spread.low, heading)} to {shown(spread.high, heading)}"


def known_headings(fields: Sequence[FieldFigures]) -> list[str]:
    """Those for which any field has a value."""
    return [h for h in headings_of(fields) if any(each.value(h) is not None for each in fields)]


def comparison(groups: Mapping[Labels, Sequence[FieldFigures]]) -> Section:
    """A row for each group, and a plot for each figure."""
    keys = list(dict.fromkeys(name for labels in groups for name, _ in labels))
    with Job().active():  # what cannot be pooled is not shown here
        found = {labels: spreads(fields) for labels, fields in groups.items()}
    headings = known_headings([each for own in groups.values() for each in own])[:MAXIMUM_FIGURES]
    title = f"By {' and '.join(keys)}"
    blocks: list[Block] = []
    for start in range(0, len(headings), _COLUMNS_AT_ONCE):
        columns = headings[start : start + _COLUMNS_AT_ONCE]
        rows = [
            [
                *(dict(labels).get(key, "") for key in keys),
                number(len(fields)),
                *(_cell(found[labels].get(heading), heading) for heading in columns),
            ]
            for labels, fields in groups.items()
        ]
        names = [*map(str.capitalize, keys), "Fields", *map(titled, columns)]
        blocks.append(Sheet(title, names, rows, len(keys), note="" if start else _NOTE))
    plots = (
        _plot(groups, found, heading, ", ".join(keys)) for heading in headings[:_MAXIMUM_PLOTS]
    )
    note = "Pale points are fields. A dark one is their mean, with its 95 % interval."
    return Section(title, [*blocks[:1], *figures(plots, note), *blocks[1:]])


def _cell(spread: Spread | None, heading: str) -> str:
    if spread is None:
        return UNKNOWN
    mean = shown(spread.mean, heading)
    return mean if spread.low is None else f"{mean} ({interval(spread, heading)})"


def _plot(
    groups: Mapping[Labels, Sequence[FieldFigures]],
    found: Mapping[Labels, Mapping[str, Spread]],
    heading: str,
    x_label: str,
) -> Plot:
    factor = 100 if is_share(heading) else 1
    points, means = [], []
    for place, (labels, fields) in enumerate(groups.items()):
        values = [value for field in fields if (value := field.value(heading)) is not None]
        # Side by side, so that equal fields do not hide each other.
        shifts = (0.5 * (index + 0.5) / len(values) - 0.25 for index in range(len(values)))
        points += [(place + shift, factor * v) for shift, v in zip(shifts, values, strict=True)]
        spread = found[labels].get(heading)
        if spread is not None and spread.mean is not None:
            ends = (spread.mean if end is None else end for end in (spread.low, spread.high))
            reaches = [factor * abs(end - spread.mean) for end in ends]
            means.append((place, factor * spread.mean, reaches))
    curves = [PlotLine("", _FIELDS, *zip(*points, strict=True))]
    curves.append(PlotLine("", _MEANS, *zip(*means, strict=True)))
    ticks = [" ".join(value for _, value in labels) for labels in groups]
    caption = titled(heading)
    return Plot(caption, x_label.capitalize(), kind_of(caption), curves, "groups", ticks=ticks)
