"""What the names of files say: which part is an axis, and which a label such as the well.

Reading, stitching and batches all ask here. No file is opened.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from napari_microprep.io.sets.parts import (
    AXES,
    SEPARATORS,
    STAIN,
    NamePart,
    form_of,
    only_numbers_a_channel,
    parts_of,
    roles_in,
)
from napari_microprep.io.sets.patterns import MAKERS, Pattern
from napari_microprep.io.suffixes import without_suffix

_GUID = re.compile(r"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}", re.IGNORECASE)
"""ImageXpress appends one to each name."""
_DERIVED = re.compile("merge|composite|overlay|overview|mask|label", re.IGNORECASE)
_TIME_UNIT = re.compile(r"[ _-]?(h|hrs?|hours?|min|sec|ms)(?![a-z])|s(?![a-z\d])", re.IGNORECASE)
_PREVIEW = re.compile(r"_(thumb|overlay)(?![a-z])|(^|/)ZStep_0/", re.IGNORECASE)
"""MetaMorph's thumbnails, Keyence's overlays, and the projections of ImageXpress."""
_AROUND = SEPARATORS + "()"
_LASERS = {"355", "405", "445", "458", "488", "514", "532", "555", "561", "568", "594", "633"}
_LASERS |= {"638", "640", "647", "750"}


class Named(NamedTuple):
    """One file.

    Attributes
    ----------
    planes
        For each of T, C and Z that changes between the names: a number as text, or for C a name.
    labels
        Its other parts, such as ``{"well": "B07", "field": "3"}``.
    stem
        Its name without its planes. Files of one stem and the same labels are one image.
    """

    path: Path
    planes: Mapping[str, str]
    labels: Mapping[str, str]
    stem: str


@dataclass(frozen=True)
class Naming:
    """What was understood.

    Attributes
    ----------
    strays
        Files that are not named as the others are.
    pattern
        As ``names=`` would say it.
    channels
        The name of each channel, in their order.
    is_numbered
        Whether Z is only a running number.
    unclear
        The labels that may as well be axes.
    has_times
        Whether T is given in hours, days or the like, and not as the number of a frame.
    """

    files: Sequence[Named]
    strays: Sequence[Path]
    pattern: str
    channels: tuple[str, ...] = ()
    is_numbered: bool = False
    unclear: tuple[str, ...] = ()
    has_times: bool = False

    def question(self) -> ValueError:
        """The refusal for names that are `unclear`."""
        which = " and ".join(f"{{{label}}}" for label in self.unclear)
        return ValueError(
            f"cannot tell what is meant by {which} in the names '{self.pattern}': give that "
            "pattern as names= (--names), with {Z} for slices, {C} for channels, {T} for time "
            "points, or a word such as {field} for separate images"
        )


def understand(paths: Sequence[Path], names: str | None = None, *, tiles: bool = False) -> Naming:
    """The parts of the names, by the pattern `names` if there is one.

    With `tiles`, the files are known to be several pictures, so a running number is not Z.
    """
    pattern = None if names is None else Pattern(names)
    files = _relative(paths, pattern.depth if pattern else 0)
    chosen = files if pattern else _without_strays(files)
    pattern = pattern or next((p for p in MAKERS if 2 * len(_fits(p, chosen)) > len(chosen)), None)
    if pattern:
        values = _fits(pattern, chosen)
        if not values:
            raise ValueError(f"no file is named as '{names}': the first is {paths[0].name}")
        chosen, own = list(values), pattern.parts(list(values.values()))
    else:
        own = parts_of([file.split()[1] for file in chosen])
    parts = parts_of([file.split(pattern.depth if pattern else 0)[0] for file in chosen])
    for part in parts:
        part.in_folder = True
    parts += own
    if len({file.suffix.lower() for file in chosen}) > 1 and not pattern:
        parts.append(NamePart("format", ["_"] * len(chosen), [file.suffix[1:] for file in chosen]))
    redundant = _settle_axes(parts, is_given=pattern is not None)
    parts = [part for part in parts if part not in redundant]
    is_numbered = not pattern and _settle_numbers(parts, tiles=tiles)
    unclear = _name_labels(parts)
    kept = {file.path for file in chosen}
    named, channels = _named(chosen, parts)
    return Naming(
        named,
        [path for path in paths if path not in kept],
        pattern.text if pattern else _pattern_of(own, redundant) + chosen[0].suffix,
        channels,
        is_numbered,
        unclear,
        _has_times(parts),
    )


def natural_order(text: str) -> str:
    """A key by which field 2 comes before field 10."""
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), text.casefold())


def some_of(names: Iterable[str], count: int | None = None, most: int = 5) -> str:
    """The first few of `count` names, for a message."""
    listed = list(names if count is None else itertools.islice(names, most))
    more = (count or len(listed)) - most
    return ", ".join(listed[:most]) + (f" and {more:,} more" if more > 0 else "")


class _File(NamedTuple):
    path: Path
    name: str
    """From the folder that holds all the files, and without its suffix."""
    suffix: str

    def split(self, depth: int = 0) -> tuple[str, str]:
        """The folders, and the name with the last `depth` of them."""
        pieces = self.name.split("/")
        return "/".join(pieces[: -depth - 1]), "/".join(pieces[-depth - 1 :])


def _relative(paths: Sequence[Path], depth: int) -> list[_File]:
    texts = [path.as_posix() for path in paths]
    first, last = (text.split("/")[:-1] for text in (min(texts), max(texts)))
    shared = [
        a
        for a, _ in itertools.takewhile(
            lambda pair: pair[0] == pair[1], zip(first, last, strict=False)
        )
    ]
    shared = shared[: max(len(shared) - depth, 0)]
    start, files = len("/".join([*shared, ""])), []
    for path, text in zip(paths, texts, strict=True):
        name = without_suffix(text[start:])
        files.append(_File(path, _GUID.sub("", name), text[start + len(name) :]))
    return files


def _fits(pattern: Pattern, files: Sequence[_File]) -> dict[_File, tuple[str, ...]]:
    found = ((file, pattern.values_in(file.split(pattern.depth)[1], file.suffix)) for file in files)
    return {file: values for file, values in found if values}


def _without_strays(files: list[_File]) -> list[_File]:
    """A stray has a name like no other, or lacks an axis that most names state."""
    files = [file for file in files if not _PREVIEW.search(file.name)] or files
    forms = [form_of(file.name) + file.suffix.lower() for file in files]
    counts = Counter(forms)
    examples = dict(zip(forms, files, strict=True))
    roles = {form: roles_in(file.name) for form, file in examples.items()}
    usual = roles[counts.most_common(1)[0][0]]
    depth = examples[counts.most_common(1)[0][0]].name.count("/")

    # Another word in the place of a known stain is a marker that we do not know.
    commonest = examples[counts.most_common(1)[0][0]]
    around = [re.escape(piece) for piece in STAIN.sub("\0", commonest.name).split("\0")]
    with_marker = re.compile("[^_./]+".join(around) + re.escape(commonest.suffix))

    def belongs(form: str) -> bool:
        name = examples[form].name + examples[form].suffix
        if around[1:] and any(around) and with_marker.fullmatch(name):
            return not _DERIVED.search(name) or counts[form] > 1
        lacks_axis = bool(usual & {*AXES} - roles[form]) and form.count("/") < depth
        return counts[form] > 1 and not lacks_axis and bool(usual & roles[form] or not usual)

    kept = [file for file, form in zip(files, forms, strict=True) if belongs(form)]
    return kept if 2 * len(kept) >= len(files) else files


def _settle_axes(parts: list[NamePart], *, is_given: bool) -> list[NamePart]:
    """Give each axis to one part. Returns the parts that only repeat what an axis says."""
    for part, after in itertools.pairwise(parts):
        if part.role is None and part.is_number and _TIME_UNIT.match(after.leads[0]):
            part.role = "T"
    axes: dict[str, NamePart] = {}
    for part in reversed(parts):
        if part.role in AXES and part.count > 1 and axes.setdefault(part.role, part) is not part:
            part.role = None
    free = [part for part in parts if part.role is None and part.count > 1]
    for part in reversed(free):
        values = set(part.values)
        # One known stain vouches for the others, but not in front, where "GFP" may be a sample.
        are_stains = (all if part is parts[0] else any)(map(STAIN.search, values))
        if "C" not in axes and (are_stains or values <= _LASERS):
            part.role, axes["C"] = "C", part
    redundant = []
    for part in (part for part in free if part.role is None and not (is_given and part.in_folder)):
        for role, axis in axes.items():
            follows = len(set(zip(part.values, axis.values, strict=True))) == axis.count
            if follows and (part.is_number or part.count == axis.count):
                redundant.append(part)
                if role == "C" and axis.is_number and not part.is_number:
                    axis.titles = part.values
                break
    for part in (part for part in free if axes and part.role is None and part not in redundant):
        others = [each.values for each in parts if each is not part and each not in redundant]
        if part.count == len(part.values) == len(set(zip(*others, strict=True))):  # a counter
            redundant.append(part)
    return redundant


def _has_times(parts: list[NamePart]) -> bool:
    units = [bool(_TIME_UNIT.match(after.leads[0])) for after in parts[1:]]
    return any(
        part.role == "T" and (has_unit or part.word.lower() in ("day", "hour"))
        for part, has_unit in itertools.zip_longest(parts, units)
    )


def _settle_numbers(parts: list[NamePart], *, tiles: bool) -> bool:
    """Decide what a running number is. Returns whether it was taken for Z."""
    changing = [part for part in parts if part.count > 1]
    if tiles:
        # Something must tell the tiles apart: t0 and t1, or A1 and B2, are then their names.
        if all(part.role in (*AXES, "well") for part in changing):
            options = [p for p in changing if p.role == "well" or p.word.lower() in ("t", "c")]
            for part in sorted(options, key=lambda each: each.role == "C")[:1]:
                part.role = "tile"
        return False
    if any(part.role == "well" for part in parts):
        return False
    own = [part for part in changing if not part.in_folder]
    numbers = [part for part in own if part.is_number]
    # As in s0001: one letter says too little, if nothing else changes.
    is_bare = all(p.role is None or (len(p.word) == 1 and len(changing) == 1) for p in numbers)
    is_stated = any(part.role == "Z" for part in changing) or any(p.role in AXES for p in own)
    if len(numbers) != 1 or not is_bare or is_stated:
        return False
    numbers[0].role = "Z"
    return True


def _name_labels(parts: list[NamePart]) -> tuple[str, ...]:
    """Give every changing part a role of its own. Returns those that are in doubt."""
    roles = {part.role for part in parts}
    first = next((part for part in parts if not part.in_folder), None)
    has_channels = any(part.role == "C" and part.count > 1 for part in parts)
    unclear, taken = [], Counter[str]()
    for part in parts:
        if part.count == 1 and part.role in (None, *AXES):
            part.role = None
            continue
        is_clear = True
        if part.role is None:
            if part.in_folder:
                part.role = "folder"
            elif not part.is_number:
                part.role, is_clear = "name", part is first or has_channels
            elif "well" in roles and "field" not in roles | set(taken):
                part.role = "field"
            else:
                part.role, is_clear = "number", False
        taken[part.role] += 1
        part.role += f" {taken[part.role]}" * (taken[part.role] > 1)
        unclear += [part.role] * (not is_clear)
    return tuple(unclear)


def _named(files: Sequence[_File], parts: list[NamePart]) -> tuple[list[Named], tuple[str, ...]]:
    axes = {str(part.role): part.values for part in parts if part.role in AXES}
    channels: dict[str, str] = {}
    for part in (part for part in parts if part.role == "C"):
        # A bare number as a name would be mistaken for an index.
        word = (part.word if only_numbers_a_channel(f"{part.word}0") else "C") * part.is_number
        axes["C"] = part.titles or [word + value.strip(_AROUND) for value in part.values]
        channels = dict(zip(part.values, axes["C"], strict=True))
    labels = {
        part.role: [_plain(value) for value in part.values] if part.is_number else part.values
        for part in parts
        if part.role and part.role not in AXES
    }
    shown = [part for part in parts if part.role not in AXES and (part.role or not part.in_folder)]
    named = []
    for at, file in enumerate(files):
        folders, own = (
            "".join(p.leads[at] + p.values[at] for p in shown if p.in_folder == inside)
            for inside in (True, False)
        )
        stem = "_".join(filter(None, (text.strip(_AROUND) for text in (folders, own))))
        named.append(
            Named(
                file.path,
                {axis: values[at] for axis, values in axes.items()},
                {label: values[at] for label, values in labels.items()},
                stem.replace("/", "_"),
            )
        )
    return named, tuple(channels[value] for value in sorted(channels, key=natural_order))


def _plain(number: str) -> str:
    return re.sub(r"^(-?)0+(?=[0-9])", r"\1", number)


def _pattern_of(parts: list[NamePart], redundant: list[NamePart]) -> str:
    return "".join(
        part.leads[0]
        + ("*" if part in redundant else f"{{{part.role}}}" if part.role else part.values[0])
        for part in parts
    )
