"""One pass over labels, which leaves the sums of each object in each tile."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.objects.foreground import bare
from napari_microprep.measure.objects.columns import Columns, object_columns
from napari_microprep.measure.objects.intensities import Pairing
from napari_microprep.measure.objects.store import RowsById, Spool, group_starts, id_ranges
from napari_microprep.measure.objects.tiles import REACH, Layers, map_with_neighbours, read_ids
from napari_microprep.measure.scope import Region


class _Summary(NamedTuple):
    """Of one tile: rows of sums, and the extent of each object in each row, both with their ids."""

    sums: tuple[Array, Array]
    extents: tuple[Array, Array]
    pixels: int


@dataclass
class Field:
    """The objects in one region of one plane. `pixels` is how many were looked at."""

    plane: Plane
    region: Region
    sums: RowsById
    extents: RowsById
    pixels: int = 0

    def ranges(self) -> list[tuple[int, int]]:
        return id_ranges([self.sums, self.extents])


class Survey:
    """The objects of `labels` in each of `regions`, plane by plane. Making one reads the labels."""

    def __init__(self, labels: Image, intensity: Image | None, regions: list[Region]) -> None:
        self.pairing = pairing = Pairing(labels, intensity)
        self.pixel_size = labels.pixel_size or (intensity.pixel_size if intensity else None)
        self._id_type = np.uint64 if labels.dtype == np.uint64 else np.int64
        remote, spool = True, Spool()
        for image in filter(None, (labels, intensity)):
            image.raster.prepare()
            image.coverage.prepare()
            remote &= image.raster.worker_readable and image.coverage.worker_readable
        fields = {
            (plane, index): Field(plane, region, RowsById(spool), RowsById(spool))
            for plane in pairing.planes
            for index, region in enumerate(regions)
        }
        for index, region in enumerate(regions):
            for plane, summary in map_with_neighbours(
                partial(_read, bare(labels), pairing, region.rois),
                _summarise,
                region.bounds(labels.content),
                pairing.planes,
                label="Measuring objects",
                worker_readable=remote,
            ):
                field = fields[plane, index]
                field.sums.add(*summary.sums)
                field.extents.add(*summary.extents)
                field.pixels += summary.pixels
        self.fields = list(fields.values())

    def columns(self, field: Field, ids: tuple[int, int]) -> Columns:
        """The measures of the objects in one of ``field.ranges()``."""
        found, starts, sums = field.sums.between(*ids)
        extents = field.extents.between(*ids)[1:]
        columns = object_columns((starts, sums), extents, self.pairing.names, self.pixel_size)
        return {"label": found.astype(self._id_type), **columns}

    def no_objects(self) -> Columns:
        """The same columns, but empty."""
        layers = [np.ones((1, 1), np.uint8) for _ in range(2 + len(self.pairing.names))]
        summary, spool = _summarise(layers, Box(0, 0, 1, 1), Box(0, 0, 1, 1)), Spool()
        field = Field((), Region(""), RowsById(spool), RowsById(spool))
        field.sums.add(*summary.sums)
        field.extents.add(*summary.extents)
        return {name: column[:0] for name, column in self.columns(field, (1, 1)).items()}


def _read(labels: Image, pairing: Pairing, rois: tuple[Roi, ...], plane: Plane, box: Box) -> Layers:
    layers = read_ids(labels, rois, pairing.label_plane(plane), box)
    if not layers[0].any():
        return layers + [np.broadcast_to(np.uint8(0), box.shape)] * len(pairing.names)
    return layers + pairing.read(plane, box)


def _summarise(layers: Layers, box: Box, target: Box) -> _Summary:
    from napari_microprep.kernels import regions
    from napari_microprep.kernels.components import Pieces, runs_of

    (ids, counted, *channels), window = layers, target.within(box)
    runs, values = runs_of(ids)
    order = np.argsort(values, kind="stable")
    numbers = np.empty(len(runs), np.uint32)
    numbers[order] = _ranks(values[order]) + 1
    framed = np.empty(box.grown(REACH, REACH).shape, np.uint32)
    Pieces(runs, numbers, 0).paint(-REACH, -REACH, framed)
    framed[:REACH] = framed[-REACH:] = framed[:, :REACH] = framed[:, -REACH:] = regions.OUTSIDE
    if not counted.all():
        framed[REACH:-REACH, REACH:-REACH][~counted] = regions.OUTSIDE

    runs[:, 1:] = runs[:, 1:].clip(window.x0, window.x1)
    wanted = (runs[:, 0] >= window.y0) & (runs[:, 0] < window.y1) & (runs[:, 1] < runs[:, 2])
    order = order[wanted[order]]
    runs, values = runs.take(order, axis=0), values[order]
    owners, found = _ranks(values), values[group_starts(values)]
    sums = np.zeros((len(found), regions.SHAPE_SUMS))
    regions.add_shapes(runs, owners, framed.ravel(), framed.shape[1], sums)
    sums[:, [regions.Y0, regions.X0]] += box[:2]
    by_channel = [regions.channel_sums(runs, owners, len(found), part) for part in channels]

    firsts = group_starts(values, runs[:, 0])
    extents = runs.take(firsts, axis=0)
    extents[:, 2] = runs[np.roll(firsts, -1) - 1, 2]
    extents += np.array([box.y0, box.x0, box.x0], np.int32)
    pixels = int(np.count_nonzero(counted[window.slices]))
    return _Summary((found, np.hstack([sums, *by_channel])), (values[firsts], extents), pixels)


def _ranks(rising: Array) -> Array:
    """For each value, how many different ones come before it."""
    ranks = np.zeros(len(rising), np.int64)
    np.cumsum(rising[1:] != rising[:-1], out=ranks[1:])
    return ranks
