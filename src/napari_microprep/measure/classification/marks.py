"""The pixels that the user has marked for each phase, from labels, ROIs or drawn shapes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled, inform
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi, union_bounds, union_mask

MOST_PHASES = 32
MOST_MARKS = 600
"""For each phase and image. More add time, and nothing else."""
MARK = np.dtype([("plane", np.int64), ("y", np.int64), ("x", np.int64), ("id", np.int64)])


class Shape(NamedTuple):
    """An example as it was drawn: a ROI or, with a `width`, a stroke along its vertices."""

    id: int
    plane: Plane
    kind: str
    vertices: tuple[tuple[float, float], ...]
    width: float = 0

    def rois(self) -> list[Roi]:
        if not self.width:
            return [Roi.from_vertices(self.kind, self.vertices)]  # type: ignore[arg-type]
        points, radius = np.array(self.vertices), max(self.width / 2, 0.71)
        rois = [Roi.ellipse(*(point - radius), *(point + radius)) for point in points]
        for start, end in pairwise(points):
            if length := np.hypot(*(end - start)):
                side = (end - start)[::-1] * (1, -1) * radius / length
                rois.append(Roi.polygon([start + side, end + side, end - side, start - side]))
        return rois


def planes_without_channels(image: Image) -> tuple[int, ...]:
    """The lengths of the axes along which examples can lie."""
    return tuple(n for axis, n in zip(image.axes, image.raster.planes, strict=False) if axis != "C")


def marks_of_labels(image: Image, labels: Image) -> Array:
    """The pixels of `labels` that are not 0. They must have the shape of one channel of `image`."""
    planes = planes_without_channels(image)
    wanted = (*planes, *image.raster.bounds.shape)
    is_one_plane = np.prod(planes) == 1 and labels.shape == wanted[-2:]
    if labels.dtype.kind not in "biu" or not (labels.shape == wanted or is_one_plane):
        raise ValueError(
            f"the examples must be whole numbers of shape {wanted}, and are {labels.dtype} of "
            f"shape {labels.shape}"
        )

    def marks(ids: Array, plane: Plane, box: Box) -> Array:
        if ids.min() < 0:
            raise ValueError("examples must be 0 where nothing is marked, and positive elsewhere")
        return _marks(ids, _index(plane, planes), box)

    return thinned(map_tiles(marks, labels.raster, label="Reading the examples"))


def marks_of_shapes(image: Image, shapes: Iterable[Shape]) -> Array:
    """The pixels that `shapes` cover."""
    rois: dict[tuple[int, int], list[Roi]] = {}
    for shape in shapes:
        index = _index(shape.plane, planes_without_channels(image))
        rois.setdefault((shape.id, index), []).extend(shape.rois())
    return marks_of_rois(rois, image.raster.bounds)


def _index(plane: Plane, planes: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(plane, planes, mode="clip")) if plane else 0


def marks_of_rois(rois: Mapping[tuple[int, int], Sequence[Roi]], bounds: Box) -> Array:
    """The pixels in the ROIs of each (id, index of a plane), but for those of two phases."""
    contested = 0

    def parts() -> Iterator[Array]:
        nonlocal contested
        for plane in sorted({plane for _, plane in rois}):
            here = {number: each for (number, at), each in rois.items() if at == plane}
            cells = {
                cell
                for each in here.values()
                for roi in each
                for cell in union_bounds([roi], bounds).snapped(512, 512).split(512, 512)
            }
            for cell in sorted(box for cell in cells if (box := cell & bounds).area):
                check_cancelled()
                ids, claims = np.zeros((2, *cell.shape), np.int32)
                for number, each in here.items():
                    inside = union_mask(each, cell)
                    ids[inside], claims = number, claims + inside
                contested += int(np.count_nonzero(claims > 1))
                yield _marks(ids * (claims == 1), plane, cell)

    marks = thinned(parts())
    if contested:
        inform(f"{contested:,} pixels are marked as two phases at once, and were left out")
    return marks


def _marks(ids: Array, plane: int, box: Box) -> Array:
    rows, columns = np.nonzero(ids)
    marks = np.empty(len(rows), MARK)
    marks["plane"], marks["y"], marks["x"] = plane, rows + box.y0, columns + box.x0
    marks["id"] = ids[rows, columns]
    return thinned([marks])


def thinned(parts: Iterable[Array]) -> Array:
    """At most `MOST_MARKS` of each phase, chosen by their places alone, so chunks do not matter."""
    marks = np.concatenate([np.empty(0, MARK), *parts])
    ids = np.unique(marks["id"])
    if len(ids) > MOST_PHASES:
        raise ValueError(
            f"the examples hold over {MOST_PHASES} different numbers: mark each phase with one"
        )
    keys = ((marks["plane"] << 44) + (marks["y"] << 22) + marks["x"]).astype(np.uint64)
    for _ in range(2):  # Fibonacci hashing
        keys = (keys ^ (keys >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    marks = marks[np.argsort(keys, kind="stable")]
    return np.concatenate([marks[:0], *(marks[marks["id"] == i][:MOST_MARKS] for i in ids)])
