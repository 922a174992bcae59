"""Backgrounds that are given, not estimated: blank fields, dark frames, arrays and files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import ArrayRaster, Raster
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.illumination import nodes
from napari_microprep.filters.illumination.background import Background, uniform
from napari_microprep.filters.illumination.estimators import blanks
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Surface

LARGEST_EMBEDDED = 64 << 10
"""A background of up to this many bytes is written into a record; a larger one is only named."""


def measured_background(
    blank: Any, *, dark: Any = None, finished: bool | None = None, rgb: bool | None = None
) -> Background:
    """The background that a photograph of a blank field shows.

    A blank that cannot serve gets a warning: one that is saturated, very noisy, or no brighter
    than the dark frame. Where it has no data or filler, images are left uncorrected.

    Parameters
    ----------
    blank
        An array, an `Image` or the path of an image, taken in the same light as the specimen.
        Several frames are averaged: a stack, a list, a folder or a pattern.
    dark
        One or several frames taken without light, or their level as one number. It is taken off
        the blank field, and later off each image that is corrected.
    finished
        Whether `blank` is a finished flat field, as BaSiC gives it, which the dark field has
        been taken off already. By default, floats whose mean is 1 are taken to be one.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background
        With which dividing gives ``(image - dark) / flat``, for the flat field of mean 1.

    See Also
    --------
    stack_background : From the fields themselves, if no blank was photographed.

    Examples
    --------
    >>> measured_background(np.full((10, 4, 6), 200), dark=5, rgb=False)
    <Background measured: (4, 6)>
    """
    background = from_blank(blank, dark=dark, finished=finished, rgb=rgb)
    for caution in background.record.get("cautions", ()):
        warn(caution)
    return background


def from_blank(
    blank: Any, *, dark: Any = None, finished: bool | None = None, rgb: bool | None = None
) -> Background:
    """As `measured_background`. The warnings stay in the record, until it is used."""
    image, listed = _frames(blank, rgb)
    cautions = blanks.cautions_about(image)
    dark, image = as_dark(dark, rgb=rgb), usable(image)
    if finished is None and (finished := dark is not None and blanks.is_finished(image)):
        inform("the blank has a mean of 1, so it is taken to be a finished flat field")
    mean = blanks.averaged(image)
    if mean is not image and (listed or "T" in image.axes or blanks.are_alike(image)):
        background = _less_dark(mean, dark, finished)
        background.record["frames"] = len(image.raster.all_planes()) // len(
            mean.raster.all_planes()
        )
        with suppress(ValueError):  # the letters of a bare array are guesses
            background.frames = None if listed else _less_dark(image, dark, finished, lazy=True)
    else:
        background = _less_dark(image, dark, finished)
    if background.dark is not None and not finished:
        cautions += blanks.cautions_about_dark(background)
    if cautions:
        background.record["cautions"] = cautions
    of_dark = (*dark.files, dark.path) if isinstance(dark, Background) else ()
    background.files = tuple(filter(None, (*(image.files or [image.path]), *of_dark)))
    if isinstance(dark, Background) and dark.path is not None:
        dark = str(dark.path)
    if isinstance(blank, str | os.PathLike) and not isinstance(dark, Background):
        made_of = {"kind": "measured", "blank": str(user_path(blank).absolute()), "dark": dark}
        background.made_of = made_of | ({"finished": True} if finished else {})
    return background


def _frames(frames: Any, rgb: bool | None) -> tuple[Image, bool]:
    """One image, and whether it was put together from several."""
    from napari_microprep.io.listing import find_images

    if isinstance(frames, str | os.PathLike) and not user_path(frames).is_file():
        frames = find_images(frames)
    several = isinstance(frames, list | tuple) and any(
        isinstance(each, str | os.PathLike) or len(getattr(each, "shape", ())) > 1
        for each in frames
    )
    images = [opened(each, rgb).without_data_bar() for each in (frames if several else [frames])]
    for image in images:
        check_intensities(image)
    if not images[1:]:
        return images[0], False
    files = (path for image in images for path in image.files or [image.path] if path)
    return blanks.stacked(images).replace(files=tuple(files)), True


def _less_dark(image: Image, dark: Any, finished: bool | None, *, lazy: bool = False) -> Background:
    values: Raster = nodes.ImageNodes(image.raster)
    if values.nbytes <= nodes.MEMORY_BYTES and not lazy:
        values = ArrayRaster(compute(values, label="Reading the background"))
    values.prepare()
    layout = Layout.of(image)
    surfaces = [Surface.spanning(values, layout.size)]
    record: dict[str, Any] = {"kind": "measured", **source_of(image)}
    darkness = dark_for(image, dark)
    if darkness is not None:
        record["dark"] = darkness.record
        if finished:
            record["finished"] = True
        else:
            surfaces += [replace(surface, weight=-surface.weight) for surface in darkness.surfaces]
    return Background(layout, surfaces, record, darkness)


def _as_it_is(image: Image) -> Background:
    image = image.without_data_bar()
    check_intensities(image)
    background = _less_dark(image.with_nan(), None, finished=True)
    if cautions := blanks.cautions_about(image):
        background.record["cautions"] = cautions
    return background


def for_planes_of(background: Background, image: Layout) -> Background:
    """The background, its frames or their mean: the first that has planes to suit `image`."""
    if background.layout.axes_in(image) is not None:
        return background
    if background.frames and background.frames.layout.axes_in(image) is not None:
        return background.frames
    if background.record.get("kind") != "measured" or not background.layout.planes:
        return background
    mean = _mean_of_frames(background)
    return mean if mean.layout.axes_in(image) is not None else background


def _mean_of_frames(background: Background) -> Background:
    if background.mean_of_frames is None:
        mean = _less_dark(blanks.averaged(background.as_image()), None, finished=True)
        dark = background.dark and _mean_of_frames(background.dark)
        background.mean_of_frames = Background(mean.layout, mean.surfaces, background.record, dark)
    return background.mean_of_frames


def check_intensities(image: Image) -> None:
    """Refuse pixels that are no intensities."""
    if image.dtype.kind == "c":
        raise ValueError(f"a background cannot come from complex numbers ({image.dtype})")
    if image.labels:
        raise ValueError(
            "a background comes from intensities, and this image holds labels: their numbers "
            "name objects or classes, and are not grey levels"
        )


def opened(image: Any, rgb: bool | None = None) -> Image:
    """An `Image`, an array or the path of an image, as an `Image`."""
    if isinstance(image, str | os.PathLike):
        from napari_microprep.io.reading import read

        return read(image)
    return as_image(image, rgb)


def source_of(image: Image) -> dict[str, Any]:
    """What a background records of the image that it came from."""
    steps = {"after": [step.name for step in image.steps]} if image.steps else {}
    return {"source": image.path.name if image.path else image.name, **steps}


def as_background(value: Any, files: Files | None = None, rgb: bool | None = None) -> Background:
    """A `Background`, an array, an `Image`, a path or what `as_data` gave, as a `Background`."""
    from napari_microprep.filters.illumination import background_file

    if isinstance(value, Background):
        return value
    if isinstance(value, Mapping):
        if isinstance(value.get("embedded"), str):
            return Background.of(background_file.from_text(value["embedded"]))
        if "not_kept" in value:
            raise ValueError("it was too large to be recorded here: give its file, or remake it")
        raise ValueError("give a file, or a kind such as auto with its options")
    if not isinstance(value, str | os.PathLike):
        return _as_it_is(_frames(value, rgb)[0])
    path = (files or Files()).find(Path(value))
    if background_file.is_background_file(path):
        return Background.load(path)
    background = _as_it_is(_frames(path, None)[0])
    background.path = path.absolute()
    return background


def as_data(background: Background, files: Files) -> Any:
    """`background` as plain data: a path, itself if it is small, its files, or its record."""
    from napari_microprep.filters.illumination import background_file

    if files.keep is not None:
        return files.keep(
            background_file.SUFFIX, lambda path: background.save(path, overwrite=True)
        )
    if background.path is not None:
        return str(background.path)
    parts = [*background.surfaces, *background.gains]
    parts += background.dark.surfaces if background.dark else ()
    if sum(surface.nodes.nbytes for surface in parts) <= LARGEST_EMBEDDED:
        return {"embedded": background_file.to_text(background.contents())}
    return dict(background.made_of or {"not_kept": background.record})


def as_dark(value: Any, files: Files | None = None, rgb: bool | None = None) -> Any:
    """A dark frame as None, a level, a `Background`, or "auto" for one to be estimated."""
    if value is None or value is False or (isinstance(value, str) and value.lower() == "none"):
        return None
    if value is True or (isinstance(value, str) and value == "auto"):
        return "auto"
    if isinstance(value, Real | str):
        try:
            return float(value)
        except ValueError:
            pass
    return as_background(value, files, rgb)


def dark_for(image: Image, dark: Any, layout: Layout | None = None) -> Background | None:
    """What `as_dark` gave, as a frame of `layout`, which is by default that of `image`."""
    layout = layout or Layout.of(image)
    if dark is None:
        return None
    if isinstance(dark, float):
        return uniform(layout, dark)
    if not isinstance(dark, Background):
        raise ValueError("a dark field can be estimated only from a stack or a mosaic")
    if dark.layout.planes and dark.layout.planes != layout.planes:
        dark = _mean_of_frames(dark)
    if dark.layout[1:] == layout[1:]:
        return Background(layout, dark.surfaces, dark.record)
    shapes = f"the dark frame has shape {dark.shape} and the field {layout.shape}"
    if dark.layout.planes or dark.layout.colours != layout.colours:
        raise ValueError(f"{shapes}: their channels differ")
    with_data_bar = layout.size == image.content.shape and dark.layout.covers(image)
    if dark.layout.size != layout.size and not with_data_bar:
        raise ValueError(f"{shapes}: their sizes differ")
    return Background(layout, [for_all_planes(s, layout) for s in dark.surfaces], dark.record)


def for_all_planes(surface: Surface, layout: Layout) -> Surface:
    """A surface that has no planes, or only channels, for every plane of `layout`."""
    values = compute(surface.nodes)
    lengths = zip(layout.axes, layout.planes, strict=True)
    shape = [n if axis == "C" and surface.nodes.planes[1:] else 1 for axis, n in lengths]
    values = values.reshape(*shape, *values.shape[-3:])
    repeated = np.broadcast_to(values, (*layout.planes, *values.shape[-3:]))
    return replace(surface, nodes=ArrayRaster(repeated))


def _dark_as_data(dark: Any, info: Any) -> Any:
    return as_data(dark, Files.of(info)) if isinstance(dark, Background) else dark


Dark = Annotated[
    Any,
    PlainValidator(lambda value, info: as_dark(value, Files.of(info))),
    PlainSerializer(_dark_as_data),
]
"""A parameter that accepts what `as_dark` does."""
