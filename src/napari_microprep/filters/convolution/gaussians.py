"""Filters whose weights are a Gaussian: blur, its Laplacian, and a local threshold."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.applying import nan_at
from napari_microprep.engine.steps.dask_step import DaskStep, through_dask
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.neighbourhood import has_nan
from napari_microprep.filters.point.steps import luminance

if TYPE_CHECKING:
    import dask.array as da

TRUNCATE = 4
"""The weights end this many sigmas from their middle, as SciPy's do."""
_ROUNDING = 1e-12
"""Of a sum of weights in float64, relative to its value."""


def radius_of(sigma: float) -> int:
    """How many pixels away a Gaussian still has a weight."""
    return int(TRUNCATE * sigma + 0.5)


def gaussian_weights(sigma: float) -> Array:
    """Along one axis; they sum to 1."""
    places = np.arange(-radius_of(sigma), radius_of(sigma) + 1)
    weights = np.exp(-0.5 * (places / sigma) ** 2) if len(places) > 1 else np.ones(1)
    return weights / weights.sum()


class GaussianBlur(Step):
    """Smooth noise and fine texture evenly.

    Each pixel becomes a mean of its neighbours, weighted by a Gaussian. The edge pixel is
    repeated beyond the image, and integers are rounded.
    """

    name: ClassVar[str] = "gaussian_blur"
    handles_gaps = True

    sigma: float = parameter(
        1.0, ge=0, le=2000, unit="px", help="Details much smaller than this disappear."
    )
    sigma_z: float = parameter(
        0.0,
        ge=0,
        le=50,
        label="Sigma along Z",
        unit="slices",
        advanced=True,
        help="Blur across the slices of a volume too. With 0, each slice is blurred by itself.",
    )

    def margin(self) -> tuple[int, int]:
        return radius_of(self.sigma), radius_of(self.sigma)

    def depth(self) -> int:
        return radius_of(self.sigma_z)

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"sigma": self.sigma / scale})

    def apply(self, tile: Tile, out: Array) -> None:
        from napari_microprep.kernels.separable import blur

        if self.depth():
            values = replace(tile, pixels=nan_at(tile.pixels, tile.gaps))
            means = through_dask(self._across_z, values, self.margin(), depth=self.depth())
            out[...] = as_dtype(means, out.dtype)
            return
        smooth = partial(blur, weights=gaussian_weights(self.sigma), corner=tile.window[:2])
        smooth(tile.pixels, out=out)
        if tile.gaps is not None or has_nan(tile.pixels):
            values = nan_at(tile.pixels, tile.gaps)
            absent, (sums, lost, kept) = np.isnan(values), np.empty((3, *out.shape))
            for part, total in (np.where(absent, 0, values), sums), (absent, lost), (~absent, kept):
                smooth(part.astype(float), out=total)
            means = np.divide(
                sums, kept, out=np.full_like(sums, np.nan), where=~absent[tile.window.slices]
            )
            np.copyto(out, as_dtype(means, out.dtype), where=lost > 0)

    def _across_z(self, volume: da.Array) -> da.Array:
        from dask_image.ndfilters import gaussian_filter

        sigmas = self.sigma_z, self.sigma, self.sigma
        return _mean_of_data(partial(gaussian_filter, sigma=sigmas, mode="nearest"), volume)


class LaplacianOfGaussian(DaskStep):
    """Bring out spots and edges of one size, and remove the background.

    The second derivative of the blurred image, as signed floats. A bright spot of radius
    1.4 x sigma is strongly negative at its centre. The edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "laplacian_of_gaussian"
    title: ClassVar[str] = "Laplacian of Gaussian"

    sigma: float = parameter(2.0, ge=0.25, le=2000, unit="px", help="The size of the blur.")

    def margin(self) -> tuple[int, int]:
        return radius_of(self.sigma), radius_of(self.sigma)

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(dtype, np.float32)

    def display_range(self) -> Literal["signed"]:
        return "signed"

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"sigma": max(self.sigma / scale, 1.0)})

    def transform(self, array: da.Array) -> da.Array:
        from dask_image.ndfilters import gaussian_laplace

        laplace = partial(gaussian_laplace, sigma=self.sigma, mode="nearest")
        values = array.astype(float)
        if not _holds_nan(array):
            return laplace(values)
        # A missing neighbour counts as the pixel itself, so that a gap makes no edge.
        absent = np.isnan(values)
        return laplace(np.where(absent, 0, values)) + laplace(absent.astype(float)) * values


class LocalThreshold(DaskStep):
    """Mark the pixels that are brighter than their surroundings.

    Each pixel is compared with a Gaussian mean around it, so uneven light does not matter. The
    result is a mask. Of a colour image, the luminance is used. The image is mirrored at its edge.
    """

    name: ClassVar[str] = "local_threshold"
    per_channel: ClassVar[bool] = False
    handles_gaps = True
    border = "symmetric"

    size: int = parameter(
        51, ge=3, le=9999, unit="px", help="Width of the surroundings: a few times an object's."
    )
    offset: float = parameter(
        0.0,
        unit=GREY_LEVELS,
        help="Subtracted from the mean. A negative value asks for more contrast, which keeps "
        "noise out of the mask.",
    )

    def margin(self) -> tuple[int, int]:
        return (radius_of((self.size - 1) / 6),) * 2

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(bool)

    def result_samples(self, samples: int) -> int:
        return 0

    def gives_labels(self) -> bool:
        return True

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"size": max(round(self.size / scale), 3)})

    def pass_through(self, pixels: Array, out: Array) -> None:
        out[...] = False

    def apply(self, tile: Tile, out: Array) -> None:
        super().apply(replace(tile, pixels=nan_at(luminance(tile.pixels), tile.gaps)), out)

    def transform(self, array: da.Array) -> da.Array:
        from dask_image.ndfilters import threshold_local

        mean = _mean_of_data(partial(threshold_local, block_size=self.size), array)
        # In a flat area, rounding must not decide.
        return array > mean - self.offset + _ROUNDING * abs(mean)


def _holds_nan(array: da.Array) -> bool:
    return array.dtype.kind == "f" and has_nan(array.compute(scheduler="synchronous"))


def _mean_of_data(smooth: Any, array: da.Array, index: Any = ...) -> da.Array:
    """The weighted mean that `smooth` gives of ``array[index]``, of what is not NaN."""
    values = array.astype(float)
    if not _holds_nan(array):
        return smooth(values)
    absent = np.isnan(values)
    sums = smooth(np.where(absent, 0, values))
    lost, kept = smooth(absent.astype(float)), smooth((~absent).astype(float))
    return sums / np.where(absent[index], np.nan, np.where(lost > 0, kept, 1))
