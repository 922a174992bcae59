"""The one grey channel that a measurement looks at: a file's channel, a colour or a stain."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.colour.glass import Glass
from napari_microprep.filters.colour.stains import VECTORS, stain_amount, weights_of
from napari_microprep.filters.point.steps import luminance

COLOURS = ("red", "green", "blue")
AMOUNTS = (*VECTORS, "excess_green")
"""Channels that say how much of a pigment a pixel holds. Their values are float32."""
COMPUTED = ("luminance", *COLOURS, *AMOUNTS)

_FAINTEST_STAIN = 0.05
"""An optical density. Pale nuclei have twice this contrast, and empty glass a third of it."""

Polarity = Literal["bright", "dark"]

ChannelName = Annotated[
    str, BeforeValidator(lambda name: name.strip() if type(name) is str else name)
]
"""The type of a `channel` parameter. Only an image can tell whether the name is valid."""


def channel_parameter(default: str = "luminance", *, advanced: bool = True) -> Any:
    """The declaration of a `ChannelName` field."""
    auto = " auto takes haematoxylin for a stained section." if default == "auto" else ""
    return parameter(
        default,
        advanced=advanced,
        help="The name of one of the file's channels or, for a colour image, one of "
        f"{', '.join(COMPUTED)}.{auto}",
    )


def channel_choices(image: Image) -> tuple[str, ...]:
    """What `single_channel` takes for `image`. "luminance" keeps all the channels of a file."""
    count = channel_count(image)
    own = image.channels or (tuple(map(str, range(count))) if count > 1 else ())
    return tuple(dict.fromkeys([*(COMPUTED if image.raster.colours == 3 else COMPUTED[:1]), *own]))


def channel_count(image: Image) -> int:
    """The length of the axis C, or 1."""
    return image.shape[image.axes.index("C")] if "C" in image.axes else 1


def single_channel(image: Image, channel: str) -> Image:
    """A lazy grey image, in which the same pixels count. Its history is that of `image`.

    One of the file's channels, chosen by name, index or display colour, drops the axis C.
    "luminance" keeps that axis. It and the colours keep the pixel type.
    """
    index = _index_in_file(image, channel)
    if index is not None:
        if "C" in image.axes:
            image = image.select(c=index).replace(steps=image.steps, choices=image.choices)
        channel = "luminance"
    if not image.raster.samples:
        return image
    name = _plain(channel)
    glass = Glass(image) if _is_stain(image, name) else None
    levels = tuple(_OneChannel(level, name, glass) for level in image.levels)
    return image.with_values(_OneChannel(image.raster, name, glass), levels=levels)


def one_channel(pixels: Array, channel: str, white: Array | None = None) -> Array:
    """One of `COMPUTED` for a tile, with or without a colour axis. See `white_for` a stain."""
    name = _plain(channel)
    if name == "luminance" or pixels.ndim == 2 or pixels.shape[-1] < 3:
        return luminance(pixels)
    if name in COLOURS:
        return pixels[..., COLOURS.index(name)]
    if name == "excess_green":  # Woebbecke and others 1995
        red, green, blue = (pixels[..., i].astype(np.float32) for i in range(3))
        excess: Array = 2 * green - red - blue
        return excess
    return stain_amount(pixels, weights_of(name), white)


def white_for(image: Image, channel: str) -> Array | None:
    """The colour of the glass, if `channel` is a stain of this colour image. It reads a sample."""
    return Glass(image).white() if _is_stain(image, channel) else None


def is_colour_section(image: Image, channel: str) -> bool:
    """Whether `channel` asks for the nuclei of a stained colour image, which all colours show."""
    return _plain(channel) == "haematoxylin" and _is_stain(image, channel) and "C" not in image.axes


def is_vegetation(image: Image, channel: str) -> bool:
    """Whether `channel` is the excess of green."""
    return _is_in(["excess_green"], image, channel)


def _is_stain(image: Image, channel: str) -> bool:
    return image.raster.colours == 3 and _plain(channel) in VECTORS


def polarity_in(image: Image, channel: str, polarity: Polarity) -> Polarity:
    """Whether objects are the high ("bright") or the low values of ``single_channel``.

    In a stain, objects are always what holds more of it. Nuclei look dark and are high in
    haematoxylin, so either word could be meant, and nobody means the gaps between them.
    """
    return "bright" if _is_in(AMOUNTS, image, channel) else polarity


def smallest_contrast(image: Image, channel: str) -> float:
    """The faintest object that is real, and not rounding or the pattern of a JPEG."""
    if _is_in(VECTORS, image, channel):
        return _FAINTEST_STAIN
    return 0.75 if image.dtype.kind in "iu" else 0.0


def _is_in(kinds: Collection[str], image: Image, channel: str) -> bool:
    index = _index_in_file(image, channel)
    names: Sequence[str] = [channel]
    if image.channels and not image.raster.samples:  # such as the result of separate_stains
        names = image.channels if index is None else [image.channels[index]]
    return all(_plain(name) in kinds for name in names)


def _plain(channel: str) -> str:
    name = str(channel).casefold().replace(" ", "_").replace("-", "_")
    return {"hematoxylin": "haematoxylin"}.get(name, name)


def _index_in_file(image: Image, channel: str) -> int | None:
    """Which of the file's channels is meant; None for one that is computed from the colours."""
    name, count, is_rgb = _plain(channel), channel_count(image), image.raster.colours == 3
    names = [_plain(each) for each in image.channels or ()]
    if name in COMPUTED and (is_rgb or name == "luminance"):
        return None
    if names.count(name) == 1:
        return names.index(name)
    if name in names or (name.isdecimal() and int(name) < count and (count > 1 or not is_rgb)):
        return image.metadata.channel_index(channel, count)
    if name in COLOURS:
        if count == 1:  # each colour of a grey pixel is that grey
            return None
        shown = [_main_colour(colour) for colour in image.channel_colours or ()]
        if shown.count(name) == 1:
            return shown.index(name)
    reason = f"there is no channel {channel!r}"
    if name in COMPUTED:
        reason = f"the channel {channel!r} needs an RGB image"
    raise ValueError(f"{reason}: choose from {', '.join(map(repr, channel_choices(image)))}")


def _main_colour(code: str | None) -> str | None:
    values = list(bytes.fromhex(code[1:7])) if code else [0, 0, 0]
    return COLOURS[values.index(max(values))] if max(values) > 1.5 * sorted(values)[1] else None


class _OneChannel(Derived):
    def __init__(self, source: Raster, channel: str, glass: Glass | None) -> None:
        super().__init__(source, samples=0, dtype=np.float32 if channel in AMOUNTS else None)
        self.channel, self.glass = channel, glass

    def prepare(self) -> None:
        super().prepare()
        if self.glass:
            self.glass.white()

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return "one channel", tokenize(self.source, self.channel, self.glass)

    def read(self, plane: Plane, box: Box) -> Array:
        white = self.glass.white() if self.glass else None
        return one_channel(self.source.read(plane, box), self.channel, white)
