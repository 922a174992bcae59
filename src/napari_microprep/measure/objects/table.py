"""Tables of labelled objects: a row for each, or a count for each region."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Cell, LazyRows, Row, Table
from napari_microprep.measure.objects.classes import UNCLASSIFIED, scores
from napari_microprep.measure.objects.columns import Columns
from napari_microprep.measure.objects.summaries import SHAPES
from napari_microprep.measure.objects.survey import CLASS, FieldObjects, ObjectSurvey


def key_columns(columns: tuple[str, ...]) -> list[str]:
    """Those of time and channel, whose rows a summary must never add together."""
    names = "T", "channel" if "channel" in columns and "C" in columns else "C"
    return [name for name in names if name in columns]


def key_words(cells: Mapping[str, Cell]) -> str:
    """The cells under `key_columns` as the start of a heading."""
    words = [str(cell) if name == "channel" else f"{name}={cell}" for name, cell in cells.items()]
    return " ".join(words) + ": " * bool(words)


def keyed_rows(table: Table) -> Iterator[tuple[str, Row]]:
    """Each row, after its `key_words`."""
    places = {name: table.columns.index(name) for name in key_columns(table.columns)}
    for row in table.rows:
        yield key_words({name: row[index] for name, index in places.items()}), row


def _place(survey: ObjectSurvey, objects: FieldObjects) -> dict[str, Cell]:
    return {**survey.pairing.place(objects.plane), "region": objects.region.name}


def table_of(survey: ObjectSurvey) -> Table:
    """A row for each object in each ROI. Rows are made when they are asked for."""

    def block(objects: FieldObjects, span: tuple[int, int]) -> list[Array | Cell]:
        return [*_place(survey, objects).values(), *survey.columns(objects, span).values()]

    parts = [
        (len(objects.ids(span)), partial(block, objects, span))
        for objects in survey.parts
        for span in objects.ranges()
    ]
    names = *_place(survey, survey.fields[0]), *survey.no_objects
    return Table(names, LazyRows.of_columns(parts))


def columns_of(survey: ObjectSurvey) -> Columns:
    """All of `table_of` as arrays."""
    blocks = [(_place(survey, each), b) for each in survey.parts for b in survey.blocks(each)]
    blocks = blocks or [(_place(survey, survey.fields[0]), survey.no_objects)]
    counts = [len(block["label"]) for _, block in blocks]
    return {
        **{name: np.repeat([place[name] for place, _ in blocks], counts) for name in blocks[0][0]},
        **{name: np.concatenate([block[name] for _, block in blocks]) for name in blocks[0][1]},
    }


def count_cells(
    count: int, cut: int | None, covered: int | None, pixels: int, size: float, is_volume: bool
) -> dict[str, Cell]:
    """One row of counts. `size` is that of a pixel in µm² or of a voxel in µm³, or else 0."""
    what, unit, per_unit = ("volume", "mm3", 1e9) if is_volume else ("area", "mm2", 1e6)
    searched = pixels * size / per_unit if size else None
    return {
        "count": count,
        "count_at_edge": cut,
        f"{what}_fraction": covered / pixels if pixels and covered is not None else None,
        f"region_{what}": pixels,
        f"region_{what}_{unit}": searched,
        f"count_per_{unit}": count / searched if searched else None,
    }


def counts_of(survey: ObjectSurvey) -> Table:
    """A row for each region, and each plane or volume."""
    from napari_microprep.kernels import regions, solids

    is_volume, rows = survey.space.is_volume, []
    size, edge = (solids.VOLUME, solids.ON_EDGE) if is_volume else (regions.AREA, regions.ON_EDGE)
    for objects in survey.fields:
        count = cut = covered = 0
        for span in objects.ranges():
            ids, starts, sums = objects.stores[SHAPES].between(*span)
            cut += int(np.count_nonzero(np.add.reduceat(sums[:, edge], starts[:-1])))
            count, covered = count + len(ids), covered + int(sums[:, size].sum())
        pixel = survey.pixel_size * bool(survey.searched.is_known or objects.region.rois)
        cells = count_cells(count, cut, covered, objects.pixels, pixel, is_volume)
        rows.append(_place(survey, objects) | cells | _class_cells(survey, objects))
    return Table(tuple(rows[0]), [tuple(row.values()) for row in rows])


def _class_cells(survey: ObjectSurvey, objects: FieldObjects) -> dict[str, Cell]:
    if survey.classes is None:
        return {}
    found = Counter[str]()
    for columns in survey.blocks(objects):
        found.update(columns[CLASS].tolist())
    counts = {name: found[name] for name in survey.classes.names}
    cells = {f"count {name}": found[name] for name in (*counts, UNCLASSIFIED)}
    return {**cells, **scores(counts)}
