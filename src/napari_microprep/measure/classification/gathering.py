"""Read what training needs of an image: the features of its marks, and patches to practise on."""

from __future__ import annotations

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.measure.classification.appearance import spread_patches
from napari_microprep.measure.classification.features import Pyramid, halved, pyramid
from napari_microprep.measure.classification.view import Scaling, margin

_CELL = 256
_MOST_CELLS = 64
_PRACTICE_CELLS = 6
"""Of those with marks, and as many again that are spread over the image."""


class Patch(NamedTuple):
    """Features; the `part` of their first level that is exact; and where that holds data."""

    features: Pyramid
    part: Box
    counted: Array | None
    source: int = 0
    """The index of its image among those of the model."""


def cells_of(image: Image, marks: Array) -> list[tuple[Plane, Box, Array]]:
    """The regions to read, with their marks. Of very many, each phase keeps its fullest."""
    bounds, planes = image.raster.bounds, image.raster.all_planes()
    is_small = spread_patches(image, planes[:1])[0][1] == bounds
    side = max(bounds.shape) if is_small else _CELL
    keys = np.stack([marks["plane"], marks["y"] // side, marks["x"] // side], 1)
    cells, inverse = np.unique(keys, axis=0, return_inverse=True)
    ranked = []
    for number in np.unique(marks["id"]):
        counts = np.bincount(inverse[marks["id"] == number])
        ranked.append(np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist())
    in_turn = dict.fromkeys(i for turn in zip_longest(*ranked) for i in turn if i is not None)
    found = []
    for index in list(in_turn)[:_MOST_CELLS]:
        plane, y, x = cells[index].tolist()
        box = Box(0, 0, side, side).shifted(y * side, x * side) & bounds
        found.append((planes[plane], box, marks[inverse == index]))
    return found


def marked_values(image: Image, cells: list[tuple[Plane, Box, Array]]) -> list[tuple[Array, Array]]:
    """For each cell: which of its marks lie on data, and the channels of those.

    These are means of 3 x 3 pixels, which leaves as much noise as the first level has.
    """

    def read(cell: tuple[Plane, Box, Array]) -> tuple[Array, Array]:
        plane, box, marks = cell
        pixels, places = image.raster.read(plane, box), (marks["y"] - box.y0, marks["x"] - box.x0)
        counted = image.coverage.counted(pixels, plane, box)
        has_data = np.ones(len(marks), bool) if counted is None else counted[places]
        y, x = (
            (own[has_data] + steps.reshape(-1, 1)).clip(0, length - 1)
            for own, steps, length in zip(places, np.mgrid[-1:2, -1:2], box.shape, strict=True)
        )
        near = True if counted is None else counted[y, x, np.newaxis]
        return has_data, np.atleast_3d(pixels)[y, x].mean(0, np.float64, where=near)

    return list(map_tasks(read, cells, label="Reading the examples"))


def gathered(
    image: Image, view: Scaling, cells: list[tuple[Plane, Box, Array]]
) -> tuple[Array, Array, list[Patch]]:
    """The features of the marks, the same as if the image were half as large, and the patches."""
    reach = margin(view.ratio)

    def read(task: tuple[int, tuple[Plane, Box, Array]]) -> tuple[Array, Array, Patch | None]:
        index, (plane, box, marks) = task
        around = box.grown(*reach) & image.raster.bounds
        values, ours, counted = view.read(image, plane, around)
        features = pyramid(values)
        y, x = view.places(marks["y"], marks["x"], ours)
        own = features.at(y // 2, x // 2)
        small = pyramid(halved(values)).at(y / 4 - 0.375, x / 4 - 0.375) if len(marks) else own
        if len(marks) and index >= _PRACTICE_CELLS:
            return own, small, None
        (y0, y1), (x0, x1) = view.places(
            np.array([box.y0, box.y1 - 1]), np.array([box.x0, box.x1 - 1]), ours
        )
        part = Box(int(y0) // 2, int(x0) // 4 * 2, int(y1) // 2 + 1, int(x1) // 2 + 1)
        if counted is not None:
            rows, columns = np.nonzero(counted)
            y, x = view.places(rows + around.y0, columns + around.x0, ours)
            counted = np.zeros(features.levels[0].shape[1:], bool)
            counted[y // 2, x // 2] = True
            counted = counted[part.slices]
        return own, small, Patch(features, part, counted)

    spread = spread_patches(image, image.raster.all_planes(), max(view.ratio))
    marked = [cell[:2] for cell in cells]
    chosen = np.unique(np.linspace(0, len(spread) - 1, _PRACTICE_CELLS).astype(int))
    further = [(*spread[i], cells[0][2][:0]) for i in chosen if spread[i] not in marked]
    own, small, patches = zip(
        *map_tasks(read, list(enumerate([*cells, *further])), label="Learning"), strict=True
    )
    return np.concatenate(own), np.concatenate(small), [each for each in patches if each]
