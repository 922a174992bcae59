"""Filters whose weights are a Gaussian: blur, its Laplacian, and a local threshold."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.selecting import select
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.convolution.separable import parts, weighted_means, weighted_sums
from napari_microprep.filters.footprint.neighbourhood import missing_pixels
from napari_microprep.filters.footprint.windows import Window, padding, within
from napari_microprep.filters.grey_tile import grey_of
from napari_microprep.filters.volume_parameter import volume_parameter

TRUNCATE = 4
"""The weights end this many sigmas from their middle, as SciPy's do."""
_ROUNDING = 1e-12
"""Of a sum of weights in float64, relative to its value."""
_STRIP = 128
"""Columns. A strip that is summed by itself is a multiple of this, and wide beside its margin."""
_NEARLY_FLAT = 0.3
"""With this share of equal pixels, an estimate would leave too many undecided to save time."""


def radius_of(sigma: float) -> int:
    """How many pixels away a Gaussian still has a weight."""
    return int(TRUNCATE * sigma + 0.5)


def gaussian_weights(sigma: float) -> Array:
    """Along one axis; they sum to 1."""
    places = np.arange(-radius_of(sigma), radius_of(sigma) + 1)
    weights = np.exp(-0.5 * (places / sigma) ** 2) if len(places) > 1 else np.ones(1)
    return weights / weights.sum()


def _second_derivative(sigma: float, *, mended: bool) -> Array:
    """Of a Gaussian, sampled as SciPy's is.

    Across thick slices there are too few samples, unless they are `mended` to give 0 for a
    constant and 2 for x².
    """
    if mended and sigma < 0.4:
        return np.array([1.0, -2.0, 1.0])
    squares, weights = (
        np.arange(-radius_of(sigma), radius_of(sigma) + 1) ** 2,
        gaussian_weights(sigma),
    )
    if not mended:
        return weights * (squares / sigma**4 - 1 / sigma**2)
    bends = weights * (squares - weights @ squares)
    return 2 * bends / (bends @ squares)


class _Gaussian(Step):
    """In a volume, the Gaussian is round in the specimen."""

    handles_gaps = True

    if TYPE_CHECKING:  # each step declares it, after its main parameters
        volume: bool

    _voxel: tuple[float, float, float] = 1.0, 1.0, 1.0

    @property
    def width(self) -> float:
        """Sigma along X."""
        raise NotImplementedError

    def sigmas(self) -> tuple[float, float, float]:
        """In slices, rows and columns."""
        across, down, along = (self.width / side for side in self._voxel)
        return across if self.volume else 0, down, along

    def check(self, image: Image) -> None:
        image.is_volume(self.volume)

    def fitted(self, image: Image) -> Self:
        twin = self.model_copy()
        if self.volume:
            twin._voxel = image.voxel
        return twin

    def margin(self) -> tuple[int, int]:
        _, rows, columns = map(radius_of, self.sigmas())
        return rows, columns

    def depth(self) -> int:
        return radius_of(self.sigmas()[0])

    def _weights(self, tile: Tile) -> list[Array]:
        return [gaussian_weights(sigma) for sigma in self.sigmas()[-len(tile.index) :]]

    def _coarser(self, scale: float, **values: float) -> Self:
        twin = self.model_copy(update=values)
        twin._voxel = self._voxel[0] / scale, *self._voxel[1:]
        return twin


_ROUND = "The blur reaches as far across the slices as along them."


class GaussianBlur(_Gaussian):
    """Smooth noise and fine texture evenly.

    Each pixel becomes a mean of its neighbours, weighted by a Gaussian. The edge pixel is
    repeated beyond the image, and integers are rounded.
    """

    name: ClassVar[str] = "gaussian_blur"

    sigma: float = parameter(
        1.0, ge=0, le=2000, unit="px", help="Details much smaller than this disappear."
    )
    volume: bool = volume_parameter(_ROUND)
    sigma_z: float = parameter(
        0.0,
        ge=0,
        le=50,
        label="Sigma along Z",
        unit="slices",
        advanced=True,
        help="Blur across the slices by this much, whatever their distance.",
    )

    @property
    def width(self) -> float:
        return self.sigma

    def sigmas(self) -> tuple[float, float, float]:
        across, down, along = super().sigmas()
        return self.sigma_z or across, down, along

    def at_scale(self, scale: float) -> Self:
        return self._coarser(scale, sigma=self.sigma / scale)

    def apply(self, tile: Tile, out: Array) -> None:
        pixels, missing = tile.pixels, missing_pixels(tile.pixels, tile.gaps)
        working = np.result_type(pixels.dtype, np.float32)
        weighted_means(pixels, missing, self._weights(tile), tile.index, out, working)
        if missing is not None and missing is not tile.gaps:
            select(~missing[tile.index], out, np.nan, out)


class LaplacianOfGaussian(_Gaussian):
    """Bring out spots and edges of one size, and remove the background.

    The second derivative of the blurred image, as signed floats. A bright spot of radius
    1.4 x sigma is strongly negative at its centre. The edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "laplacian_of_gaussian"
    title: ClassVar[str] = "Laplacian of Gaussian"

    sigma: float = parameter(2.0, ge=0.25, le=2000, unit="px", help="The size of the blur.")
    volume: bool = volume_parameter(_ROUND)

    @property
    def width(self) -> float:
        return self.sigma

    def margin(self) -> tuple[int, int]:
        rows, columns = super().margin()
        return max(rows, 1), columns

    def depth(self) -> int:
        return max(super().depth(), int(self.volume))

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(dtype, np.float32)

    def display_range(self) -> Literal["signed"]:
        return "signed"

    def at_scale(self, scale: float) -> Self:
        return self._coarser(scale, sigma=max(self.sigma / scale, 1.0))

    def apply(self, tile: Tile, out: Array) -> None:
        pixels, missing = tile.pixels, missing_pixels(tile.pixels, tile.gaps)
        reaches = (self.depth(), *self.margin())[-pixels.ndim :]
        for part, held, place in parts(pixels, tile.index, reaches):
            if missing is None:
                self._laplacian(pixels, part, out[place])
                continue
            # A missing neighbour counts as the pixel itself, so that a gap makes no edge.
            absent, inner = np.ascontiguousarray(missing[held]), within(part, held)
            result, lost = out[place], np.empty_like(out[place])
            self._laplacian(select(~absent, pixels[held], 0), inner, result)
            self._laplacian(absent, inner, lost)
            with np.errstate(invalid="ignore"):
                result += lost * pixels[part]

    def _laplacian(self, pixels: Array, window: Window, total: Array) -> None:
        """Per X pixel squared."""
        sigmas, sides = self.sigmas()[-pixels.ndim :], self._voxel[-pixels.ndim :]
        term = np.empty_like(total)
        for axis, (sigma, side) in enumerate(zip(sigmas, sides, strict=True)):
            weights = list(map(gaussian_weights, sigmas))
            weights[axis] = _second_derivative(sigma, mended=self._voxel != (1, 1, 1)) / side**2
            weighted_sums(pixels, weights, window, term if axis else total, total.dtype)
            if axis:
                with np.errstate(invalid="ignore"):
                    total += term


class LocalThreshold(GivingLabels, _Gaussian):
    """Mark the pixels that are brighter than their surroundings.

    Each pixel is compared with a Gaussian mean around it, so uneven light does not matter. The
    result is a mask. Of a colour image, the luminance is used. The image is mirrored at its edge.
    """

    name: ClassVar[str] = "local_threshold"
    per_channel: ClassVar[bool] = False

    size: int = parameter(
        51, ge=3, le=9999, unit="px", help="Width of the surroundings: a few times an object's."
    )
    offset: float = parameter(
        0.0,
        unit=GREY_LEVELS,
        help="Subtracted from the mean. A negative value asks for more contrast, which keeps "
        "noise out of the mask.",
    )
    volume: bool = volume_parameter("The surroundings reach as far across the slices.")

    @property
    def width(self) -> float:
        return (self.size - 1) / 6

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(bool)

    def at_scale(self, scale: float) -> Self:
        return self._coarser(scale, size=max(round(self.size / scale), 3))

    def apply(self, tile: Tile, out: Array) -> None:
        grey, weights = grey_of(tile.pixels, slab=tile.slices is not None), self._weights(tile)
        missing, reaches = missing_pixels(grey, tile.gaps), [len(row) // 2 for row in weights]
        estimates = missing is None and grey.ndim == 2 and grey.dtype in (np.uint8, np.uint16)
        for part, held, place in parts(grey, tile.index, reaches):
            mirror = partial(np.pad, pad_width=padding(part, reaches, held), mode="symmetric")
            padded, absent = mirror(grey[held]), None if missing is None else mirror(missing[held])
            if estimates:
                self._mark_by_estimates(padded, weights, out[place])
            else:
                self._mark(padded, absent, weights, out[place])

    def _mark(self, padded: Array, absent: Array | None, weights: list[Array], out: Array) -> None:
        inner = _inner(weights, out)
        means = weighted_means(padded, absent, weights, inner, np.empty(out.shape), np.dtype(float))
        _mark_brighter(padded[inner], means, self.offset, out)

    def _mark_by_estimates(self, padded: Array, weights: list[Array], out: Array) -> None:
        """Float32 is twice as fast, and decides all but nearly flat areas, such as empty glass."""
        extra = padded.shape[1] - out.shape[1]
        width = _STRIP * (1 + 4 * extra // _STRIP)
        for x in range(0, out.shape[1], width):
            strip = np.ascontiguousarray(padded[:, x : x + width + extra])
            marks = np.empty(out[:, x : x + width].shape, bool)
            some = strip[::8, ::8]
            alike = np.count_nonzero((some[1:] == some[:-1]) & (some[1:] > 0))
            if alike == some[1:].size and strip.min() == strip.max():
                _mark_brighter(strip[:1, :1], strip[:1, :1].astype(float), self.offset, marks)
            elif alike > _NEARLY_FLAT * some.size or not self._estimated(strip, weights, marks):
                self._mark(strip, None, weights, marks)
            out[:, x : x + width] = marks

    def _estimated(self, padded: Array, weights: list[Array], out: Array) -> bool:
        from napari_microprep.kernels.separable import mark_above_mean

        rough = np.empty(out.shape, np.float32)
        weighted_sums(padded, weights, _inner(weights, out), rough, rough.dtype)
        return bool(mark_above_mean(padded, rough, *weights, 1 + _ROUNDING, self.offset, out))


def _inner(weights: list[Array], out: Array) -> Window:
    """Where `out` lies among pixels that are padded by the reach of `weights`."""
    pairs = zip(weights, out.shape, strict=True)
    return tuple(slice(len(row) // 2, len(row) // 2 + length) for row, length in pairs)


def _mark_brighter(pixels: Array, means: Array, offset: float, out: Array) -> None:
    """In a flat area, rounding must not decide. `means` are overwritten."""
    if pixels.dtype.kind in "bu":
        means *= 1 + _ROUNDING
    else:
        means += _ROUNDING * np.abs(means)
    if offset:
        means -= offset
    np.greater(pixels, means, out=out)
