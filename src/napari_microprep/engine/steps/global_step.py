"""A step whose result at one pixel may depend on the whole image, and its preview."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import cell_side
from napari_microprep.engine.execution.job import Job, counting_only, current_job
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, ArrayRaster, Raster
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile

EXACT_PREVIEW_AREA = 1 << 24


class GlobalStep(Step):
    """A step whose `prepare` returns the `Raster` of its result."""

    per_channel: ClassVar[bool] = False
    handles_gaps: ClassVar[bool] = True
    preview_margin: ClassVar[int] = 256
    """How far beyond the view the preview of a large image looks."""

    def block_shape(self, content: Box) -> tuple[int, int]:
        side = cell_side(content)
        return (1, content.x1) if side >= max(content.shape) else (side, side)

    def prepare(self, image: Image) -> Raster:
        raise NotImplementedError

    def apply(self, tile: Tile, out: Array) -> None:
        with counting_only(Box(0, 0, 0, 0)):  # reading the tile has counted its pixels already
            tile.state.read_into(tile.plane, tile.target, out)

    def approximation(self, image: Image) -> Step:
        if self.is_quick(image):
            return self
        where: dict[str, Any] = {"roi": self.roi, "only_channel": self.only_channel}
        return _Nearby(exact=self, labels=image.labels, pixel_size=image.pixel_size, **where)

    def is_quick(self, image: Image) -> bool:
        """Whether a preview can wait for the exact result."""
        return image.content.area * math.prod(image.raster.planes) <= EXACT_PREVIEW_AREA

    def localised(self, tile: Tile) -> Self:
        """The step for an image that is only the pixels of `tile`."""
        inputs = {name: _input_at(self, name, tile) for name in self.inputs()}
        return self.model_copy(update={"roi": (), **inputs})

    def previewed(self, result: Array, tile: Tile) -> Array:
        """What to show of the `result` for the pixels of `tile` alone."""
        return result


def _input_at(step: Step, name: str, tile: Tile) -> Input:
    """The part of a further image that lies under `tile`."""
    pixels, whole = tile.input(name), step.inputs()[name].image
    image = Image(ArrayRaster(pixels, has_samples=pixels.ndim == 3))
    return Input(image.replace(labels=whole.labels, nodata=whole.nodata), id(pixels))


class _Nearby(Step):
    """A preview that takes each tile, with a wide margin, for the whole image."""

    per_channel: ClassVar[bool] = False
    handles_gaps: ClassVar[bool] = True
    on_labels = "ids"

    exact: GlobalStep
    labels: bool
    pixel_size: tuple[float, float] | None

    def validate_for(self, image: Image) -> None:
        self.exact.validate_for(image)

    def fitted(self, image: Image) -> Self:
        return self.model_copy(update={"exact": self.exact.fitted(image)})

    def inputs(self) -> dict[str, Input]:
        return self.exact.inputs()

    def margin(self) -> tuple[int, int]:
        rows, columns = self.exact.margin()
        return max(rows, self.exact.preview_margin), max(columns, self.exact.preview_margin)

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return self.exact.result_dtype(dtype)

    def gives_labels(self) -> bool:
        return self.exact.gives_labels()

    def pass_through(self, pixels: Array, out: Array) -> None:
        self.exact.pass_through(pixels, out)

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"exact": self.exact.at_scale(scale)})

    def apply(self, tile: Tile, out: Array) -> None:
        image = Image(ArrayRaster(tile.pixels, has_samples=tile.pixels.ndim == 3)).replace(
            labels=self.labels,
            pixel_size=self.pixel_size and np.multiply(self.pixel_size, tile.scale),
            gaps=None if tile.gaps is None else ArrayRaster(tile.gaps),
        )
        with (current_job() or Job()).child().active():  # a warning about one tile would mislead
            result = self.exact.localised(tile).prepare(image).read((), image.content)
        out[...] = self.exact.previewed(result, tile)[tile.window.slices]
