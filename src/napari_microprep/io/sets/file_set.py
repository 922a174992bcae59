"""Group files into images by their names, and open such an image."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job, inform, listening
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Selected
from napari_microprep.engine.raster import Array, channel_of
from napari_microprep.io.listing import distinct_images
from napari_microprep.io.one_file import open_file, stem_of, steps_in_header
from napari_microprep.io.rasters.source_file import UnreadableImage
from napari_microprep.io.sets.naming import Named, Naming, some_of, understand
from napari_microprep.io.sets.parts import AXES, only_numbers_a_channel
from napari_microprep.io.sets.raster import FileForm, Members, SetGaps, SetRaster

_CHECKED_ON_OPENING = 64
"""Files: those of the most unusual lengths. The others are checked when they are read."""
_SHADING = 64
"""Pixels. What is broader than this may be the light, and not the specimen."""
_PLANE_WORDS = {"T": "time points", "C": "channels", "Z": "slices"}


@dataclass(frozen=True, eq=False)
class FileSet:
    """The files of one image. It pickles, and nothing is opened until `open`.

    Attributes
    ----------
    labels
        The parts of the names that are no axes, such as ``{"well": "B07", "field": "3"}``.
    planes
        For each axis that the names give, in the order T, C, Z: what they call each index.
    places
        Along those axes, the index in `files`; -1 where a file is missing.
    is_numbered
        Whether Z is only a running number.
    """

    stem: str
    labels: Mapping[str, str]
    files: tuple[Path, ...]
    planes: Mapping[str, Sequence[str]]
    places: Array
    is_numbered: bool = False

    def summary(self) -> str:
        """Such as "6 files: 2 channels (DAPI, GFP), 3 slices"."""
        counts = [
            f"{len(names):,} {_PLANE_WORDS[axis]}"
            + f" ({some_of(names)})" * (axis == "C" or (axis == "T" and _are_uneven(names)))
            for axis, names in self.planes.items()
        ]
        return f"{len(self.files):,} files: {', '.join(counts)}" if counts else "1 file"

    def open(self, *, look_for_bar: bool = False) -> Image:
        """The image, which is lazy. `look_for_bar` is that of `open_file`."""
        if not self.planes:
            return open_file(self.files[0], look_for_bar=look_for_bar)
        members = Members(self.files, self.places)
        with listening() as job:
            usual = _usual_member(members)
            like = open_file(self.files[usual], look_for_bar=look_for_bar)
            image = self._joined(members, like, self.files[usual].name)
            self._note_missing()
            if self.is_numbered:
                image = _as_slices(image)
        return image.replace(said=(*image.said[:-1], [job.said()]))

    def _joined(self, members: Members, like: Image, name: str) -> Image:
        inner = like.axes[: len(like.raster.planes)]
        for axis in set(inner) & set(self.planes):
            if like.shape[inner.index(axis)] > 1 and not (axis == "Z" and like.z_guessed):
                raise UnreadableImage(
                    f"the names give the axis {axis}, and {name} has one of its own: say with "
                    "names= (--names) what else that part of the names stands for"
                )
            inner = inner.replace(axis, "Q")
        letters = "".join(self.planes) + inner
        lengths = (*self.places.shape, *like.raster.planes)
        order = sorted(range(len(letters)), key=lambda at: "".join(AXES).find(letters[at]))
        form = FileForm.of(like, name)
        raster, *levels = (
            SetRaster(members, form, each, order, level)
            for level, each in enumerate((like.raster, *like.levels))
        )
        image = like.replace(
            raster=raster,
            levels=tuple(levels),
            gaps=SetGaps(raster) if like.gaps or self.places.min() < 0 else None,
            axes="".join(letters[at] for at in order) + "YX",
            z_guessed=like.z_guessed and "Z" not in self.planes,
            spacing={**self._spacing(), **like.spacing},
            name=self.stem,
            path=None,
            files=self.files,
            **self._channels(members),
        )
        for at in reversed(range(len(order))):  # a file's own axis of length 1
            if letters[order[at]] == "Q" and lengths[order[at]] == 1:
                image = image.rearranged(
                    partial(Selected, axis=at, indices=0),
                    axes=image.axes[:at] + image.axes[at + 1 :],
                )
        return image

    def _firsts(self, axis: str) -> list[int]:
        """Along `axis`, a file for each index, or -1."""
        rows = np.moveaxis(self.places, list(self.planes).index(axis), 0)
        return [
            int(next((at for at in row.flat if at >= 0), -1)) for row in rows[:_CHECKED_ON_OPENING]
        ]

    def _channels(self, members: Members) -> dict[str, Any]:
        """Where the file names only number the channels, their headers may name them."""
        if "C" not in self.planes:
            return {}
        names, firsts = self.planes["C"], self._firsts("C")
        if len(firsts) < len(names) or min(firsts) < 0:
            return {"channels": names, "channel_colours": None}
        images = [members.image(index) for index in firsts]
        stated = [image.channels[0] for image in images if image.channels]
        colours = [image.channel_colours and image.channel_colours[0] for image in images]
        use_stated = all(map(only_numbers_a_channel, names)) and len(set(stated)) == len(names)
        return {
            "channels": stated if use_stated else names,
            "channel_colours": colours if len(set(colours)) == len(names) else None,
        }

    def _spacing(self) -> dict[str, float]:
        """The steps that the header of a single plane states, or that two headers imply."""
        spacing: dict[str, float] = {}
        for axis in {"Z", "T"} & set(self.planes):
            present = [(at, index) for at, index in enumerate(self._firsts(axis)) if index >= 0]
            if axis == "T" and _are_uneven(self.planes[axis]):
                continue
            (first, a), (last, b) = present[0], present[-1]
            (step, start), (_, end) = (steps_in_header(self.files[i], axis) for i in (a, b))
            if start is not None and end is not None and start != end:
                step = float(f"{abs(end - start) / (last - first):.6g}")
            spacing |= {axis: step} if step else {}
        return spacing

    def _note_missing(self) -> None:
        if len(missing := np.argwhere(self.places < 0)):
            places = (
                " ".join(
                    f"{axis} = {names[at]}"
                    for (axis, names), at in zip(self.planes.items(), place, strict=True)
                )
                for place in missing
            )
            inform(f"{self.stem} has no file for {some_of(places, len(missing))}: that is no data")


def file_sets(
    paths: Sequence[Path], names: str | None = None, *, tiles: bool = False
) -> tuple[list[FileSet], Naming]:
    """The images that `paths` make, and how the names were read. Strays are named in a note.

    With `tiles`, all have the same planes, and a running number counts the tiles. The caller
    decides whether what is `Naming.unclear` matters for its job.
    """
    paths = distinct_images(paths)
    naming = understand(paths, names, tiles=tiles)
    if naming.is_numbered and _is_stack(naming.files[0].path):
        naming = understand(paths, names, tiles=True)
    if naming.strays:
        listed = some_of([path.name for path in naming.strays])
        inform(f"Left out, because they are not named as the other files are: {listed}")
    groups: dict[tuple[str, ...], list[Named]] = {}
    for file in naming.files:
        groups.setdefault(tuple(file.labels.values()), []).append(file)
    # Fields are acquired alike, so one that lacks its first time point must not start later.
    are_alike = tiles or {"well", "field"} & set(naming.files[0].labels)
    shared = _planes(naming.files, naming) if are_alike else None
    sets = [_set_of(files, shared or _planes(files, naming), naming) for files in groups.values()]
    return sets, naming


def summary_of(sets: Sequence[FileSet]) -> str:
    """Such as "4 images, by well and field, of 2 files: 2 channels (w1, w2)"."""
    largest = max(sets, key=lambda each: len(each.files))
    if len(sets) == 1:
        return f"one image of {largest.summary()}"
    by = " and ".join(label for label in largest.labels if len({s.labels[label] for s in sets}) > 1)
    most = "" if all(len(each.files) == len(largest.files) for each in sets) else "up to "
    return f"{len(sets):,} images, by {by}, each of {most}{largest.summary()}"


def _is_stack(path: Path) -> bool:
    with Job().active():
        image = open_file(path)
    return any(
        n > 1 for axis, n in zip(image.axes, image.raster.planes, strict=False) if axis != "C"
    )


def _planes(files: Sequence[Named], naming: Naming) -> dict[str, Sequence[str]]:
    planes: dict[str, Sequence[str]] = {}
    for axis in (axis for axis in AXES if axis in files[0].planes):
        # Times are taken whenever it suits, so only a count of frames can have gaps.
        widest = math.inf if axis == "Z" else 0 if naming.has_times else 1
        numbers = {file.planes[axis] for file in files}
        planes[axis] = naming.channels if axis == "C" else _filled(numbers, widest)
    return planes


def _filled(numbers: set[str], widest: float) -> list[str]:
    """In order, and with the gaps of a count whose step is at most `widest`."""
    known = {float(number): number for number in numbers}
    values = np.array(sorted(known))
    if len(values) > 1 and (values == values.round()).all() and values[-1] < 2**53:
        step = int(np.gcd.reduce(np.diff(values).astype(np.int64)))
        if widest >= step == np.diff(values).min() and np.ptp(values) < 8 * step * len(values):
            values = np.arange(values[0], values[-1] + 1, step)
    return [known.get(value) or f"{value:.0f}" for value in values.tolist()]


def _are_uneven(numbers: Sequence[str]) -> bool:
    return not np.allclose(np.diff(np.array(numbers, float), 2), 0)


def _set_of(files: list[Named], planes: Mapping[str, Sequence[str]], naming: Naming) -> FileSet:
    def key(axis: str, value: str) -> str | float:
        return value if axis == "C" else float(value)

    indices = {
        a: {key(a, name): at for at, name in enumerate(names)} for a, names in planes.items()
    }
    shape = tuple(map(len, planes.values()))
    if np.prod(shape, dtype=float) > 32 * len(naming.files):
        raise UnreadableImage(
            f"the names '{naming.pattern}' would make an image that lacks nearly all its planes: "
            "say with names= (--names) what their parts stand for"
        )
    places = np.full(shape, -1, np.int32)
    for number, file in enumerate(files):
        place = tuple(index[key(axis, file.planes[axis])] for axis, index in indices.items())
        if places[place] >= 0:
            raise UnreadableImage(
                f"{files[places[place]].path.name} and {file.path.name} would be the same plane: "
                "say with names= (--names) what tells them apart"
            )
        places[place] = number
    first, paths = files[0], tuple(file.path for file in files)
    stem = (first.stem or first.path.parent.name) if planes else stem_of(first.path)
    return FileSet(stem, first.labels, paths, planes, places, naming.is_numbered)


def _usual_member(members: Members) -> int:
    """A file that stands for all. Those that may differ from it are refused now."""
    sizes = members.versions[:, 0]
    ranked = np.argsort(np.abs(sizes - np.median(sizes)), kind="stable").tolist()
    usual, unusual = ranked[:3], ranked[3:][-_CHECKED_ON_OPENING:]
    forms = {
        index: FileForm.of(members.image(index), members.source(index).name)
        for index in sorted(usual + unusual)
    }
    voters = list(forms) if len(forms) == len(ranked) else usual
    commonest = Counter(forms[index][1:] for index in voters).most_common(1)[0][0]
    chosen = min(index for index, form in forms.items() if form[1:] == commonest)
    for form in forms.values():
        forms[chosen].check(form)
    return chosen


def _as_slices(image: Image) -> Image:
    """Numbered files are slices, unless each shows something else, as separate fields do."""
    if "Z" not in image.spacing and _are_unrelated(image):
        inform(
            f"The numbered files of {image.name} show unlike things, so they are no volume. If "
            "they are overlapping tiles, stitch them"
        )
        return image.replace(z_guessed=True)
    inform(f"The numbered files of {image.name} were taken for the slices of a volume")
    return image


def _are_unrelated(image: Image) -> bool:
    """Whether neighbouring rows are alike, and neighbouring files not at all."""
    raster, z = image.raster, image.axes.index("Z")
    top, left = max(image.content.y1 - 512, 0) // 2, max(raster.width - 512, 0) // 2
    box = Box(top, left, top + 512, left + 512) & image.content
    within, between = [], []
    for first in {(raster.planes[z] - 1) * quarter // 4 for quarter in (1, 2, 3)}:
        planes = [
            tuple(at * (axis == z) for axis in range(len(raster.planes)))
            for at in range(first, min(first + 2, raster.planes[z]))
        ]
        pair = [channel_of(raster.read(plane, box), 0).real.astype(float) for plane in planes]
        if len(pair) == 2 and min(box.shape) >= 32 and all(np.ptp(each) > 0 for each in pair):
            within.append(_correlation(pair[0][1:], pair[0][:-1]))
            between.append(_correlation(*pair))
    return bool(within and np.median(within) > max(0.3, 4 * np.median(between)))


def _correlation(first: Array, second: Array) -> float:
    """Of the detail alone: separate fields share their shading."""
    from scipy.ndimage import uniform_filter

    a, b = (each - uniform_filter(each, _SHADING) for each in (first, second))
    return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) or 1))
