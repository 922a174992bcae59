"""Turn what the user gives as tiles and positions into `Tiles`, and a `Layout` if there is one."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import Job, inform, warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import user_path
from napari_microprep.io.listing import find_images
from napari_microprep.mosaic import position_files
from napari_microprep.mosaic.layout import Layout
from napari_microprep.mosaic.position_files import Listed, PositionFile, read_positions
from napari_microprep.mosaic.tiles import Overrides, TileFile, Tiles


def gather(
    tiles: Any,
    positions: Any = None,
    *,
    search_folder: bool = True,
    series: int | str | None = None,
    overrides: Overrides | None = None,
) -> tuple[Tiles, Layout | None]:
    """With `search_folder`, a position file of a usual name is used if none is given."""
    items = _items(tiles)
    only = user_path(items[0]) if len(items) == 1 and _is_path(items[0]) else None
    folder = None
    if only and only.suffix.lower() in position_files.SUFFIXES and not only.is_dir():
        if positions is not None:
            raise ValueError(f"{only.name} is a position file, and other positions were given too")
        items, positions, folder = [], only, only.parent
    elif only and only.is_dir() and find_images(only) != [only]:
        folder = only
        if positions is None and search_folder:
            positions = position_files.find_position_file(only)
    sources = [source for item in items for source in _sources(item, series)]
    if not _is_path(positions):
        found = Tiles(_with_all_series(sources), overrides)
        return found, None if positions is None else _layout_of_array(positions, len(found))
    listed = read_positions(user_path(positions))
    sources, entries = _listed_tiles(listed, sources, folder, series)
    found = Tiles(sources, overrides)
    return found, Layout(listed.in_pixels(entries, found.first.pixel_size), listed.path.name, True)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _items(tiles: Any) -> list[Any]:
    if _is_path(tiles):
        return [tiles]
    if isinstance(tiles, Image) or not isinstance(tiles, Iterable) or getattr(tiles, "ndim", 3) < 3:
        raise ValueError("tiles must be a folder, or a list of files, arrays or images")
    return list(tiles)


def _sources(item: Any, series: int | str | None) -> list[TileFile | Image]:
    if not _is_path(item):
        return [as_image(item)]
    paths = [Path(os.path.abspath(path)) for path in find_images(item)]  # noqa: PTH100
    if len(paths) > 1:  # a mosaic that was saved beside its tiles is not one of them
        paths = [path for path in paths if not _is_mosaic(path, paths)]
    return [TileFile.at(path, series) for path in paths]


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


def _with_all_series(sources: list[TileFile | Image]) -> list[TileFile | Image]:
    """One file alone may hold all the tiles, as its series."""
    from napari_microprep.io.reading import list_series

    if len(sources) != 1 or not isinstance(only := sources[0], TileFile) or only.series is not None:
        return sources
    indices = [series.index for series in list_series(only.file.path) if series.kind == "image"]
    return [only._replace(series=index) for index in indices] if len(indices) > 1 else sources


def _layout_of_array(positions: Any, count: int) -> Layout:
    try:
        corners = np.array(positions, float)
    except (TypeError, ValueError):
        raise ValueError("positions must be a (y, x) for each tile, or a position file") from None
    if corners.shape != (count, 2):
        raise ValueError(
            f"positions must be a (y, x) for each of the {count} tiles, "
            f"but they have shape {corners.shape}"
        )
    if not np.isfinite(corners).all():
        index = int(np.isfinite(corners).all(axis=1).argmin())
        raise ValueError(f"the position of tile {index} is not a finite number")
    return Layout(corners, "the given list", True)


def _listed_tiles(
    listed: PositionFile,
    sources: list[TileFile | Image],
    folder: Path | None,
    series: int | str | None,
) -> tuple[list[TileFile | Image], list[Listed]]:
    """The tiles and their lines. Of a `folder`, the file says which images are tiles."""
    entries, file = listed.entries, listed.path.name
    paths = [s.file.path if isinstance(s, TileFile) else s.path for s in sources]
    if None in paths or not all(entry.name for entry in entries):
        if len(entries) != len(sources):
            raise ValueError(f"{file} has {len(entries)} positions for {len(sources)} tiles")
        inform(f"the positions in {file} were given to the tiles in their order, not by name")
        return sources, entries
    known: dict[str, list[int]] = {}
    for index, path in enumerate(paths):
        assert path is not None
        for key in {str(path), path.name, path.name.casefold(), path.stem.casefold()}:
            known.setdefault(key, []).append(index)
    found: list[tuple[int, TileFile | Image, Listed]] = []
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
    if others := [path.name for i, path in enumerate(paths) if path and i not in used]:
        which = others[0] + (f" and {len(others) - 1} more" if others[1:] else "")
        if folder is None:
            raise ValueError(f"{file} gives no position for {which}")
        warn(f"left out of the mosaic, because {file} gives no position: {which}")
    found.sort(key=lambda item: item[0])
    return [source for _, source, _ in found], [entry for *_, entry in found]
