"""`segment` as a step, and its quick stand-in for previews."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Cache
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, ArrayRaster, Raster
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.colour.auto_channel import chosen_channel
from napari_microprep.filters.colour.channels import (
    ChannelName,
    channel_parameter,
    single_channel,
)
from napari_microprep.filters.objects.space import volume_parameter
from napari_microprep.filters.segmentation.choices import (
    AnyPolarity,
    SizedByTheImage,
    polarity_parameter,
)
from napari_microprep.filters.segmentation.outlines import Outlines
from napari_microprep.filters.segmentation.raster import Segmented
from napari_microprep.filters.segmentation.search import MARGIN, Part, Search, Searches
from napari_microprep.filters.segmentation.typical import SMALLEST_DIAMETER

_SMALLEST_ON_SCREEN = 8
"""A zoomed-out preview shows no objects that are narrower than this."""


class _Outlining(GivingLabels, Step, SizedByTheImage):
    per_channel: ClassVar[bool] = False

    diameter: Annotated[float, Field(ge=SMALLEST_DIAMETER, le=2000)] | Literal["auto"] = parameter(
        "auto",
        unit="px",
        help="The width of a typical object. Objects from half to twice as wide are found. auto "
        "measures it on a sample of the image.",
    )
    polarity: AnyPolarity = polarity_parameter()
    channel: ChannelName = channel_parameter("auto", advanced=False)
    sensitivity: float = parameter(
        0.5, ge=0, le=1, help="A higher value misses fewer objects, and finds more false ones."
    )
    volume: bool | None = volume_parameter()

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint32)

    def check(self, image: Image) -> None:
        height, width = image.raster.bounds.shape
        if self.diameter != "auto" and self.diameter > min(height * image.voxel[1], width):
            raise ValueError(
                f"a diameter of {self.diameter:g} pixels is too large for an image of {height} "
                f"by {width} pixels: give the width of one object, in pixels"
            )
        image.is_volume(self.volume)
        if self.only_channel is not None:
            raise ValueError("segment takes its channel as `channel`, not as `only_channel`")

    def __call__(self, image: Image) -> Image:
        source = image
        if self.channel != "auto" or not image.raster.samples:
            grey = single_channel(image, chosen_channel(image, self.channel))
            # A file's channel drops an axis. The colours of an RGB image are mixed later.
            source = image if grey.raster.planes == image.raster.planes else grey
        result = super().__call__(source)
        return result.replace(intensities=image)

    def channel_of(self, image: Image) -> str:
        """The channel that is searched. A grey `image` is that channel already."""
        return chosen_channel(image, self.channel) if image.raster.samples else "luminance"

    def searches_of(self, image: Image, channel: str) -> Searches:
        sizes = self.sizes_in(image, channel)
        return Searches.of(image, channel, sizes, volume=image.is_volume(self.volume))


class Segment(_Outlining):
    """Outline round or oval objects of about one size, such as nuclei, cells and particles.

    Touching objects are separated, and uneven light does no harm. Each object gets its own
    number, from 1 in each picture or volume. A ROI keeps the objects whose centres it holds, and
    cuts them at its border.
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
        searches = self.searches_of(image, self.channel_of(image))
        return Segmented(searches, image, self.sensitivity, self.roi)

    def apply(self, tile: Tile, out: Array) -> None:
        tile.state.read_into(tile.plane, tile.target, out)

    def approximation(self, image: Image) -> Any:
        return _InView.model_construct(**dict(self))


_previewed: WeakKeyDictionary[Raster, Cache[Any, Outlines]] = WeakKeyDictionary()
"""By the raster that was searched. It outlasts a change of the sensitivity or of the slice."""


class _InView(_Outlining):
    """Looks only at what is in view. An id comes from the object's place."""

    def margin(self) -> tuple[int, int]:
        """For a zoomed-out view. At full size, the search reads its own."""
        return MARGIN, MARGIN

    def prepare(self, image: Image) -> tuple[Image, str, Searches]:
        channel = self.channel_of(image)
        return image, channel, self.searches_of(image, channel)

    def apply(self, tile: Tile, out: Array) -> None:
        image, channel, searches = tile.state
        search = searches.at(tile.plane)
        diameter = search.diameter / max(tile.scale)
        out[...] = 0
        corner: tuple[int, int, int]
        if tile.scale == (1, 1):
            first, z = search.located(tile.plane)
            near = tile.target.grown(round(diameter), round(diameter))
            parts = [Part(first, range(z, z + 1), search.source.to_grid(near))]
            parts = search.cells_near(tile.plane, tile.target) if search.joins_slices else parts
            known = _previewed.setdefault(image.raster, Cache())
            coverage = id(image.gaps), image.nodata
            settings = channel, search.polarity, diameter, search.source.steps, coverage
            found = [known.get((p, settings), lambda key: search.outlines(key[0])) for p in parts]
            corner, origin = (z, *tile.target[:2]), (0, 0)
        elif diameter >= _SMALLEST_ON_SCREEN:
            coarse = Image(ArrayRaster(tile.pixels, has_samples=tile.pixels.ndim == 3))
            search = Search.of(coarse, channel, diameter, search.polarity, volume=False)
            found = [search.outlines(Part((), range(1), Box(0, 0, *search.source.shape[1:])))]
            corner, origin = (0, *tile.window[:2]), tile.box[:2]
        else:
            return
        labels, steps = out[np.newaxis], np.array(search.source.steps)
        for candidates, patches in found:
            records = candidates.copy()
            records["centre"][:, 1:] += origin
            records = search.chosen(records, tile.plane, self.sensitivity, self.roi)
            places = (records["centre"][:, 1:] // max(diameter / 4, 1)).astype(int)
            Outlines(records, patches).paint(places % 251 @ (251, 1) + 1, steps, corner, labels)
