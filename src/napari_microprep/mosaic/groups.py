"""Sort files into tiles by their names, and the tiles into mosaics, such as one for each well."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.io.sets.file_set import FileSet, file_sets
from napari_microprep.io.sets.naming import Naming
from napari_microprep.mosaic.position_files import Listed, PositionFile
from napari_microprep.mosaic.tiles import TileFile, TileSource, files_in

_PLACES = re.compile(r"(field|tile|row|column|x|y|number|format)( \d+)?")
"""The labels that tell tiles apart. Any other, such as the well, tells mosaics apart."""
_COLUMN_FIRST = re.compile(r"(grid@|(?<![a-z])u)\{number\}", re.IGNORECASE)


@dataclass(frozen=True)
class TileGroup:
    """The tiles of one mosaic, none of them opened yet.

    Attributes
    ----------
    name
        What tells it from the other mosaics; empty if there are none.
    labels
        Of each tile, from its name.
    given
        The user's positions: rows of (y, x) or (z, y, x), or a line for each tile.
    """

    sources: Sequence[TileSource]
    name: str = ""
    labels: Sequence[Mapping[str, str]] = field(default_factory=list)
    naming: Naming | None = None
    given: Array | PositionFile | None = None

    @property
    def paths(self) -> list[Path]:
        """All files that are read, the position file too."""
        listing = [self.given.path] if isinstance(self.given, PositionFile) else []
        return [*(path for source in self.sources for path in files_in(source)), *listing]

    def numbers(self) -> dict[str, Array]:
        """The numbers that differ between the tiles' names, by what they stand for."""
        numbers: dict[str, Array] = {}
        for role in self.labels[0] if self.labels else ():
            with suppress(ValueError):
                values = np.array([labels[role] for labels in self.labels], float)
                numbers |= {role: values} if np.isfinite(values).all() and np.ptp(values) else {}
        if self.naming and _COLUMN_FIRST.search(self.naming.pattern) and "number" in numbers:
            numbers["column"] = numbers.pop("number")
        return numbers


def named_tiles(paths: Sequence[Path], names: str | None) -> tuple[list[FileSet], Naming]:
    """The files of each tile. Raises ValueError if a word in the names may be a channel."""
    sets, naming = file_sets(paths, names, tiles=True)
    if any(not _PLACES.fullmatch(role) for role in naming.unclear) and "" not in by_mosaic(
        [each.labels for each in sets]
    ):
        raise naming.question()
    return sets, naming


def source_of(files: FileSet, series: int | str | None) -> TileSource:
    """A set of one file is read as that file."""
    if files.planes and series is not None:
        raise ValueError("a series can be chosen only if each tile is one file")
    return files if files.planes else TileFile.at(files.files[0], series)


def by_mosaic(labels: Sequence[Mapping[str, str]]) -> dict[str, list[int]]:
    """The indices of the tiles, by the name of their mosaic."""
    # A part that hardly any two tiles share, such as a time stamp, does not group them.
    counts = {role: len({each[role] for each in labels}) for role in labels[0]}
    changing = [role for role, count in counts.items() if 1 < count <= len(labels) / 2]
    # A single letter beside a number is the row of a grid, as in a1, a2, b1 and b2.
    roles = [
        role
        for role in changing
        if not _PLACES.fullmatch(role)
        and not (role == "name" and all(len(each[role]) == 1 for each in labels))
    ]
    groups: dict[str, list[int]] = {}
    for index, each in enumerate(labels):
        groups.setdefault("_".join(each[role] for role in roles), []).append(index)
    return groups


def stacked_by_depth(
    sources: Sequence[TileSource], entries: Sequence[Listed]
) -> tuple[list[TileSource], list[Listed]]:
    """Files that a position file lists at one place and several depths are the slices of a tile."""
    columns: dict[tuple[int, int], dict[float, int]] = {}
    for index, entry in enumerate(entries):
        columns.setdefault((round(entry.y), round(entry.x)), {})[entry.z] = index
    files = [s.file.path for s in sources if isinstance(s, TileFile) and s.series is None]
    if not len(columns) < len(files) == sum(map(len, columns.values())) == len(sources):
        return list(sources), list(entries)
    depths, stacks, firsts = sorted({entry.z for entry in entries}), list[TileSource](), []
    for column in columns.values():
        order, paths = list(column), tuple(files[index] for index in column.values())
        places = np.array([order.index(z) if z in column else -1 for z in depths])
        stacks.append(FileSet(paths[0].name, {}, paths, {"Z": [f"{z:g}" for z in depths]}, places))
        firsts.append(entries[column[order[0]]]._replace(z=0))
    return stacks, firsts
