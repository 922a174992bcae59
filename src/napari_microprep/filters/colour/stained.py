"""The stains of a colour image as channels, for measuring objects without a further step."""

from __future__ import annotations

from napari_microprep.engine.image import Image
from napari_microprep.filters.colour.auto_channel import is_stained
from napari_microprep.filters.colour.steps import SeparateStains


def stain_channels(image: Image) -> Image | None:
    """The lazy channels "haematoxylin" and "dab" of a stained section; None for other images.

    It reads a sample of the pixels. The history is that of `image`.
    """
    if "C" in image.axes or not is_stained(image):
        return None
    stains = SeparateStains.create(stains="hdab")(image)
    return stains.replace(steps=image.steps, choices=image.choices)
