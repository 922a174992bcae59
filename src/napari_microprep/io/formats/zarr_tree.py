"""The keys of a Zarr, in a folder or at an address. A failure is never taken for a blank chunk."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync

from napari_microprep.io.rasters.source_file import (
    Address,
    SourceFile,
    Unreachable,
    UnreadableImage,
)

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")
_PATIENCE = 60
"""Seconds for which a server may stay silent."""
_BLOSC_HEADER = 16


class Tree:
    """A place inside it is a text such as ``"B/3/0"``; the root is the empty text."""

    def __init__(self, root: Path | Address) -> None:
        self.root, self.name = root, root.name
        is_local = isinstance(root, Path)
        self.store = zarr.storage.LocalStore(root, read_only=True) if is_local else _Remote.at(root)

    def read(self, key: str) -> bytes | None:
        """Folders are read directly: a plate has thousands of groups, and the library is slow."""
        if isinstance(self.root, Path):
            return (self.root / key).read_bytes() if (self.root / key).is_file() else None
        found = sync(self.store.get(key, default_buffer_prototype()))
        return None if found is None else bytes(found.to_bytes())

    def json(self, place: str, name: str) -> dict[str, Any]:
        return dict(json.loads(self.read(inside(place, name)) or "{}"))

    def is_node(self, place: str) -> bool:
        """Whether there is a group or an array."""
        if isinstance(self.root, Path):
            return (self.root / place).is_dir()
        return any(self.json(place, name) for name in ("zarr.json", ".zgroup", ".zarray"))

    def children(self, place: str) -> list[str]:
        """A server lists nothing, so there only bioformats2raw's 0, 1, 2… are found."""
        if isinstance(self.root, Path):
            names = [each.name for each in (self.root / place).iterdir() if each.is_dir()]
            return sorted(names, key=lambda name: name.zfill(20) if name.isdigit() else name)
        names = []
        while len(names) < 1000 and self.is_node(inside(place, len(names))):
            names.append(str(len(names)))
        return names

    def source(self, key: str) -> SourceFile | Address:
        """What tells whether the image has been replaced since."""
        root = self.root
        return SourceFile.at(root / key, name=self.name) if isinstance(root, Path) else root


def inside(place: str, name: object) -> str:
    """The place of what a group names, which must lie inside it."""
    parts = str(name).strip("/").split("/")
    if any(part == ".." or ":" in part or "\\" in part for part in parts):
        raise ValueError(f"it names a place outside itself, {name!s:.50}")
    return "/".join(filter(None, (place, *parts)))


class _Remote(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    """A store of fsspec's. Only "not found" means that a key is absent."""

    name: str

    @classmethod
    def at(cls, address: Any) -> _Remote:
        options = {}
        if address.url.lower().startswith("http"):
            from aiohttp import ClientTimeout

            patience = ClientTimeout(sock_connect=_PATIENCE, sock_read=_PATIENCE)
            options["client_kwargs"] = {"timeout": patience}
        try:
            store = cls(zarr.storage.FsspecStore.from_url(address.url, options, read_only=True))
        except (ImportError, ValueError) as error:  # fsspec names the package to install
            raise UnreadableImage(f"{address.name} cannot be opened: {error}") from error
        store.name = address.name
        return store

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            data = await self._store.get(key, prototype, byte_range)
        except Exception as error:  # each file system has errors of its own
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise Unreachable(f"{key} of {self.name} could not be fetched: {cause}") from error
        # A simple server ignores the range, and sends the whole shard.
        match byte_range:
            case RangeByteRequest(start=start, end=end) if data and len(data) > end - start:
                return data[start:end]
            case SuffixByteRequest(suffix=suffix) if data:
                return data[-suffix:]
        return data


class Chunks(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    """The store of one array, which checks each chunk on its way to the decoder.

    Attributes
    ----------
    absent
        The key of a chunk that was asked for and is not stored, if any.
    """

    def __init__(self, tree: Tree) -> None:
        super().__init__(tree.store)
        self.name, self.is_blosc = tree.name, False
        self.absent: str | None = None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await self._store.get(key, prototype, byte_range)
        if key.endswith(_METADATA):
            return data
        if data is None:
            self.absent = key
        elif len(data) < (_blosc_length(data) if self.is_blosc else 1):
            raise UnreadableImage(f"{self.name} is incomplete: its chunk {key} is cut off")
        return data


def _blosc_length(chunk: Any) -> int:
    """What the header promises. The decoder trusts it, and would read stray memory as pixels."""
    return max(int.from_bytes(chunk[12:_BLOSC_HEADER].to_bytes(), "little"), _BLOSC_HEADER)
