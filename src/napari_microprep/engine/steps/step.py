"""The contract of a filter, and of a measurement."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image, as_image, is_dask
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import check_rois
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.filtered import Filtered
from napari_microprep.engine.steps.parameters import MAX_MARGIN
from napari_microprep.engine.steps.tile import Tile

if TYPE_CHECKING:
    from napari_microprep.engine.table import Table

ImageLike = TypeVar("ImageLike")
"""A NumPy array, a dask array or an `Image`; a filter returns the kind that it was given."""


class Step(Declaration):
    """A filter: it turns one tile, with a margin, into one tile of the result.

    Most steps define only `margin` and `apply`. The engine sees to ROIs, the data bar, planes,
    colour channels and alpha. Every image that a method receives is without its data bar.
    """

    per_channel: ClassVar[bool] = True
    """If False, tiles and `out` keep their colour axis, alpha included."""

    def margin(self) -> tuple[int, int]:
        """How many rows and columns away a pixel can affect the result."""
        return 0, 0

    def apply(self, tile: Tile, out: Array) -> None:
        """Fill `out`, which is C-contiguous, with the result for ``tile.target``."""
        raise NotImplementedError

    def check(self, image: Image) -> None:
        """Raise ValueError if this step cannot work on `image`. Reads no pixels."""
        if image.dtype.kind == "c" or image.dtype == np.float16 or image.dtype.itemsize > 8:
            raise ValueError(
                f"{self.name} cannot work on {image.dtype} pixels: convert them to float32"
            )

    def prepare(self, image: Image) -> Any:
        """Look at the whole image, once and only when pixels are wanted; return a small state."""
        return None

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return dtype

    def result_samples(self, samples: int) -> int:
        return samples

    def gives_labels(self) -> bool:
        """Whether the result is a mask or classes, and so shown as a Labels layer."""
        return False

    def display_range(self) -> Literal["same", "own", "signed"]:
        """How to show the result: with the input's contrast, its own, or diverging round 0."""
        return "same"

    def pass_through(self, pixels: Array, out: Array) -> None:
        """Fill `out` for pixels that are outside the ROI or in the data bar."""
        out[...] = pixels

    def convert_alpha(self, pixels: Array) -> Array:
        """The result's alpha from the input's, for a step that changes the intensity scale."""
        return pixels

    def block_shape(self, content: Box) -> tuple[int, int] | None:
        """For a step that can only compute whole cells: their rows and columns.

        Such a step reads the cells by itself: its state is the `Raster` of its result.
        """
        return None

    def approximation(self, image: Image) -> Step:
        """A quick, approximate stand-in for previews, if preparing `image` would take long."""
        return self

    def at_scale(self, scale: float) -> Self:
        """The step that looks alike on a level whose pixels are `scale` times as large."""
        return self

    def __call__(self, image: Image) -> Image:
        """The lazy result."""
        self.check(image.without_data_bar())
        check_rois(self.roi, image.content)
        raster = Filtered(image, self)
        if max(raster.reach) > MAX_MARGIN:
            raise ValueError(
                f"{self.name} would look {max(raster.reach)} pixels round each pixel, and the "
                f"limit is {MAX_MARGIN}: use a smaller size or fewer iterations"
            )
        return image.replace(raster=raster, steps=(*image.steps, self))

    def run(self, image: ImageLike, rgb: bool | None = None) -> ImageLike:
        """The result, as the same kind of object as `image`."""
        return same_kind(self(as_image(image, rgb)), image)


class Measurement(Declaration):
    """Reads an image and gives a table. In a recipe, the image passes on unchanged."""

    def measure(self, image: Image) -> Table:
        raise NotImplementedError


def same_kind(result: Image, given: Any) -> Any:
    """`result` as an `Image`, a dask array or a NumPy array: whichever `given` is."""
    if isinstance(given, Image):
        return result
    if is_dask(given):
        return result.data
    return np.asarray(result)
