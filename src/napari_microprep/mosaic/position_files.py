"""Files that give the positions of tiles: those of Fiji and MIST, and tables."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.engine.units import micrometres
from napari_microprep.io.storage.atomic import atomic
from napari_microprep.io.text import read_text

SUFFIXES = (".txt", ".csv", ".tsv")
_USUAL_NAMES = (
    r"tileconfiguration\.registered\.txt",
    r"tileconfiguration\.txt",
    r".*global-positions.*\.txt",
    r"(tile[-_ ]?)?positions\.[ct]sv",
)
_FIJI = re.compile(r"(?P<name>[^;]+);\s*(?P<series>\d*)\s*;\s*\((?P<numbers>[^()]*)\)\s*;?")
_MIST = re.compile(r"file\s*:(?P<name>[^;]+);.*?position\s*:\s*\((?P<numbers>[^()]*)\).*", re.I)
_SETTING = re.compile(r"(dim|multiseries)\s*=.*", re.I)
_NAME_COLUMN = re.compile(r"(tile|image|img|file)?(file|name|filename|path)?")
_FILE_NAME = re.compile(r".+\.[a-z]{3,4}", re.I)
_AXIS_COLUMN = re.compile(r"(?:position|pos|stage|offset)?([xy])(?:position|pos|offset)?(.*)")


class Listed(NamedTuple):
    """A line of a position file: a tile's name, its series, and its corner."""

    line: int
    name: str
    series: int | None
    y: float
    x: float
    z: float = 0.0
    """In slices."""


class PositionFile(NamedTuple):
    """`micrometres` is the length of the unit of y and of x, or None for pixels."""

    path: Path
    entries: list[Listed]
    micrometres: tuple[float | None, float | None] = None, None

    def in_pixels(self, entries: Sequence[Listed], pixel_size: tuple[float, float] | None) -> Array:
        positions = np.array([(entry.y, entry.x) for entry in entries])
        for axis, unit in enumerate(self.micrometres):
            if unit and not pixel_size:
                raise ValueError(
                    f"{self.path.name} gives lengths, but the tiles have no pixel size: give it, "
                    "or give the positions in pixels"
                )
            if unit and pixel_size:
                positions[:, axis] *= unit / pixel_size[axis]
        return positions


def find_position_file(folder: Path) -> Path | None:
    """The position file in `folder`, if one has a usual name."""
    files = sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)
    found = (p for name in _USUAL_NAMES for p in files if re.fullmatch(name, p.name.lower()))
    return next(found, None)


def read_positions(path: Path) -> PositionFile:
    """The contents decide the format. A line that cannot be understood is refused."""
    if not path.is_file():
        raise FileNotFoundError(f"the position file {path} does not exist")
    numbered = enumerate(read_text(path, limit=64 << 20).split("\n"), start=1)
    lines = [(number, text) for number, text in numbered if text.strip(" \t\xa0,;")]
    plain = [(number, text.strip()) for number, text in lines]
    plain = [(number, text) for number, text in plain if not text.startswith("#")]
    for pattern in (_MIST, _FIJI):
        if any(pattern.fullmatch(text) for _, text in plain):
            found = PositionFile(path, list(_entries(path, plain, pattern)))
            break
    else:
        found = _table(path, lines)
    if not found.entries:
        raise ValueError(f"{path.name} lists no tiles")
    seen: dict[tuple[str, int | None], int] = {}
    for entry in found.entries:
        first = seen.setdefault((entry.name, entry.series), entry.line)
        if entry.name and first != entry.line:
            raise ValueError(
                f"{path.name} lists {entry.name} twice: lines {first} and {entry.line}"
            )
    return found


def _entries(
    path: Path, lines: list[tuple[int, str]], pattern: re.Pattern[str]
) -> Iterator[Listed]:
    for number, text in lines:
        match = pattern.fullmatch(text) or pattern.fullmatch(text.rpartition("#")[0].strip())
        if not match and _SETTING.fullmatch(text):
            continue
        parts = match["numbers"].split(",") if match else []
        if match and re.fullmatch(
            r"[^,]+,\d+(, [^,]+,\d+){1,2}", match["numbers"]
        ):  # decimal commas
            parts = match["numbers"].split(", ")
        if not match or len(parts) not in (2, 3):
            raise ValueError(
                f"{path.name}, line {number}: expected a tile and its (x, y), not {text[:80]!r}"
            )
        x, y, *z = (_number(path, number, part) for part in parts)
        series = match.groupdict().get("series")
        yield Listed(number, match["name"].strip(' "'), int(series) if series else None, y, x, *z)


def _table(path: Path, lines: list[tuple[int, str]]) -> PositionFile:
    for start, (_, header) in enumerate(lines[:20]):
        for delimiter in ",;\t| ":
            titles = _cells(header.lstrip("# "), delimiter)
            if (columns := _columns(path, titles)) is not None:
                name, axes, units = columns
                if name is None and lines[start + 1 :]:  # under a title that we do not know
                    first = enumerate(_cells(lines[start + 1][1], delimiter))
                    name = next((i for i, cell in first if _FILE_NAME.fullmatch(cell)), None)
                # Beside lengths, z is the height of the stage, which is no count of slices.
                columns_of_z = [i for i, title in enumerate(titles) if title.lower() == "z"]
                entries, columns_of_z = [], [] if any(units) else columns_of_z[:1]
                for number, text in lines[start + 1 :]:
                    cells = _cells(text, delimiter)
                    if text.lstrip().startswith("#") or cells == titles or not any(cells):
                        continue
                    if len(cells) <= max(name or 0, *axes, *columns_of_z) or any(
                        cells[len(titles) :]
                    ):
                        raise ValueError(
                            f"{path.name}, line {number}: expected {len(titles)} values, "
                            f"but found {len(cells)}"
                        )
                    place = (_number(path, number, cells[column]) for column in axes + columns_of_z)
                    entries.append(
                        Listed(number, "" if name is None else cells[name], None, *place)
                    )
                return PositionFile(path, entries, units)
    raise ValueError(
        f"{path.name} is not a position file of Fiji or MIST, and not a table whose first line "
        "names the columns file, y and x"
    )


def _cells(text: str, delimiter: str) -> list[str]:
    try:
        row = next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def _columns(
    path: Path, titles: Sequence[str]
) -> tuple[int | None, list[int], tuple[float | None, float | None]] | None:
    """Where the name is, where y and x are, and their units; None if this is not the header."""
    words = [re.sub(r"[\W_]", "", title.lower()) for title in titles]
    found: dict[str, list[tuple[int, float | None]]] = {"y": [], "x": []}
    for column, word in enumerate(words):
        if match := _AXIS_COLUMN.fullmatch(word):
            unit = micrometres(1, match[2])
            if unit or match[2] in ("", "px", "pixel", "pixels"):
                found[match[1]].append((column, unit))
    if not all(found.values()):
        return None
    for axis, options in found.items():
        options.sort(key=lambda option: option[1] is not None)  # pixels first
        if len(options) > 1 and options[0][1] == options[1][1]:
            raise ValueError(f"{path.name} has more than one column for {axis}")
    names = [i for i, word in enumerate(words) if word and _NAME_COLUMN.fullmatch(word)]
    names.sort(key=lambda i: not re.search("file|path", words[i]))
    (y, y_unit), (x, x_unit) = found["y"][0], found["x"][0]
    return (names[0] if names else None), [y, x], (y_unit, x_unit)


def _number(path: Path, line: int, text: str) -> float:
    plain = text.strip().replace("\u2212", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", plain):
        raise ValueError(
            f"{path.name}, line {line}: the comma in {plain} may mark thousands or decimals; "
            "write the numbers with a decimal point and no other marks"
        )
    try:
        value = float(plain.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{path.name}, line {line}: {text.strip()[:40]!r} is not a number")
    return value


def write_positions(
    path: Path, entries: Sequence[Listed], *, with_z: bool, overwrite: bool = False
) -> None:
    """A table if the name ends in ``.csv``, and otherwise Fiji's TileConfiguration."""
    # Behind "./" a name stays a path, and is no formula in a table, nor a header or a comment.
    names = [re.sub(r"^(?=[=+\-@#\s]|dim|multiseries)", "./", entry.name) for entry in entries]
    several = any(entry.series is not None for entry in entries)
    as_table = path.suffix.lower() == ".csv"
    if as_table and several:
        raise ValueError(f"cannot write {path}: a table cannot name series; save as .txt")
    if not as_table and (odd := [name for name in names if re.search(r"[;\n]", name)]):
        raise ValueError(f"cannot write {path}: Fiji cannot read the name {odd[0]}; save as .csv")
    axes = ("yxz" if as_table else "xyz")[: 2 + with_z]
    places = [[f"{getattr(entry, axis):.2f}" for axis in axes] for entry in entries]
    with (
        atomic(path, overwrite=overwrite) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        if as_table:
            rows = ([name, *place] for name, place in zip(names, places, strict=True))
            csv.writer(file).writerows([("file", *axes), *rows])
            return
        file.write(f"dim = {len(axes)}\n" + "multiseries = true\n" * several + "\n")
        for name, entry, place in zip(names, entries, places, strict=True):
            series = "" if entry.series is None else entry.series
            file.write(f"{name}; {series}; ({', '.join(place)})\n")
