"""What a step may say beyond `margin` and `apply`, by who asks. Every hook has a default."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.tile import Tile

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image
    from napari_microprep.engine.metadata import LabelClass


class Computing:
    """Asked by the engine. Every image that a hook receives is without its data bar."""

    per_channel: ClassVar[bool] = True
    """If False, tiles and `out` keep their colour axis, alpha included."""
    on_labels: ClassVar[Literal["refuse", "each", "ids"]] = "refuse"
    """With "each", `apply` gets labels as masks, moved apart; with "ids", the ids themselves."""
    handles_gaps: ClassVar[bool] = False
    """If True, pixels keep their type and ``tile.gaps`` marks no data. Else it arrives as NaN."""

    def check(self, image: Image) -> None:
        """Raise ValueError if this step cannot work on `image`. Reads no pixels."""

    def prepare(self, image: Image) -> Any:
        """Look at the whole image, once and only when pixels are wanted; return a small state."""
        return None

    def fitted(self, image: Image) -> Self:
        """The step to run on `image`, if that depends on the shape of its voxels or on its axes."""
        return self

    def depth(self) -> int:
        """How many slices along Z away a pixel can affect the result. If any, tiles are 3-D."""
        return 0

    def apply_to_labels(self, tile: Tile, out: Array) -> bool:
        """For a step on "each" label: fill `out` for all at once, if there is a way, and say so."""
        return False

    def block_shape(self, content: Box) -> tuple[int, int] | None:
        """For a step that can only compute whole cells: their rows and columns.

        Such a step reads the cells by itself: its state is the `Raster` of its result.
        """
        return None


class Converting:
    """Asked of a step whose result is of another type or meaning than its input."""

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return dtype

    def result_samples(self, samples: int) -> int:
        return samples

    def gives_labels(self) -> bool:
        """Whether the result is a mask or ids, whatever the input was."""
        return False

    def result_classes(self) -> tuple[LabelClass, ...]:
        """What the ids stand for, if the step `gives_labels`."""
        return ()

    def pass_through(self, pixels: Array, out: Array) -> None:
        """Fill `out` for pixels that are outside the ROI, in the data bar, or no data."""
        out[...] = pixels

    def convert_alpha(self, pixels: Array) -> Array:
        """The result's alpha from the input's, for a step that changes the intensity scale."""
        return pixels


class GivingLabels(Converting):
    """A step that gives one plane of ids or a mask, with 0 outside its regions."""

    def result_samples(self, samples: int) -> int:
        return 0

    def gives_labels(self) -> bool:
        return True

    def pass_through(self, pixels: Array, out: Array) -> None:
        out[...] = 0


class Previewing:
    """Asked by previews and by the viewer."""

    def approximation(self, image: Image) -> Any:
        """A quick, approximate step to stand in, if preparing `image` would take long."""
        return self

    def at_scale(self, scale: float) -> Self:
        """The step that looks alike on a level whose pixels are `scale` times as large."""
        return self

    def display_range(self) -> Literal["same", "own", "signed"]:
        """How to show the result: with the input's contrast, its own, or diverging round 0."""
        return "same"
