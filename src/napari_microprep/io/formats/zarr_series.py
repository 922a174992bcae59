"""The images in a Zarr folder: one, the fields of a plate or a well, and their labels."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.job import warn
from napari_microprep.io.formats.base import Container, ReaderResult, Series
from napari_microprep.io.formats.zarr_reader import open_zarr
from napari_microprep.io.rasters.source_file import UnreadableImage

_DEPTH = 3
"""From a plate to a field: row, column, field."""
_NOT_IMAGES = ("OME", "tables")


class ZarrFolder(Container):
    """Each image is named by its path in the folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._places: list[Path] = []
        self._missing: list[str] = []
        listed: list[Series] = []
        for place, ome in [(folder, {})] if _is_array(folder) else self._images(folder, _DEPTH):
            parent = len(listed)
            for each in (place, *_labels_of(place)):
                name = "" if each == folder else each.relative_to(folder).as_posix()
                is_labels = each != place or "image-label" in ome or _is_listed_as_labels(each)
                kind: Any = "labels" if is_labels else "image"
                owner = None if each == place else parent
                listed.append(Series(len(listed), name, kind, parent=owner))
                self._places.append(each)
        if not listed:
            raise UnreadableImage(
                f"{folder.name} is a Zarr group but not an image: open one of the folders inside it"
            )
        self.series = listed
        self.default = min(listed, key=lambda each: each.kind != "image").index

    def _images(self, place: Path, depth: int) -> Iterator[tuple[Path, dict[str, Any]]]:
        ome = _ome_of(place)
        if ome.get("multiscales"):
            yield place, ome
            return
        parts = ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images") or ()
        children = [_inside(place, part["path"]) for part in parts]
        for child in children or _subfolders(place) if depth else ():
            if not child.is_dir():
                self._missing.append(child.relative_to(self._folder).as_posix())
            elif not _is_array(child):
                yield from self._images(child, depth - 1)

    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        if self._missing:
            warn(
                f"{self._folder.name} lacks {len(self._missing):,} of the wells or fields that it "
                f"lists, such as {self._missing[0]}"
            )
        is_labels = self.series[index].kind == "labels"
        return open_zarr(self._folder, self._places[index], labels=is_labels, as_stored=as_stored)


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return {}


def _ome_of(group: Path) -> dict[str, Any]:
    """Read directly: a plate has thousands of groups, and the zarr library is slow to open one."""
    attributes = _json(group / "zarr.json").get("attributes") or _json(group / ".zattrs")
    return attributes.get("ome", attributes)


def _is_array(place: Path) -> bool:
    return (place / ".zarray").is_file() or _json(place / "zarr.json").get("node_type") == "array"


def _inside(group: Path, name: object) -> Path:
    parts = str(name).strip("/").split("/")
    if any(part == ".." or ":" in part or "\\" in part for part in parts):
        raise ValueError(f"it names a place outside itself, {name!s:.50}")
    return group.joinpath(*parts)


def _subfolders(group: Path) -> list[Path]:
    found = (each for each in group.iterdir() if each.is_dir() and each.name not in _NOT_IMAGES)
    return sorted(found, key=lambda each: each.name.zfill(20) if each.name.isdigit() else each.name)


def _labels_of(image: Path) -> list[Path]:
    group = image / "labels"
    names = _ome_of(group).get("labels", ()) if group.is_dir() else ()
    return [_inside(group, name) for name in names]


def _is_listed_as_labels(place: Path) -> bool:
    return place.parent.name == "labels" and place in _labels_of(place.parent.parent)
