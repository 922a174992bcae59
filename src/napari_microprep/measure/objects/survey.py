"""One pass over labels, which leaves the sums of each object in each block."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.filters.objects.seams import Block
from napari_microprep.io.storage.spill import Spill
from napari_microprep.measure.objects import statistics
from napari_microprep.measure.objects.classes import ObjectClasses
from napari_microprep.measure.objects.columns import Columns, object_columns, solid_columns
from napari_microprep.measure.objects.reading import Reader
from napari_microprep.measure.objects.store import RowsById, id_ranges
from napari_microprep.measure.objects.summaries import (
    CELL,
    EXTENTS,
    FIRST_STATISTIC,
    OBJECT,
    RING,
    SHAPES,
    SIZE,
    UNTALLIED,
    Key,
    Summariser,
    Summary,
)
from napari_microprep.measure.objects.tiles import map_with_neighbours
from napari_microprep.measure.scope import Region

LABEL = "Measuring objects"
CLASS = "class"


@dataclass
class FieldObjects:
    """The objects in one region of one plane or volume. `pixels` is how many were looked at."""

    plane: Plane
    region: Region
    stores: dict[Key, RowsById]
    pixels: int = 0
    targets: list[Block] = field(default_factory=list)

    def ranges(self) -> list[tuple[int, int]]:
        """Ranges of ids, each of which holds some objects, and few enough to be read at once."""
        return id_ranges(self.stores.values(), self.stores[SHAPES])

    def ids(self, span: tuple[int, int]) -> Array:
        return self.stores[SHAPES].ids_between(*span)

    def add(self, summary: Summary) -> None:
        self.pixels += summary.pixels
        self.targets.append(summary.target)
        for key, (ids, rows) in summary.rows.items():
            if key in (OBJECT, CELL, RING):  # now says which of `targets` did not tally it, from 1
                rows[:, UNTALLIED] *= len(self.targets)
            self.stores[key].add(ids, rows)


class ObjectSurvey:
    """The objects that `reader` gives in some regions, once it has `read` them.

    Attributes
    ----------
    fields, parts
        The objects of each plane or volume and region; and those without the last of several
        regions, which is all of them together.
    sides
        The depth, height and width of a voxel in µm, if they are known.
    """

    def __init__(
        self,
        labels: Image,
        reader: Reader,
        sides: tuple[float, float, float] | None,
        classes: ObjectClasses | None = None,
    ) -> None:
        self.labels, self.sides, self.classes = labels, sides, classes
        self.space, self.pairing, self.searched = reader.space, reader.pairing, reader.searched
        self._reader, self._spill = reader, Spill()
        self.fields: list[FieldObjects] = []
        self.parts: list[FieldObjects] = []

    def read(self, regions: Sequence[Region]) -> None:
        labels, reader = self.labels, self._reader
        remote = reader.padding is None or reader.padding.worker_readable
        for image in filter(None, (labels, reader.phases, *self.pairing.images)):
            image.raster.prepare()
            image.coverage.prepare()
            remote &= image.raster.worker_readable and image.coverage.worker_readable
        box = Region("", reader.rois).bounds(labels.content)
        whole = self.space.whole(labels.raster, box)
        summarise = self._summariser(whole, regions)
        fields = {
            (plane, index): self._field(plane, region)
            for plane in self.pairing.planes
            for index, region in enumerate(regions)
        }
        for plane, summaries in map_with_neighbours(
            reader,
            summarise,
            self.space,
            whole,
            self.pairing.planes,
            label=LABEL,
            worker_readable=remote,
        ):
            for summary in summaries:
                fields[plane, summary.region].add(summary)
        self.fields = list(fields.values())
        self.parts = [
            each for each in self.fields if len(regions) == 1 or each.region != regions[-1]
        ]
        for each in self.fields if self.pairing.channels else ():
            self._tally_scattered(each, summarise)

    def classified(self, classes: ObjectClasses | None) -> ObjectSurvey:
        """The same objects under other classes."""
        twin = copy.copy(self)
        twin.classes = classes
        vars(twin).pop("no_objects", None)
        return twin

    def _summariser(self, whole: Block, regions: Sequence[Region]) -> Summariser:
        channels, has_cells = len(self.pairing.channels), bool(self._reader.ring)
        return Summariser(self.space, self.pairing, whole, regions, channels, has_cells)

    def _field(self, plane: Plane, region: Region) -> FieldObjects:
        return FieldObjects(plane, region, defaultdict(partial(RowsById, self._spill)))

    @property
    def _compartments(self) -> list[str]:
        return [OBJECT, CELL, RING] if self._reader.ring else [OBJECT]

    def _tally_scattered(self, objects: FieldObjects, summarise: Summariser) -> None:
        """An id may lie in several blocks without crossing their sides. Read those again."""
        missed: dict[int, list[Array]] = defaultdict(list)
        for name in self._compartments if len(objects.targets) > 1 else ():
            for span in objects.ranges():
                ids, starts, rows = objects.stores[name].between(*span)
                pieces = np.diff(starts)
                targets = rows[:, UNTALLIED].astype(int) * (pieces > 1).repeat(pieces)
                for target in np.unique(targets[targets > 0]).tolist():
                    missed[target - 1].append(ids.repeat(pieces)[targets == target])
        tasks = [(objects.targets[i], np.unique(np.hstack(ids))) for i, ids in missed.items()]
        task = partial(_tallies, self._reader, summarise, objects.plane, objects.region)
        for found in map_tasks(task, tasks, label=LABEL) if tasks else ():
            for key, (ids, rows) in found:
                objects.stores[key].add(ids, rows)

    def blocks(self, objects: FieldObjects) -> Iterator[Columns]:
        """The measures of all `objects`, some at a time."""
        return (self.columns(objects, span) for span in objects.ranges())

    def columns(self, objects: FieldObjects, span: tuple[int, int]) -> Columns:
        """The measures of the objects in one of ``objects.ranges()``."""
        ids, starts, sums = objects.stores[SHAPES].between(*span)
        columns = {"label": ids.astype(np.uint64 if self.labels.dtype == np.uint64 else np.int64)}
        if self.space.is_volume:
            columns |= solid_columns(starts, sums, self.space.voxel, self.sides)
        else:
            extents = objects.stores[EXTENTS].between(*span)[1:]
            columns |= object_columns((starts, sums), extents, self.sides and self.sides[1:])
        if self._reader.value_count or self._reader.ring:
            for name in self._compartments:
                columns |= self._of_compartment(objects, span, ids, name)
        for channel in self.pairing.channels if self._reader.ring else ():
            mean = channel.columns("mean")[-1]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = columns[mean] / columns[f"{RING} {mean}"]
            columns[channel.columns("ratio")[-1]] = np.where(np.isinf(ratio), np.nan, ratio)
        if self.classes is not None:
            columns = {"label": columns["label"], CLASS: self.classes.assign(columns), **columns}
        return columns

    def _of_compartment(
        self, objects: FieldObjects, span: tuple[int, int], ids: Array, name: str
    ) -> Columns:
        """For each of `ids`. One may lack a ring, and a ring may lack its object in this ROI."""
        from napari_microprep.kernels.intensities import STATISTICS, TOTAL

        reader, channels = self._reader, self.pairing.channels
        found, starts, rows = objects.stores[name].between(*span)
        rows = rows.reshape(len(rows), FIRST_STATISTIC + STATISTICS * reader.value_count)
        layers = rows[:, FIRST_STATISTIC:].reshape(len(rows), reader.value_count, STATISTICS)
        places = np.where(np.isin(ids, found), found.searchsorted(ids), len(found))

        def total(values: Array) -> Array:
            return np.append(np.add.reduceat(values, starts[:-1]), 0)[places].astype(np.int64)

        def tallies(channel: int) -> tuple[Array, Array]:
            tallied, firsts, values = objects.stores[name, channel].between(*span)
            return values.reshape(-1, 2), found.searchsorted(tallied).repeat(np.diff(firsts))

        sizes, columns = total(rows[:, SIZE]), Columns()
        if name != OBJECT:
            columns[self.size_name] = sizes
            if self.sides:
                columns[self.size_name + self.size_unit] = sizes * self.pixel_size
        by_channel = [
            statistics.combined(starts, layers[:, i], partial(tallies, i))
            for i in range(len(channels))
        ]
        for which in (0, -1) if name == OBJECT else (-1,):  # by number, and then by name
            for statistic in statistics.NAMES:
                for channel, values in zip(channels, by_channel, strict=True):
                    heading = channel.columns(statistic)[which]
                    if which or channel.suffix is not None:
                        columns[heading] = np.append(values[statistic], np.nan)[places]
            for channel in () if which else channels:
                if channel.suffix and channel.name is not None:
                    columns[f"channel{channel.suffix}"] = np.full(len(ids), channel.name)
        if reader.phases is not None and name == OBJECT:
            names = {each.id: each.name for each in reader.phases.classes}
            phases = (total(layers[:, len(channels), TOTAL]) // sizes).tolist()
            columns["phase"] = np.array([names.get(i) or f"phase {i}" for i in phases], str)
        if reader.spots is not None:
            columns["spots"] = total(layers[:, -1, TOTAL])
        return {f"{name} {heading}".lstrip(): values for heading, values in columns.items()}

    @property
    def size_name(self) -> str:
        return "volume" if self.space.is_volume else "area"

    @property
    def size_unit(self) -> str:
        return "_um3" if self.space.is_volume else "_um2"

    @property
    def pixel_size(self) -> float:
        """The area of a pixel in µm², or the volume of a voxel in µm³; 0 if that is not known."""
        return float(np.prod(self.sides[not self.space.is_volume :])) if self.sides else 0

    @cached_property
    def no_objects(self) -> Columns:
        """The columns that `columns` gives, but empty."""
        pixel, objects = Block(Box(0, 0, 1, 1)), self._field(self.pairing.planes[0], Region(""))
        summarise = self._summariser(pixel, [objects.region])
        objects.add(*summarise(objects.plane, self._reader.blank(pixel.shape, 1), pixel, pixel))
        return {name: column[:0] for name, column in self.columns(objects, (1, 1)).items()}


def _tallies(
    reader: Reader, summarise: Summariser, plane: Plane, region: Region, task: tuple[Block, Array]
) -> list[tuple[Key, tuple[Array, Array]]]:
    """The tallies of some ids in one block."""
    block, wanted = task
    again = replace(summarise, regions=[region], also_tallied=wanted)
    (summary,) = again(plane, reader(plane, block), block, block)
    return [
        (key, (ids[chosen], rows[chosen]))
        for key, (ids, rows) in summary.rows.items()
        if isinstance(key, tuple) and (chosen := np.isin(ids, wanted)).any()
    ]
