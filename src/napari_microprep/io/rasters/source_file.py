"""A file that pixels are read from long after it was opened, and the ways in which that fails."""

from __future__ import annotations

import io
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from napari_microprep.engine.execution.job import Cancelled

# While we read, the libraries' remarks stay off the terminal: what matters becomes a refusal.
_decoding: ContextVar[bool] = ContextVar("decoding", default=False)


def _outside_decoding(record: logging.LogRecord) -> bool:
    # Newer tifffile only logs this, and makes the rest of the tile black.
    if _decoding.get() and "truncated tile" in record.getMessage():
        raise ValueError("a tile holds too few pixels")
    return not _decoding.get()


for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).addFilter(_outside_decoding)


class UnreadableImage(ValueError):
    """A file is damaged, or holds something that cannot be read. The message names it."""


class FileChanged(OSError):
    """A file is no longer the one that was opened."""


class Unreachable(OSError):
    """A server did not deliver what it was asked for."""


@dataclass(frozen=True)
class Address:
    """Where a Zarr lies on a server or in an object store."""

    url: str

    @property
    def name(self) -> str:
        return unquote(self.url.rstrip("/").rpartition("/")[2])

    def check(self) -> None:
        """As `SourceFile.check`. Asking a server before each read would double the wait."""


@dataclass(frozen=True)
class SourceFile:
    """A path, and which version of the file was there.

    No handle is kept: opening costs microseconds, and a file that is not held open can be
    renamed on Windows, counts against no limit, and is read by any thread or process.
    """

    path: Path
    size: int
    modified: int
    name: str

    @classmethod
    def at(cls, path: Path, name: str | None = None) -> SourceFile:
        """The file now at `path`; `name` is that of the image, if the file is only part of it."""
        status = path.stat()
        return cls(path.absolute(), status.st_size, status.st_mtime_ns, name or path.name)

    @contextmanager
    def open(self) -> Iterator[io.FileIO]:
        """The file, unbuffered; refused if it changed before or while it is read."""
        with io.FileIO(self.path) as file:
            self._check(os.fstat(file.fileno()))
            yield file
            self._check(os.fstat(file.fileno()))

    def check(self) -> None:
        """Raise OSError if the file has changed or gone."""
        self._check(self.path.stat())

    def _check(self, status: os.stat_result) -> None:
        if (status.st_size, status.st_mtime_ns) != (self.size, self.modified):
            raise FileChanged(f"{self.name} has changed since it was opened: open it again")


@contextmanager
def wrap_decode_errors(path: Path | Address) -> Iterator[None]:
    """Turn whatever a decoder raises on bad bytes into one line that names the file."""
    token = _decoding.set(True)
    try:
        yield
    except (UnreadableImage, FileChanged, Unreachable, Cancelled):
        raise
    except MemoryError as error:
        raise UnreadableImage(f"{path.name} needs more memory than is free") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None and error.filename:
            raise
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise UnreadableImage(f"{path.name} is damaged or cannot be read: {cause}") from error
    finally:
        _decoding.reset(token)
