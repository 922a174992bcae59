"""Footprints: the neighbourhoods that filters work with.

Each shape takes ``anchor=(row, column)``, the pixel of its mask that lies on the pixel being
computed. It counts from 0, and is ``(height // 2, width // 2)`` unless set. The ball
and the cube filter a volume, and their anchor starts with the slice.
"""

from __future__ import annotations

import os
from collections.abc import Sequence

from napari_microprep.engine.paths import user_path
from napari_microprep.filters.footprint.model import (
    Footprint,
    FootprintLike,
    as_footprint,
    draw,
    file_text,
    read_footprint,
)

__all__ = [
    "Footprint",
    "ball",
    "cross",
    "cube",
    "diamond",
    "disk",
    "ellipse",
    "line",
    "load",
    "octagon",
    "rectangle",
    "save",
    "square",
]


def square(size: int, *, anchor: Sequence[int] | None = None) -> Footprint:
    """A square, `size` pixels on a side.

    Examples
    --------
    >>> print(square(2).mask.astype(int))
    [[1 1]
     [1 1]]
    """
    return draw("square", size, anchor=anchor)


def rectangle(height: int, width: int, *, anchor: Sequence[int] | None = None) -> Footprint:
    """A rectangle of `height` rows and `width` columns.

    Examples
    --------
    >>> print(rectangle(1, 3).mask.astype(int))
    [[1 1 1]]
    """
    return draw("rectangle", height, width, anchor=anchor)


def disk(radius: float, *, anchor: Sequence[int] | None = None) -> Footprint:
    """The pixels with x² + y² <= `radius`², exactly. The radius may be fractional.

    Examples
    --------
    >>> print(disk(1).mask.astype(int))
    [[0 1 0]
     [1 1 1]
     [0 1 0]]
    """
    return draw("disk", radius, anchor=anchor)


def ellipse(height: int, width: int, *, anchor: Sequence[int] | None = None) -> Footprint:
    """The ellipse that fits a box of `height` rows and `width` columns.

    Examples
    --------
    >>> print(ellipse(3, 7).mask.astype(int))
    [[0 1 1 1 1 1 0]
     [1 1 1 1 1 1 1]
     [0 1 1 1 1 1 0]]
    """
    return draw("ellipse", height, width, anchor=anchor)


def diamond(radius: int, *, anchor: Sequence[int] | None = None) -> Footprint:
    """The pixels with abs(x) + abs(y) <= `radius`.

    Examples
    --------
    >>> print(diamond(1).mask.astype(int))
    [[0 1 0]
     [1 1 1]
     [0 1 0]]
    """
    return draw("diamond", radius, anchor=anchor)


def cross(size: int, *, anchor: Sequence[int] | None = None) -> Footprint:
    """A plus sign, `size` pixels across and one pixel thick.

    Examples
    --------
    >>> print(cross(3).mask.astype(int))
    [[0 1 0]
     [1 1 1]
     [0 1 0]]
    """
    return draw("cross", size, anchor=anchor)


def octagon(radius: int, *, anchor: Sequence[int] | None = None) -> Footprint:
    """The most regular octagon that is ``2 * radius + 1`` pixels across.

    Examples
    --------
    >>> print(octagon(2).mask.astype(int))
    [[0 1 1 1 0]
     [1 1 1 1 1]
     [1 1 1 1 1]
     [1 1 1 1 1]
     [0 1 1 1 0]]
    """
    return draw("octagon", radius, anchor=anchor)


def line(length: int, angle: float = 0, *, anchor: Sequence[int] | None = None) -> Footprint:
    """A line of `length` pixels, `angle` degrees anticlockwise from horizontal.

    Examples
    --------
    >>> print(line(3, 45).mask.astype(int))
    [[0 0 1]
     [0 1 0]
     [1 0 0]]
    """
    return draw("line", length, angle, anchor=anchor)


def ball(radius: float, *, anchor: Sequence[int] | None = None) -> Footprint:
    """The voxels with x² + y² + z² <= `radius`², exactly.

    The radius is in pixels along X. Where an image's voxels are not cubes, a centred ball is
    drawn anew for them, so that it is round in the specimen.

    Examples
    --------
    >>> ball(1).mask.sum(axis=(1, 2))
    array([1, 5, 1])
    """
    return draw("ball", radius, anchor=anchor)


def cube(side: int, *, anchor: Sequence[int] | None = None) -> Footprint:
    """A cube, `side` voxels along each axis, whatever their shape.

    Examples
    --------
    >>> cube(3).shape
    (3, 3, 3)
    """
    return draw("cube", side, anchor=anchor)


def load(path: str | os.PathLike[str]) -> Footprint:
    """Read a text file with one row of zeros and ones on each line.

    Spaces, tabs, commas or semicolons part the values. Blank lines and ``#`` comments are
    skipped, and a line such as ``anchor: 0, 2`` sets the anchor's row and column. After
    ``slices: 3`` the rows are those of three slices, one after the other.
    """
    return read_footprint(user_path(path))


def save(
    footprint: FootprintLike, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a footprint and its anchor as a text file that `load` reads."""
    from napari_microprep.io.storage.atomic import atomic

    text = file_text(as_footprint(footprint))
    with atomic(user_path(path), overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
