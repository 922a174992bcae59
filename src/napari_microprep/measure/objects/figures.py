"""What the tables of objects add to the summary of a batch."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from napari_microprep.engine.pooling import Figure, pooled
from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Table
from napari_microprep.measure.objects.classes import UNCLASSIFIED, ObjectClasses, scores
from napari_microprep.measure.objects.store import group_starts
from napari_microprep.measure.objects.survey import CLASS
from napari_microprep.measure.objects.table import key_columns, key_words, keyed_rows

_SIZES = ("volume_um3", "volume", "area_um2", "area")
_HEADINGS = {
    r"mean (.+)": r"\1: mean intensity",
    r"(ring|cell) mean (.+)": r"\2: mean intensity in the \1",
    r"ratio (.+)": r"\1: mean ratio of object to ring",
    r"intensity_mean": "mean intensity",
    r"intensity_mean-(\d+)": r"channel \1: mean intensity",
    r"(ring|cell) intensity_mean": r"mean intensity in the \1",
    r"(ring|cell) intensity_mean-(\d+)": r"channel \2: mean intensity in the \1",
    r"intensity_ratio": "mean ratio of object to ring",
    r"intensity_ratio-(\d+)": r"channel \1: mean ratio of object to ring",
    r"spots": "mean spots per object",
    r"(ring|cell) spots": r"mean spots per \1",
}
"""The columns whose mean over the objects is a figure, and its heading."""


def of_objects(table: Table, classes: ObjectClasses | None) -> dict[str, Figure]:
    """The number of objects, their mean size and intensities, and their classes."""
    headings = _averaged(table.columns)
    means: dict[str, dict[str, list[Figure]]] = defaultdict(lambda: defaultdict(list))
    counts, found = Counter[str](), defaultdict[str, Counter[str]](Counter)
    for key, block in _keyed_blocks(table):
        counts[key] += len(block["label"])
        found[key].update(block[CLASS].tolist() if classes else ())
        for name, heading in headings.items():
            values = block[name].astype(float)
            if len(values := values[~np.isnan(values)]):
                means[key][heading].append(Figure(float(values.mean()), "weighted", len(values)))
    figures: dict[str, Figure] = {}
    for key, count in (counts or {"": 0}).items():
        own = {"objects": Figure(count, "sum")}
        for heading in headings.values():
            own[heading] = pooled(means[key][heading])._replace(pooling="weighted")
        if classes:
            own |= _of_classes({name: found[key][name] for name in classes.names})
        figures |= {key + heading: figure for heading, figure in own.items()}
    return figures


def counts_by_key(table: Table) -> Counter[str]:
    """How many rows each time point and channel has."""
    counts = Counter[str]()
    for key, block in _keyed_blocks(table):
        counts[key] += len(block["region"])
    return counts


def _averaged(columns: tuple[str, ...]) -> dict[str, str]:
    size = next(name for name in _SIZES if name in columns)
    headings = {size: f"mean {size}"}
    are_named = any(name.startswith("mean ") for name in columns)
    for name in columns:
        for pattern, heading in _HEADINGS.items():
            if (match := re.fullmatch(pattern, name)) and not (are_named and "intensity_" in name):
                headings[name] = match.expand(heading)
    return headings


def _keyed_blocks(table: Table) -> Iterator[tuple[str, Mapping[str, Array]]]:
    keys = key_columns(table.columns)
    for block in table.blocks():
        starts = group_starts(*(block[name] for name in keys)).tolist() if keys else [0]
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            words = key_words({name: block[name][start] for name in keys})
            yield words, {name: column[start:stop] for name, column in block.items()}


def _of_classes(counts: Mapping[str, int]) -> dict[str, Figure]:
    figures = {f"{name}: count": Figure(count, "sum") for name, count in counts.items()}
    for name, value in scores(counts).items():
        heading = re.sub(r"^share (.+)", r"\1: share", name)
        figures[heading] = Figure(value, "weighted", sum(counts.values()))
    return figures


def of_counts(table: Table) -> dict[str, Figure]:
    """The count and the density in all regions together, and the density of each class."""
    is_volume = "region_volume" in table.columns
    size, unit = ("region_volume_mm3", "mm³") if is_volume else ("region_area_mm2", "mm²")
    names = [n for n in table.columns if n.startswith("count ") and n != f"count {UNCLASSIFIED}"]
    whole, totals = table.column("region")[-1], dict[str, Array]()
    for key, row in keyed_rows(table):
        cells = dict(zip(table.columns, row, strict=True))
        if cells["region"] == whole:
            amounts = np.array([cells[name] or 0 for name in ("count", size, *names)])
            totals[key] = totals.get(key, 0) + amounts
    figures: dict[str, Figure] = {}
    for key, amounts in totals.items():
        count, searched, *by_class = amounts.tolist()
        classes = {n.removeprefix("count "): int(c) for n, c in zip(names, by_class, strict=True)}
        own = {"count": Figure(int(count), "sum")}
        densities = {"": count, **{f"{name}: ": number for name, number in classes.items()}}
        for name, number in densities.items() if searched else ():
            own[f"{name}count per {unit}"] = Figure(number / searched, "weighted", searched)
        figures |= {key + heading: figure for heading, figure in own.items()}
    return figures
