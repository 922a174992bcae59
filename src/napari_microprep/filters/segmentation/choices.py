"""What "auto" stands for as the size and the polarity of objects: in a channel, and in a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal
from weakref import WeakKeyDictionary

from napari_microprep.engine.cache import Cache
from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Raster
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.colour.auto_channel import OneChannelForAllFields
from napari_microprep.filters.colour.channels import (
    Polarity,
    channel_count,
    polarity_in,
    single_channel,
)
from napari_microprep.filters.segmentation.typical import (
    SMALLEST_DIAMETER,
    Typical,
    common_to,
    typical_objects,
)

AnyPolarity = Literal["auto", "bright", "dark"]

_known: WeakKeyDictionary[Raster, Cache[Any, list[Typical]]] = WeakKeyDictionary()
"""By the raster that was sampled, so that a preview and the result after it sample it once."""


def polarity_parameter() -> Any:
    """The declaration of an `AnyPolarity` field."""
    return parameter(
        "auto",
        label="Bright/dark",
        help="Whether they are brighter or darker than their background. In a stain's channel, "
        "they are always what holds more of the stain.",
    )


class SizedByTheImage(OneChannelForAllFields):
    """For a declaration with a `channel`, a `polarity` and a size, each of which may be "auto"."""

    def size_parameter(self) -> tuple[str, float]:
        """Its name, and the diameter for each unit of it."""
        return "diameter", 1

    def typical_in(self: Any, image: Image, channel: str) -> list[Typical]:
        """For each channel that ``single_channel(image, channel)`` has. Nothing is reported."""
        name, unit = self.size_parameter()
        size = getattr(self, name)
        wanted = size if size == "auto" else max(size * unit, SMALLEST_DIAMETER), self.polarity

        def sampled(_key: Any) -> list[Typical]:
            count = channel_count(single_channel(image, channel))
            parts = [image.select(c=index) for index in range(count)] if count > 1 else [image]
            return [typical_objects(part, channel, *wanted) for part in parts]

        key = channel, wanted, image.voxel, image.channels, image.nodata, id(image.gaps)
        return _known.setdefault(image.raster, Cache()).get(key, sampled)

    def sizes_in(self: Any, image: Image, channel: str) -> list[tuple[float, Polarity]]:
        """The diameter and polarity for each channel, which are reported if they were chosen."""
        found, (name, unit) = self.typical_in(image, channel), self.size_parameter()
        names = [None] if len(found) == 1 else image.channels or list(map(str, range(len(found))))
        for where, each in zip(names, found, strict=True):
            if each.rival:
                small, large = sorted(round(size / unit) for size in (each.diameter, each.rival))
                raise ValueError(
                    f"{f'channel {where}' if where else 'the image'} holds objects of two sizes: "
                    f"give the {name} of those to find, about {small} or {large} pixels"
                )
        if getattr(self, name) == "auto":
            sizes = [round(each.diameter / unit, 2) for each in found]
            _report(name, names, sizes, f"{name.capitalize()} in pixels")
        if self.polarity == "auto" and polarity_in(image, channel, "dark") == "dark":
            _report("polarity", names, [each.polarity for each in found], "Objects")
        return [(each.diameter, each.polarity) for each in found]

    def needs_all_fields(self: Any) -> bool:
        return "auto" in (self.channel, self.polarity, getattr(self, self.size_parameter()[0]))

    def survey_field(self: Any, image: Image) -> Any:
        channel = super().survey_field(image) if self.channel == "auto" else self.channel
        searched = "luminance" if channel == "auto" else channel
        return channel, self.typical_in(image.without_data_bar(), searched)

    def for_all_fields(self: Any, surveys: Sequence[Any]) -> Any:
        """Alike fields get one size and polarity, so an empty one is not searched for texture."""
        decided = super().for_all_fields([channel for channel, _ in surveys])
        fields = [found for channel, found in surveys if decided.channel in (channel, "auto")]
        if any(len(found) > 1 for found in fields):
            return decided
        if (common := common_to([found[0] for found in fields])) is None:
            return decided
        name, unit = self.size_parameter()
        if getattr(self, name) == "auto":
            decided = decided.changed(**{name: (size := round(common.diameter / unit, 2))})
            chose(name, size, f"{name.capitalize()} in pixels, for all fields: {size:g}")
        if self.polarity == "auto":
            decided = decided.changed(polarity=common.polarity)
            if common.polarity == "dark":
                chose("polarity", "dark", "Objects, in all fields: dark")
        return decided


def _report(parameter: str, channels: Sequence[Any], values: Sequence[Any], label: str) -> None:
    named = dict(zip(channels, values, strict=True))
    text = "; ".join(f"{value} for {name}" if name else str(value) for name, value in named.items())
    chose(parameter, named.get(None, named), f"{label}: {text}")
