"""Recognise filler that nobody declared: padding, missing tiles and placeholder frames.

Filler is an area of exactly one value in an image that otherwise varies. A saturated or black
part of the specimen is that too, but the specimen approaches it gradually, and its outline is
neither straight nor tied to the border.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Covered
from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.filters.illumination.cache import cached
from napari_microprep.filters.illumination.lines import Lines, read_lines, some_planes

Value = tuple[float, ...]
"""One number for each colour."""

RUN = 8
SQUARE = 7
"""A pixel of the filler's value is filler only inside a square of this side that has no other."""
LEAST_SHARE = 0.002
MOST_VALUES = 3
ALIKE = 0.01
"""Filler differs from its surroundings by more than this share of its value."""
PLANES_COMPARED = 4


class Filler(Covered):
    """True where `image` has filler or is declared to have no data.

    `placeholders` are the values of frames that are known to be filler even if they come alone.
    """

    def __init__(self, image: Image, placeholders: Sequence[Sequence[float]] = ()) -> None:
        super().__init__(image.raster, samples=0, dtype=bool)
        self.cover(image.coverage)
        self._image, self._placeholders = image, [tuple(value) for value in placeholders]
        self._found: dict[Plane, tuple[list[Value], bool]] = cached(image, "filler", dict)

    def look_at(self, plane: Plane, lines: Lines | None = None) -> tuple[list[Value], bool]:
        """The values that look like filler, and whether the rest of the plane varies."""
        if plane not in self._found:
            self._found[plane] = filler_in(lines or read_lines(self._image, plane))
        return self._found[plane]

    def values_in(self, plane: Plane) -> list[Value]:
        values, varies = self.look_at(plane)
        if varies or not values or values[0] in self._placeholders:
            return values
        others = some_planes(self._image, PLANES_COMPARED)
        return values if any(self.look_at(other)[1] for other in others) else []

    def report(self, planes: Sequence[Plane]) -> bool:
        """Whether there is filler in any of `planes`. The user is told of it."""
        found = sorted({value for plane in planes for value in self.values_in(plane)})
        if found:
            words = " and ".join(", ".join(f"{part:g}" for part in value) for value in found[:4])
            chose(
                "filler",
                [list(value) for value in found],
                f"areas of the one value {words} were taken for filler, and are left as they "
                "are. To leave them out of measurements too, declare that value as no data",
            )
        return bool(found)

    def needs(self, box: Box) -> Box:
        return box.grown(SQUARE - 1, SQUARE - 1) & self.bounds

    def read(self, plane: Plane, box: Box) -> Array:
        around = self.needs(box)
        pixels = self.source.read(plane, around)
        mask = filler_mask(pixels, self.values_in(plane))
        declared = self.coverage.declared(pixels, plane, around)
        return (mask if declared is None else mask | declared)[box.within(around).slices]


def usable(image: Image) -> Image:
    """For estimates: the image with NaN wherever it has no data or filler."""
    image.raster.prepare()
    image.coverage.prepare()
    filler, planes = Filler(image), image.raster.all_planes()
    if planes[1:]:
        list(map_tasks(filler.look_at, planes, label="Looking for filler"))
    return (image.replace(gaps=filler) if filler.report(planes) else image).with_nan()


def has_value(pixels: Array, value: Value) -> Array:
    """Which of `pixels`, as a raster gives them, have `value` in all colours."""
    colours = np.atleast_3d(pixels)
    matches = [colours[..., i] == pixels.dtype.type(part) for i, part in enumerate(value)]
    return np.logical_and.reduce(matches)


def filler_mask(pixels: Array, values: Sequence[Value]) -> Array:
    """The opening, by a square that may reach outside, of the pixels of each of `values`."""
    mask = np.zeros(pixels.shape[:2], bool)
    for value in values:
        if (same := has_value(pixels, value)).any():
            same = np.pad(same, SQUARE - 1, constant_values=True)
            for combine in (np.logical_and, np.logical_or):
                for shift in (1, 2, SQUARE - 4):
                    same = combine(same[shift:], same[:-shift])
                    same = combine(same[:, shift:], same[:, :-shift])
            mask |= same
    return mask


def filler_in(lines: Lines) -> tuple[list[Value], bool]:
    """The values of filler, and whether the rest varies. A constant plane gives its one value."""
    pixels, length = lines.pixels, (lines.pixels.shape[-1] - 1) // RUN * RUN
    if not length or pixels.dtype.kind not in "iuf":
        return [], False
    from napari_microprep.kernels.line_samples import flat_runs

    flat, total, flats, most_alike = flat_runs(*lines.end_to_end())
    if most_alike <= LEAST_SHARE * total:
        return [], _varies(total - flats, total, total)
    counted = lines.counted[..., :length:RUN]
    flat = flat.reshape(counted.shape)
    levels = pixels[..., :length:RUN][:, flat].T
    if pixels.shape[0] == 1:  # many times quicker
        distinct, counts = np.unique(levels, return_counts=True)
    else:
        distinct, counts = np.unique(levels, axis=0, return_counts=True)
    distinct = distinct.reshape(len(counts), -1)
    if counts.max() == total:
        return [tuple(distinct[0].tolist())], False
    found, rest = [], counted
    for index in np.argsort(-counts, kind="stable")[:MOST_VALUES]:
        apart = np.abs(distinct - distinct[index].astype(float)).max(axis=1)
        # Compression leaves constant blocks too, but of several neighbouring values.
        rivals = counts[apart <= 2 * ALIKE * np.abs(distinct[index].astype(float)).max()].sum()
        if counts[index] > max(LEAST_SHARE * total, 0.8 * rivals):
            has = np.logical_and.reduce(pixels == distinct[index].reshape(-1, 1, 1, 1))
            if _ends_like_filler(pixels, has & lines.counted, distinct[index]):
                found.append(tuple(distinct[index].tolist()))
                rest = rest & ~has[..., :length:RUN] & ~has[..., RUN : length + 1 : RUN]
    varies = _varies(int(np.count_nonzero(rest & ~flat)), int(np.count_nonzero(rest)), total)
    return (found, True) if varies else ([], False)


def _varies(rough: int, rest: int, total: int) -> bool:
    """By numbers of runs. A drawing or a mask consists of flat areas, and has no filler."""
    return rough > max(0.4 * rest, 0.005 * total)


def _ends_like_filler(pixels: Array, has: Array, value: Array) -> bool:
    """Whether most of the area of `value` ends abruptly, and at a straight edge or the border."""
    windows, length = has.shape[1:]
    padded = np.zeros((len(has) * windows, length + 2), bool)
    padded[:, 1:-1] = has.reshape(-1, length)
    edges = padded[:, 1:] != padded[:, :-1]
    line, place = np.divmod(np.flatnonzero(edges), length + 1)
    long = place[1::2] - place[::2] >= RUN
    line, start, stop = line[::2][long], place[::2][long], place[1::2][long]
    values = pixels.reshape(len(pixels), -1, length)
    least = max(
        0 if pixels.dtype.kind == "f" else 2, ALIKE * float(np.abs(value.astype(float)).max())
    )
    whole = stop - start == length
    above, below = line - windows, line + windows
    neighbours = [np.where((i >= 0) & (i < len(edges)), i, -1) for i in (above, below)]
    votes = weight = 0.0
    for end, other, direction in ((start, stop, -1), (stop, start, 1)):
        # The nearest pixel may be a blend, as in a rotated image.
        xs = (end - (direction < 0))[:, np.newaxis] + direction * np.arange(1, 6)
        beyond = values[:, line[:, np.newaxis], xs.clip(0, length - 1)].astype(float)
        steps = np.abs(beyond - value.reshape(-1, 1, 1)).max(axis=0)
        abrupt = (steps.min(axis=1) > least) & (steps[:, 0] >= 0.5 * steps[:, -1])
        tied = other % length == 0
        for index in neighbours:
            tied |= (index >= 0) & edges[index, end]
        seen = (stop - start) * ((xs[:, -1] >= 0) & (xs[:, -1] < length))
        votes, weight = votes + seen @ (abrupt & tied), weight + seen.sum()
    for index in neighbours:  # a band of whole rows ends towards the next row that was read
        for each in index[whole & (index >= 0)]:
            steps = np.abs(values[:, each].astype(float) - value[:, np.newaxis]).max(axis=0)
            if not padded[each, 1:-1].all():
                weight += length
                votes += length * (np.mean(steps > least) > 0.5)
    return bool(votes > 0.5 * weight) if weight else bool(whole.any())
