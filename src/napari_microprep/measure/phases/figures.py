"""The few cells of a table of phases that sum up an image in a batch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from napari_microprep.engine.pooling import Figure, pooled
from napari_microprep.engine.table import Table
from napari_microprep.measure.basis import is_of_volume, worded
from napari_microprep.measure.pooling import figure_rows


def shares_of(table: Table, heading: str, column: str) -> dict[str, Figure]:
    """Each phase's figure in `column`, over all ROIs and slices."""
    found: dict[str, list[Figure]] = {}
    for name, row, cells in named_rows(table):
        if not row.get("is medium"):
            found.setdefault(f"{name}: {heading}", []).append(cells[column])
    return {key: pooled(slices) for key, slices in found.items()}


def modal_shares(table: Table) -> dict[str, Figure]:
    """Of a table of area fractions: each phase's share of the area and of the weight."""
    heading = "volume share" if is_of_volume(table) else "modal share"
    figures = shares_of(table, heading, "area fraction")
    solid = (row for _, row, _ in named_rows(table) if not row.get("is medium"))
    if all(row.get("density (g/cm³)") for row in solid):
        figures |= shares_of(table, "weight share", "weight fraction")
    return figures


def lower_thresholds(table: Table) -> dict[str, Figure]:
    """Of a table of area fractions: the grey level at which each phase starts."""
    rows = ((name, row["from"]) for name, row, _ in named_rows(table))
    return {f"{name}: lower threshold": Figure(low) for name, low in rows if low is not None}


def amount_of(row: Mapping[str, Any]) -> float:
    """Fields may differ in magnification, so they weigh by their true areas if those are known."""
    amount: float = row["area (µm²)"] or row["pixels"]
    return amount


def sizes_of(table: Table, column: str) -> dict[str, Figure]:
    """Each phase's figure in `column`, for each slice, since a grain may be in several."""
    figures = {}
    for name, row, cells in named_rows(table):
        where = f" Z={row['Z']}" if "Z" in row else ""
        unit = "" if column.endswith("number") else f" ({row['size unit']})"
        if unit or (row["phase"] and row["size unit"] == "µm" and not is_of_volume(table)):
            heading = worded(column, is_of_volume(table)) + unit
            figures[f"{name}{where}: {heading}"] = cells[column]
    return figures


def named_rows(table: Table) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """As `figure_rows`, each after the name of its phase with its channel and time point."""
    for row, cells in figure_rows(table):
        parts = [part for part in str(row["plane"] or "").split() if part[0] != "Z"]
        if "channel" in row:
            parts = [str(row["channel"]) if part[0] == "C" else part for part in parts]
        yield " ".join([*parts, str(row["name"])]), row, cells
