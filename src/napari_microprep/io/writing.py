"""Save an image in the format that its name asks for."""

from __future__ import annotations

import math
import os
import pkgutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.job import counts_as_warnings
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import is_address, user_path
from napari_microprep.engine.provenance import files_behind
from napari_microprep.engine.pyramid import is_large, level_sizes
from napari_microprep.io.one_file import MOSAIC_MODULE, is_image_path
from napari_microprep.io.reading import files_of
from napari_microprep.io.storage.atomic import atomic, check_target
from napari_microprep.io.stored_gaps import with_stored_gaps
from napari_microprep.io.suffixes import MOSAIC_SUFFIX

COMPRESSIONS = ("auto", "none", "deflate", "lzw", "zstd")
"""All are lossless. "auto" is zstd for OME-Zarr, and otherwise deflate, which all programs read."""

FORMATS = {
    ".ome.tif": "OME-TIFF",
    ".ome.tiff": "OME-TIFF",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".ome.zarr": "OME-Zarr",
    ".zarr": "OME-Zarr",
    ".png": "PNG",
}
"""The endings that can be written, each before those that it ends with."""

_FEW = 256
_MISSING_COMPRESSIONS = {"OME-Zarr": ("lzw",), "PNG": ("lzw", "zstd")}


def write(
    image: Any,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    compression: str = "auto",
    pyramid: bool | None = None,
    rgb: bool | None = None,
) -> None:
    """Save an image of any size, computing it piece by piece.

    The file gets its name only once it is whole. It keeps all that the image knows (axes, pixel
    size, position, channels, labels, no data, data bar) and records the steps that made it.

    Parameters
    ----------
    image
        An `Image`, or a NumPy or dask array.
    path
        Its ending chooses the format: ``.tif`` (for ImageJ), ``.ome.tif``, ``.ome.zarr`` or
        ``.zarr``, or ``.png``.
        For a result of `stitch`, ``.mosaic`` saves only where its tiles lie.
    overwrite
        Whether an existing result may be replaced. No file that the image is read from ever is.
    compression
        ``"auto"``, ``"none"``, ``"deflate"``, ``"lzw"`` or ``"zstd"``. All are lossless.
    pyramid
        Whether to add coarser levels, for quick viewing. By default, if a side is longer than
        4096 pixels and the format can hold them.
    rgb
        Whether the last axis of an array is colour; by default, napari's guess.

    Raises
    ------
    FileExistsError
        If `path` exists and may not be replaced.
    ValueError
        If the format cannot hold the image; nothing is ever converted to make it fit.

    See Also
    --------
    read : Open it again, as it was.
    skimage.io.imsave : Saves the pixels alone.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_microprep as mp
    >>> image = mp.Image(np.eye(3, dtype="uint8"), pixel_size=(0.5, 0.5))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mp.write(image, f"{folder}/eye.ome.tif")
    ...     mp.read(f"{folder}/eye.ome.tif").pixel_size
    (0.5, 0.5)
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError("write takes the image first and the path second")
    if is_address(path):
        raise ValueError("an image can be read from an address, but is written only to a file")
    image, path = as_image(image, rgb), user_path(path)
    if path.suffix.lower() == MOSAIC_SUFFIX:
        pkgutil.resolve_name(f"{MOSAIC_MODULE}:write_mosaic")(image, path, overwrite=overwrite)
        return
    check_write(image, path, overwrite=overwrite, compression=compression, pyramid=pyramid)
    kind = format_of(path)
    if pyramid is None:
        pyramid = is_large(image.raster)
    levels = level_sizes(*image.raster.bounds.shape) if pyramid else []
    with counts_as_warnings():
        image.raster.prepare()  # before the record is made, which holds what "auto" chose
        # Neither the levels nor the intensities are saved, and both would be sent to the workers.
        image = with_stored_gaps(image.replace(levels=(), intensities=None))
        with atomic(path, overwrite=overwrite, folder=kind == "OME-Zarr") as temporary:
            _save(image, kind, compression, levels, temporary)


def format_of(path: Path) -> str:
    """The name of the format that `path` asks for."""
    for ending, kind in FORMATS.items():
        if path.name.lower().endswith(ending):
            return kind
    raise ValueError(f"cannot write {path}: the name must end in .tif, .ome.tif, .ome.zarr or .png")


def check_write(
    image: Image,
    path: Path,
    *,
    overwrite: bool = False,
    compression: str = "auto",
    pyramid: bool | None = None,
) -> None:
    """Raise what `write` would refuse, without reading a pixel."""
    kind = format_of(path)
    check_compression(kind, compression)
    if lack := _lack(kind, image, pyramid):
        raise ValueError(f"cannot write {path}: {kind} cannot hold {lack}")
    check_apart(image, path)
    check_target(path, overwrite=overwrite, folder=kind == "OME-Zarr")


def check_compression(kind: str, compression: str) -> None:
    """Refuse a compression that the format called `kind` does not have."""
    allowed = [name for name in COMPRESSIONS if name not in _MISSING_COMPRESSIONS.get(kind, ())]
    if compression not in allowed:
        raise ValueError(
            f"{kind} has no compression {compression!r}: choose one of {', '.join(allowed)}"
        )


def _lack(kind: str, image: Image, pyramid: bool | None) -> str | None:
    """What `image` has that the format does not, and what to do instead."""
    dtype, raster = image.dtype, image.raster
    if dtype.itemsize > (16 if dtype.kind == "c" else 8):
        return f"{dtype} pixels; convert them first"
    if kind != "OME-Zarr" and dtype.kind == "b" and raster.samples:
        return "bool colours; convert them to uint8, or save as .ome.zarr"
    if kind == "OME-TIFF" and dtype.name in ("int64", "uint64", "float16"):
        return f"{dtype} pixels; save as .tif or .ome.zarr"
    if kind == "PNG":
        if dtype.name not in ("bool", "uint8", "uint16"):
            return f"{dtype} pixels; save as .tif or .ome.zarr"
        if math.prod(raster.planes) > 1:
            return f"a stack of {math.prod(raster.planes)} planes; save as .tif or .ome.zarr"
        if pyramid:
            return "a pyramid; save as .ome.tif or .ome.zarr"
    return None


def check_apart(sources: Path | Image | Iterable[Path | Image], target: Path) -> None:
    """Refuse to write onto any file that is read, into a Zarr, or over a folder that holds one.

    An image stands for the files behind its pixels and behind the parameters of its steps.
    """
    given = [sources] if isinstance(sources, Path | Image) else sources
    around, exists = _identities(target), target.exists()
    paths = list(dict.fromkeys(path for each in given for path in _files_read(each)))
    for source in paths:
        if not exists and not (source.is_dir() and is_image_path(source)):
            continue
        # Of thousands of slices, each would have to be opened to learn that it has no others.
        has_others = exists and (len(paths) <= _FEW or source == paths[0])
        for member in files_of(source) if has_others else (source,):
            is_inside = target.is_dir() and around[0] in _identities(member)
            if is_inside or (member.exists() and _identity(member) in around):
                raise ValueError(
                    f"cannot write {target}: that would change the input, {source.name}; "
                    "choose another name"
                )


def _files_read(source: Path | Image) -> Iterable[Path]:
    if isinstance(source, Path):
        return [source]
    return *(source.files or filter(None, [source.path])), *files_behind(source)


def _identity(path: Path) -> tuple[int, int]:
    """The same under every name of a file: a link, or another case."""
    status = path.stat()
    return status.st_dev, status.st_ino


def _identities(path: Path) -> list[tuple[int, int]]:
    """Of `path` and the folders above it, as far as they exist."""
    real = Path(os.path.realpath(path))
    return [_identity(place) for place in (real, *real.parents) if place.exists()]


def _save(
    image: Image, kind: str, compression: str, levels: list[tuple[int, int]], path: Path
) -> None:
    if kind == "OME-Zarr":
        from napari_microprep.io.formats.zarr_writer import write_zarr

        write_zarr(image, path, compression=compression, levels=len(levels))
    elif kind == "PNG":
        from napari_microprep.io.formats.png_writer import write_png

        write_png(image, path, compression=compression)
    else:
        from napari_microprep.io.formats.tiff.writer import write_tiff

        write_tiff(image, path, compression=compression, levels=levels, ome=kind == "OME-TIFF")
