"""A further image that a step reads: a marker, a mask, intensities."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from napari_microprep.engine.cropped import Cropped

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image


@dataclass(frozen=True)
class Input:
    """The value of a parameter that is an image. The engine prepares it and reads its tiles.

    Attributes
    ----------
    identity
        What two equal inputs share: their file, or the object that holds their pixels.
    """

    image: Image = field(compare=False)
    identity: Path | int

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> dict[str, str]:
        return {"type": "any"}  # pydantic must not look inside, where only mypy knows `Image`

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
