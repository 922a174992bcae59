"""Write under a temporary name, and give the result its real name only when it is whole."""

from __future__ import annotations

import errno
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.io.storage.temp_folders import Workspace, private_name, sweep

# Unfinished files have a hidden folder of their own, so finding leftovers never lists the results.
_UNFINISHED = private_name(".microprep-partial")
_EARLIER = "earlier"
NO_ROOM = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT}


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
    """
    path = Path(path)
    check_target(path, overwrite=overwrite, folder=folder)
    target = Path(os.path.realpath(path))  # a link keeps pointing at the result
    unfinished = target.parent / _UNFINISHED
    try:
        workspace = Workspace(unfinished)
        temporary = workspace.path / "result.partial"
        try:
            if folder:
                temporary.mkdir()
            yield temporary
            check_cancelled()
            check_target(path, overwrite=overwrite, folder=folder, tidy=False)
            _publish(temporary, target, overwrite=overwrite)
        finally:
            _close(workspace)
    except OSError as error:
        if error.errno in NO_ROOM or _UNFINISHED in str(error.filename):
            cause = error.strerror
            if error.errno == errno.ENOENT:
                cause = "its folder has gone, or a cluster's workers cannot see it"
            plain = type(error)(f"cannot write {path}: {cause}")
            plain.errno = error.errno
            raise plain from error
        raise


def check_target(path: Path, *, overwrite: bool, folder: bool = False, tidy: bool = True) -> None:
    """Raise what `atomic` would raise at its start, for a caller with long work to do first."""
    if tidy:
        sweep(Path(os.path.realpath(path)).parent / _UNFINISHED, rescue=_restore_earlier)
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
            target.rename(aside / target.name)
        temporary.rename(target)
    elif overwrite:
        with suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    else:
        try:
            target.hardlink_to(temporary)  # unlike a rename, it fails if another writer came first
        except OSError:  # or the drive has no links
            check_target(target, overwrite=False, tidy=False)
            temporary.rename(target)


def _close(workspace: Workspace) -> None:
    try:
        _restore_earlier(workspace.path)
    except OSError:
        workspace.abandon()
        raise
    workspace.remove()


def _restore_earlier(workspace: Path) -> None:
    """Put back a result that was moved aside for a successor that never arrived."""
    if (workspace / "result.partial").exists():
        for earlier in (workspace / _EARLIER).glob("*"):
            target = workspace.parent.parent / earlier.name
            if not target.exists():
                earlier.rename(target)
