"""Runs of slices along one axis: what a slab has in place of one plane."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias

Plane: TypeAlias = tuple[int, ...]
"""An index into the axes before Y and X; ``()`` for a single picture."""


class Slices(NamedTuple):
    """The indices ``start <= z < stop`` along `axis`, which is one of those before Y and X."""

    axis: int
    start: int
    stop: int

    @property
    def thickness(self) -> int:
        return max(self.stop - self.start, 0)

    def at(self, plane: Plane, z: int) -> Plane:
        """`plane`, moved to the slice `z`."""
        return (*plane[: self.axis], z, *plane[self.axis + 1 :])

    def planes(self, plane: Plane) -> list[Plane]:
        """`plane`, moved to each of these slices."""
        return [self.at(plane, z) for z in range(self.start, self.stop)]

    def grown(self, depth: int, length: int) -> Slices:
        """With `depth` more on either side, as far as an axis of this `length` has them."""
        return Slices(self.axis, max(self.start - depth, 0), min(self.stop + depth, length))

    def __and__(self, other: Slices) -> Slices:
        start = max(self.start, other.start)
        return Slices(self.axis, start, max(min(self.stop, other.stop), start))

    def within(self, outer: Slices) -> slice:
        """The same slices as an index into an array that holds `outer`."""
        return slice(self.start - outer.start, self.stop - outer.start)

    def split(self, thickness: int) -> list[Slices]:
        starts = range(self.start, self.stop, thickness)
        return [Slices(self.axis, z, min(z + thickness, self.stop)) for z in starts]


def by_volume(axes: str, planes: Iterable[Plane]) -> list[list[Plane]]:
    """`planes` of an image with these `axes`, in a list for each channel and time point."""
    groups: dict[Plane, list[Plane]] = {}
    for plane in planes:
        key = tuple(i for axis, i in zip(axes, plane, strict=False) if axis != "Z")
        groups.setdefault(key, []).append(plane)
    return list(groups.values())


_counted: ContextVar[Slices | None] = ContextVar("counted_slices", default=None)


def counted_slices(slices: Slices) -> Slices:
    """Those of `slices` that the end of the chain asked for; the others are only its margin."""
    outer = _counted.get()
    return slices if outer is None or outer.axis != slices.axis else slices & outer


@contextmanager
def counting_slices(slices: Slices | None) -> Iterator[None]:
    """As `counting_only`, across Z. With None, every slice that is read counts."""
    token = _counted.set(slices and counted_slices(slices))
    try:
        yield
    finally:
        _counted.reset(token)
