"""Open an image file of any format that we know."""

from __future__ import annotations

import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job, counts_as_warnings
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.formats.base import ReaderResult
from napari_microprep.io.metadata.sem import scan_of
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage, wrap_decode_errors
from napari_microprep.io.record import restored

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".svs")
SUFFIXES = (*TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp")
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_image_path(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a Zarr folder, or is named like a file that `read` opens."""
    path = Path(path)
    if path.is_dir():
        return any((path / marker).is_file() for marker in _ZARR_MARKERS)
    return path.suffix.lower() in SUFFIXES


def stem_of(path: Path) -> str:
    """The name of an image without its suffix, of which ``.ome`` counts as a part."""
    suffix = "|".join(map(re.escape, (*SUFFIXES, ".zarr")))
    return re.sub(rf"(?<=.)(\.ome)?({suffix})$", "", path.name, flags=re.IGNORECASE)


def read(path: str | os.PathLike[str]) -> Image:
    """Open an image without loading it.

    Parameters
    ----------
    path
        A TIFF (BigTIFF, OME-TIFF, ImageJ and Aperio too), a PNG, a JPEG, a BMP, or an OME-Zarr
        folder. The contents decide the format, not the suffix.

    Returns
    -------
    Image
        Grey, RGB or a stack of them, upright and with black as its lowest value. It has the pixel
        size and the data bar that the microscope recorded. Pixels are read when they are needed,
        so the file must stay as it is.

    Raises
    ------
    OSError
        If there is no such file, or if it changes while it is in use.
    ValueError
        If it is no image, is damaged, or is beyond the limits.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import napari_microprep as mp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     field = mp.Image(np.zeros((4, 6), np.uint8), pixel_size=(0.5, 0.5))
    ...     _ = mp.write(field, f"{folder}/field.tif")
    ...     mp.read(f"{folder}/field.tif")
    <Image 'field': YX (4, 6) uint8, pixel_size=(0.5, 0.5), data_bar=0>
    """
    return _read(Path(os.path.abspath(user_path(path))))  # noqa: PTH100 (keeps links)


def _read(path: Path) -> Image:
    with counts_as_warnings():
        opened = _open(path)
        image = _image_of(path, opened)
        if opened.record is None and image.pixel_size is None:
            scan = scan_of(path, image.raster, opened.sem_tags)
            image = image.replace(pixel_size=scan.pixel_size, data_bar=scan.data_bar(image.raster))
    raster, *levels = (
        FileRaster(path, opened, number, level)
        for number, level in enumerate((image.raster, *image.levels))
    )
    return image.replace(raster=raster, levels=tuple(levels))


def _open(path: Path) -> ReaderResult:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    with wrap_decode_errors(path):
        if path.is_dir():
            if not is_image_path(path):
                raise UnreadableImage(f"{path.name} is a folder, and not an OME-Zarr image")
            from napari_microprep.io.formats.zarr_reader import open_zarr

            return open_zarr(path)
        if not path.is_file():
            raise UnreadableImage(f"{path.name} is not a file")
        return _open_file(SourceFile.at(path))


def _open_file(source: SourceFile) -> ReaderResult:
    with source.open() as file:
        start = file.read(8)
    if start.startswith(_TIFF_STARTS):
        from napari_microprep.io.formats.tiff.reader import open_tiff

        return open_tiff(source)
    from napari_microprep.io.formats.png_jpeg_bmp import open_bmp, open_jpeg, open_png

    for mark, reader in ((b"\x89PNG", open_png), (b"\xff\xd8", open_jpeg), (b"BM", open_bmp)):
        if start.startswith(mark):
            return reader(source)
    fault = "is not a TIFF, PNG, JPEG or BMP image" if start else "is empty"
    raise UnreadableImage(f"{source.name} {fault}")


def _image_of(path: Path, opened: ReaderResult) -> Image:
    image = Image(opened.levels[0], axes=opened.axes, pixel_size=opened.pixel_size).replace(
        levels=tuple(opened.levels[1:]), spacing=opened.spacing, name=stem_of(path), path=path
    )
    return restored(image, opened.record)


class FileRaster(Raster):
    """One level of an image file. It pickles as a path, which another process opens again.

    Attributes
    ----------
    display_range
        The values that the file asks to have shown as black and as white, if any.
    """

    def __init__(self, path: Path, opened: ReaderResult, level: int, pixels: Raster) -> None:
        has_samples = pixels.samples > 0
        super().__init__(pixels.shape, pixels.dtype, has_samples=has_samples, block=pixels.block)
        self.display_range = opened.display_range
        self._path, self._source, self._level = path, opened.source, level
        self._pixels: Raster | None = pixels

    def read(self, plane: Plane, box: Box) -> Array:
        return self._opened().read(plane, box)

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        self._opened().read_into(plane, box, out)

    def _opened(self) -> Raster:
        return self._pixels or _reopened(self._path, self._source)[self._level]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pixels": None}


@lru_cache(maxsize=4)
def _reopened(path: Path, source: SourceFile) -> tuple[Raster, ...]:
    """Kept, because a cluster's worker unpickles the raster anew for each of its tasks."""
    with Job().active():  # the user has had the warnings already
        image = _image_of(path, _open(path))
    source.check()
    return image.raster, *image.levels
