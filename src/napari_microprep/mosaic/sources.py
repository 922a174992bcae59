"""Turn what the user gives as tiles and positions into the tiles of one mosaic, or of several."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import Job, inform
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import Array
from napari_microprep.io.listing import distinct_images, files_in_set, is_set
from napari_microprep.io.sets.file_set import FileSet
from napari_microprep.io.sets.naming import some_of
from napari_microprep.mosaic import position_files
from napari_microprep.mosaic.groups import (
    TileGroup,
    by_mosaic,
    named_tiles,
    source_of,
    stacked_by_depth,
)
from napari_microprep.mosaic.matching import Matcher
from napari_microprep.mosaic.position_files import Listed, PositionFile, read_positions
from napari_microprep.mosaic.tiles import TileFile, Tiles, TileSource, files_in, slices_of

_MOST_WITHOUT_ORDER = 36
"""Up to so many tiles can be laid out by their overlaps alone."""
_SAME_PLACE = 20
"""In pixels. The planes of one tile may have been registered one by one."""

Series = int | str | None


def gather(
    tiles: Any,
    positions: Any = None,
    *,
    search_folder: bool = True,
    series: Series = None,
    names: str | None = None,
) -> list[TileGroup]:
    """With `search_folder`, a position file of a usual name is used if none is given."""
    items = _items(tiles)
    only = user_path(items[0]) if len(items) == 1 and _is_path(items[0]) else None
    folder = None
    if only and only.suffix.lower() in position_files.SUFFIXES and not only.is_dir():
        if positions is not None:
            raise ValueError(f"{only.name} is a position file, and other positions were given too")
        items, positions, folder = [], only, only.parent
    elif only and only.is_dir() and is_set(only):
        folder = only
        if positions is None and search_folder:
            positions = position_files.find_position_file(only)
    sources = [source for item in items for source in _sources(item, series)]
    if _is_path(positions):
        listed = read_positions(user_path(positions))
        return _of_position_file(listed, sources, folder, series, names)
    given = None if positions is None else _as_corners(positions)
    groups = _of_series(sources)
    if _are_separate_files(sources) and (given is None or len(given) != len(sources)):
        groups = _of_names(sources, series, names)
    for group in groups if given is not None else ():
        if len(positions) != len(group.sources):
            raise ValueError(
                f"positions must be a (y, x) for each of the {len(group.sources)} tiles, "
                f"but they have shape {np.shape(positions)}"
            )
    return [replace(group, given=given) for group in groups]


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _items(tiles: Any) -> list[Any]:
    if _is_path(tiles):
        return [tiles]
    if isinstance(tiles, Image) or not isinstance(tiles, Iterable) or getattr(tiles, "ndim", 3) < 3:
        raise ValueError("tiles must be a folder, or a list of files, arrays or images")
    return list(tiles)


def _sources(item: Any, series: Series) -> list[TileSource]:
    if not _is_path(item):
        return [as_image(item)]
    if not is_set(item):
        return [TileFile.at(Path(os.path.abspath(user_path(item))), series)]  # noqa: PTH100
    with Job().active():  # position files and notes are expected beside tiles
        paths = distinct_images(files_in_set(item))
    if len(paths) > 1:  # a mosaic that was saved beside its tiles is not one of them
        paths = [path for path in paths if not _is_mosaic(path, paths)]
    return [TileFile.at(path, series) for path in paths]


def _are_separate_files(sources: Sequence[TileSource]) -> bool:
    paths = {source.file.path for source in sources if isinstance(source, TileFile)}
    return 1 < len(paths) == len(sources)


def _of_names(sources: Sequence[TileSource], series: Series, names: str | None) -> list[TileGroup]:
    with Job().active():  # strays are named below, once it is clear that they are no tiles
        sets, naming = named_tiles([files_in(source)[0] for source in sources], names)
    tiles, mosaics = [source_of(s, series) for s in sets], by_mosaic([each.labels for each in sets])
    strays = [TileFile.at(path, series) for path in naming.strays]
    may_be_tiles = not (names or sets[0].planes) and "" in mosaics
    misnamed = [each for each in strays if may_be_tiles and _overlaps(each, tiles)]
    if left_out := [each.file.name for each in strays if each not in misnamed]:
        inform(
            f"left out of the mosaic, because they are not named as the tiles: {some_of(left_out)}"
        )
    if misnamed:
        return [TileGroup([each for each in sources if each in tiles or each in misnamed])]
    return [
        TileGroup([tiles[i] for i in members], name, [sets[i].labels for i in members], naming)
        for name, members in mosaics.items()
    ]


def _overlaps(stray: TileFile, tiles: Sequence[TileSource]) -> bool:
    """Whether a file with an unusual name is a tile all the same."""
    if len(tiles) >= _MOST_WITHOUT_ORDER:
        return False
    try:
        with Job().active():
            matcher = Matcher(Tiles([*tiles, stray]))
            matcher.anywhere((index, len(tiles)) for index in range(len(tiles)))
    except (ValueError, OSError):  # of another size or type, or no image at all
        return False
    return any(matcher.searched.values())


def _of_position_file(
    listed: PositionFile,
    sources: list[TileSource],
    folder: Path | None,
    series: Series,
    names: str | None,
) -> list[TileGroup]:
    found, entries, unlisted = _listed_tiles(listed, sources, folder, series)
    labels: list[Any] = [{}] * len(found)
    if _are_separate_files(found) and (named := _listed_sets(found, entries, unlisted, names)):
        found = [source_of(files, series) for files, _ in named]
        labels, entries = [files.labels for files, _ in named], [entry for _, entry in named]
    if not _is_stack(found[0]):
        stacks, firsts = stacked_by_depth(found, entries)
        if len(stacks) < len(found):
            found, entries, labels = stacks, firsts, [{}] * len(stacks)
    used = {path for source in found for path in files_in(source)}
    if others := [path.name for path in unlisted if path not in used]:
        if folder is None:
            raise ValueError(f"{listed.path.name} gives no position for {some_of(others, most=1)}")
        why = f"{listed.path.name} gives no position"
        inform(f"left out of the mosaic, because {why}: {some_of(others)}")
    return [
        TileGroup(
            [found[index] for index in members],
            name,
            given=listed._replace(entries=[entries[index] for index in members]),
        )
        for name, members in by_mosaic(labels).items()
    ]


def _listed_sets(
    found: Sequence[TileSource], entries: Sequence[Listed], unlisted: list[Path], names: str | None
) -> list[tuple[FileSet, Listed]]:
    """The files of each listed tile by their names; none if the positions contradict the names.

    A position file may list only one channel of each tile.
    """
    lines = {files_in(source)[0]: entry for source, entry in zip(found, entries, strict=True)}
    try:
        with Job().active():
            sets, _ = named_tiles([*lines, *unlisted], names)
    except ValueError:
        if names:
            raise
        return []
    named, covered = [], 0
    for files in sets:
        listed = (
            pair for pair in zip(files.files, slices_of(files), strict=True) if pair[0] in lines
        )
        if own := [lines[path]._replace(z=lines[path].z - index) for path, index in listed]:
            if np.ptp([(entry.y, entry.x) for entry in own], axis=0).max() > _SAME_PLACE:
                return []
            named.append((files, own[0]))
            covered += len(own)
    has_series = any(entry.series is not None for entry in entries)
    return named if covered == len(lines) and not has_series else []


def _is_stack(source: TileSource) -> bool:
    with Job().active():
        return Tiles([source]).length("Z") > 1


def _is_mosaic(path: Path, others: Sequence[Path]) -> bool:
    from napari_microprep.io.reading import open_image

    if path.suffix.lower() == ".mosaic":
        return True
    usual = others[len(others) // 2]
    similar = 0.7 < path.stat().st_size / max(usual.stat().st_size, 1) < 1.4
    if similar and path.suffix == usual.suffix and len(others) > 12:
        return False  # of many files, only those that stand out are opened
    with Job().active():
        record = open_image(path).provenance or {}
    return "mosaic" in (record.get("earlier") or ())


def _of_series(sources: list[TileSource]) -> list[TileGroup]:
    """One file alone may hold the tiles as its series, even those of several scans."""
    from napari_microprep.io.reading import list_series

    if len(sources) != 1 or not isinstance(only := sources[0], TileFile) or only.series is not None:
        return [TileGroup(sources)]
    scans: dict[str | None, list[TileSource]] = {}
    for series in list_series(only.file.path):
        if series.kind == "image":
            scans.setdefault(series.scan, []).append(only._replace(series=series.index))
    if len(scans) > 1:  # other images beside a scan are no tiles
        scans.pop(None, None)
    if sum(map(len, scans.values())) < 2:
        return [TileGroup(sources)]
    return [TileGroup(tiles, str(name) * (len(scans) > 1)) for name, tiles in scans.items()]


def _as_corners(positions: Any) -> Array:
    try:
        corners = np.array(positions, float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.ndim != 2 or corners.shape[1] not in (2, 3):
        raise ValueError(
            "positions must be a (y, x) or (z, y, x) for each tile, or a position file"
        )
    if not np.isfinite(corners).all():
        index = int(np.isfinite(corners).all(axis=1).argmin())
        raise ValueError(f"the position of tile {index} is not a finite number")
    return corners


def _listed_tiles(
    listed: PositionFile,
    sources: list[TileSource],
    folder: Path | None,
    series: Series,
) -> tuple[list[TileSource], list[Listed], list[Path]]:
    """The tiles, their lines, and the files without a line. A `folder` need not hold all tiles."""
    entries, file = listed.entries, listed.path.name
    paths = [s.path if isinstance(s, Image) else files_in(s)[0] for s in sources]
    if None in paths or not all(entry.name for entry in entries):
        if len(entries) != len(sources):
            raise ValueError(f"{file} has {len(entries)} positions for {len(sources)} tiles")
        inform(f"the positions in {file} were given to the tiles in their order, not by name")
        return sources, entries, []
    known: dict[str, list[int]] = {}
    for index, path in enumerate(paths):
        assert path is not None
        for key in {str(path), path.name, path.name.casefold(), path.stem.casefold()}:
            known.setdefault(key, []).append(index)
    found: list[tuple[int, TileSource, Listed]] = []
    for entry in entries:
        name = PureWindowsPath(entry.name).name
        beside = Path(os.path.abspath(listed.path.parent / entry.name.replace("\\", "/")))  # noqa: PTH100
        keys = (str(beside), name, name.casefold())
        index = next((known[key][0] for key in keys if len(known.get(key, ())) == 1), -1)
        wanted = series if entry.series is None else entry.series
        if index >= 0:
            source = sources[index]
            source = source._replace(series=wanted) if isinstance(source, TileFile) else source
            found.append((index, source, entry))
        elif not (existing := [p for p in (beside, beside.parent / name) if p.exists()]):
            raise FileNotFoundError(
                f"{file}, line {entry.line}, names the tile {entry.name}, which is missing"
            )
        elif folder is not None:
            found.append((len(sources), TileFile.at(existing[0], wanted), entry))
    used = {index for index, *_ in found}
    unlisted = [path for i, path in enumerate(paths) if path and i not in used]
    found.sort(key=lambda item: item[0])
    return [source for _, source, _ in found], [entry for *_, entry in found], unlisted
