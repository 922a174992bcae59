"""Whether a stack of ids, of which no step says so, was numbered as a volume or slice by slice."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import inform, without_counts
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.slices import Slices
from napari_microprep.filters.objects.space import numbering_steps

_SIDE, _DEPTH, _PLACES = 384, 48, 16
"""The sample is a block of this size, at the fullest of so many places."""
_LEAST_AREA = 9
"""Smaller sections of one object may touch only at a corner."""
_FEW_JUMPS, _MANY_JUMPS = 0.02, 0.3
"""The share of the ids of a slice that lie somewhere else in the next."""
_TAPER = 0.7
"""Of an object's largest section: its last one is smaller, unlike the last frame of a track."""


def with_z_of_ids(labels: Image, volume: bool | None) -> Image:
    """`labels` with Z stated if the ids show a volume, and not if each slice has its own."""
    has_slices = "Z" in labels.axes and labels.shape[labels.axes.index("Z")] > 1
    are_ids = labels.dtype.kind in "iu" and not (labels.raster.samples or labels.classes)
    if volume is not None or not (has_slices and are_ids) or numbering_steps(labels):
        return labels
    if any(step.name == "set_axes" for step in labels.steps):
        return labels
    with without_counts():
        sections = _Sections(_sample(labels))
    if labels.is_volume() and sections.jumps() > _MANY_JUMPS:
        inform(f"Each slice of {labels.name} has ids of its own, so it was measured by itself")
        spacing = {axis: step for axis, step in labels.spacing.items() if axis != "Z"}
        return labels.replace(z_guessed=True, spacing=spacing)
    if not labels.is_volume() and sections.jumps() < _FEW_JUMPS and sections.are_bodies():
        inform(
            f"The objects of {labels.name} go on from page to page, so they were measured as a "
            "volume. For each page by itself, give volume=False (--no-volume)"
        )
        return labels.replace(z_guessed=False)
    return labels


def _sample(labels: Image) -> Array:
    raster, axis = labels.raster, labels.axes.index("Z")
    raster.prepare()
    depth = raster.planes[axis]
    middle = tuple(depth // 2 * (each == axis) for each in range(len(raster.planes)))
    boxes: list[Box] = list(labels.content.split(_SIDE, _SIDE))
    boxes = boxes[:: -(-len(boxes) // _PLACES)]
    box = max(boxes, key=lambda each: np.count_nonzero(raster.read(middle, each)))
    start = max(depth - _DEPTH, 0) // 2
    return raster.read_slab(middle, Slices(axis, start, min(start + _DEPTH, depth)), box)


class _Sections:
    """Counts of the pixels of each object in each slice, by slice and object."""

    def __init__(self, ids: Array) -> None:
        self._ids, self._known = ids, np.unique(ids[ids > 0])
        self._areas = self._count(ids, ids > 0)
        self._staying = self._count(ids[1:], ids[1:] == ids[:-1])

    def _count(self, ids: Array, where: Array) -> Array:
        pairs = zip(ids, where & (ids > 0), strict=True)
        found = (self._known.searchsorted(plane[chosen]) for plane, chosen in pairs)
        return np.array([np.bincount(each, minlength=len(self._known)) for each in found])

    def jumps(self) -> float:
        """Of the ids that two neighbouring slices share, the share that do not overlap."""
        shared = np.minimum(self._areas[1:], self._areas[:-1]) >= _LEAST_AREA
        return float(np.mean(self._staying[shared] == 0)) if shared.any() else 0.0

    def are_bodies(self) -> bool:
        """Whether most objects close off above or below. Tracked ones last, divide or leave."""
        ids, areas = self._ids, self._areas
        is_inner = np.pad(np.ones(np.subtract(ids.shape[1:], 2).clip(0), bool), 1)
        is_inner = is_inner[: ids.shape[1], : ids.shape[2]]
        is_prism = ((areas == 0) | (areas == areas.max(0))).all(0)
        may_end = (areas > 0) & (self._count(ids, ~is_inner) == 0)
        may_end &= is_prism | (areas < _TAPER * areas.max(0))
        ends, ends_among_others = [], []
        for own, other in (np.s_[:-1, 1:], np.s_[1:, :-1]):
            is_open = 2 * self._count(ids[own], ids[other] == 0) > areas[own]
            is_end = may_end[own] & is_open & (areas[other] == 0)
            ends.append(is_end.any(0))
            ends_among_others.append(is_end[areas[other].any(1)].any(0))
        # A blank first or last frame ends every track too, but only on one side.
        closed = np.all(ends, axis=0) | np.any(ends_among_others, axis=0)
        starts = (np.diff(areas > 0, axis=0, prepend=False) & (areas > 0)).sum(0)
        return bool(self._staying.any() and closed.mean() > 0.5 and (starts == 1).mean() > 0.9)
