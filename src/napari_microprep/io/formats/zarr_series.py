"""The images in a Zarr: one, the fields of a plate or a well, and their labels."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.job import warn
from napari_microprep.io.formats.base import Container, Kind, ReaderResult, Series
from napari_microprep.io.formats.zarr_reader import open_zarr
from napari_microprep.io.formats.zarr_tree import Tree, inside
from napari_microprep.io.metadata.ome_xml import SIDE_PICTURE
from napari_microprep.io.rasters.source_file import Address, UnreadableImage

_DEPTH = 3
"""From a plate to a field: row, column, field."""
_NOT_IMAGES = ("OME", "tables")


class ZarrImages(Container):
    """Each image is named by its place in the Zarr."""

    def __init__(self, root: Path | Address) -> None:
        self._tree = tree = Tree(root)
        self._missing: list[str] = []
        if not tree.is_node(""):
            raise UnreadableImage(f"{tree.name} was not found at that address, or is no OME-Zarr")
        listed: list[Series] = []
        for place, ome in [("", {})] if _is_array(tree, "") else self._images("", _DEPTH):
            parent = len(listed)
            listed.append(Series(parent, place, _kind(tree, place, ome)))
            names = _ome_of(tree, inside(place, "labels")).get("labels", ())
            for name in names:
                labels = inside(inside(place, "labels"), name)
                listed.append(Series(len(listed), labels, "labels", parent=parent))
        if not listed:
            raise UnreadableImage(
                f"{tree.name} is a Zarr group but not an image: open one of the folders inside it"
            )
        self.series = listed
        self.default = min(listed, key=lambda each: each.kind != "image").index

    def _images(self, place: str, depth: int) -> Iterator[tuple[str, dict[str, Any]]]:
        tree, ome = self._tree, _ome_of(self._tree, place)
        if ome.get("multiscales"):
            yield place, ome
        elif depth:
            parts = ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images") or ()
            names = [part["path"] for part in parts]
            for name in names or (n for n in tree.children(place) if n not in _NOT_IMAGES):
                if not tree.is_node(child := inside(place, name)):
                    self._missing.append(child)
                elif not _is_array(tree, child):
                    yield from self._images(child, depth - 1)

    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        if self._missing:
            warn(
                f"{self._tree.name} lacks {len(self._missing):,} of the wells or fields that it "
                f"lists, such as {self._missing[0]}"
            )
        chosen = self.series[index]
        return open_zarr(
            self._tree, chosen.name, labels=chosen.kind == "labels", as_stored=as_stored
        )


def _ome_of(tree: Tree, group: str) -> dict[str, Any]:
    attributes = tree.json(group, "zarr.json").get("attributes") or tree.json(group, ".zattrs")
    return attributes.get("ome", attributes)


def _is_array(tree: Tree, place: str) -> bool:
    kind = tree.json(place, "zarr.json").get("node_type")
    return kind == "array" if kind else tree.read(inside(place, ".zarray")) is not None


def _kind(tree: Tree, place: str, ome: dict[str, Any]) -> Kind:
    if "image-label" in ome:
        return "labels"
    if isinstance(tree.root, Path) and (folder := tree.root / place).parent.name == "labels":
        return (
            "labels"
            if folder.name in _ome_of(Tree(folder.parent), "").get("labels", ())
            else "image"
        )
    name = ome["multiscales"][0].get("name") if ome else None
    return "preview" if place not in ("", "0") and SIDE_PICTURE.fullmatch(str(name)) else "image"
