"""Which files of an output folder a batch wrote, and that only one batch works there at a time."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

from napari_microprep.io.storage.atomic import before_naming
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


def stamping(folder: Path, name: str | None) -> AbstractContextManager[None]:
    """Stamp the file `name` just before it gets that name, so that no kill comes between."""
    if name is None:
        return nullcontext()
    return before_naming(folder / name, partial(stamp, folder, name))


def stamp(folder: Path, name: str, contents: Path) -> None:
    """Note that a batch wrote what lies at `contents`, to be called `name`.

    The line is added to the earlier ones, as the earlier file may yet stay in its place.
    """
    size, _, changed = signature(files_in(contents))
    checksum = _checksum(contents) if size <= _LARGEST_CHECKSUMMED else None
    with _stamp_file(folder, name).open("a", encoding="ascii") as file:
        file.write("\n" + json.dumps([size, changed, checksum]))


def has_stamp(folder: Path, name: str) -> bool:
    """Whether a batch has ever stamped a file of this name."""
    return _stamp_file(folder, name).exists()


def is_ours(folder: Path, name: str) -> bool:
    """Whether the file is as a batch left it. Copying the folder may have changed its time."""
    with suppress(OSError):
        lines = _stamp_file(folder, name).read_bytes().splitlines()
        size, _, changed = signature(files_in(folder / name))
        alike = [each[1:] for each in map(_parsed, lines) if each[0] == size]
        if any(time == changed for time, _ in alike):
            return True
        checksums = {checksum for _, checksum in alike} - {None}
        return bool(checksums) and _checksum(folder / name) in checksums
    return False


def _parsed(line: bytes) -> tuple[int | None, ...]:
    try:
        size, changed, checksum = json.loads(line)
    except (ValueError, TypeError):  # empty, or cut off by a crash
        return None, None, None
    return size, changed, checksum


def _checksum(path: Path) -> int:
    total = 0
    for part in sorted(files_in(path)):
        with part.open("rb") as file:
            while data := file.read(1 << 20):
                total = zlib.crc32(data, total)
    return total


def _stamp_file(folder: Path, name: str) -> Path:
    return folder / FOLDER / f"{digest(name)[:16]}.stamp"
