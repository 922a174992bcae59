"""Choose between subtracting and dividing, channel by channel."""

from __future__ import annotations

from typing import Literal

import numpy as np

from napari_microprep.engine.execution.job import chose, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Plane
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.correction import Method
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.parameter import automatic_background

_FOLLOW_THE_IMAGE = ("gaussian", "grid", "polynomial")
"""Kinds of background that look the same whether they are shading or a haze."""


def methods_for(
    wanted: Literal["auto"] | Method, background: Background, image: Image
) -> dict[Plane, Method]:
    """For each plane and colour of `image`. The user is told what was chosen, or is doubtful."""
    layout = Layout.of(image)
    channels = list(np.ndindex(layout.channels))
    if wanted != "auto":
        if wanted != "subtract" and any(_hazes(background)) and _is_uneven(background):
            warn(
                "the background seems to be a haze that adds to the image, so this method may "
                "make objects too bright where it is thin: the method auto would subtract it"
            )
        return dict.fromkeys(channels, wanted)
    hazes, numbers = _hazes(background), layout.channel_numbers()
    if background.record.get("kind") in _FOLLOW_THE_IMAGE:
        background = automatic_background(image)
        # Where there is a dark field, what the image shows is not its light alone.
        hazes = _hazes(background) if background.dark is None else [True]
    if len(hazes) != numbers.max() + 1:  # the background's planes are not this image's channels
        hazes = [2 * sum(hazes) >= len(hazes)] * (numbers.max() + 1)
    methods: list[Method] = ["subtract" if is_haze else "divide" for is_haze in hazes]
    if background.record.get("range_percent") != 0:  # else no method changes anything
        _report(methods, image)
    return {channel: methods[number] for channel, number in zip(channels, numbers, strict=True)}


def _hazes(background: Background) -> list[bool]:
    """Whether each channel's background adds to the image. Files of release 0.2 have a model."""
    record = background.record
    if isinstance(verdicts := record.get("haze"), list) and verdicts:
        return list(map(bool, verdicts))
    return [record.get("kind") == "rolling_ball" or record.get("model") == "haze"]


def _is_uneven(background: Background) -> bool:
    """By enough for the method to matter to the objects."""
    return bool(background.record.get("range_percent", 100) > 15)


def _report(methods: list[Method], image: Image) -> None:
    if "subtract" not in methods:
        chose("method", "divide", "the image is divided by its background, as for shading")
        return
    names = image.channels or range(len(methods))
    hazy = [str(name) for name, method in zip(names, methods, strict=True) if method == "subtract"]
    where = f" in channel {', '.join(hazy)}" if "divide" in methods else ""
    chose(
        "method",
        methods if where else "subtract",
        f"the objects do not show the background's shading{where}, so it is subtracted"
        + " there, and divided by in the others" * bool(where),
    )
