"""Rectangles of whole pixels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple


class Box(NamedTuple):
    """Rows ``y0 <= y < y1`` and columns ``x0 <= x < x1``."""

    y0: int
    x0: int
    y1: int
    x1: int

    @property
    def shape(self) -> tuple[int, int]:
        y0, x0, y1, x1 = self
        return y1 - y0 if y1 > y0 else 0, x1 - x0 if x1 > x0 else 0

    @property
    def area(self) -> int:
        y0, x0, y1, x1 = self
        return (y1 - y0) * (x1 - x0) if y1 > y0 and x1 > x0 else 0

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def __and__(self, other: Box) -> Box:
        """The overlap; its area is 0 when there is none."""
        (y0, x0, y1, x1), (top, left, bottom, right) = self, other
        if top <= y0 < y1 <= bottom and left <= x0 < x1 <= right:
            return self
        y0, x0 = max(y0, top), max(x0, left)
        return Box(y0, x0, max(y0, min(y1, bottom)), max(x0, min(x1, right)))

    def __or__(self, other: Box) -> Box:
        """The smallest box that holds both."""
        y0, x0 = min(self.y0, other.y0), min(self.x0, other.x0)
        return Box(y0, x0, max(self.y1, other.y1), max(self.x1, other.x1))

    def grown(self, rows: int, columns: int) -> Box:
        return Box(self.y0 - rows, self.x0 - columns, self.y1 + rows, self.x1 + columns)

    def shifted(self, rows: int, columns: int) -> Box:
        return Box(self.y0 + rows, self.x0 + columns, self.y1 + rows, self.x1 + columns)

    def within(self, outer: Box) -> Box:
        """The same pixels as indices into an array that holds `outer`."""
        (y0, x0, y1, x1), (top, left, _, _) = self, outer
        return Box(y0 - top, x0 - left, y1 - top, x1 - left)

    def padding_to(self, outer: Box) -> list[tuple[int, int]]:
        """What ``numpy.pad`` must add to this box to fill `outer`."""
        return [(self.y0 - outer.y0, outer.y1 - self.y1), (self.x0 - outer.x0, outer.x1 - self.x1)]

    def snapped(self, rows: int, columns: int) -> Box:
        """The smallest box on a grid of `rows` by `columns` cells that holds this one."""
        return Box(
            self.y0 // rows * rows,
            self.x0 // columns * columns,
            round_up(self.y1, rows),
            round_up(self.x1, columns),
        )

    def split(self, rows: int, columns: int) -> Iterator[Box]:
        """The parts into which a grid anchored at (0, 0) cuts this box, row by row."""
        for y in range(self.y0 // rows * rows, self.y1, rows):
            for x in range(self.x0 // columns * columns, self.x1, columns):
                yield Box(y, x, y + rows, x + columns) & self


def round_up(number: int, multiple: int) -> int:
    """The first multiple that is not below `number`."""
    return -(-number // multiple) * multiple
