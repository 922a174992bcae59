"""The tables of phases of many fields as one, as if the fields were one section or volume."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, groupby
from operator import itemgetter
from typing import Any

import numpy as np

from napari_microprep.engine.table import Figure, Table, pooled
from napari_microprep.measure.liberation.tables import (
    GRADE_COLUMNS,
    GRAIN_SIZE_NUMBER,
    INTERCEPT,
    PERCENTILES,
    grain_size_number,
    is_network,
)
from napari_microprep.measure.phases.figures import amount_of
from napari_microprep.report.blocks import Record, records
from napari_microprep.report.phase_study import PhaseResult, PhaseStudy

Rows = list[dict[str, Any]]

_AREA, _ALL_OF_PHASE = "area (µm²)", "area of the phase"
_LIBERATION = ("liberated fraction", *GRADE_COLUMNS)


def pooled_phases(studies: Sequence[PhaseStudy]) -> PhaseStudy | str:
    """One study for all, or why there can be none."""
    first, shares = studies[0], [study.results[0].table for study in studies]
    if len({study.is_volume for study in studies}) > 1:
        return "The phases are not pooled, because only some of the images are volumes."
    if len({table.column(_AREA)[0] is None for table in shares}) > 1:
        return "The phases are not pooled, because only some of the images have a pixel size."
    if first.is_automatic and len({frozenset(table.column("phase")) for table in shares}) > 1:
        return (
            "The phases are not pooled, because auto found more of them in some images than in "
            "others: choose one channel, or name the phases."
        )
    together = PhaseStudy(first.step, plane=first.plane, is_volume=first.is_volume, is_pooled=True)
    found: dict[tuple[str, int], list[Record]] = {}
    for study in studies:
        together.colours |= study.colours
        whole = study.results[0].table.column("region")[-1]
        for kind, step, table, _ in study.results:
            rows = _of_region(table, whole)
            if kind == "grain_sizes":
                rows = _with_areas(rows, _of_region(study.results[0].table, whole))
            found.setdefault((kind, step), []).extend(rows)
    for (kind, step), all_rows in found.items():
        made = _POOLING[kind](all_rows)
        if kind == "grain_sizes":
            curves = [each for key, each in found.items() if key[0] == "size_distribution"]
            _add_percentiles(made, _distribution(curves[0] if curves else []))
        columns = tuple(dict.fromkeys(name for row in made for name in row))
        table = Table(columns, [[row.get(name) for name in columns] for row in made])
        together.results.append(PhaseResult(kind, step, table, {}))
    return together


def _of_region(table: Table, region: Any) -> Iterable[Record]:
    return ({**row, "region": ""} for row in records(table) if row["region"] == region)


def _with_areas(sizes: Iterable[Record], shares: Iterable[Record]) -> Iterable[Record]:
    """`sizes` with the area of each phase, cut grains included. Particles are of all phases."""
    areas: Counter[tuple[Any, Any]] = Counter()
    for row in shares:
        if not row.get("is medium"):
            areas.update({(row["plane"], key): amount_of(row) for key in (row["phase"], None)})
    return ({**row, _ALL_OF_PHASE: areas[row["plane"], row["phase"]]} for row in sizes)


def _added(
    rows: Iterable[Record],
    keys: Sequence[str],
    sums: Sequence[str],
    means: Mapping[str, Callable[[Record], float]] | None = None,
) -> Rows:
    """A row for each plane, phase and value of `keys`. Each of `means` comes with its weight."""
    groups: dict[Any, list[Record]] = {}
    for row in rows:
        phase = np.inf if row["phase"] is None else row["phase"]
        key = row["plane"] or "", phase, row["name"], *(row[name] for name in keys)
        groups.setdefault(key, []).append(row)
    added = []
    for key in sorted(groups, key=lambda key: (len(key[0]), key)):
        group, row = groups[key], dict(groups[key][0])
        for name in sums:
            row[name] = pooled(Figure(each[name], "sum") for each in group).value
        for name, weight in (means or {}).items():
            row[name] = pooled(Figure(each[name], "weighted", weight(each)) for each in group).value
        added.append(row)
    return added


def _by_area(*names: str) -> dict[str, Callable[[Record], float]]:
    return dict.fromkeys(names, amount_of)


def _set_shares(rows: Rows, column: str, amount: Callable[[Record], Any], *by: str) -> None:
    """Each row's share of the `amount` of those rows that agree with it in `by`."""
    for _, alike in groupby(rows, lambda row: [row[name] for name in ("plane", *by)]):
        group = list(alike)
        total = sum(amount(row) or 0 for row in group)
        for row in group:
            row[column] = amount(row) / total if total and amount(row) is not None else None


def _fractions(rows: list[Record]) -> Rows:
    def solid(row: Record) -> float | None:
        return None if row.get("is medium") else amount_of(row)

    added = _added(rows, (), ("pixels", _AREA))
    limits = "from", "below", "grey ranges"
    if len({(r["plane"], r["phase"], *map(r.get, limits)) for r in rows}) > len(added):
        added = [row | dict.fromkeys(limits) for row in added]
    _set_shares(added, "area fraction", solid)
    if any(row.get("is medium") for row in added):
        _set_shares(added, "fraction with medium", amount_of)
    density = "density (g/cm³)"
    known = all(row.get(density) or not solid(row) for row in added)
    _set_shares(
        added, "weight fraction", lambda r: solid(r) and known and amount_of(r) * r[density]
    )
    return added


def _sizes(rows: list[Record]) -> Rows:
    means: dict[str, Callable[[Record], float]] = {
        "fraction at edge": lambda row: row[_ALL_OF_PHASE],
        INTERCEPT: lambda row: row[_ALL_OF_PHASE] / (row[INTERCEPT] or np.inf),  # by its chords
    }
    added = _added(rows, (), ("count", "left out at edge", _ALL_OF_PHASE), means)
    has_numbers = any(row[GRAIN_SIZE_NUMBER] is not None for row in rows)
    for row in added:
        area = row[_ALL_OF_PHASE] if has_numbers and row["phase"] else None
        area = None if is_network(row["fraction at edge"]) else area
        row[GRAIN_SIZE_NUMBER] = grain_size_number(row["count"], row["left out at edge"], area)
    return added


def _distribution(rows: list[Record]) -> Rows:
    amounts = "count", "pixels", _AREA, "weighted area", "weighted number"
    added = _added(rows, ("size from",), amounts)
    for by in ("area", "number"):
        _accumulate(added, f"cumulative {by} fraction", itemgetter(f"weighted {by}"))
    return added


def _thickness(rows: list[Record]) -> Rows:
    added = _added(rows, ("thickness",), ("pixels", _AREA))
    _accumulate(added, "cumulative area fraction", amount_of)
    return added


def _accumulate(rows: Rows, column: str, amount: Callable[[Record], float]) -> None:
    for _, alike in groupby(rows, itemgetter("plane", "phase", "name")):
        group = list(alike)
        sums = list(accumulate(map(amount, group)))
        for row, below in zip(group, sums, strict=True):
            row[column] = below / sums[-1]


def _porosity(rows: list[Record]) -> Rows:
    shares = [name for name in rows[0] if "porosity" in name]
    return _added(rows, (), ("pixels", _AREA), _by_area(*shares))


def _add_percentiles(sizes: Rows, distribution: Rows) -> None:
    """Between the limits of the class that holds each, on the logarithmic scale of the plots."""
    for row in sizes:
        own = [r for r in distribution if all(r[k] == row[k] for k in ("plane", "phase", "name"))]
        for by in ("area", "number"):
            below = [0, *(each[f"cumulative {by} fraction"] for each in own)]
            for name, share in PERCENTILES.items():
                row[f"{name} by {by}"] = None
                if own and not is_network(row["fraction at edge"]):
                    end = int(np.searchsorted(below, share / 100))
                    part = (share / 100 - below[end - 1]) / (below[end] - below[end - 1])
                    low, high = own[end - 1]["size from"], own[end - 1]["size below"]
                    row[f"{name} by {by}"] = low * (high / low) ** part


def _association(rows: list[Record]) -> Rows:
    added = _added(rows, ("neighbour",), ("boundary length",))
    _set_shares(added, "boundary fraction", lambda row: row["boundary length"], "phase", "name")
    return added


_POOLING: dict[str, Callable[[list[Record]], Rows]] = {
    "area_fractions": _fractions,
    "grain_sizes": _sizes,
    "size_distribution": _distribution,
    "liberation": lambda rows: _added(
        rows,
        (),
        ("pixels", _AREA, "particles"),
        _by_area(*_LIBERATION, "fraction in particles at edge"),
    ),
    "liberation_by_size": lambda rows: _added(
        rows, ("size from",), ("pixels", _AREA, "particles"), _by_area(*_LIBERATION)
    ),
    "association": _association,
    "porosity": _porosity,
    "thickness_distribution": _thickness,
}
