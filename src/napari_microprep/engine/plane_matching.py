"""Which plane of a mask lies over which plane of an image."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

from napari_microprep.engine.raster import Plane

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image

_Along = tuple[int | None, tuple[int, ...]]
"""An axis of the image, and the mask's index for each of its own; or None, and the only index."""


@dataclass(frozen=True)
class PlaneAxes:
    """The axes of a mask before Y and X.

    Attributes
    ----------
    names
        A letter for each; empty if they are not known, as for a bare array.
    indices
        Along each, where its planes lay in the image that the chain starts from.
    """

    names: str = ""
    indices: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, image: Image) -> PlaneAxes:
        lengths = zip(image.axes, image.raster.planes, strict=False)
        indices = tuple(image.picked.get(axis, tuple(range(count))) for axis, count in lengths)
        return cls(image.axes[: len(indices)], indices)

    @classmethod
    def from_data(cls, data: Any, planes: tuple[int, ...]) -> PlaneAxes:
        """Read what `to_data` returns, for a mask with so many `planes`."""
        try:
            axes = cls("".join(data), tuple(tuple(map(int, each)) for each in data.values()))
        except (AttributeError, TypeError, ValueError, OverflowError):
            axes = cls()
        if len(axes.names) != len(planes) or tuple(map(len, axes.indices)) != planes:
            raise ValueError("the planes of a stored mask do not fit its shape")
        return axes

    def to_data(self) -> dict[str, list[int]]:
        return {name: list(each) for name, each in zip(self.names, self.indices, strict=True)}


@dataclass(frozen=True)
class PlaneMatch:
    """Called with a plane of an image, it gives the plane of the mask."""

    axes: tuple[_Along, ...]

    @property
    def is_fixed(self) -> bool:
        """Whether one plane of the mask serves for all."""
        return all(axis is None for axis, _ in self.axes)

    def __call__(self, plane: Plane) -> Plane:
        return tuple(own[0 if axis is None else plane[axis]] for axis, own in self.axes)


def matched(planes: tuple[int, ...], axes: PlaneAxes, image: Image) -> PlaneMatch | None:
    """How a mask with so many `planes` lies over `image`; None if it does not, or in several ways.

    Axes are matched by their names, and those of a bare array by their lengths. Along an axis that
    it lacks, the mask is the same throughout.
    """
    if axes.names and "Q" not in axes.names:
        by_name = [_along(*each, image) for each in zip(axes.names, axes.indices, strict=True)]
        if None not in by_name:
            return PlaneMatch(tuple(each for each in by_name if each))
    if axes.names and planes != image.raster.planes:
        return None
    lengths, wanted = image.raster.planes, [count for count in planes if count > 1]
    places = combinations(range(len(lengths)), len(wanted))
    ways = [iter(way) for way in places if [lengths[axis] for axis in way] == wanted]
    if len(ways) != 1:
        return None
    return PlaneMatch(tuple((next(ways[0]) if n > 1 else None, tuple(range(n))) for n in planes))


def _along(name: str, held: tuple[int, ...], image: Image) -> _Along | None:
    if len(held) == 1:
        return None, (0,)
    axis = image.axes.index(name) if name in image.axes else None
    count = 1 if axis is None else image.shape[axis]
    picked = image.picked.get(name, ())
    if len(picked) == count and set(picked) <= set(held):
        return axis, tuple(map(held.index, picked))
    return (axis, tuple(range(count))) if count == len(held) else None
