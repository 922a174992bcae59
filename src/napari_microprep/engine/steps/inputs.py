"""A further image that a step reads: a marker, a mask, intensities."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.reference import Reference

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image


@dataclass(frozen=True)
class Input:
    """The value of a parameter that is an image. The engine prepares it and reads its tiles.

    Attributes
    ----------
    pixels
        None for a result of a recipe that has not been given an image yet.
    identity
        What two equal inputs share: their file, the object that holds their pixels, or the result
        that they are.
    """

    pixels: Image | None = field(compare=False)
    identity: Path | int | Reference

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> dict[str, str]:
        return {"type": "any"}  # pydantic must not look inside, where only mypy knows `Image`

    @classmethod
    def of_result(cls, reference: Reference, result: Image, given: Image) -> Input:
        """The part of `result` that lies under `given`, the image that the step works on."""
        image = reference.part_of(result)
        dy, dx = given.origin[0] - image.origin[0], given.origin[1] - image.origin[1]
        content, bounds = given.content.shifted(dy, dx), image.raster.bounds
        if content & bounds != content:
            raise ValueError(f"the result {reference.name!r} covers only a part of the image")
        image = image.cropped(given.raster.bounds.shifted(dy, dx) & bounds)
        return cls(image, reference.bound_to(result))

    @property
    def image(self) -> Image:
        if self.pixels is None:
            raise ValueError(f"{self.name!r} is a result of a recipe: run that recipe")
        return self.pixels

    @property
    def name(self) -> str:
        return str(self.identity) if isinstance(self.identity, Reference) else self.image.name

    def check_fits(self, image: Image, name: str) -> None:
        """Refuse another size than that of `image`, or other planes. One plane serves for all."""
        ours, theirs = self.image.raster, image.raster
        sizes = [theirs.bounds.shape]
        if isinstance(theirs, Cropped) and theirs.window[:2] == (0, 0):  # without its data bar
            sizes.append((theirs.source.height, theirs.width))
        if ours.bounds.shape not in sizes or ours.planes not in ((), theirs.planes):
            raise ValueError(
                f"the {name} has shape {ours.shape} and the image {theirs.shape}: they must match"
            )
        if ours.dtype.kind == "c":
            raise ValueError(f"the {name} cannot be complex")
