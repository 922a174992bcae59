"""The stains of a colour image as channels, for measuring objects without a further step."""

from __future__ import annotations

from napari_microprep.engine.image import Image
from napari_microprep.filters.colour.auto_channel import staining_of
from napari_microprep.filters.colour.steps import SeparateStains


def stain_channels(image: Image) -> Image | None:
    """The lazy channels of a section's two stains, of H&E or H-DAB; None for other images.

    It reads a sample of the pixels. The history is that of `image`.
    """
    if "C" in image.axes or (staining := staining_of(image)) is None:
        return None
    stains = SeparateStains.create(stains=staining)(image)
    return stains.replace(steps=image.steps, choices=image.choices)
