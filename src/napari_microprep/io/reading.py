"""Open an image file of any format that we know."""

from __future__ import annotations

import os
import pkgutil
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job, listening, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.describing import image_of, with_found_bar, with_scan
from napari_microprep.io.formats.base import ReaderResult
from napari_microprep.io.formats.base import Series as Series
from napari_microprep.io.formats.bioio_reader import PLUGINS
from napari_microprep.io.formats.detect import container_at, is_zarr
from napari_microprep.io.metadata.axes import with_axes
from napari_microprep.io.metadata.fields import plain_text
from napari_microprep.io.metadata.sem import header_file, scan_of
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage

TIFF_SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".tf2", ".tf8"),
    *(".svs", ".ndpi", ".qptiff", ".scn", ".bif", ".lsm", ".stk"),
)
MOSAIC_SUFFIX = ".mosaic"
SUFFIXES = (*TIFF_SUFFIXES, ".ome", ".png", ".jpg", ".jpeg", ".bmp", *PLUGINS, MOSAIC_SUFFIX)
"""The endings of the files that napari, a batch and `read` all accept."""

# A mosaic is made of images that are read here, so its reader is named and not imported.
MOSAIC_MODULE = "napari_microprep.mosaic.file"
_SUFFIX = re.compile(
    rf"(?<=.)(\.ome|\.companion)?({'|'.join(map(re.escape, (*SUFFIXES, '.zarr')))})$", re.IGNORECASE
)

PathLike = str | os.PathLike[str]


def is_image_path(path: PathLike) -> bool:
    """Whether `path` is a Zarr folder, or is named like a file that `read` opens."""
    path = Path(path)
    return is_zarr(path) if path.is_dir() else path.suffix.lower() in SUFFIXES


def stem_of(path: Path) -> str:
    """The name of an image without its suffix, of which ``.ome`` counts as a part."""
    return _SUFFIX.sub("", path.name)


def read(
    path: str | os.PathLike[str], series: int | str | None = None, *, axes: str | None = None
) -> Image:
    """Open an image without loading it.

    Parameters
    ----------
    path
        A TIFF of any kind (OME, ImageJ, slides, LSM), any file of an OME-TIFF set, a PNG, a JPEG,
        a BMP, an OME-Zarr folder or plate, or a ``.mosaic`` file. CZI, ND2, LIF and other makers'
        formats need bioio; the error gives the line to install it.
    series
        The index from 0, or the name, of one image in a file that holds several.
        ``microprep info`` lists them. By default the first that is not a preview.
    axes
        One letter for each axis as stored, such as ``"TYX"`` or ``"YXC"``, if the file names them
        wrongly or not at all. S stands for the colours of an RGB image.

    Returns
    -------
    Image
        Grey, RGB or a stack of them, upright and with black as its lowest value. It has the pixel
        size, channel names, labels, no-data value and data bar that the file records. Pixels are
        read when they are needed, so the file must stay as it is.

    Raises
    ------
    OSError
        If there is no such file, or if it changes while it is in use.
    ValueError
        If it is no image, is damaged, is beyond the limits, or has no such series or axes.

    Warns
    -----
    UserWarning
        If the file holds other images and none was chosen, or if its axes or pixel size had to be
        guessed.

    See Also
    --------
    write : Save an image with all that is known about it.
    skimage.io.imread : Loads the pixels alone.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import napari_microprep as mp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     stack = mp.Image(np.zeros((2, 4, 6), np.uint8), pixel_size=(0.5, 0.5))
    ...     mp.write(stack, f"{folder}/field.tif")
    ...     mp.read(f"{folder}/field.tif", axes="TYX")
    <Image 'field': TYX (2, 4, 6) uint8, pixel_size=(0.5, 0.5), data_bar=0>
    """
    return open_image(path, series, axes=axes, look_for_bar=True)


def open_image(
    path: PathLike,
    series: int | str | None = None,
    *,
    axes: str | None = None,
    look_for_bar: bool = False,
) -> Image:
    """As `read`. Without `look_for_bar`, no pixels are decoded to find an unrecorded bar."""
    path = _absolute(path)
    if _is_mosaic(path):
        _chosen(path, [Series(0)], series or 0)
        mosaic: Image = pkgutil.resolve_name(f"{MOSAIC_MODULE}:read_mosaic")(path)
        if axes is not None and axes != mosaic.axes:
            raise ValueError(f"the axes of {path.name} are those of its tiles, {mosaic.axes}")
        return mosaic
    with listening() as job:
        opened, listed, index = _open(path, series, as_stored=axes is not None)
        image = image_of(opened, stem_of(path)).replace(path=path)
        if series is None:
            _warn_of_others(path, listed, index)
        elif len(listed) > 1:
            part = re.sub(r'[/\\:*?"<>|]', "-", _names(path, listed)[index])
            name = image.name if part == image.name else f"{image.name} {part}"
            image = image.replace(series=index, name=name)
        image, is_settled = with_scan(image, opened)
        image = image if axes is None else with_axes(image, axes)
        if look_for_bar and not is_settled:
            image = with_found_bar(image)
    said = (*image.said, [job.said()])
    place = _Place(path, index, axes, opened.source)
    raster, *levels = (
        FileRaster(place, number, level, opened.display_range)
        for number, level in enumerate((image.raster, *image.levels))
    )
    gaps = image.gaps and FileRaster(place, -1, image.gaps)
    return image.replace(raster=raster, levels=tuple(levels), gaps=gaps, said=said)


def list_series(path: PathLike) -> list[Series]:
    """The images that `read` can open at `path`, each under a name of its own."""
    path = _absolute(path)
    if _is_mosaic(path):
        return [Series(0, stem_of(path), is_default=True)]
    with Job().active(), container_at(path) as container:  # opening one gives the warnings
        return [
            replace(each, name=name, is_default=each.index == container.default)
            for each, name in zip(container.series, _names(path, container.series), strict=True)
        ]


def files_of(path: PathLike) -> tuple[Path, ...]:
    """`path`, and every other file that its images are read from. Damage is left to `read`."""
    path = _absolute(path)
    found = [path]
    with Job().active(), suppress(OSError, ValueError):
        if _is_mosaic(path):
            found += pkgutil.resolve_name(f"{MOSAIC_MODULE}:mosaic_files")(path)
        elif path.is_file() and path.suffix.lower() not in PLUGINS:
            found += filter(None, [header_file(path)])
            with container_at(path) as container:
                found += container.members()
    return tuple(dict.fromkeys(found))


def identity_of(path: PathLike, series: int | None = None) -> Hashable:
    """Equal for the members of a set that open the same image. Damage is left to `read`."""
    path = _absolute(path)
    if path.suffix.lower() in (*TIFF_SUFFIXES, ".ome"):
        with Job().active(), suppress(OSError, ValueError), container_at(path) as container:
            if identity := container.identity(container.default if series is None else series):
                return identity
    return os.path.realpath(path), series


def stage_position(source: PathLike | Image) -> tuple[float, float] | None:
    """Where the stage stood: y and x in micrometres. Either may run against the image's axis."""
    image = source if isinstance(source, Image) else None
    path = source.path if isinstance(source, Image) else _absolute(source)
    if path is not None and not _is_mosaic(path):
        with Job().active():  # reading it gives the warnings
            opened, _, _ = _open(path, image.series if image else None, as_stored=False)
            if opened.stage is not None:
                return opened.stage
            if opened.record is None and opened.sem_tags is not None:
                scan = scan_of(path, opened.levels[0], opened.sem_tags)
                if scan and scan.stage:
                    return scan.stage
            image = image or image_of(opened, path.name)
    if image is None or image.pixel_size is None or not {"Y", "X"} & set(image.position):
        return None
    return image.position.get("Y", 0.0), image.position.get("X", 0.0)


def _absolute(path: PathLike) -> Path:
    return Path(os.path.abspath(user_path(path)))  # noqa: PTH100 (keeps links)


def _is_mosaic(path: Path) -> bool:
    return path.suffix.lower() == MOSAIC_SUFFIX


def _open(
    path: Path, series: int | str | None, *, as_stored: bool
) -> tuple[ReaderResult, Sequence[Series], int]:
    with container_at(path) as container:
        listed = container.series
        index = container.default if series is None else _chosen(path, listed, series)
        return container.open(index, as_stored=as_stored), listed, index


def _names(path: Path, listed: Sequence[Series]) -> list[str]:
    """A name that the file gives twice, or not at all, gets its index."""
    names = [plain_text(each.name) for each in listed]
    if not names[0] and all(each.kind != "image" for each in listed[1:]):
        names[0] = stem_of(path)
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'Image'} {index}"
        for index, name in enumerate(names)
    ]


def _chosen(path: Path, listed: Sequence[Series], wish: int | str) -> int:
    """By its name, else by its index, else by the end of its name, as for a Zarr's labels."""
    if isinstance(wish, Integral) and 0 <= int(wish) < len(listed):
        return int(wish)
    names = list(enumerate(_names(path, listed)))
    for found in (
        [index for index, name in names if name == wish],
        [index for index, _ in names if str(index) == wish],
        [index for index, name in names if f"/{name}".casefold().endswith(f"/{wish}".casefold())],
    ):
        if len(found) == 1 and isinstance(wish, str):
            return found[0]
    choices = ", ".join(f"{index} ({name})" for index, name in names[:8])
    more = f", and so on up to {len(names) - 1}" if names[8:] else ""
    raise UnreadableImage(f"{path.name} has no series {wish!r}: choose from {choices}{more}")


def _warn_of_others(path: Path, listed: Sequence[Series], index: int) -> None:
    count = sum(not each.is_elsewhere and each.kind == listed[index].kind for each in listed)
    if count > 1:
        warn(
            f"{path.name} holds {count:,} separate images, and only series {index} "
            f"({_names(path, listed)[index]}) was opened: 'microprep info' lists the others"
        )


class _Place(NamedTuple):
    """All that it takes to open the same pixels again."""

    path: Path
    series: int
    axes: str | None
    source: SourceFile


class FileRaster(Raster):
    """One level of an image file, or its gaps. It pickles as a path, to be opened again.

    Attributes
    ----------
    display_range
        The values that the file asks to have shown as black and as white, if any.
    """

    def __init__(
        self,
        place: _Place,
        level: int,
        pixels: Raster,
        display_range: tuple[float, float] | None = None,
    ) -> None:
        has_samples = pixels.samples > 0
        super().__init__(pixels.shape, pixels.dtype, has_samples=has_samples, block=pixels.block)
        self.display_range = display_range
        self._place, self._level = place, level
        self._pixels: Raster | None = pixels

    def read(self, plane: Plane, box: Box) -> Array:
        return self._opened().read(plane, box)

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        self._opened().read_into(plane, box, out)

    def _opened(self) -> Raster:
        return self._pixels or _reopened(self._place)[self._level]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pixels": None}


@lru_cache(maxsize=4)
def _reopened(place: _Place) -> tuple[Raster, ...]:
    """Kept, because a cluster's worker unpickles the raster anew for each of its tasks."""
    place.source.check()
    with Job().active():  # the user has had the warnings already
        opened, _, _ = _open(place.path, place.series, as_stored=place.axes is not None)
        image = image_of(opened, stem_of(place.path))
        image = image if place.axes is None else with_axes(image, place.axes)
    place.source.check()
    return image.raster, *image.levels, *filter(None, [image.gaps])
