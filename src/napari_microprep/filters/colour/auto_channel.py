"""What the channel "auto" stands for: haematoxylin, a picture's one colour, or luminance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.sampling import sample_patches
from napari_microprep.filters.colour.channels import COLOURS
from napari_microprep.filters.colour.glass import glass_in
from napari_microprep.filters.colour.stains import VECTORS

_COLOURFUL = 0.08
"""By this share of the brightest value, a pixel's colours must differ to tell anything."""
_EOSIN = 0.04
"""More than this share of the mean density cannot be mixed from haematoxylin and DAB."""


def chosen_channel(image: Image, channel: str) -> str:
    """`channel`, or what "auto" stands for, which is reported. Only RGB pixels are read."""
    if channel != "auto":
        return channel
    if image.raster.colours != 3:
        return "haematoxylin" if "haematoxylin" in (image.channels or ()) else "luminance"
    chosen, reason = _by_colours(*_colours(image))
    chose("channel", chosen, f"Channel: {chosen}, as {reason}")
    return chosen


class OneChannelForAllFields:
    """For a declaration with a `channel`: in a batch, "auto" means the same in every field."""

    def needs_all_fields(self: Any) -> bool:
        return bool(self.channel == "auto")

    def survey_field(self, image: Image) -> str:
        return _by_colours(*_colours(image))[0] if image.raster.colours == 3 else "auto"

    def for_all_fields(self: Any, surveys: Sequence[str]) -> Any:
        ((channel, count),) = Counter(surveys).most_common(1)
        is_one_kind = "auto" not in surveys and 2 * count > len(surveys)
        return self.changed(channel=channel) if is_one_kind else self


def looks_stained(image: Image) -> bool:
    """A quick guess, from the coarsest level; False if even that is large."""
    coarsest = image.levels[-1] if image.levels else image.raster
    return coarsest.bounds.area <= 16_000_000 and is_stained(Image(coarsest))


def is_stained(image: Image) -> bool:
    """Whether a sample of the pixels has the colours of H&E, or of haematoxylin and DAB."""
    return staining_of(image) is not None


def staining_of(image: Image) -> str | None:
    """The key in `STAININGS` of a stained section, or None for any other image.

    Haematoxylin alone counts as "hdab": a negative field has no DAB, and is measured as such.
    """
    if image.raster.colours != 3:
        return None
    pixels, coloured, top = _colours(image)
    if _by_colours(pixels, coloured, top)[0] != "haematoxylin":
        return None
    density = np.log10(top / np.maximum(coloured, top / 255)).mean(0)
    towards_eosin = np.cross(VECTORS["dab"], VECTORS["haematoxylin"])
    share = density @ towards_eosin / (np.linalg.norm(density) * np.linalg.norm(towards_eosin))
    return "he" if share > _EOSIN else "hdab"


def is_bright_field(image: Image) -> bool:
    """Whether `image` is in colour and mostly light, whatever its stains are."""
    if image.raster.colours != 3:
        return False
    pixels, _, top = _colours(image)
    return len(pixels) > 0 and _is_light(pixels, top)


def _is_light(pixels: Array, top: float) -> bool:
    return bool(np.median(pixels.mean(1)) > 0.25 * top)


def _colours(image: Image) -> tuple[Array, Array, float]:
    """A sample of the pixels, those of them that have a colour, and the brightest value."""
    for across in (6, 24):  # a slide may be nearly all glass
        pixels = _sample(image, across)
        top = np.quantile(pixels.max(1), 0.99) if len(pixels) else 0
        coloured = pixels[np.ptp(pixels, axis=1) > _COLOURFUL * top]
        if len(coloured) > 1000 or image.raster.bounds.area <= (128 * across) ** 2:
            break
    return pixels, coloured, float(top)


def _by_colours(pixels: Array, coloured: Array, top: float) -> tuple[str, str]:
    if len(coloured) >= 20:
        if _has_stains(pixels, coloured, top):
            return "haematoxylin", "this is a stained section"
        means = pixels.mean(0)
        if means.max() > 1.4 * np.median(means):
            return COLOURS[means.argmax()], "the picture is mostly of that colour"
    return "luminance", "no haematoxylin stain was recognised"


def _has_stains(pixels: Array, coloured: Array, top: float) -> bool:
    if not _is_light(pixels, top):
        return False
    red, green, blue = coloured.T
    purple = (green < blue) & (green <= 1.05 * red)
    bluish, brown = (blue > green) & (blue > red), (red > green) & (green >= blue)
    has_glass = np.mean(pixels.min(1) > 0.75 * top) > 0.15
    # Without glass to show that the light comes through, only the deep blue of nuclei tells.
    has_blue = bluish if has_glass else blue > 1.3 * np.maximum(red, green)
    is_dab = (purple | bluish | brown).mean() > 0.95 and has_blue.mean() > (
        0.005 if has_glass else 0.03
    )
    return bool(purple.mean() > 0.6 or is_dab)


def _sample(image: Image, across: int) -> Array:
    """Rows of red, green and blue, with the glass made grey. Pure black is padding."""
    patches = sample_patches(image.without_data_bar().with_nan().raster, side=128, across=across)
    pixels = np.concatenate([patch[::3, ::3, :3].reshape(-1, 3) for patch in patches])
    kept: Array = pixels[np.isfinite(pixels).all(1) & pixels.any(1)].astype(np.float32)
    # The tint of the lamp would make all glass a colour, and pale nuclei grey.
    white = glass_in([patch[..., :3] for patch in patches])
    return kept if white is None else kept * (white.max() / white)
