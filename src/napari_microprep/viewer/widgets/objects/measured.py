"""The measured objects of one layer, and what the widget asks about them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Messages, listening
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Table
from napari_microprep.measure.objects.columns import Columns
from napari_microprep.measure.objects.measurements import MeasureObjects
from napari_microprep.measure.objects.survey import FieldObjects, ObjectSurvey
from napari_microprep.measure.objects.table import counts_of, table_of

MOST_FEATURES = 200_000
_AROUND_THE_CENTRE = 128

ByPlane = dict[Plane, tuple[Array, Array]]
"""For each plane or volume of the labels: the ids, and a value for each."""


@dataclass(frozen=True)
class MeasuredObjects:
    """The objects of `image`, as `settings` measure them.

    Attributes
    ----------
    ids
        For each of ``survey.parts``, those of its rows.
    features
        All columns, with a row for each object in all ROIs together. Of more than
        `MOST_FEATURES` objects, an even sample.
    """

    image: Image
    settings: MeasureObjects
    survey: ObjectSurvey
    table: Table
    counts: Table
    ids: list[Array]
    features: Columns

    @classmethod
    def of(
        cls, image: Image, settings: MeasureObjects, earlier: MeasuredObjects | None = None
    ) -> MeasuredObjects:
        """Read the whole image, unless only the classes differ from those of `earlier`."""
        with listening() as job:
            if (
                earlier
                and earlier.image is image
                and _measures(earlier.settings) == _measures(settings)
            ):
                earlier.table.messages.repeat()
                survey = earlier.survey.classified(settings.classifier())
            else:
                image.messages.repeat()
                survey = settings.survey(image)
        said: Messages = job.said()
        table, counts = (replace(each(survey), messages=said) for each in (table_of, counts_of))
        ids = [np.hstack([np.empty(0, np.uint64), *map(f.ids, f.ranges())]) for f in survey.parts]
        features = _features(survey, step=max(-(-len(table.rows) // MOST_FEATURES), 1))
        return cls(image, settings, survey, table, counts, ids, features)

    def row_of(self, plane: Plane, label: int) -> int | None:
        first, survey = 0, self.survey
        for objects, ids in zip(survey.parts, self.ids, strict=True):
            is_here = survey.pairing.label_plane(objects.plane) == survey.space.first(plane)
            if is_here and label in ids:
                return first + int(np.searchsorted(ids, label))
            first += len(ids)
        return None

    def values(self, of: Callable[[Columns], Array]) -> ByPlane:
        """What `of` makes of the measures of each object."""
        found = {}
        for objects in _wholes(self.survey):
            blocks = [(block["label"], of(block)) for block in self.survey.blocks(objects)]
            if blocks:
                ids, values = map(np.concatenate, zip(*blocks, strict=True))
                found[self.survey.pairing.label_plane(objects.plane)] = ids, values
        return found

    def centre(self, cells: Mapping[str, Any]) -> tuple[Plane, Array]:
        """The plane, and y and x, of the centre of the object in a row."""
        space, axes = self.survey.space, self.image.axes[:-2]
        *z, y, x = (cells[f"centroid-{i}"] for i in range(2 + space.is_volume))
        plane = tuple(
            cells.get(a if axes.count(a) == 1 else f"{a}{i}", 0) for i, a in enumerate(axes)
        )
        return space.first(plane, *map(round, z)), np.array([y, x])

    def place_in(self, cells: Mapping[str, Any]) -> tuple[int, ...]:
        """A pixel deep inside the object in a row, so that a changed outline still holds it."""
        from scipy import ndimage

        (plane, centre), space = self.centre(cells), self.survey.space
        sides = np.reshape([cells[f"bbox-{i}"] for i in range(4 + 2 * space.is_volume)], (2, -1))
        slices = range(*sides[:, 0]) if space.is_volume else range(1)
        whole = Box(*sides[:, -2:].ravel().tolist())
        near = Box(*np.tile(centre.astype(int), 2).tolist()).grown(*[_AROUND_THE_CENTRE] * 2)
        for z in sorted(slices, key=lambda z: abs(z - space.slice_of(plane))):
            for box in (near & whole, *whole.split(2048, 2048)):
                inside = (
                    self.survey.labels.raster.read(space.first(plane, z), box) == cells["label"]
                )
                if inside.any():
                    depths = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
                    place = np.add(np.unravel_index(depths.argmax(), box.shape), box[:2])
                    return *space.first(plane, z), *(place + self.image.origin).tolist()
        raise ValueError("That object is no longer in the layer.")


def _measures(settings: MeasureObjects) -> dict[str, Any]:
    return {name: value for name, value in settings if name != "classes"}


def _wholes(survey: ObjectSurvey) -> Iterator[FieldObjects]:
    """The objects in all ROIs together."""
    return (each for each in survey.fields if each.region == survey.fields[-1].region)


def _features(survey: ObjectSurvey, step: int) -> Columns:
    """With the column "index", by which napari finds the row of an id, if each id has only one."""
    blocks = []
    for objects in _wholes(survey):
        for block in survey.blocks(objects):
            place, count = survey.pairing.place(objects.plane), len(block["label"])
            block = {name: np.full(count, cell) for name, cell in place.items()} | block
            blocks.append({name: column[::step].copy() for name, column in block.items()})
    blocks = blocks or [survey.no_objects]
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    ids = columns["label"]
    return {"index": ids if len(np.unique(ids)) == len(ids) else np.full(len(ids), -1), **columns}
