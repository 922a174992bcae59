"""Backgrounds that are given, not estimated: blank fields, dark frames, arrays and files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import ArrayRaster, Raster
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.illumination import nodes
from napari_microprep.filters.illumination.background import Background, uniform
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Surface

LARGEST_EMBEDDED = 64 << 10
"""A background of up to this many bytes is written into a record; a larger one is only named."""


def measured_background(blank: Any, *, dark: Any = None, rgb: bool | None = None) -> Background:
    """The background that a photograph of a blank field shows.

    Parameters
    ----------
    blank
        An array, an `Image` or the path of an image, taken in the same light as the specimen.
    dark
        A frame taken without light, in any of those forms, or its level as one number. It is
        taken off the blank field, and later off each image that is corrected.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> measured_background(np.ones((4, 6)), dark=0.1)
    <Background measured: (4, 6)>
    """
    image = opened(blank, rgb).without_data_bar()
    if image.dtype.kind == "c":
        raise ValueError("a background cannot hold complex numbers")
    values: Raster = nodes.ImageNodes(image.raster)
    if values.nbytes <= nodes.MEMORY_BYTES:
        values = ArrayRaster(compute(values, label="Reading the background"))
    values.prepare()
    layout = Layout.of(image)
    surfaces = [Surface.spanning(values, layout.size)]
    record: dict[str, Any] = {"kind": "measured", **source_of(image)}
    dark = as_dark(dark, rgb=rgb)
    darkness = dark_for(image, dark)
    if darkness is not None:
        surfaces += [replace(surface, weight=-surface.weight) for surface in darkness.surfaces]
        record["dark"] = darkness.record
    background = Background(layout, surfaces, record, darkness)
    if isinstance(dark, Background) and dark.path is not None:
        dark = str(dark.path)
    if isinstance(blank, str | os.PathLike) and not isinstance(dark, Background):
        background.made_of = {"kind": "measured", "blank": str(image.path), "dark": dark}
    return background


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
        return measured_background(value, rgb=rgb)
    path = (files or Files()).find(Path(value))
    if background_file.is_background_file(path):
        return Background.load(path)
    background = measured_background(path)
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
    parts = background.surfaces + (background.dark.surfaces if background.dark else ())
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
    if dark.layout[1:] == layout[1:]:
        return Background(layout, dark.surfaces, dark.record)
    shapes = f"the dark frame has shape {dark.shape} and the field {layout.shape}"
    if dark.layout.planes or dark.layout.colours != layout.colours:
        raise ValueError(f"{shapes}: their channels differ")
    with_data_bar = layout.size == image.content.shape and dark.layout.covers(image)
    if dark.layout.size != layout.size and not with_data_bar:
        raise ValueError(f"{shapes}: their sizes differ")
    return Background(layout, [_for_all(s, layout) for s in dark.surfaces], dark.record)


def _for_all(surface: Surface, layout: Layout) -> Surface:
    """One camera's frame, for every plane."""
    values = compute(surface.nodes)
    repeated = np.broadcast_to(values, (*layout.planes, *values.shape))
    return replace(surface, nodes=ArrayRaster(repeated))


def _dark_as_data(dark: Any, info: Any) -> Any:
    return as_data(dark, Files.of(info)) if isinstance(dark, Background) else dark


Dark = Annotated[
    Any,
    PlainValidator(lambda value, info: as_dark(value, Files.of(info))),
    PlainSerializer(_dark_as_data),
]
"""A parameter that accepts what `as_dark` does."""
