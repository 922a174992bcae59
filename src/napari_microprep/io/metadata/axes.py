"""Fit an image's axes to the five that OME formats know, and to those that a user names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster


def ome_letters(axes: str, *, colour: str) -> str:
    """Each axis's letter in the file: T, C or Z before Y and X, and `colour` for the samples.

    Axes of other names take the letters that are free.
    """
    leading, samples = axes.removesuffix("S")[:-2], colour if axes.endswith("S") else ""
    free = [letter for letter in "ZTC" if letter not in leading + samples]
    letters = list(leading)
    for index in reversed(range(len(leading))):
        if leading[index] not in "TCZ" or leading[index] in leading[:index] + samples:
            if not free:
                raise ValueError(
                    f"axes {axes} are more than this format has (time, channel, Z, Y and X): "
                    "save as plain .tif"
                )
            letters[index] = free.pop(0)
    return "".join(letters) + "YX" + samples


class Rearranged(Raster):
    """`source`, whose axes are `found`, in the order `wanted`; axes of length 1 come and go.

    With `colour`, the last wanted axis becomes the samples, even if it was stored as planes.
    """

    def __init__(self, source: Raster, found: str, wanted: str, *, colour: bool) -> None:
        if colour and source.samples:
            wanted = wanted[:-1] + "S"
        lengths = dict(zip(found, source.shape, strict=True))
        if any(length > 1 for axis, length in lengths.items() if axis not in wanted):
            raise ValueError(f"axes {found} cannot be arranged as {wanted}")
        shape = tuple(lengths.get(axis, 1) for axis in wanted)
        super().__init__(shape, source.dtype, has_samples=colour, block=source.block)
        self.worker_readable = source.worker_readable
        self._source, self._found, self._wanted = source, found[: len(source.planes)], wanted

    def read(self, plane: Plane, box: Box) -> Array:
        place = dict(zip(self._wanted, plane, strict=False))
        if self.samples == self._source.samples:
            return self._read_at(place, box)
        out = self.empty(box)
        for sample in range(self.samples):
            out[..., sample] = self._read_at({**place, self._wanted[-1]: sample}, box)
        return out

    def _read_at(self, place: dict[str, int], box: Box) -> Array:
        return self._source.read(tuple(place.get(axis, 0) for axis in self._found), box)


class Reordered(Raster):
    """`source` with its axes in another `order`, even where that makes rows of its planes."""

    def __init__(self, source: Raster, order: Sequence[int], *, colour: bool) -> None:
        shape = tuple(source.shape[axis] for axis in order)
        super().__init__(shape, source.dtype, has_samples=colour)
        self._source, self._order = source, tuple(order)
        rows = len(source.planes)
        if self._order[len(self.planes) :][:2] == (rows, rows + 1):
            self.block = source.block

    def read(self, plane: Plane, box: Box) -> Array:
        wanted = [*(slice(at, at + 1) for at in plane), *box.slices, slice(0, self.samples)]
        spans = [wanted[self._order.index(axis)] for axis in range(len(self._order))]
        count = len(self._source.planes)
        rows, columns, *samples = spans[count:]
        inner = Box(rows.start, columns.start, rows.stop, columns.stop)
        out = np.empty([span.stop - span.start for span in spans], self.dtype)
        for index in np.ndindex(out.shape[:count]):
            at = tuple(span.start + step for span, step in zip(spans, index, strict=False))
            pixels = self._source.read(at, inner)
            out[index] = pixels[..., samples[0]] if samples else pixels
        return np.ascontiguousarray(out.transpose(self._order)[(0,) * len(plane)])


def ends_in_channels(shape: tuple[int, ...]) -> bool:
    """Whether the last axis of an array that names none is too short to be X."""
    return len(shape) > 2 and 1 < shape[-1] <= 64 and min(shape[-3:-1]) >= max(4 * shape[-1], 31)


def note_channels(name: str, count: int) -> None:
    """Say that an axis without a name was taken for channels."""
    inform(
        f"{name} does not name its axes, so the one of length {count} was taken for channels: "
        "if that is wrong, read it with axes="
    )


def display_order(letters: str) -> list[int]:
    """The places of `letters`, sorted so that Y, X and S come last."""
    return sorted(range(len(letters)), key=lambda place: "YXS".find(letters[place]))


def with_axes(image: Image, axes: str) -> Image:
    """`image` with the axes that the user names. What was known of a renamed axis is dropped."""
    letters = _in_our_layout(image, axes)
    order = display_order(letters)
    final = "".join(letters[place] for place in order)
    if "S" in letters and image.shape[letters.index("S")] not in (2, 3, 4):
        raise ValueError(f"axes {axes!r} do not fit shape {image.shape}: S holds 2 to 4 colours")
    kept = {new for new, old in zip(letters, image.axes, strict=True) if new == old}
    changes: dict[str, Any] = {
        "z_guessed": False,
        "spacing": {axis: step for axis, step in image.spacing.items() if axis in kept},
        "position": {axis: at for axis, at in image.position.items() if axis in kept},
    }
    if "C" in letters + image.axes and "C" not in kept:
        changes |= {"channels": None, "channel_colours": None}
    if order != sorted(order) or ("S" in letters) != bool(image.raster.samples):
        same_picture = {"Y", "X"} <= kept
        if image.gaps and (image.gaps.planes or not same_picture):
            raise ValueError(f"{image.name} has gaps, so its axes can be renamed but not moved")
        rasters = (image.raster, *image.levels) if same_picture else (image.raster,)
        raster, *levels = (Reordered(each, order, colour="S" in letters) for each in rasters)
        changes |= {"raster": raster, "levels": tuple(levels)}
        if not same_picture:
            size = image.pixel_size
            changes |= {"data_bar": 0, "pixel_size": size if size and size[0] == size[1] else None}
    return image.replace(axes=final, **changes)


def _in_our_layout(image: Image, axes: str) -> str:
    """The letters for `image.shape`. Files keep samples before Y or after X, and we may not."""
    letters, shape = str(axes).upper(), image.shape
    named = letters.replace("Q", "")
    is_valid = letters.isalpha() and len(set(named)) == len(named) and {"Y", "X"} <= set(named)
    if not is_valid or len(letters) != len(shape):
        raise ValueError(
            f"axes {axes!r} do not fit {image.name}, of shape {shape}: give one letter for each "
            "axis, from T, C, Z, Y, X and S (colour), with Y and X among them"
        )
    if image.raster.samples and letters.endswith("YX"):
        return letters[:-3] + "YX" + letters[-3]
    if not image.raster.samples and letters[-3:-1] == "YX" and shape[-3] < shape[-1]:
        return letters[:-3] + letters[-1] + "YX"
    return letters
