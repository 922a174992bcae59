"""Which files of an output folder a batch wrote, and that only one batch works there at a time."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_microprep.io.storage.temp_folders import try_lock
from napari_microprep.workflow.batch.journal import FOLDER, digest, files_in, signature

_LARGEST_CHECKSUMMED = 256 << 20
"""A larger result is known by its size and its time of change alone."""


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Hold `folder` against other batches. The system frees it however the process ends."""
    (folder / FOLDER).mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder / FOLDER / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if try_lock(descriptor) is False:
            raise OSError(
                f"another batch is writing to {folder}: wait for it, or choose another folder"
            )
        yield
    finally:
        os.close(descriptor)


def stamp(folder: Path, name: str) -> None:
    """Note that the file of this name, as it is now, was written by a batch."""
    size, _, changed = signature(files_in(folder / name))
    checksum = _checksum(folder / name) if size <= _LARGEST_CHECKSUMMED else None
    _stamp_file(folder, name).write_text(json.dumps([size, changed, checksum]), encoding="ascii")


def has_stamp(folder: Path, name: str) -> bool:
    """Whether a batch has ever stamped a file of this name."""
    return _stamp_file(folder, name).exists()


def is_ours(folder: Path, name: str) -> bool:
    """Whether the file is as a batch left it. Copying the folder may have changed its time."""
    try:
        size, changed, checksum = json.loads(_stamp_file(folder, name).read_bytes())
        facts = signature(files_in(folder / name))
        if facts[0] != size or facts[2] == changed:
            return facts[0] == size
        return checksum is not None and checksum == _checksum(folder / name)
    except (OSError, ValueError, TypeError):
        return False


def _checksum(path: Path) -> int:
    total = 0
    for part in sorted(files_in(path)):
        with part.open("rb") as file:
            while data := file.read(1 << 20):
                total = zlib.crc32(data, total)
    return total


def _stamp_file(folder: Path, name: str) -> Path:
    return folder / FOLDER / f"{digest(name)[:16]}.stamp"
