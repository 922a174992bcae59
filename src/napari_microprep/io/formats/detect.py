"""Find the reader for a file. Each is imported only when a file needs it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from napari_microprep.io.formats.base import Container, OnePicture
from napari_microprep.io.formats.bioio_reader import BioioFile
from napari_microprep.io.rasters.limits import check_shape
from napari_microprep.io.rasters.source_file import (
    Address,
    SourceFile,
    UnreadableImage,
    wrap_decode_errors,
)
from napari_microprep.io.suffixes import BIOIO_PLUGINS

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_zarr(folder: Path) -> bool:
    """Whether `folder` is a Zarr group or array."""
    return any((folder / marker).is_file() for marker in _ZARR_MARKERS)


@contextmanager
def container_at(path: Path | Address) -> Iterator[Container]:
    """The images at `path`. Whatever a damaged file raises inside becomes a refusal by name."""
    if isinstance(path, Path) and not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    with wrap_decode_errors(path):
        if isinstance(path, Address) or is_zarr(path):
            from napari_microprep.io.formats.zarr_series import ZarrImages

            yield ZarrImages(path)
            return
        if path.is_dir():
            raise UnreadableImage(f"{path.name} is a folder, and not an OME-Zarr image")
        if not path.is_file():
            raise UnreadableImage(f"{path.name} is not a file")
        source = SourceFile.at(path)
        with source.open() as file:
            start = file.read(8)
        if start.startswith(_TIFF_STARTS):
            with _tiff(source) as container:
                yield container
        else:
            yield _other(source, start)


@contextmanager
def _tiff(source: SourceFile) -> Iterator[Container]:
    import tifffile

    from napari_microprep.io.formats.tiff.checks import check_structure
    from napari_microprep.io.formats.tiff.series import PlainTiff

    reopen = partial(tifffile.TiffFile, source.path)
    with reopen() as tiff:
        check_structure(source.path, tiff)
        first = tiff.pages.first
        check_shape(source.path, (first.samplesperpixel,), (first.imagelength, first.imagewidth))
        if not tiff.is_ome:
            yield PlainTiff(source, tiff, reopen)
            return
        from napari_microprep.io.formats.tiff.ome_set import open_member

        container = open_member(source, tiff.ome_metadata)
    if container is not None:
        yield container
        return
    reopen = partial(reopen, is_ome=False)
    with reopen() as tiff:
        yield PlainTiff(source, tiff, reopen)


def _other(source: SourceFile, start: bytes) -> Container:
    from napari_microprep.io.formats.png_jpeg_bmp import open_bmp, open_jpeg, open_png

    if not start:
        raise UnreadableImage(f"{source.name} is empty")
    for mark, reader in ((b"\x89PNG", open_png), (b"\xff\xd8", open_jpeg), (b"BM", open_bmp)):
        if start.startswith(mark):
            return OnePicture(reader, source)
    if source.name.lower().endswith((".ome", ".ome.xml")):
        from napari_microprep.io.formats.tiff.ome_set import open_companion

        return open_companion(source)
    if source.path.suffix.lower() == ".lif":
        from napari_microprep.io.formats.lif import LifProject

        return LifProject(source)
    if source.path.suffix.lower() in BIOIO_PLUGINS:
        return BioioFile(source)
    raise UnreadableImage(f"{source.name} is not a TIFF, PNG, JPEG or BMP image")
