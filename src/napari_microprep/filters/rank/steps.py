"""Rank filters: the minimum, the maximum, their midpoint, and the median."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.morphology.labels import dilate_labels, erode_labels
from napari_microprep.filters.morphology.steps import FootprintStep
from napari_microprep.filters.rank.percentiles import percentile_into


class Minimum(FootprintStep):
    """Give each pixel the darkest value near it.

    The same as one erosion.
    """

    name: ClassVar[str] = "minimum"

    def fill(self, tile: Tile, out: Array) -> None:
        eroded(tile.pixels, self.footprint, tile.index, out, gaps=tile.gaps)

    def apply_to_labels(self, tile: Tile, out: Array) -> bool:
        return erode_labels(tile, self.footprint, 1, out)


class Maximum(FootprintStep):
    """Give each pixel the brightest value near it.

    The same as one dilation, so the footprint is mirrored.
    """

    name: ClassVar[str] = "maximum"

    def fill(self, tile: Tile, out: Array) -> None:
        dilated(tile.pixels, self.footprint, tile.index, out, gaps=tile.gaps)

    def apply_to_labels(self, tile: Tile, out: Array) -> bool:
        return dilate_labels(tile, self.footprint, 1, out)


class Midpoint(FootprintStep):
    """Average the darkest and the brightest value nearby.

    The mean of the minimum and maximum filters; integers are rounded down.
    """

    name: ClassVar[str] = "midpoint"

    def fill(self, tile: Tile, out: Array) -> None:
        from napari_microprep.kernels.pixel_pairs import midpoints_of_floats, midpoints_of_integers

        eroded(tile.pixels, self.footprint, tile.index, out, gaps=tile.gaps)
        high = dilated(tile.pixels, self.footprint, tile.index, gaps=tile.gaps)
        if out.dtype.kind == "b":
            out &= high
        else:
            midpoints = midpoints_of_floats if out.dtype.kind == "f" else midpoints_of_integers
            midpoints(out.reshape(-1), high.reshape(-1))


class Median(FootprintStep):
    """Remove speckle and keep edges sharp.

    Each pixel takes the middle value near it; of an even number of values, the upper middle one,
    so no new grey level appears. The edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "median"
    per_channel: ClassVar[bool] = True

    radius_z: int = parameter(
        0,
        ge=0,
        le=50,
        label="Reach along Z",
        unit="slices",
        advanced=True,
        help="How many slices above and below take part, each with the same footprint.",
    )

    def depth(self) -> int:
        return self.footprint.depth + self.radius_z

    def check(self, image: Image) -> None:
        if self.radius_z and len(self.footprint.shape) == 3:
            raise ValueError("a 3-D footprint says how far to reach along Z: set radius_z to 0")

    def fitted(self, image: Image) -> Self:
        if not self.radius_z:
            return super().fitted(image)
        layers = np.stack([self.footprint.centred_mask()] * (2 * self.radius_z + 1))
        footprint = Footprint.unchecked(layers, (self.radius_z, *self.footprint.reach))
        return self.model_copy(update={"footprint": footprint, "radius_z": 0})

    def fill(self, tile: Tile, out: Array) -> None:
        percentile_into(50, tile.pixels, self.footprint, tile.index, out, tile.gaps)


class Percentile(FootprintStep):
    """Give each pixel a percentile of the values near it.

    0 is the darkest value, 50 the median and 100 the brightest. No new grey level appears. The
    edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "percentile"
    per_channel: ClassVar[bool] = True

    q: float = parameter(
        50.0, ge=0, le=100, label="Percentile", unit="%", help="The share of darker values."
    )

    def fill(self, tile: Tile, out: Array) -> None:
        percentile_into(self.q, tile.pixels, self.footprint, tile.index, out, tile.gaps)


class RemoveOutliers(FootprintStep):
    """Replace hot and dead pixels, and leave all others as they are.

    A pixel becomes the median of its neighbourhood if it differs from that by more than the
    threshold. The edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "remove_outliers"
    per_channel: ClassVar[bool] = True
    on_labels = "refuse"

    threshold: float = parameter(
        50.0,
        ge=0,
        unit=GREY_LEVELS,
        help="How far a pixel may differ from the median. Keep it well above the noise.",
    )
    polarity: Literal["both", "bright", "dark"] = parameter(
        "both", label="Outliers", help="Replace bright (hot) pixels, dark (dead) ones, or both."
    )

    def fill(self, tile: Tile, out: Array) -> None:
        from napari_microprep.kernels.pixel_pairs import restore_inliers

        percentile_into(50, tile.pixels, self.footprint, tile.index, out, tile.gaps)
        limit: Any = self.threshold
        if out.dtype.kind != "f":
            unsigned = np.dtype(f"u{out.itemsize}")
            limit = unsigned.type(min(int(limit), np.iinfo(unsigned).max))
        kinds = self.polarity != "dark", self.polarity != "bright"
        planes = (
            zip(out, tile.pixels[tile.index[0]], strict=True)
            if tile.slices
            else [(out, tile.pixels)]
        )
        for medians, pixels in planes:
            restore_inliers(medians, pixels, tile.window.y0, tile.window.x0, limit, *kinds)
