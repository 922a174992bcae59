"""The flat morphological operators as steps; `morphology` holds their functions."""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby
from typing import ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, has_alpha
from napari_microprep.engine.steps.parameters import MAX_ITERATIONS, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import Footprint, FootprintParameter
from napari_microprep.filters.footprint.neighbourhood import has_nan
from napari_microprep.filters.footprint.windows import Window, surround, within
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.morphology.labels import dilate_labels, erode_labels, open_labels

Stage = Callable[[Array, Footprint, Window, Array | None, int, Array | None], Array]

OPENING = eroded, dilated
CLOSING = dilated, eroded
OPEN_CLOSE_OPEN = OPENING + CLOSING + OPENING
CLOSE_OPEN_CLOSE = CLOSING + OPENING + CLOSING


class FootprintStep(Step):
    """A filter by a footprint. A subclass defines `fill` instead of `apply`."""

    # Parting the colour channels and joining them again would cost more than the filter does.
    per_channel: ClassVar[bool] = False
    on_labels: ClassVar[Literal["refuse", "each", "ids"]] = "each"
    handles_gaps: ClassVar[bool] = True

    footprint: FootprintParameter = parameter(
        "square:3",
        help="The neighbourhood: a shape such as disk:3, square:5 or line:9,45, or a text file. "
        "With ball:3 or cube:5 the filter works in the volume.",
    )

    def fitted(self, image: Image) -> Self:
        return self.model_copy(update={"footprint": self.footprint.fitted(image.voxel)})

    def margin(self) -> tuple[int, int]:
        return self.footprint.reach

    def depth(self) -> int:
        return self.footprint.depth

    def at_scale(self, scale: float) -> Self:
        return self.changed(footprint=self.footprint.at_scale(scale))

    def apply(self, tile: Tile, out: Array) -> None:
        self.fill(tile, out)
        if out.ndim > len(tile.index) and has_alpha(out.shape[-1]):
            out[..., -1] = _own(tile)[..., -1]

    def fill(self, tile: Tile, out: Array) -> None:
        """As `apply`, for all channels alike; alpha is put back afterwards."""
        raise NotImplementedError


class Operator(FootprintStep):
    """A chain of erosions and dilations by one footprint."""

    stages: ClassVar[tuple[Stage, ...]]
    """The operator's longest chain."""

    iterations: int = parameter(
        1,
        ge=1,
        le=MAX_ITERATIONS,
        help="How many times each erosion and each dilation inside the operator runs.",
    )

    def margin(self) -> tuple[int, int]:
        rows, columns = self.footprint.reach
        times = len(self.stages) * self.iterations
        return rows * times, columns * times

    def depth(self) -> int:
        return self.footprint.depth * len(self.stages) * self.iterations

    def at_scale(self, scale: float) -> Self:
        # Fewer passes first: a small footprint, made smaller, would do nothing however repeated.
        iterations = max(round(self.iterations / scale), 1)
        footprint = self.footprint.at_scale(scale * iterations / self.iterations)
        return self.changed(footprint=footprint, iterations=iterations)

    def fill(self, tile: Tile, out: Array) -> None:
        self._chain(self.stages, tile, out)

    def _chain(self, stages: tuple[Stage, ...], tile: Tile, out: Array | None = None) -> Array:
        """Run `stages`, each on no more pixels than the later ones need."""
        pixels, gaps, window = tile.pixels, tile.gaps, tile.index
        remaining = len(stages) * self.iterations
        for stage, repeats in groupby(stages):
            times = len(list(repeats)) * self.iterations
            remaining -= times
            needed = surround(pixels, window, self.footprint.reaches, remaining)
            pixels = stage(pixels, self.footprint, needed, None if remaining else out, times, gaps)
            gaps, window = None if gaps is None else gaps[needed], within(window, needed)
        return pixels


class Residue(Operator):
    """The difference of two images, which is faint beside either."""

    def display_range(self) -> Literal["own"]:
        return "own"


class Erosion(Operator):
    """Shrink bright objects and grow dark ones.

    Each pixel becomes the darkest of its neighbourhood.
    """

    name: ClassVar[str] = "erosion"
    stages = (eroded,)

    def apply_to_labels(self, tile: Tile, out: Array) -> bool:
        return erode_labels(tile, self.footprint, self.iterations, out)


class Dilation(Operator):
    """Grow bright objects and shrink dark ones.

    Each pixel becomes the brightest of its neighbourhood, with the footprint mirrored.
    """

    name: ClassVar[str] = "dilation"
    stages = (dilated,)

    def apply_to_labels(self, tile: Tile, out: Array) -> bool:
        return dilate_labels(tile, self.footprint, self.iterations, out)


class Opening(Operator):
    """Remove bright details smaller than the footprint.

    Erosion, then dilation. What the footprint fits into keeps its size.
    """

    name: ClassVar[str] = "opening"
    stages = OPENING

    def apply_to_labels(self, tile: Tile, out: Array) -> bool:
        return open_labels(tile, self.footprint, self.iterations, out)


class Closing(Operator):
    """Fill dark details smaller than the footprint.

    Dilation, then erosion. Gaps that the footprint fits into keep their size.
    """

    name: ClassVar[str] = "closing"
    stages = CLOSING


class Gradient(Residue):
    """Outline objects: bright on edges, dark where the image is flat.

    The dilation minus the erosion.
    """

    name: ClassVar[str] = "gradient"
    stages = (dilated,)

    def fill(self, tile: Tile, out: Array) -> None:
        high, low = self._chain((dilated,), tile, out), self._chain((eroded,), tile)
        _subtract(high, low, tile, out, ordered=self.footprint.mask[self.footprint.anchor])


class TopHat(Residue):
    """Keep only bright details smaller than the footprint.

    The image minus its opening. With a footprint larger than the objects, it removes an uneven
    background.
    """

    name: ClassVar[str] = "top_hat"
    title: ClassVar[str] = "Top-hat"
    stages = OPENING

    def fill(self, tile: Tile, out: Array) -> None:
        _subtract(_own(tile), self._chain(OPENING, tile, out), tile, out)


class BottomHat(Residue):
    """Keep only dark details smaller than the footprint, shown bright.

    The closing minus the image.
    """

    name: ClassVar[str] = "bottom_hat"
    title: ClassVar[str] = "Bottom-hat"
    stages = CLOSING

    def fill(self, tile: Tile, out: Array) -> None:
        _subtract(self._chain(CLOSING, tile, out), _own(tile), tile, out)


class Smoothing(Operator):
    """Remove small bright details, then small dark ones.

    The closing of the opening.
    """

    name: ClassVar[str] = "smoothing"
    stages = OPENING + CLOSING


class ProperOpening(Operator):
    """Remove small bright details, and brighten nothing.

    The darker of the image and its open-close-open. It lies between the opening and the image.
    """

    name: ClassVar[str] = "proper_opening"
    stages = OPEN_CLOSE_OPEN

    def fill(self, tile: Tile, out: Array) -> None:
        np.minimum(_own(tile), self._chain(OPEN_CLOSE_OPEN, tile, out), out=out)


class ProperClosing(Operator):
    """Fill small dark details, and darken nothing.

    The brighter of the image and its close-open-close. It lies between the image and the closing.
    """

    name: ClassVar[str] = "proper_closing"
    stages = CLOSE_OPEN_CLOSE

    def fill(self, tile: Tile, out: Array) -> None:
        np.maximum(_own(tile), self._chain(CLOSE_OPEN_CLOSE, tile, out), out=out)


class AutoMedian(Operator):
    """Remove small bright and dark details; it favours dark.

    The darker of open-close-open and close-open-close, which is always the first. Centre is the
    filter that treats bright and dark alike.
    """

    name: ClassVar[str] = "auto_median"
    title: ClassVar[str] = "Auto-median"
    stages = OPEN_CLOSE_OPEN


class Centre(Operator):
    """Remove small bright and dark details, favouring neither.

    The image, held between open-close-open and close-open-close. Some texts call this the
    auto-median.
    """

    name: ClassVar[str] = "centre"
    stages = CLOSE_OPEN_CLOSE

    def fill(self, tile: Tile, out: Array) -> None:
        np.minimum(_own(tile), self._chain(CLOSE_OPEN_CLOSE, tile, out), out=out)
        np.maximum(self._chain(OPEN_CLOSE_OPEN, tile), out, out=out)


OPERATORS: tuple[type[Operator], ...] = (
    Erosion,
    Dilation,
    Opening,
    Closing,
    Gradient,
    TopHat,
    BottomHat,
    Smoothing,
    ProperOpening,
    ProperClosing,
    AutoMedian,
    Centre,
)


def _own(tile: Tile) -> Array:
    return tile.pixels[tile.index]


def _subtract(high: Array, low: Array, tile: Tile, out: Array, *, ordered: bool = True) -> None:
    """``high - low``, saturated. `out` may be either; `ordered` promises ``high >= low``."""
    if out.dtype.kind == "b":
        np.greater(high, low, out=out)
    elif out.dtype.kind == "u":
        np.subtract(high, low if ordered else np.minimum(high, low), out=out)
    elif out.dtype.kind == "i":
        # Move `low` to the nearest value whose distance from `high` the type can hold.
        limits = np.iinfo(out.dtype)
        least, most = np.maximum(high, -1) - limits.max, np.minimum(high, -1) - limits.min
        np.subtract(high, np.clip(low, least, most), out=out)
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            np.subtract(high, low, out=out)
        if has_nan(out):  # equal infinities differ by 0: NaN is only for missing data
            out[np.isnan(out) & ~np.isnan(_own(tile))] = 0
