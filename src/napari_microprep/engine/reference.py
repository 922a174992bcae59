"""The name by which a step reads another result of the same recipe."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image

SOURCE = "image"
"""The name of the image as it was read."""
_NAME = re.compile(r"[^\W\d]([\w -]{0,58}\w)?")
_KEYS = ("result", "channel", "values")
_RESERVED = (SOURCE, "points", "rectangle", "ellipse", "polygon")


def looks_like_a_name(value: object) -> bool:
    """Whether `value` is a word, and neither a path nor a shape with its coordinates."""
    return isinstance(value, str) and _NAME.fullmatch(value) is not None


def check_name(name: object) -> None:
    """Refuse what a result cannot be called."""
    if not looks_like_a_name(name):
        raise ValueError(
            f"{name!r:.70} cannot be a name: start with a letter, and use up to 60 letters, "
            "digits, spaces, - and _"
        )
    if name in _RESERVED:
        raise ValueError(f"the name {name!r} has a meaning of its own: choose another")


def unused_name(wish: str, taken: Collection[str | None]) -> str:
    """`wish` as a valid name, numbered if it is `taken`."""
    stem = "_".join(re.findall(r"[^\W_]+", wish))[:50].lstrip("0123456789_").rstrip("_") or "result"
    names = (stem, *(f"{stem}_{number}" for number in range(2, len(taken) + 4)))
    return next(name for name in names if name not in taken and name not in _RESERVED)


@dataclass(frozen=True, eq=False)
class Reference:
    """A result, or one channel of it.

    Attributes
    ----------
    values
        Whether labels count by their values, as a grey image does.
    steps
        Once it is bound to an image: the steps that made the result. Bound references are equal
        if their steps are, so that whatever was computed from one goes stale with them.
    """

    name: str
    channel: str | None = None
    values: bool = False
    steps: tuple[Any, ...] | None = None

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Reference:
        """Read the long form that `describe` returns."""
        name, channel, values = data["result"], data.get("channel"), data.get("values", False)
        is_valid = looks_like_a_name(name) and isinstance(channel, str | int | None)
        if not (is_valid and isinstance(values, bool) and set(data) <= set(_KEYS)):
            raise ValueError("write a channel of a result as {result: image, channel: DAPI}")
        return cls(name, None if channel is None else str(channel), values)

    def describe(self) -> Any:
        """As plain data: only the name, if that says all."""
        parts = zip(_KEYS, (self.name, self.channel, self.values), strict=True)
        data = {key: part for key, part in parts if part}
        return data if len(data) > 1 else self.name

    def bound_to(self, result: Image | None) -> Reference:
        return replace(self, steps=None if result is None else result.steps)

    def part_of(self, result: Image) -> Image:
        """What is meant of `result`."""
        image = result if self.channel is None else result.select(c=self.channel)
        return image.replace(labels=False) if self.values else image

    def __str__(self) -> str:
        return self.name if self.channel is None else f"{self.channel} of {self.name}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reference) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((self.channel, self.values))

    def _key(self) -> tuple[object, ...]:
        return self.name if self.steps is None else self.steps, self.channel, self.values
