"""Open one file, or Zarr folder, of any format that we know."""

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
from napari_microprep.engine.paths import is_address, user_path
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.describing import image_of, with_found_bar, with_scan
from napari_microprep.io.formats.base import ReaderResult, Series
from napari_microprep.io.formats.detect import container_at, is_zarr
from napari_microprep.io.metadata.axes import with_axes
from napari_microprep.io.metadata.fields import plain_text
from napari_microprep.io.metadata.sem import header_file, scan_of
from napari_microprep.io.rasters.source_file import Address, SourceFile, UnreadableImage
from napari_microprep.io.suffixes import (
    MAKERS_SUFFIXES,
    MOSAIC_SUFFIX,
    SUFFIXES,
    TIFF_SUFFIXES,
    without_suffix,
)

# A mosaic is made of images that are read here, so its reader is named and not imported.
MOSAIC_MODULE = "napari_microprep.mosaic.file"

PathLike = str | os.PathLike[str]


def is_image_path(path: PathLike) -> bool:
    """Whether `path` is a Zarr folder, or is named like a file that `read` opens."""
    if is_address(path):
        return ".zarr" in str(path).lower()
    path = Path(path)
    return is_zarr(path) if path.is_dir() else path.suffix.lower() in SUFFIXES


def stem_of(path: Path | Address) -> str:
    """The name of an image without its suffix, of which ``.ome`` counts as a part."""
    return without_suffix(path.name)


def open_file(
    source: PathLike,
    series: int | str | None = None,
    *,
    axes: str | None = None,
    look_for_bar: bool = False,
) -> Image:
    """The image in one file. With `look_for_bar`, pixels are decoded to find a data bar."""
    path = _located(source)
    if _is_mosaic(path):
        chosen_series(path, [Series(0)], series or 0)
        mosaic: Image = pkgutil.resolve_name(f"{MOSAIC_MODULE}:read_mosaic")(path)
        if axes is not None and axes != mosaic.axes:
            raise ValueError(f"the axes of {path.name} are those of its tiles, {mosaic.axes}")
        return mosaic
    with listening() as job:
        opened, listed, index = _open(path, series, as_stored=axes is not None)
        image = image_of(opened, stem_of(path))
        image = image.replace(path=path if isinstance(path, Path) else None)
        if series is None:
            warn_of_others(path, listed, index)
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


def series_in(source: PathLike) -> list[Series]:
    """The images that `read` can open at `source`, each under a name of its own."""
    path = _located(source)
    if _is_mosaic(path):
        return [Series(0, stem_of(path), is_default=True)]
    with Job().active(), container_at(path) as container:  # opening one gives the warnings
        return [
            replace(each, name=name, is_default=each.index == container.default)
            for each, name in zip(container.series, _names(path, container.series), strict=True)
        ]


def members_of(path: PathLike) -> tuple[Path, ...]:
    """`path`, and every other file that its images are read from. Damage is left to `read`."""
    path = absolute(path)
    found = [path]
    with Job().active(), suppress(OSError, ValueError):
        if _is_mosaic(path):
            found += pkgutil.resolve_name(f"{MOSAIC_MODULE}:mosaic_files")(path)
        elif path.is_file() and path.suffix.lower() not in MAKERS_SUFFIXES:
            found += filter(None, [header_file(path)])
            with container_at(path) as container:
                found += container.members()
    return tuple(dict.fromkeys(found))


def identity_of(path: PathLike, series: int | None = None) -> Hashable:
    """Equal for the members of a set that open the same image. Damage is left to `read`."""
    path = absolute(path)
    if path.suffix.lower() in (*TIFF_SUFFIXES, ".ome"):
        with Job().active(), suppress(OSError, ValueError), container_at(path) as container:
            if identity := container.identity(container.default if series is None else series):
                return identity
    return os.path.realpath(path), series


def stage_position(source: PathLike | Image) -> tuple[float, float] | None:
    """Where the stage stood: y and x in micrometres. Either may run against the image's axis."""
    image = source if isinstance(source, Image) else None
    path = source.path if isinstance(source, Image) else absolute(source)
    series = image.series if image else None
    if image and image.files:  # the planes of a set lie in one place
        path, series = image.files[0], None
    if path is not None and not _is_mosaic(path):
        with Job().active():  # reading it gives the warnings
            opened, _, _ = _open(path, series, as_stored=False)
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


def steps_in_header(path: Path, axis: str) -> tuple[float | None, float | None]:
    """The step along Z or T that a file states, and where along it its first plane lies."""
    if _is_mosaic(path):
        return None, None
    with Job().active():
        opened, _, _ = _open(path, None, as_stored=False)
    return (opened.known.get("spacing") or {}).get(axis), opened.taken_at.get(axis)


def absolute(path: PathLike) -> Path:
    """`path` from the root, through the links that it names."""
    return Path(os.path.abspath(user_path(path)))  # noqa: PTH100


def _located(source: PathLike) -> Path | Address:
    return Address(str(source).rstrip("/")) if is_address(source) else absolute(source)


def _is_mosaic(path: Path | Address) -> bool:
    return isinstance(path, Path) and path.suffix.lower() == MOSAIC_SUFFIX


def _open(
    path: Path | Address, series: int | str | None, *, as_stored: bool
) -> tuple[ReaderResult, Sequence[Series], int]:
    with container_at(path) as container:
        listed = container.series
        index = container.default if series is None else chosen_series(path, listed, series)
        return container.open(index, as_stored=as_stored), listed, index


def _names(path: Path | Address, listed: Sequence[Series]) -> list[str]:
    """A name that the file gives twice, or not at all, gets its index."""
    names = [plain_text(each.name) for each in listed]
    if not names[0] and all(each.kind != "image" for each in listed[1:]):
        names[0] = stem_of(path)
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'Image'} {index}"
        for index, name in enumerate(names)
    ]


def chosen_series(path: Path | Address, listed: Sequence[Series], wish: int | str) -> int:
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


def warn_of_others(path: Path | Address, listed: Sequence[Series], index: int) -> None:
    """If the user did not choose the image that was opened."""
    count = sum(not each.is_elsewhere and each.kind == listed[index].kind for each in listed)
    if count > 1:
        warn(
            f"{path.name} holds {count:,} separate images, and only series {index} "
            f"({_names(path, listed)[index]}) was opened: 'microprep info' lists the others"
        )


class _Place(NamedTuple):
    """All that it takes to open the same pixels again."""

    path: Path | Address
    series: int
    axes: str | None
    source: SourceFile | Address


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
