"""The few numbers of a table of phases that sum up an image in a batch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from napari_microprep.engine.table import Figure, Table
from napari_microprep.measure.basis import in_section_words, is_of_volume, worded


def shares_of(table: Table, heading: str, share: str) -> dict[str, Figure]:
    """Each phase's `share` of its own area, over all ROIs and slices."""
    sums: dict[str, list[float]] = {}
    for name, _, row in named_rows(table):
        amount = amount_of(row)
        pair = sums.setdefault(f"{name}: {heading}", [0, 0])
        pair[:] = pair[0] + (row[share] or 0) * amount, pair[1] + amount
    return {key: _weighted(*pair) for key, pair in sums.items()}


def modal_shares(table: Table) -> dict[str, Figure]:
    """Of a table of area fractions: each phase's share of the area and of the weight."""
    rows = [each for each in named_rows(table) if not each[2].get("is medium")]
    areas = [amount_of(row) for *_, row in rows]
    kinds = {"volume share" if is_of_volume(table) else "modal share": areas}
    densities: list[Any] = [row.get("density (g/cm³)") for *_, row in rows]
    if all(densities):
        kinds["weight share"] = [a * d for a, d in zip(areas, densities, strict=True)]
    figures = {}
    for heading, amounts in kinds.items():
        parts: dict[tuple[str, str], float] = {}
        totals: dict[str, float] = {}
        for (name, volume, _), amount in zip(rows, amounts, strict=True):
            parts[name, volume] = parts.get((name, volume), 0) + amount
            totals[volume] = totals.get(volume, 0) + amount
        for (name, volume), part in parts.items():
            figures[f"{name}: {heading}"] = _weighted(part, totals[volume])
    return figures


def lower_thresholds(table: Table) -> dict[str, Figure]:
    """Of a table of area fractions: the grey level at which each phase starts."""
    rows = ((name, row["from"]) for name, _, row in named_rows(table))
    return {f"{name}: lower threshold": Figure(low) for name, low in rows if low is not None}


def amount_of(row: Mapping[str, Any]) -> float:
    """Fields may differ in magnification, so they weigh by their true areas if those are known."""
    amount: float = row["area (µm²)"] or row["pixels"]
    return amount


def sizes_of(table: Table, column: str) -> dict[str, Figure]:
    """A percentile cannot be pooled, so each slice has its own."""
    figures = {}
    for name, _, row in named_rows(table):
        where = f" Z={row['Z']}" if "Z" in row else ""
        unit = "" if column.endswith("number") else f" ({row['size unit']})"
        if unit or (row["phase"] and row["size unit"] == "µm" and not is_of_volume(table)):
            heading = worded(column, is_of_volume(table)) + unit
            figures[f"{name}{where}: {heading}"] = Figure(row[column])
    return figures


def _weighted(part: float, whole: float) -> Figure:
    return Figure(part / whole if whole else None, "weighted", whole)


def named_rows(table: Table) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """The rows of all ROIs together, each with its name and its channel and time point."""
    columns = in_section_words(table).columns
    rows = [dict(zip(columns, row, strict=True)) for row in table.rows]
    for row in rows:
        if row["region"] == rows[-1]["region"]:
            parts = [part for part in str(row["plane"] or "").split() if part[0] != "Z"]
            if "channel" in row:
                parts = [str(row["channel"]) if part[0] == "C" else part for part in parts]
            yield " ".join([*parts, str(row["name"])]), " ".join(parts), row
