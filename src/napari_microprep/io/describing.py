"""From what a reader found to an `Image`: the file's own fields, our record, a microscope's."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage, Gaps
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.masks import is_mask
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.io.formats.base import ReaderResult, name_axes
from napari_microprep.io.metadata.data_bar import suggest_data_bar
from napari_microprep.io.metadata.fields import RESOLUTION_GUESS
from napari_microprep.io.metadata.sem import bar_of, scan_of
from napari_microprep.io.rasters.source_file import UnreadableImage
from napari_microprep.io.record import restored

_LARGEST_FIELD = 1 << 24
"""Pixels. To look at a larger PNG or JPEG, which is decoded whole, would hold up its opening."""
_MAY_NOT_FIT = ("channels", "channel_colours", "labels", "classes", "nodata")


def image_of(opened: ReaderResult, name: str) -> Image:
    """The image with whatever its file states and its pixels can have."""
    known = {field: value for field, value in opened.known.items() if value is not None}
    leading = len(opened.levels[0].planes)
    axes = name_axes(opened.axes[:leading]) + opened.axes[leading:]
    known.setdefault("z_guessed", "Z" not in opened.axes)
    for field in ("spacing", "position"):
        values = known.get(field, {})
        known[field] = {axis: values[axis] for axis in axes if values.get(axis)}
    doubtful = {field: known.pop(field) for field in _MAY_NOT_FIT if field in known}
    image = Image(opened.levels[0], axes=axes).replace(
        levels=tuple(opened.levels[1:]), gaps=opened.gaps, name=name, **known
    )
    for field, value in doubtful.items():
        with suppress(ValueError, OverflowError):
            image = image.replace(**{field: value})
    if image.gaps and image.nodata is not None:  # gaps override the value, so they must hold it
        image = image.replace(gaps=_GapsOrValue(image.raster, image.coverage))
    return restored(image, opened.record)


def with_scan(image: Image, opened: ReaderResult) -> tuple[Image, bool]:
    """With what an electron microscope recorded, and whether that settles its data bar."""
    if opened.record is not None or opened.sem_tags is None or image.path is None:
        return image, True
    if image.pixel_size is not None:
        return image, False
    scan = scan_of(image.path, image.raster, opened.sem_tags)
    if scan is None:
        guess = opened.guessed_size
        return image.replace(pixel_size=guess, pixel_size_source=RESOLUTION_GUESS), False
    bar = bar_of(scan, image.raster, image.path.name)
    image = image.replace(pixel_size=scan.pixel_size, pixel_size_source=scan.source, data_bar=bar)
    return image, bar > 0 or scan.is_drawn


def with_found_bar(image: Image) -> Image:
    """With the data bar that only its looks reveal, if it has one."""
    is_field = not image.levels and image.raster.bounds.area <= _LARGEST_FIELD
    with suppress(UnreadableImage):  # damage is reported when the pixels are wanted
        if is_field and (rows := suggest_data_bar(image)) and not is_mask(image):
            inform(
                f"The last {rows} rows of {image.name} are a data bar, and are left out. If they "
                "are not, set the data bar to 0 rows (--data-bar 0)"
            )
            return image.replace(data_bar=rows)
    return image


class _GapsOrValue(Gaps):
    def read(self, plane: Plane, box: Box) -> Array:
        pixels = self.source.read(plane, box)
        by_value = Coverage(self.coverage.value).declared(pixels, plane, box)
        gaps = self.coverage.declared(pixels, plane, box)
        missing = np.zeros(box.shape, bool)
        for part in (by_value, gaps):
            missing |= False if part is None else part
        return missing
