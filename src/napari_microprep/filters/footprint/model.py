"""The neighbourhood of a filter, and its forms as text, recipe data and files."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.declaration import did_you_mean
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.footprint import text_format
from napari_microprep.filters.footprint.neighbourhood import centred, coarse_sums, reach_of
from napari_microprep.filters.footprint.shapes import (
    IN_VOLUME,
    MAX_SIDE,
    MAX_SIDE_IN_VOLUME,
    SHAPES,
    ball,
    coarse_numbers,
)

_SHORT_TEXT = re.compile(r"([A-Za-z]{2,})\s*:([^@/\\]*)(?:@([^/\\]*))?")


class Footprint:
    """An immutable, flat neighbourhood. ``np.asarray`` gives its mask.

    Parameters
    ----------
    mask
        A 2-D array of zeros and ones; or a 3-D one, with Z first, for filtering a volume.
    anchor
        The row and column of `mask`, from 0, that lies on the pixel being computed. By default
        ``(height // 2, width // 2)``. In 3-D its slice comes first.

    Attributes
    ----------
    mask, anchor, shape
        As above. All other attributes and methods are internal.

    Examples
    --------
    >>> Footprint([[1, 1]])
    <Footprint 1 x 2, anchor (0, 1)>
    """

    def __init__(self, mask: Any, *, anchor: Sequence[int] | None = None) -> None:
        values = _checked_mask(mask)
        self._keep(values, text_format.checked_anchor(anchor, values.shape))

    def _keep(self, mask: Array, anchor: tuple[int, ...]) -> None:
        self._shape: tuple[int, ...] = mask.shape
        self._bytes, self._anchor = mask.tobytes(), anchor
        self._drawn_as: tuple[str, tuple[float, ...]] | None = None

    @classmethod
    def unchecked(cls, mask: Array, anchor: tuple[int, ...]) -> Footprint:
        """For a bool `mask` that was made from a footprint, and may exceed the limits."""
        footprint = cls.__new__(cls)
        footprint._keep(mask, anchor)
        return footprint

    @property
    def mask(self) -> Array:
        """A read-only bool array."""
        return np.frombuffer(self._bytes, bool).reshape(self._shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def anchor(self) -> tuple[int, ...]:
        return self._anchor

    @property
    def is_centred(self) -> bool:
        return self._anchor == tuple(length // 2 for length in self._shape)

    @cached_property
    def reaches(self) -> tuple[int, ...]:
        """The farthest that a set pixel lies from the anchor, along each axis."""
        return reach_of(self.mask, self._anchor)

    @property
    def reach(self) -> tuple[int, int]:
        """In rows and in columns."""
        return self.reaches[-2], self.reaches[-1]

    @property
    def depth(self) -> int:
        """In slices."""
        return self.reaches[0] if len(self._shape) == 3 else 0

    def offsets(self) -> Array:
        """Where each set pixel lies from the anchor, as an array of n rows."""
        return np.argwhere(self.mask) - self._anchor

    def centred_mask(self) -> Array:
        """With the anchor in the middle, and no larger than its reach."""
        mask = centred(self.mask, self._anchor)
        pairs = zip(mask.shape, self.reaches, strict=True)
        return mask[tuple(slice(n // 2 - reach, n // 2 + reach + 1) for n, reach in pairs)]

    def mirrored(self) -> Footprint:
        """The footprint reflected in its anchor."""
        anchor = tuple(n - 1 - at for n, at in zip(self._shape, self._anchor, strict=True))
        return Footprint.unchecked(np.flip(self.mask), anchor)

    @cached_property
    def is_3x3(self) -> bool:
        """Whether this is a pixel, or a voxel, with all its neighbours: those have own kernels."""
        return set(self.reaches) == {1} and int(np.count_nonzero(self.mask)) == 3 ** len(
            self._shape
        )

    @cached_property
    def square_side(self) -> int:
        """The side of a full 2-D square round the anchor; 0 for any other footprint."""
        side = 2 * self.reaches[0] + 1
        is_square = self.reaches == (side // 2,) * 2 and np.count_nonzero(self.mask) == side**2
        return side if is_square else 0

    def in_volume(self) -> Footprint:
        """The ball for a disk, and the cube for a square. A 3-D footprint stays as it is."""
        if len(self._shape) == 3:
            return self
        if self._drawn_as is None or self._drawn_as[0] not in IN_VOLUME or not self.is_centred:
            raise ValueError(
                "only a disk and a square have a form for volumes: give a 3-D footprint"
            )
        return draw(IN_VOLUME[self._drawn_as[0]], *self._drawn_as[1])

    def fitted(self, voxel: tuple[float, float, float]) -> Footprint:
        """For voxels of these sides: a ball is round, and what reaches no other slice is 2-D."""
        footprint = self
        is_ball = self._drawn_as is not None and self._drawn_as[0] == "ball" and self.is_centred
        if self._drawn_as is not None and is_ball and voxel != (1, 1, 1):
            footprint = Footprint(ball(self._drawn_as[1][0], voxel))
        if len(footprint.shape) == 3 and not footprint.depth:
            return Footprint(footprint.mask[footprint.anchor[0]], anchor=footprint.anchor[1:])
        return footprint

    def at_scale(self, scale: float) -> Footprint:
        """The footprint that covers about the same area when pixels are `scale` times as large."""
        if scale <= 1:
            return self
        if self._drawn_as is not None and self.is_centred and len(self._shape) == 2:
            shape, numbers = self._drawn_as
            return draw(shape, *coarse_numbers(shape, numbers, scale))
        cover, anchor = coarse_sums(self.mask, self._anchor, scale)
        return Footprint(cover > 0, anchor=anchor)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.mask, dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Footprint) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        size = f"{' x '.join(map(str, self._shape))}, anchor {self._anchor}"
        return f"<Footprint {short_text(self) or size}>"

    def _key(self) -> tuple[object, ...]:
        # A ball follows the shape of the voxels, and the same mask given as an array does not.
        is_ball = self._drawn_as is not None and self._drawn_as[0] == "ball"
        return self._shape, self._anchor, self._bytes, is_ball and self._drawn_as


FootprintLike: TypeAlias = Footprint | Array | Sequence[Sequence[int]] | str | os.PathLike[str]
"""A `Footprint`, an array of zeros and ones, text such as ``"disk:3"``, or a file's path."""


def _checked_mask(mask: Any) -> Array:
    values = text_format.as_grid(mask, "footprint", MAX_SIDE, MAX_SIDE_IN_VOLUME)
    ones = values != 0
    if (values != ones).any():
        raise ValueError("a footprint holds only zeros and ones")
    if not ones.any():
        raise ValueError("a footprint cannot be empty: it needs at least one 1")
    return ones


def draw(shape: str, *numbers: float, anchor: Sequence[int] | None = None) -> Footprint:
    """One of `SHAPES`, which remembers its name and numbers."""
    if shape not in SHAPES:
        raise ValueError(f"unknown shape {shape[:20]!r}; {did_you_mean(shape[:20], SHAPES)}")
    names = SHAPES[shape].numbers
    if not SHAPES[shape].required <= len(numbers) <= len(names):
        raise ValueError(f"write this shape as {shape}:{','.join(names).upper()}")
    for name, value in zip(names, numbers, strict=False):
        if not isinstance(value, Real):
            raise ValueError(f"{name} must be a number, not {value!r}")
    footprint = Footprint(SHAPES[shape].draw(*numbers), anchor=anchor)
    footprint._drawn_as = shape, tuple(map(float, numbers))
    return footprint


def drawn_as(footprint: Footprint) -> tuple[str, tuple[float, ...]] | None:
    """The shape and numbers that `draw` was given, if it made `footprint`."""
    return footprint._drawn_as


def short_text(footprint: Footprint) -> str | None:
    """Such as ``"disk:3"`` or, with an anchor, ``"square:4@0,0"``; None for any other mask."""
    if footprint._drawn_as is None:
        return None
    shape, numbers = footprint._drawn_as
    text = f"{shape}:{','.join(map(text_format.number_text, numbers))}"
    return text if footprint.is_centred else f"{text}@{','.join(map(str, footprint.anchor))}"


@lru_cache(maxsize=8)
def _from_short_text(shape: str, numbers: str, anchor: str | None) -> Footprint:
    def values(text: str) -> list[float]:
        parts = re.split(r"[,x]", text, maxsplit=3) if text.strip() else []
        return [text_format.number(part.strip()) for part in parts]

    place: Any = None
    if anchor is not None:
        place = [int(index) if index.is_integer() else index for index in values(anchor)]
    return draw(shape.lower(), *values(numbers), anchor=place)


def _bits(line: str) -> Array:
    """A row of a footprint file; its zeros and ones may also be run together."""
    if re.fullmatch(r"[01]+|[01]([ \t,;])[01](?:\1[01])*", line):
        digits = np.frombuffer(line.encode(), np.uint8)
        return digits[(digits == ord("0")) | (digits == ord("1"))] == ord("1")
    values = [text_format.number(cell) for cell in text_format.cells(line)]
    if wrong := [value for value in values if value not in (0, 1)]:
        raise ValueError(f"a footprint holds only zeros and ones, not {wrong[0]:g}")
    return np.array(values, bool)


def read_footprint(path: Path) -> Footprint:
    """The footprint in a text file."""
    mask, anchor = text_format.read_grid(path, _bits, MAX_SIDE)
    try:
        return Footprint(mask, anchor=anchor)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def file_text(footprint: Footprint) -> str:
    """What `read_footprint` reads. The header is comments, so `numpy.loadtxt` reads it too."""
    rows = np.where(footprint.mask, "1", "0").reshape(-1, footprint.shape[-1]).tolist()
    anchor = f"# anchor: {', '.join(map(str, footprint.anchor))}\n"
    return (
        text_format.header(footprint.shape) + anchor + "".join(" ".join(row) + "\n" for row in rows)
    )


def as_footprint(value: Any, files: Files | None = None) -> Footprint:
    """Any form of footprint as a `Footprint`."""
    if isinstance(value, Footprint):
        return value
    if isinstance(value, Mapping):
        if "mask" not in value or not set(value) <= {"mask", "anchor"}:
            raise ValueError("give a shape such as disk:3, or the keys mask and anchor")
        return Footprint(value["mask"], anchor=value.get("anchor"))
    if not isinstance(value, str | os.PathLike):
        return Footprint(value)
    if isinstance(value, str) and (short := _SHORT_TEXT.fullmatch(value.strip())):
        return _from_short_text(*short.groups())
    return read_footprint(text_format.find_file(value, files, "a shape such as disk:3"))


def _as_data(footprint: Footprint, info: Any) -> Any:
    if text := short_text(footprint):
        return text
    keep = Files.of(info).keep
    if keep is not None and footprint.mask.size > text_format.LARGEST_INLINE:
        return keep(".txt", lambda path: path.write_text(file_text(footprint), encoding="utf-8"))
    mask = footprint.mask.astype(int).tolist()
    return mask if footprint.is_centred else {"mask": mask, "anchor": list(footprint.anchor)}


FootprintParameter = Annotated[
    Footprint,
    PlainValidator(lambda value, info: as_footprint(value, Files.of(info))),
    PlainSerializer(_as_data),
]
"""A parameter that accepts every `FootprintLike`."""
