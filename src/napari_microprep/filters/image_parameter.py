"""A parameter that is an image: an array, an `Image`, a file, or a result of the same recipe."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.reference import Reference, looks_like_a_name
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import Files

_UNSAVED = "unsaved_image"


def input_of(image: Image, holder: object) -> Input:
    """Known by its file if it is read straight from one, and else by `holder`."""
    is_whole_file = image.series is None and image.names is None and not image.steps
    if image.path is not None and image.raster.worker_readable and is_whole_file:
        return Input(image, image.path.absolute())
    return Input(image, id(holder))


def is_unsaved(value: Any) -> bool:
    """Whether `value` is what `input_as_data` gave for an image that has no file."""
    return isinstance(value, Mapping) and _UNSAVED in value


def as_input(value: Any, files: Files, forms: str = "an image or its file") -> Input:
    """`value` as an `Input`. A refusal names the `forms` that would do."""
    if isinstance(value, Input):
        return value
    if is_unsaved(value):
        raise ValueError("this image was never saved: give its file instead")
    if isinstance(value, str | os.PathLike):
        from napari_microprep.io.reading import read

        if files.results is not None and isinstance(value, str) and looks_like_a_name(value):
            is_file = value not in files.results and (files.folder / value).exists()
            if not is_file:
                return Input(None, Reference(value))
        path = files.find(os.fspath(value)).absolute()
        if not (os.fspath(value) and path.exists()):
            raise ValueError(f"no file {os.fspath(value)[:200]!r}; give {forms}")
        return Input(read(path), path)
    if not hasattr(value, "shape"):
        raise ValueError(f"give {forms}")
    image = as_image(value)
    return input_of(image, getattr(image.raster, "array", image.raster))


def input_as_data(given: Input, files: Files) -> Any:
    """Its name or its path. An image with neither is saved beside the recipe, if there is one."""
    if isinstance(given.identity, Reference):
        return given.identity.describe()
    if isinstance(given.identity, Path):
        path, folder = given.identity, files.folder.absolute()
        beside = files.keep is not None and path.is_relative_to(folder)
        text = path.relative_to(folder).as_posix() if beside else str(path)
        return f"./{text}" if looks_like_a_name(text) else text
    if files.keep is None:
        return {_UNSAVED: given.image.name}
    from napari_microprep.io.writing import write

    return files.keep(".ome.tif", lambda path: write(given.image, path, overwrite=True))


OptionalImage = Annotated[
    Input | None,
    PlainValidator(lambda value, info: None if value is None else as_input(value, Files.of(info))),
    PlainSerializer(lambda given, info: given and input_as_data(given, Files.of(info))),
]
