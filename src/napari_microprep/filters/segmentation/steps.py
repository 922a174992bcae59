"""`segment` as a step, and its quick stand-in for previews."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, ArrayRaster, Plane, Raster
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.colour.auto_channel import chosen_channel
from napari_microprep.filters.colour.channels import (
    ChannelName,
    Polarity,
    channel_parameter,
    one_channel,
    single_channel,
)
from napari_microprep.filters.segmentation.raster import (
    Segmented,
    centred_in,
    sampled,
    volumes,
)
from napari_microprep.filters.segmentation.scoring import Typical, tally
from napari_microprep.filters.segmentation.search import Search, centre_pixels

SMALLEST_DIAMETER = 4


class _Outlining(Step):
    per_channel: ClassVar[bool] = False

    diameter: float = parameter(
        ge=SMALLEST_DIAMETER,
        le=2000,
        unit="px",
        help="The width of a typical object. Objects from half to twice as wide are found.",
    )
    polarity: Polarity = parameter(
        "bright",
        label="Objects",
        help="Whether they are brighter or darker than their background. In a stain's channel, "
        "they are always what holds more of the stain.",
    )
    channel: ChannelName = channel_parameter("auto", advanced=False)
    sensitivity: float = parameter(
        0.5, ge=0, le=1, help="A higher value misses fewer objects, and finds more false ones."
    )

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint32)

    def result_samples(self, samples: int) -> int:
        return 0

    def gives_labels(self) -> bool:
        return True

    def pass_through(self, pixels: Array, out: Array) -> None:
        out[...] = 0

    def check(self, image: Image) -> None:
        height, width = image.raster.bounds.shape
        if self.diameter > min(height, width):
            raise ValueError(
                f"a diameter of {self.diameter:g} pixels is too large for an image of {height} "
                f"by {width} pixels: give the width of one object, in pixels"
            )
        if self.only_channel is not None:
            raise ValueError("segment takes its channel as `channel`, not as `only_channel`")

    def __call__(self, image: Image) -> Image:
        source = image
        if self.channel != "auto" or not image.raster.samples:
            chosen = single_channel(image, chosen_channel(image, self.channel))
            # A file's channel drops an axis. The colours of an RGB image are mixed later.
            source = image if chosen.raster.planes == image.raster.planes else chosen
        result = super().__call__(source)
        return result.replace(intensities=image)

    def search_of(self, image: Image) -> tuple[Search, str]:
        """With the channel that is searched. A grey `image` is that channel already."""
        channel = chosen_channel(image, self.channel) if image.raster.samples else "luminance"
        return Search.of(image, channel, self.diameter, self.polarity), channel


class Segment(_Outlining):
    """Outline round or oval objects of a known size, such as nuclei, cells and particles.

    Touching objects are separated, and uneven light does no harm. Each object gets its own
    number, from 1 in each plane. A ROI keeps the objects whose centres it holds, and cuts them
    at its border. Each channel and time point is judged by itself.
    """

    name: ClassVar[str] = "segment"
    handles_gaps = True

    def __call__(self, image: Image) -> Image:
        result = super().__call__(image)
        result.raster.worker_readable = False  # workers find the outlines; they are kept here
        return result

    def block_shape(self, content: Box) -> tuple[int, int]:
        return 1024, 1024

    def prepare(self, image: Image) -> Raster:
        return Segmented(self.search_of(image)[0], image, self.sensitivity, self.roi)

    def apply(self, tile: Tile, out: Array) -> None:
        tile.state.read_into(tile.plane, tile.target, out)

    def approximation(self, image: Image) -> Any:
        return _InView.model_construct(**dict(self))


@dataclass
class _Sample:
    """What a preview knows of the whole image. It outlasts a change of the sensitivity."""

    settings: tuple[Any, ...]
    search: Search
    channel: str
    sums: dict[Plane, Array] = field(default_factory=dict)


_samples: WeakKeyDictionary[Raster, _Sample] = WeakKeyDictionary()


class _InView(_Outlining):
    """Looks only at a tile and at a sample of the image. An id comes from the object's place."""

    def margin(self) -> tuple[int, int]:
        return (math.ceil(2 * self.diameter),) * 2

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"diameter": self.diameter / scale})

    def prepare(self, image: Image) -> _Sample:
        settings = self.diameter, self.polarity, self.channel, image.nodata, id(image.gaps)
        known = _samples.get(image.raster)
        if known is None or known.settings != settings:
            search, channel = self.search_of(image)
            # Without the raster, which the entry would otherwise keep alive.
            known = _Sample(settings, _on(search, np.empty((0, 0))), channel)
            for planes in volumes(image.metadata, image.raster).values():
                known.sums |= dict.fromkeys(planes, tally(sampled(search, planes)))
            _samples[image.raster] = known
        return known

    def apply(self, tile: Tile, out: Array) -> None:
        known: _Sample = tile.state
        out[...] = 0
        if self.diameter < SMALLEST_DIAMETER:  # zoomed out too far to see any
            return
        search = replace(
            _on(known.search, one_channel(tile.pixels, known.channel)), diameter=self.diameter
        )
        records = search.outlines(((), search.raster.bounds))
        if typical := Typical.of(known.sums[tile.plane] + tally(records)):
            records = records[typical.accepts(records, self.sensitivity)]
            records["centre"] += tile.box[:2]
            records = centred_in(records, self.roi)
            places = centre_pixels(records) // max(int(self.diameter / 4), 1)
            out[...] = search.painted(records, places % 251 @ (251, 1) + 1, tile.target)


def _on(search: Search, pixels: Array) -> Search:
    return replace(search, raster=ArrayRaster(pixels), coverage=Coverage())
