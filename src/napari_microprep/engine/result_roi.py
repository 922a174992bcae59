"""A result of the same recipe as a ROI. Its mask is computed when a pixel of it is first needed."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.once import Once
from napari_microprep.engine.packed_mask import PackedMask
from napari_microprep.engine.plane_matching import PlaneAxes, PlaneMatch
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.roi import MaskRoi, Roi, match_of

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image

_PHASE_MAPS = ("label_phases", "classify_phases")


class _Without(Derived):
    """True in all labels but `ids`."""

    def __init__(self, labels: Raster, ids: tuple[int, ...]) -> None:
        super().__init__(labels, dtype=bool)
        self._ids = (0, *ids)

    def read(self, plane: Plane, box: Box) -> Array:
        return np.isin(self.source.read(plane, box), self._ids, invert=True)


class _LazyMask:
    """Where `raster` is not 0. It is kept compressed, so it may be of any size."""

    def __init__(self, raster: Raster) -> None:
        self.raster, self._packed = raster, Once[tuple[PackedMask, Box | None]]()

    def get(self) -> tuple[PackedMask, Box | None]:
        """The mask, and the box around what it marks."""
        return self._packed.get(self._pack)

    def _pack(self) -> tuple[PackedMask, Box | None]:
        packed = PackedMask.of(self.raster)
        return packed, packed.occupied()

    def __reduce__(self) -> tuple[Any, ...]:
        return _LazyMask, (self.get()[0],)

    def __dask_tokenize__(self) -> Any:
        return self.raster.__dask_tokenize__()


_masks: WeakValueDictionary[tuple[int, tuple[int, ...]], _LazyMask] = WeakValueDictionary()
"""By the id of their raster and the ids left out, so that all steps with the same ROI share one."""


@dataclass(frozen=True)
class ResultRoi(Roi):
    """The pixels that are not 0 in a result. It has no vertices.

    Attributes
    ----------
    place
        Once it is bound: where the step's image lies in the result, since either may be cropped.
    axes, match
        As for a `MaskRoi`.
    """

    reference: Reference
    place: Box | None = None
    lazy: _LazyMask | None = field(default=None, compare=False, repr=False)
    axes: PlaneAxes = field(default_factory=PlaneAxes, compare=False)
    match: PlaneMatch | None = field(default=None, compare=False)

    @classmethod
    def of(cls, reference: Reference) -> ResultRoi:
        return cls("mask", (), reference, name=reference.name)

    def bound(self, result: Image, given: Image) -> ResultRoi:
        """With the pixels of `result`, for a step that works on `given`."""
        mask = self.reference.part_of(result)
        if not (mask.labels or mask.dtype == bool):
            raise ValueError(f"the ROI {self.name!r} is no mask: threshold it first")
        medium = self._medium_of(mask)
        raster = _Without(mask.raster, medium) if medium else mask.raster
        lazy = _masks.setdefault((id(mask.raster), medium), _LazyMask(raster))
        dy, dx = given.origin[0] - mask.origin[0], given.origin[1] - mask.origin[1]
        place = given.raster.bounds.shifted(dy, dx)
        reference = self.reference.bound_to(result)
        return replace(self, reference=reference, place=place, lazy=lazy, axes=PlaneAxes.of(mask))

    @property
    def is_flat(self) -> bool:
        return self.lazy is None or math.prod(self.lazy.raster.planes) == 1

    def over(self, image: Image) -> ResultRoi:
        if self.lazy is None or self.is_flat:
            return self
        return replace(self, match=match_of(self.name, self.lazy.raster.planes, self.axes, image))

    def _medium_of(self, mask: Image) -> tuple[int, ...]:
        """A map of phases gives every pixel an id, so its region is all but the medium."""
        makers = [step.name for step in mask.steps if step.gives_labels()]
        if not makers or makers[-1] not in _PHASE_MAPS:
            return ()
        if medium := tuple(each.id for each in mask.classes if each.medium):
            return medium
        raise ValueError(
            f"the ROI {self.name!r} would be the whole image, since every pixel has a phase: "
            "say which phase is the mounting medium, or keep only some with keep_objects"
        )

    @cached_property
    def pixels(self) -> MaskRoi:
        """The computed region."""
        if self.lazy is None or self.place is None:
            raise ValueError(f"the ROI {self.name!r} is a result of a recipe: run that recipe")
        packed, box = self.lazy.get()
        if box is None or not (box & self.place).area:
            raise ValueError(f"the ROI {self.name!r} is empty in this image")
        whole = replace(MaskRoi.within(packed, self.axes, box), name=self.name, match=self.match)
        return whole.moved(-self.place.y0, -self.place.x0, self.place.shape)

    @property
    def is_lazy(self) -> bool:
        return True

    @cached_property
    def bounds(self) -> Box:
        return self.pixels.bounds

    def describe(self) -> Any:
        return self.reference.describe()

    def at_scale(self, scale: tuple[float, float]) -> Roi:
        return self.pixels.at_scale(scale)

    def moved(self, dy: int, dx: int, shape: tuple[int, int]) -> ResultRoi:
        if self.place is None:
            return self
        return replace(
            self, place=Box(0, 0, *shape).shifted(self.place.y0 - dy, self.place.x0 - dx)
        )

    def _paint(self, mask: Array, box: Box, plane: Plane | None) -> None:
        self.pixels._paint(mask, box, plane)
