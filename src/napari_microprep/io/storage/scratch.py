"""Keep computed images for as long as they are used: in memory when small, else on disk."""

from __future__ import annotations

import _thread
import itertools
import math
import os
import shutil
import sys
import weakref
from contextlib import suppress
from functools import partial
from pathlib import Path

import platformdirs
from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.pyramid import (
    Halved,
    halve,
    halved_box,
    holds_labels,
    is_large,
    level_sizes,
)
from napari_microprep.engine.raster import Array, ArrayRaster, Plane, Raster
from napari_microprep.io.rasters.write_plan import WriteTask, blocks, write_slabs
from napari_microprep.io.storage.atomic import NO_ROOM, atomic
from napari_microprep.io.storage.disk_raster import DiskRaster, level_shape
from napari_microprep.io.storage.temp_folders import WorkFolder, private_name, sweep

FOLDER_VARIABLE = "MICROPREP_SCRATCH"
MEMORY_BYTES = 256 << 20
"""Larger results go to disk."""
_SPARE_BYTES = 256 << 20
"""Left free, so that the user's other programs can still save."""
_PIXELS = "pixels"
_STORES = private_name("microprep-scratch")


def folder() -> Path:
    """Where stores go: ``$MICROPREP_SCRATCH``, else the user's choice, else the user's cache.

    Not the system's temporary folder, which is often held in memory.
    """
    chosen = os.environ.get(FOLDER_VARIABLE)
    if not chosen:
        with suppress(OSError):
            chosen = os.fsdecode(_setting().read_bytes()).rstrip("\r\n")
    if chosen:
        return user_path(chosen).absolute()
    return platformdirs.user_cache_path("napari-microprep", appauthor=False)


def set_folder(path: str | os.PathLike[str] | None) -> None:
    """Put new stores in `path`, now and after a restart; None goes back to the default."""
    clean_up()
    if path is None:
        _setting().unlink(missing_ok=True)
    else:
        path = user_path(path).absolute()
        _workspace(path).remove()  # fails now, not at the next Apply
        _setting().parent.mkdir(parents=True, exist_ok=True)
        with atomic(_setting(), overwrite=True) as temporary:
            temporary.write_bytes(os.fsencode(path) + b"\n")
    os.environ.pop(FOLDER_VARIABLE, None)  # the later wish wins


def clean_up() -> None:
    """Delete the stores that crashed processes left behind."""
    sweep(folder() / _STORES)


def free_bytes() -> int:
    """The room on the drive of the scratch folder, which need not exist yet."""
    place = folder()
    return shutil.disk_usage(next(p for p in (place, *place.parents) if p.exists())).free


def check_room(image: Image) -> None:
    """Raise OSError if `store` would not find room for `image`."""
    clean_up()
    if _fits_in_memory(image.raster):
        return
    place, free = folder(), free_bytes()
    shapes = [image.shape, *_level_shapes(image.raster)]
    needed = sum(map(math.prod, shapes)) * image.dtype.itemsize + _SPARE_BYTES
    if needed > free:
        raise OSError(
            f"the result needs {needed / 1e9:,.1f} GB in the scratch folder {place}, which has "
            f"{free / 1e9:,.1f} GB free: make room, or choose another scratch folder"
        )


def store(image: Image) -> Image:
    """`image` computed once, with a pyramid if it is large, and otherwise unchanged."""
    check_room(image)
    raster, labels = image.raster, holds_labels(image)
    has_samples = raster.samples > 0
    if _fits_in_memory(raster):
        levels: list[Raster] = [ArrayRaster(compute(raster), has_samples=has_samples)]
        for _ in _level_shapes(raster):
            coarser = compute(Halved(levels[-1], labels=labels), label="Making the pyramid")
            levels.append(ArrayRaster(coarser, has_samples=has_samples))
        return image.replace(raster=levels[0], levels=tuple(levels[1:]))
    stored = _on_disk(raster, _level_shapes(raster), labels=labels)
    return image.replace(raster=stored[0], levels=tuple(stored[1:]))


def kept(raster: Raster) -> Raster:
    """`raster` computed once, for several passes: into memory if it is small, else onto disk."""
    if isinstance(raster, ArrayRaster | ScratchRaster):
        return raster
    if raster.nbytes <= MEMORY_BYTES // 4:  # several may be needed at once
        return ArrayRaster(compute(raster), has_samples=raster.samples > 0)
    check_room(Image(raster))
    return _on_disk(raster, [], labels=False)[0]


def _on_disk(raster: Raster, levels: list[tuple[int, ...]], *, labels: bool) -> list[ScratchRaster]:
    raster.prepare()
    stored: list[ScratchRaster] = []
    try:
        for shape in (raster.shape, *levels):
            stored.append(ScratchRaster(shape, raster.dtype, has_samples=raster.samples > 0))
        _fill(raster, stored, labels=labels)
    except BaseException as error:
        for level in stored:  # at once: the traceback may keep them alive for long
            level.delete()
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise OSError(
                f"the scratch folder {folder()} is full: make room, or choose another"
            ) from error
        raise
    return stored


class ScratchRaster(DiskRaster):
    """Zeros in the scratch folder, to `write` to. They go with the last reference, or at exit."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, *, has_samples: bool) -> None:
        clean_up()
        workspace = _workspace(folder())
        self.delete = weakref.finalize(self, _delete, workspace)
        super().__init__(workspace.path / _PIXELS, shape, dtype, has_samples=has_samples)
        try:
            self.create()
        except OSError:
            self.delete()
            raise

    def __getstate__(self) -> dict[str, object]:
        """A copy in another process reads the file, and does not own it."""
        return {name: value for name, value in vars(self).items() if name != "delete"}


def _delete(workspace: WorkFolder) -> None:
    """Remove the names now, and free the space, which is slow, away from the caller's window."""
    held = None
    if sys.platform != "win32":
        with suppress(OSError):
            held = os.open(workspace.path / _PIXELS, os.O_RDONLY)
    workspace.remove()
    if held is not None:
        try:
            # `threading` takes locks that the code interrupted by this finalizer may hold.
            _thread.start_new_thread(os.close, (held,))
        except RuntimeError:  # the interpreter is exiting
            os.close(held)


def _fill(source: Raster, levels: list[ScratchRaster], *, labels: bool) -> None:
    def first(plane: Plane, box: Box, pixels: Array) -> None:
        levels[0].write(plane, box, pixels)
        if len(levels) > 1:
            levels[1].write(plane, halved_box(box), halve(pixels, labels=labels))

    def later(coarser: Halved, level: ScratchRaster, piece: WriteTask) -> None:
        level.write(*piece, coarser.read(*piece))

    write_slabs(source, first, 2, label="Computing", local=True)
    for finer, level in itertools.pairwise(levels[1:]):
        task = partial(later, Halved(finer, labels=labels), level)
        list(map_tasks(task, blocks(level, 1), label="Making the pyramid"))


def _fits_in_memory(raster: Raster) -> bool:
    return raster.nbytes <= MEMORY_BYTES


def _level_shapes(raster: Raster) -> list[tuple[int, ...]]:
    sizes = level_sizes(raster.height, raster.width) if is_large(raster) else []
    return [level_shape(raster, size) for size in sizes]


def _workspace(place: Path) -> WorkFolder:
    try:
        place.mkdir(parents=True, exist_ok=True)
        return WorkFolder(place / _STORES)
    except OSError as error:
        raise OSError(f"cannot use {place} as the scratch folder: {error.strerror}") from error


def _setting() -> Path:
    return platformdirs.user_config_path("napari-microprep", appauthor=False) / "scratch-folder.txt"
