"""The colours in which labels are drawn."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array

PHASE_COLOURS = (
    *("#e8833a", "#2f9be0", "#3fae6a", "#c75fc0"),
    *("#b8a211", "#e5484d", "#8a7be8", "#20b2aa"),
)
"""Distinct on a light and on a dark ground."""
MEDIUM_COLOUR = "#5c6066"


def label_colours(classes: Sequence[LabelClass], ids: Iterable[int]) -> list[str]:
    """A ``"#rrggbb"`` for each of `ids`: that of its class, or else the usual one of its number.

    Id 0 is white in a map of classes, where it was not measured, and black between objects.
    """
    own = {0: "#ffffff" if classes else "#000000"}
    own |= {c.id: MEDIUM_COLOUR for c in classes if c.medium}
    own |= {c.id: c.colour for c in classes if c.colour and is_colour(c.colour)}
    return [own.get(i, PHASE_COLOURS[(i - 1) % len(PHASE_COLOURS)]) for i in ids]


def is_colour(text: str) -> bool:
    """Whether `text`, which may come from any file, is ``"#rrggbb"``."""
    return re.fullmatch("#[0-9a-fA-F]{6}", text) is not None


def as_bytes(colours: Iterable[str]) -> Array:
    """A row of red, green and blue for each ``"#rrggbb"``."""
    return np.frombuffer(bytes.fromhex("".join(c[1:] for c in colours)), np.uint8).reshape(-1, 3)
