"""The contract of a filter, and of a measurement."""

from __future__ import annotations

import sys
from typing import Any, TypeVar

import numpy as np

from napari_microprep.engine import xarrays
from napari_microprep.engine.arrays import is_dask, is_masked
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import check_rois
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.filtered import Filtered
from napari_microprep.engine.steps.hooks import Computing, Converting, Previewing
from napari_microprep.engine.steps.parameters import MAX_MARGIN, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.engine.table import Table

ImageLike = TypeVar("ImageLike")
"""A NumPy array, a dask array or an `Image`; a filter returns the kind that it was given."""


class Step(Computing, Converting, Previewing, Declaration):
    """A filter: it turns one tile, with a margin, into one tile of the result.

    Most steps define only `margin` and `apply`. The engine handles ROIs, the data bar, planes,
    colours and alpha. No data arrives as NaN, which must take no part and stay NaN. The module
    `hooks` has what else a step may say.
    """

    only_channel: str | None = parameter(
        None, label="Channel", help="Change only the channel of this name or index."
    )

    def margin(self) -> tuple[int, int]:
        """How many rows and columns away a pixel can affect the result."""
        return 0, 0

    def apply(self, tile: Tile, out: Array) -> None:
        """Fill `out`, which is C-contiguous, with the result for ``tile.target``."""
        raise NotImplementedError

    def __call__(self, image: Image) -> Image:
        """The lazy result."""
        self.validate_for(image)
        raster = Filtered(image, self)
        if max(raster.reach) > MAX_MARGIN:
            raise ValueError(
                f"{self.name} would look {max(raster.reach)} pixels around each pixel, and the "
                f"limit is {MAX_MARGIN}: use a smaller size or fewer iterations"
            )
        unchanged = raster.dtype == image.dtype and not self.gives_labels()
        if self.only_channel is not None and not (unchanged and raster.shape == image.shape):
            raise ValueError(
                f"{self.name} gives another kind of image, so it cannot change only one "
                "channel: select that channel first"
            )
        labels = (self.gives_labels() or image.labels) and raster.dtype.kind in "iu"
        result = image.with_values(
            raster,
            nodata=image.nodata if unchanged else None,
            labels=labels and not raster.samples,
            classes=self.result_classes() if self.gives_labels() else image.classes,
        )
        if self.gives_labels() and not holds_labels(image):
            result.intensities = image
        return result.after(self, raster.chosen, said=(*image.said, raster.said))

    def validate_for(self, image: Image) -> None:
        """Raise ValueError if this step cannot work on `image`. Reads no pixels."""
        if image.dtype.kind == "c" or image.dtype == np.float16 or image.dtype.itemsize > 8:
            raise ValueError(
                f"{self.name} cannot work on {image.dtype} pixels: convert them to float32"
            )
        if image.labels and self.on_labels == "refuse":
            raise ValueError(
                f"{self.name} works on intensities, and this image holds labels: their numbers "
                "name objects or classes, and are not grey levels"
            )
        if self.depth() and "Z" not in image.axes:
            raise ValueError(f"{self.name} cannot reach across Z: the axes are {image.axes}")
        content = image.without_data_bar()
        for name, given in self.inputs().items():
            given.check_fits(content, name)
        self.check(content)
        check_rois(self.roi, image.content)

    def run(self, image: ImageLike, rgb: bool | None = None) -> ImageLike:
        """The result, as the same kind of object as `image`."""
        return same_kind(self(as_image(image, rgb)), image)


class Measurement(Declaration):
    """Reads an image and gives a table. In a recipe, the image passes on unchanged."""

    def measure(self, image: Image) -> Table:
        raise NotImplementedError

    def figures(self, table: Table) -> dict[str, Figure]:
        """What `table`, its own result, adds to the summary of a batch, by column heading."""
        return {}


def same_kind(result: Image, given: Any) -> Any:
    """`result` as an `Image`, or an xarray, dask, masked or NumPy array: whichever `given` is."""
    if isinstance(given, Image):
        return result
    if xarrays.is_xarray(given):
        return xarrays.to_xarray(result, like=given)
    pixels = result.data if is_dask(given) else np.asarray(result)
    if result.gaps is None or not is_masked(given):
        return pixels
    gaps, library = Image(result.gaps), sys.modules["dask.array"] if is_dask(given) else np
    mask = gaps.data if is_dask(given) else np.asarray(gaps)
    mask = mask[..., np.newaxis] if result.raster.samples else mask
    return library.ma.masked_array(pixels, library.broadcast_to(mask, pixels.shape).copy())
