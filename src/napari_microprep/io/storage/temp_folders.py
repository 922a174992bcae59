"""Temporary folders that outlive neither their owner nor, for long, its crash.

Each has a lock file beside it, which its process holds. The system frees the lock however the
process ends, so a free lock marks a leftover.
"""

from __future__ import annotations

import errno
import ntpath
import os
import platform
import re
import shutil
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_HOST = f"{zlib.crc32(platform.node().encode(errors='replace')) & 0xFFFF:04x}"
_LOCK_NAME = re.compile(r"([0-9a-f]{4})-[0-9a-f]{8}\.lock")
_ATTEMPTS = 100
_OTHER_HOST_SECONDS = 7 * 24 * 3600
"""Some network drives keep locks per computer, so another's files must be this old as well."""


def of_any_length(path: Path) -> Path:
    """`path` in the form with which Windows allows more than 260 characters."""
    return Path(extended(str(path.absolute()))) if sys.platform == "win32" else path


def extended(name: str) -> str:
    """An absolute Windows path with the prefix that lifts its limit."""
    if name.startswith("\\\\?\\") or len(name) < 150:
        return name
    name = ntpath.normpath(name)
    return "\\\\?\\UNC" + name[1:] if name.startswith("\\\\") else "\\\\?\\" + name


def private_name(stem: str) -> str:
    """A name for the parent of workspaces that users who share a folder do not fight over."""
    return f"{stem}-{os.getuid()}" if hasattr(os, "getuid") else stem


class WorkFolder:
    """A new folder, `path`, inside `parent`, which itself exists only while it is needed."""

    def __init__(self, parent: Path) -> None:
        self._owner = os.getpid()
        for _ in range(_ATTEMPTS):
            # A short name, since Windows limits the length of a path.
            self.path = of_any_length(parent) / f"{_HOST}-{os.urandom(4).hex()}"
            if self._claim():
                break
        else:
            raise OSError(errno.ENAMETOOLONG, "its path may be too long", str(self.path))
        try:
            self.path.mkdir()
        except OSError:
            self.remove()
            raise

    def _claim(self) -> bool:
        """Make and hold the lock file. False if another writer's tidying got in between."""
        lock = self.path.with_suffix(".lock")
        with suppress(FileExistsError):
            lock.parent.mkdir()
        try:
            self._descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        except (FileNotFoundError, FileExistsError):
            if lock.parent.is_symlink():
                raise
            return False
        if try_lock(self._descriptor) is not False and lock.exists():
            return True
        os.close(self._descriptor)
        return False

    def remove(self) -> None:
        """Delete the folder and all in it. Call this, `abandon` or `keep`, once."""
        if os.getpid() == self._owner:  # a forked child must leave it to its parent
            _remove(self.path, self._descriptor)

    def abandon(self) -> None:
        """Leave the folder to the next `sweep`."""
        os.close(self._descriptor)

    def keep(self) -> None:
        """Leave the folder for good: without its lock file, no `sweep` takes it."""
        if sys.platform == "win32":  # where an open file cannot be deleted
            os.close(self._descriptor)
        self.path.with_suffix(".lock").unlink()
        if sys.platform != "win32":
            os.close(self._descriptor)


def sweep(parent: Path, rescue: Callable[[Path], None] | None = None) -> None:
    """Delete the workspaces of dead processes, after showing each to `rescue`."""
    parent = of_any_length(parent)
    try:
        names = [entry.name for entry in parent.iterdir()]
    except OSError:
        return
    for match in filter(None, map(_LOCK_NAME.fullmatch, names)):
        with suppress(OSError):  # tidying must not stop the work; the next run tries again
            _remove_if_dead(parent / match[0], local=match[1] == _HOST, rescue=rescue)


def _remove_if_dead(lock: Path, *, local: bool, rescue: Callable[[Path], None] | None) -> None:
    if not local and time.time() - lock.stat().st_mtime < _OTHER_HOST_SECONDS:
        return
    descriptor = os.open(lock, os.O_RDWR)
    dead = False
    try:
        if try_lock(descriptor):
            if rescue:
                rescue(lock.with_suffix(""))
            dead = True
    finally:
        if dead:
            _remove(lock.with_suffix(""), descriptor)
        else:
            os.close(descriptor)


def _remove(folder: Path, descriptor: int) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if sys.platform == "win32":  # where an open file cannot be deleted
        os.close(descriptor)
    with suppress(OSError):
        if not folder.exists():
            folder.with_suffix(".lock").unlink()
    if sys.platform != "win32":
        os.close(descriptor)
    with suppress(OSError):
        folder.parent.rmdir()


def try_lock(descriptor: int) -> bool | None:
    """True if the lock was taken, False if another holds it, None where there are no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        return None
    return True
