"""The tables of phases of many fields as one, as if the fields were one section."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, groupby
from typing import Any

import numpy as np

from napari_microprep.engine.table import Table
from napari_microprep.measure.liberation.tables import GRADE_COLUMNS, PERCENTILES
from napari_microprep.report.blocks import Record, records
from napari_microprep.report.phase_study import PhaseStudy, Result

Rows = list[dict[str, Any]]

_AREA = "area (µm²)"
_LIBERATION = ("liberated fraction", *GRADE_COLUMNS)


def pooled_phases(studies: Sequence[PhaseStudy]) -> PhaseStudy | str:
    """One study for all, or why there can be none."""
    shares = [study.results[0].table for study in studies]
    if len({table.column(_AREA)[0] is None for table in shares}) > 1:
        return "The phases are not pooled, because only some of the images have a pixel size."
    if studies[0].is_automatic and len({max(table.column("phase")) for table in shares}) > 1:  # type: ignore[type-var]
        return (
            "The phases are not pooled, because auto found more of them in some images than in "
            "others: give the thresholds as numbers."
        )
    pooled = PhaseStudy(studies[0].step, plane=studies[0].plane, is_pooled=True)
    if studies[0].is_automatic:
        pooled.remarks.append(
            "Each image has its own automatic thresholds, so a number may not be the same phase "
            "in all: check the maps, or give the thresholds as numbers."
        )
    found: dict[tuple[str, int], list[Record]] = {}
    for study in studies:
        pooled.colours |= study.colours
        whole = study.results[0].table.column("region")[-1]
        for kind, step, table, _ in study.results:
            found.setdefault((kind, step), []).extend(_of_region(table, whole))
    for (kind, step), rows in found.items():
        made = _POOLING[kind](rows)
        if kind == "grain_sizes":
            curves = [each for key, each in found.items() if key[0] == "size_distribution"]
            _add_percentiles(made, _distribution(curves[0] if curves else []))
        columns = tuple(dict.fromkeys(name for row in made for name in row))
        table = Table(columns, [[row.get(name) for name in columns] for row in made])
        pooled.results.append(Result(kind, step, table, {}))
    return pooled


def _of_region(table: Table, region: Any) -> Iterable[Record]:
    return ({**row, "region": ""} for row in records(table) if row["region"] == region)


def _added(
    rows: Iterable[Record], keys: Sequence[str], sums: Sequence[str], means: Sequence[str] = ()
) -> Rows:
    """A row for each plane, phase and value of `keys`. The `means` are weighted by area."""
    groups: dict[Any, list[Record]] = {}
    for row in rows:
        phase = np.inf if row["phase"] is None else row["phase"]
        key = row["plane"] or "", phase, row["name"], *(row[name] for name in keys)
        groups.setdefault(key, []).append(row)
    added = []
    for key in sorted(groups, key=lambda key: (len(key[0]), key)):
        group, row = groups[key], dict(groups[key][0])
        for name in sums:
            row[name] = None if row[name] is None else sum(each[name] for each in group)
        for name in means:
            total = sum(map(_area, group))
            part = sum((each[name] or 0) * _area(each) for each in group)
            row[name] = part / total if total else None
        added.append(row)
    return added


def _area(row: Record) -> float:
    """Fields may differ in magnification, so they weigh by their true areas."""
    return row[_AREA] or row["pixels"]


def _set_shares(rows: Rows, column: str, amount: Callable[[Record], Any], *by: str) -> None:
    """Each row's share of the `amount` of those rows that agree with it in `by`."""
    for _, alike in groupby(rows, lambda row: [row[name] for name in ("plane", *by)]):
        group = list(alike)
        total = sum(amount(row) or 0 for row in group)
        for row in group:
            row[column] = amount(row) / total if total and amount(row) is not None else None


def _fractions(rows: list[Record]) -> Rows:
    def solid(row: Record) -> float | None:
        return None if row.get("is medium") else _area(row)

    added = _added(rows, (), ("pixels", _AREA))
    if len({(r["plane"], r["phase"], r["from"], r["below"]) for r in rows}) > len(added):
        added = [row | {"from": None, "below": None} for row in added]
    _set_shares(added, "area fraction", solid)
    if any(row.get("is medium") for row in added):
        _set_shares(added, "fraction with medium", _area)
    density = "density (g/cm³)"
    known = all(row.get(density) or not solid(row) for row in added)
    _set_shares(added, "weight fraction", lambda r: solid(r) and known and _area(r) * r[density])
    return added


def _distribution(rows: list[Record]) -> Rows:
    added = _added(rows, ("size from",), ("count", "pixels", _AREA))
    for _, alike in groupby(added, lambda row: (row["plane"], row["phase"], row["name"])):
        group = list(alike)
        for by, amounts in (("area", map(_area, group)), ("number", (r["count"] for r in group))):
            sums = list(accumulate(amounts))
            for row, below in zip(group, sums, strict=True):
                row[f"cumulative {by} fraction"] = below / sums[-1]
    return added


def _add_percentiles(sizes: Rows, distribution: Rows) -> None:
    """Between the limits of the class that holds each, on the logarithmic scale of the plots."""
    for row in sizes:
        own = [r for r in distribution if all(r[k] == row[k] for k in ("plane", "phase", "name"))]
        for by in ("area", "number"):
            below = [0, *(each[f"cumulative {by} fraction"] for each in own)]
            for name, share in PERCENTILES.items():
                row[f"{name} by {by}"] = None
                if own:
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
    "grain_sizes": lambda rows: _added(rows, (), ("count", "left out at edge")),
    "size_distribution": _distribution,
    "liberation": lambda rows: _added(
        rows, (), ("pixels", _AREA, "particles"), (*_LIBERATION, "fraction in particles at edge")
    ),
    "liberation_by_size": lambda rows: _added(
        rows, ("size from",), ("pixels", _AREA, "particles"), _LIBERATION
    ),
    "association": _association,
}
