"""Which installed package a step of somebody else's comes from."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "napari_microprep.steps"


@cache
def entry_points() -> tuple[tuple[str, EntryPoint], ...]:
    """Each entry point of our group, after the name of its package. Imports none of them."""
    from importlib import metadata

    found = metadata.entry_points(group=GROUP)
    return tuple((point.dist.name if point.dist else point.name, point) for point in found)


def is_ours(declared: type) -> bool:
    """Whether this step or measurement is part of napari-microprep."""
    return _top_level(declared.__module__) == "napari_microprep"


def package_of(declared: type) -> str | None:
    """The name to install it by; None for our own, and for one that a script defines."""
    if is_ours(declared):
        return None
    home = _top_level(declared.__module__)
    return next((name for name, point in entry_points() if _top_level(point.module) == home), None)


def _top_level(module: str) -> str:
    return module.partition(".")[0]
