"""Find what surrounds the specimen in a file: padding, and a data bar that nobody declared.

Padding is one exact value round a picture, and ends at an edge that a program has drawn: a
straight line, the steps of a mosaic, or the outline of a turned or round field. So is the black
rectangle of a lost tile. Resin that is clipped to black has one value too, but it ends at the
ragged outlines of particles. The picture must be noisy or, if it is segmented, full of grains.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import inform, without_counts
from napari_microprep.engine.execution.tiling import map_tiles, paired_tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.sampling import sample_patches

FEW_LEVELS = 8
"""An image with no more grey levels than this has been classified already."""

_SMALLEST_SIDE = 32
_SHELL = 8
"""Pixels. A thinner band of one of its phases is often put round a segmented picture on purpose."""
_PLACES, _STRETCH = 5, 16
_PLACES_INSIDE, _LARGEST_TILE = 5, 4096
_LARGE_PLANE = 1 << 24


def find_padding(grey: Image) -> Padding | None:
    """What to leave out of one channel, above its declared data bar. Declared no data suffices."""
    content = grey.without_data_bar().raster
    if grey.coverage or min(content.bounds.shape) < _SMALLEST_SIDE:
        return None
    content.prepare()
    with without_counts():
        bar, margins = 0 if grey.labels else _data_bar(grey), {}
        if _even_values(content, _probes(content)):
            margins = _padded_planes(grey.replace(data_bar=bar or grey.data_bar))
        padding = Padding(content, content.height - bar, margins)
        padding.holes = _lost_tiles(content, padding, grey.labels)
    return padding if bar or margins or padding.holes else None


def is_segmented(patches: Sequence[Array]) -> bool:
    """Whether these parts of a picture have so few greys that it has been classified already."""
    return all(
        len(np.unique(np.concatenate([patch[::step, ::step] for patch in patches]))) <= FEW_LEVELS
        for step in (16, 1)  # a few pixels mostly show that it has not
    )


def _data_bar(image: Image) -> int:
    """The rows of one that an array plainly has. That of a file was found when it was read."""
    from napari_microprep.io.metadata.data_bar import suggest_data_bar

    if image.path or image.steps or image.data_bar or not (rows := suggest_data_bar(image)):
        return 0
    inform(f"The last {rows} rows are a data bar, and were left out.")
    return rows


def _padded_planes(image: Image) -> dict[Plane, _Margins]:
    """A stack is read whole only if its first, middle or last plane is padded."""
    raster = image.without_data_bar().raster
    planes, probes = raster.all_planes(), _probes(raster)
    look = _Look.at(raster, image.labels)
    outlines = partial(_outlines, raster, thinnest=_SHELL if look.is_segmented else 0)
    for value in _even_values(raster, probes):
        if _could_be_padding(value, look) and (found := outlines(value, probes)):
            inform(f"Padding of the value {value:g} surrounds the picture, and was left out.")
            return found | outlines(value, [p for p in planes if p not in probes])
    return {}


def _lost_tiles(raster: Raster, padding: Padding, are_labels: bool) -> list[Box]:
    """The black rectangles inside a noisy picture, unless it has other black too."""
    planes, holes = _probes(raster), list[Box]()
    for i, j in product(range(1, _PLACES_INSIDE + 1), repeat=2):
        y, x = raster.height * i // (_PLACES_INSIDE + 1), raster.width * j // (_PLACES_INSIDE + 1)
        spot = Box(y, x, y + 1, x + 1)
        if any((hole & spot).area for hole in holes) or raster.read(planes[0], spot).any():
            continue
        if not padding.read(planes[0], spot).any():
            if not (holes or _could_be_padding(0, _Look.at(raster, are_labels))):
                return []
            holes.append(_black_box(raster, planes[0], y, x))
            if not all(_is_lost_tile(raster, plane, holes[-1]) for plane in planes):
                return []
    if not holes:
        return []
    task = partial(_black_pixels, padding)
    black = sum(map_tiles(task, raster, planes=planes[:1], label="Looking for padding"))
    if black > 1.05 * sum(hole.area for hole in holes):
        return []
    inform("Black rectangles inside the picture were taken for lost tiles, and left out.")
    return holes


def _black_box(raster: Raster, plane: Plane, y: int, x: int) -> Box:
    """As far as the black at (`y`, `x`) runs along its column and its row, within reason."""
    near = Box(y, x, y + 1, x + 1).grown(_LARGEST_TILE, _LARGEST_TILE) & raster.bounds
    column = raster.read(plane, near._replace(x0=x, x1=x + 1))[:, 0]
    row = raster.read(plane, near._replace(y0=y, y1=y + 1))[0]
    up, down, left, right = (
        int(np.argmax(np.r_[line[start::way], 1] != 0))
        for line, start in ((column, y - near.y0), (row, x - near.x0))
        for way in (-1, 1)
    )
    return Box(y - up + 1, x - left + 1, y + down, x + right)


def _is_lost_tile(raster: Raster, plane: Plane, box: Box) -> bool:
    around = box.grown(1, 1)
    if min(box.shape) < _SMALLEST_SIDE or around & raster.bounds != around:
        return False
    is_data = raster.read(plane, around) != 0
    sides = is_data[0], is_data[-1], is_data[:, 0], is_data[:, -1]
    return not is_data[1:-1, 1:-1].any() and all(side.mean() > 0.9 for side in sides)


def _black_pixels(padding: Padding, pixels: Array, plane: Plane, box: Box) -> int:
    return int(np.count_nonzero((pixels == 0) & ~padding.read(plane, box)))


def _probes(raster: Raster) -> list[Plane]:
    planes = raster.all_planes()
    return list(dict.fromkeys([planes[0], planes[len(planes) // 2], planes[-1]]))


class _Margins(NamedTuple):
    """How far the padding reaches in from each side: for each row, or for each column."""

    left: Array
    right: Array
    top: Array
    bottom: Array


class Padding(Raster):
    """True below the first `rows`, in the `margins` of those, and in the `holes`."""

    def __init__(self, like: Raster, rows: int, margins: dict[Plane, _Margins]) -> None:
        super().__init__(like.shape, bool, has_samples=False)
        self._picture = Box(0, 0, rows, like.width)
        self.holes: list[Box] = []
        alike: dict[bytes, _Margins] = {}  # the slices of a volume share one copy
        self._margins = {
            plane: alike.setdefault(np.concatenate(each).tobytes(), each)
            for plane, each in margins.items()
        }

    def read(self, plane: Plane, box: Box) -> Array:
        outside, part = np.ones(box.shape, bool), box & self._picture
        own = outside[part.within(box).slices]
        own[...] = False
        if (margins := self._margins.get(plane)) is not None:
            rows, columns = part.slices
            y, x = (axis.astype(np.int32) for axis in np.ogrid[rows, columns])
            own |= (x < margins.left[rows, None]) | (x >= self.width - margins.right[rows, None])
            own |= (y < margins.top[columns]) | (y >= self._picture.y1 - margins.bottom[columns])
        for hole in self.holes:
            outside[(hole & box).within(box).slices] = True
        return outside


def _even_values(raster: Raster, planes: Sequence[Plane]) -> list[float]:
    """The values that stay the same along a side, at its ends or at a few places between."""
    last = raster.height - _STRETCH, raster.width - _STRETCH
    values = []
    for plane, i, j in product(planes, range(_PLACES), range(_PLACES)):
        ends = [index in (0, _PLACES - 1) for index in (i, j)]
        if any(ends):
            y, x = last[0] * i // (_PLACES - 1), last[1] * j // (_PLACES - 1)
            patch = raster.read(plane, Box(y, x, y + _STRETCH, x + _STRETCH))
            lines = compress([patch[-bool(i)], patch[:, -bool(j)]], ends)
            values += [line[0].item() for line in lines if (line == line[0]).all()]
    return list(dict.fromkeys(values))


class _Look(NamedTuple):
    """Some patches of a picture, one below the other."""

    pixels: Array
    is_segmented: bool
    is_large: bool

    @classmethod
    def at(cls, raster: Raster, are_labels: bool) -> _Look:
        patches = sample_patches(raster)
        is_large = raster.bounds.area > _LARGE_PLANE
        return cls(np.concatenate(patches), are_labels or is_segmented(patches), is_large)


def _could_be_padding(value: float, look: _Look) -> bool:
    """Whether the rest is a picture. A large one is spared a pass if `value` is ragged."""
    pixels = look.pixels
    is_data = pixels != value
    if look.is_large and (np.diff(is_data).sum(axis=1) > 2).mean() > 0.1:
        return False
    changes = pixels[:, 1:] != pixels[:, :-1]
    if look.is_segmented:
        return value in (0, full_scale(pixels.dtype)[1]) and _are_grains(changes[is_data.any(1)])
    pairs = is_data[:, 1:] & is_data[:, :-1]
    return bool(np.count_nonzero(pairs & changes) > 0.1 * np.count_nonzero(pairs))


def _are_grains(changes: Array) -> bool:
    """Whether rows cross many ragged outlines, unlike those of one particle or a drawn pattern."""
    counts = changes.view(np.uint8).sum(axis=1, dtype=np.uint16)
    turns = np.count_nonzero(changes[1:] != changes[:-1])
    return bool(np.count_nonzero(counts > 4) > len(counts) / 5 and turns > counts.sum() / 2)


class _Lines(NamedTuple):
    """For each row, or each column: its pixels of data, and the pixels before and after them."""

    filled: Array
    before: Array
    after: Array


def _lines_of_tile(
    value: float, frame: Box, pixels: Array, _plane: Plane, box: Box
) -> list[tuple[slice, _Lines]]:
    found = []
    is_data = (pixels != value).view(np.uint8)
    for axis, (before, after) in enumerate(box.padding_to(frame)):
        columns = is_data.swapaxes(0, axis)
        # Sums that fit a byte are many times as fast.
        sums = [columns[y : y + 255].sum(0, np.uint8) for y in range(0, len(columns), 255)]
        filled = np.asarray(np.sum(sums, 0, np.int32))
        ends = before + _empty_end(columns, filled, 1), after + _empty_end(columns, filled, -1)
        lines = _Lines(filled, *(np.where(filled, end, frame.shape[axis]) for end in ends))
        found.append((box.slices[1 - axis], lines))
    return found


def _empty_end(columns: Array, filled: Array, way: int) -> Array:
    """The zeros at the top of each column that is `filled` or, if `way` is -1, at its bottom."""
    rows = 32
    while len(near := columns[::way][:rows][::way]) < len(columns):
        if np.count_nonzero(near.max(0)) == np.count_nonzero(filled):
            break
        rows *= 4
    # Down columns, this is many times as fast as argmax.
    places = np.arange(1, len(near) + 1, dtype=np.min_scalar_type(len(near)))[::-way].copy()
    return len(near) - np.asarray((near * places[:, np.newaxis]).max(0), int)


def _outlines(
    raster: Raster, value: float, planes: Sequence[Plane], thinnest: int
) -> dict[Plane, _Margins]:
    """The margins of those of `planes` that are padded with `value`."""
    if not planes:
        return {}
    frame, found = raster.bounds, {}
    task = partial(_lines_of_tile, value, frame)
    shape = paired_tile_shape(raster)
    tiles = map_tiles(task, raster, shape=shape, planes=planes, label="Looking for padding")
    count = len(list(frame.split(*shape)))
    for plane in planes:
        columns, rows = (
            _Lines(*(np.full(number, start, np.int32) for start in (0, length, length)))
            for length, number in (frame.shape, frame.shape[::-1])
        )
        for _ in range(count):
            for whole, (place, part) in zip((columns, rows), next(tiles), strict=True):
                whole.filled[place] += part.filled
                whole.before[place] = np.minimum(whole.before[place], part.before)
                whole.after[place] = np.minimum(whole.after[place], part.after)
        if (margins := _margins(rows, columns, thinnest)) is not None:
            found[plane] = margins
    return found


def _margins(rows: _Lines, columns: _Lines, thinnest: int) -> _Margins | None:
    """If the value occurs inside too, a straight band counts from the width `thinnest` on."""
    used = [np.flatnonzero(lines.filled) for lines in (rows, columns)]
    if any(len(at) < _SMALLEST_SIDE or len(at) <= at[-1] - at[0] for at in used):
        return None  # separate objects on an even ground
    whole = _Margins(rows.before, rows.after, columns.before, columns.after)
    places = used[0], used[0], used[1], used[1]
    sides = [side[at] for side, at in zip(whole, places, strict=True)]
    lengths = [len(lines.filled) for lines in (columns, columns, rows, rows)]
    if not any(side.any() for side in sides):
        return None
    if _are_steps(sides) and _is_filled(rows, columns):
        return whole
    if (hull := _convex_outline(sides, lengths)) is not None:
        convex = _Margins(*(side.copy() for side in whole))
        for side, at, margin in zip(convex, places, hull, strict=True):
            side[at] = margin
        return convex
    bands = [*_bands(columns.filled, len(used[0])), *_bands(rows.filled, len(used[1]))]
    even = (np.full_like(side, band) for side, band in zip(whole, bands, strict=True))
    return _Margins(*even) if max(bands) > thinnest else None


def _are_steps(sides: Sequence[Array]) -> bool:
    """Whether the outline runs along rows and columns wherever it leaves the box round it."""
    stays = np.concatenate([(np.diff(side) == 0)[side[1:] > side.min()] for side in sides])
    return bool(stays.sum() >= 0.9 * len(stays))


def _is_filled(rows: _Lines, columns: _Lines) -> bool:
    """Whether the value hardly occurs inside the outline."""
    spans = (
        (len(across.filled) - lines.before - lines.after).clip(0).sum()
        for lines, across in ((rows, columns), (columns, rows))
    )
    return bool(rows.filled.sum() >= 0.95 * min(spans))


def _convex_outline(sides: Sequence[Array], lengths: Sequence[int]) -> list[Array] | None:
    """That of a turned, sheared or round field, which reaches all four sides of its frame."""
    is_far = (side.min() > 0.05 * length for side, length in zip(sides, lengths, strict=True))
    outline = np.concatenate(sides)
    if any(is_far) or (outline >= 2).mean() < 0.4:  # most pictures are spared a slow import
        return None
    from scipy.optimize import isotonic_regression

    # The slopes of a convex hull are the nearest rising sequence to those of the outline.
    hulls = [side[0] + np.r_[0, isotonic_regression(np.diff(side)).x.cumsum()] for side in sides]
    hull = np.concatenate(hulls)
    is_cut = hull >= 2
    if is_cut.mean() < 0.4 or (outline <= hull + 1.5)[is_cut].mean() < 0.6:
        return None
    return [np.ceil(each - 1e-6) for each in hulls]


def _bands(filled: Array, length: int) -> list[int]:
    """The empty lines at both ends, if the picture begins at once and not with a particle's tip."""
    widths = []
    for lines in (filled, filled[::-1]):
        first = int(np.argmax(lines > 0))
        is_straight = lines[first] >= max(0.8 * lines[first + 8], length / 4)
        widths.append(first * is_straight)
    return widths
