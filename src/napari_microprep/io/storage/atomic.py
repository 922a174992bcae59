"""Write under a temporary name, and give the result its real name only when it is whole."""

from __future__ import annotations

import errno
import itertools
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.io.storage.temp_folders import WorkFolder, private_name, sweep

# Unfinished files have a hidden folder of their own, so finding leftovers never lists the results.
_UNFINISHED = private_name(".microprep-tmp")
_NEW = "new.partial"
_EARLIER = "earlier"
RETRY_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
"""On Windows, a virus scanner or an indexer may hold a new file for a moment."""
NO_ROOM = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT}
_watched: ContextVar[tuple[Path, Callable[[Path], None]] | None]
_watched = ContextVar("watched", default=None)


class KeptElsewhere(OSError):
    """A finished result could not take its name. The message says where it is instead."""


class _TakenAndKeptElsewhere(KeptElsewhere, FileExistsError):
    pass


@contextmanager
def atomic(
    path: str | os.PathLike[str], *, overwrite: bool = False, folder: bool = False
) -> Iterator[Path]:
    """Give a temporary path that becomes `path` if the block ends without an error.

    The caller creates the file; with `folder`, which is for Zarr images, the folder exists
    already. Anything else put beside the temporary path is deleted at the end.

    Raises
    ------
    FileExistsError
        If `path` exists and `overwrite` is not set, or if it is a folder but no Zarr image.
    KeptElsewhere
        If the result was finished, but could not be given its name.
    """
    path = Path(path)
    check_target(path, overwrite=overwrite, folder=folder)
    target = Path(os.path.realpath(path))  # a link keeps pointing at the result
    unfinished = target.parent / _UNFINISHED
    try:
        workspace = WorkFolder(unfinished)
        temporary = workspace.path / _NEW
        try:
            if folder:
                temporary.mkdir()
            yield temporary
            check_cancelled()
            if (watched := _watched.get()) and watched[0] == path.absolute():
                watched[1](temporary)
        except BaseException:
            workspace.remove()
            raise
        _finish(workspace, path, target, overwrite=overwrite, folder=folder)
    except OSError as error:
        if error.errno in NO_ROOM or _UNFINISHED in str(error.filename):
            cause = error.strerror
            if error.errno == errno.ENOENT:
                cause = "its folder has gone, or a cluster's workers cannot see it"
            plain = type(error)(f"cannot write {path}: {cause}")
            plain.errno = error.errno
            raise plain from error
        raise


@contextmanager
def before_naming(path: Path, call: Callable[[Path], None]) -> Iterator[None]:
    """Within the block, show `call` whatever is finished and about to become `path`."""
    token = _watched.set((path.absolute(), call))
    try:
        yield
    finally:
        _watched.reset(token)


def tidy_up(folder: Path) -> None:
    """Delete what dead processes left unfinished, and put back what they had moved aside."""
    sweep(folder / _UNFINISHED, rescue=_restore_earlier)


def check_target(path: Path, *, overwrite: bool, folder: bool = False, tidy: bool = True) -> None:
    """Raise what `atomic` would raise at its start, for a caller with long work to do first."""
    if tidy:
        tidy_up(Path(os.path.realpath(path)).parent)
    if not path.exists():
        if not path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    elif not (path.is_file() or (folder and is_zarr_image(path))):
        kind = "a Zarr image" if folder else "a file"
        raise FileExistsError(f"{path} exists and is not {kind}, so it is never replaced")
    elif not overwrite:
        raise FileExistsError(f"{path} exists already: choose another name, or ask to overwrite")
    elif not os.access(path, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")


def is_zarr_image(folder: Path) -> bool:
    """Whether `folder` is one OME-Zarr image or one Zarr array, not a group of other things."""
    for name in ("zarr.json", ".zattrs", ".zarray"):
        with suppress(OSError, ValueError, RecursionError):
            match json.loads((folder / name).read_bytes()):
                case (
                    {"attributes": {"ome": {"multiscales": [_, *_]}}}
                    | {"attributes": {"multiscales": [_, *_]}}
                    | {"multiscales": [_, *_]}
                    | {"zarr_format": _, "shape": [_, _, *_]}
                ):
                    return True
    return False


def _publish(temporary: Path, target: Path, *, overwrite: bool) -> None:
    if temporary.is_dir():
        if overwrite and target.exists():
            # No portable call swaps two folders; `_restore_earlier` mends a stop between these.
            aside = temporary.with_name(_EARLIER)
            aside.mkdir()
            _patiently(partial(target.rename, aside / target.name))
        _patiently(partial(temporary.rename, target))
    elif overwrite:
        with suppress(OSError):
            shutil.copymode(target, temporary)
        _patiently(partial(temporary.replace, target))
    else:
        try:
            target.hardlink_to(temporary)  # unlike a rename, it fails if another writer came first
        except OSError:  # or the drive has no links
            check_target(target, overwrite=False, tidy=False)
            _patiently(partial(temporary.rename, target))


def _patiently(rename: Callable[[], object]) -> None:
    for seconds in RETRY_SECONDS:
        with suppress(PermissionError):
            rename()
            return
        time.sleep(seconds)
    rename()


def _finish(
    workspace: WorkFolder, path: Path, target: Path, *, overwrite: bool, folder: bool
) -> None:
    temporary = workspace.path / _NEW
    try:
        check_target(path, overwrite=overwrite, folder=folder, tidy=False)
        _publish(temporary, target, overwrite=overwrite)
    except OSError as error:
        if not temporary.exists():
            workspace.remove()
            raise
        kind = _TakenAndKeptElsewhere if isinstance(error, FileExistsError) else KeptElsewhere
        cause = f"cannot write {path}: {error.strerror}" if error.strerror else str(error)
        hint = " (is it open in another program?)" if error.errno == errno.EACCES else ""
        raise kind(f"{cause}{hint}; the result is kept as {_kept(workspace, target)}") from error
    except BaseException:
        workspace.abandon()  # the next sweep puts back what was moved aside
        raise
    workspace.remove()


def _kept(workspace: WorkFolder, target: Path) -> Path:
    """Move the result beside `target`; or, if that fails too, leave it where it is."""
    place = workspace.path / _NEW
    try:
        _restore_earlier(workspace.path)
        place.rename(free := free_name(target))
    except OSError:
        workspace.keep()
        return place
    workspace.remove()
    return free


def free_name(path: Path) -> Path:
    """The first of ``name-new.ome.tif``, ``name-new2.ome.tif``... that does not exist."""
    suffix = ".ome" * path.stem.lower().endswith(".ome") + path.suffix
    stem = path.name[: len(path.name) - len(suffix)]
    numbers = itertools.chain([""], map(str, itertools.count(2)))
    names = (path.with_name(f"{stem}-new{number}{suffix}") for number in numbers)
    return next(name for name in names if not os.path.lexists(name))


def _restore_earlier(workspace: Path) -> None:
    """Put back a result that was moved aside for a successor that never arrived."""
    if (workspace / _NEW).exists():
        for earlier in (workspace / _EARLIER).glob("*"):
            target = workspace.parent.parent / earlier.name
            if not target.exists():
                earlier.rename(target)
