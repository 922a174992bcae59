"""Edges from the zero crossings of complex diffusion's imaginary part."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.patches import patches_with_data
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.diffusion.base import (
    Voxel,
    blocks,
    complex_scheme,
    diffuse,
    diffuse_with_margin,
)
from napari_microprep.filters.diffusion.complex import ComplexStep, iterations_parameter
from napari_microprep.filters.footprint.windows import box_of, surround, whole, within
from napari_microprep.filters.grey_tile import grey_of

# A crossing is judged with the neighbour across it, and that neighbour's slope.
_LOOK_AROUND = 2
# The slopes of smoothed noise follow Rayleigh's law: one in 30,000 is 6 times their first quartile.
_CLEAR_OF_NOISE = 6
_SHARE_OF_STEEPEST = 0.04


class EdgeMap(GivingLabels, ComplexStep):
    """Mark the edges: lines one pixel wide where the imaginary part crosses zero.

    An edge's strength is the height of the sharp step that would be as steep after the same
    smoothing. The result is a mask. Of a colour image, the luminance is used.
    """

    name: ClassVar[str] = "edge_map"
    per_channel: ClassVar[bool] = False

    iterations: int = iterations_parameter(5, least=1)
    threshold: Annotated[float, Field(ge=0)] | Literal["auto"] = parameter(
        "auto",
        label="Strength",
        unit=GREY_LEVELS,
        help="Keep only edges at least this strong. auto keeps those clear of the noise.",
    )

    def margin(self) -> tuple[int, int]:
        return self.iterations + _LOOK_AROUND, self.iterations + _LOOK_AROUND

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(bool)

    def prepare(self, image: Image) -> float:
        super().prepare(image)
        if self.threshold != "auto":
            return self.threshold
        patches = patches_with_data(image, slabs=self.volume)
        slopes = np.concatenate([self._slopes(patch, image.voxel) for patch in patches])
        noise = _CLEAR_OF_NOISE * np.percentile(slopes, 25) if slopes.size else 0
        least = max(noise, _SHARE_OF_STEEPEST * slopes.max(initial=0))
        threshold = float(f"{least / self._slope_of_unit_step():.2g}")
        chose("threshold", threshold, f"Edge strength: {threshold:g}")
        return threshold

    def apply(self, tile: Tile, out: Array) -> None:
        from napari_microprep.kernels.zero_crossings import zero_crossings, zero_crossings_in_volume

        grey = grey_of(tile.pixels, slab=self.volume)
        scheme = complex_scheme(self.theta, self.dt, tile.voxel)
        least_slope = tile.state * self._slope_of_unit_step()
        for block, place in blocks(tile.index, self.iterations):
            around = surround(grey, block, (_LOOK_AROUND,) * grey.ndim)
            state, valid = diffuse_with_margin(grey, around, self.iterations, scheme, 2, tile.gaps)
            if self.volume:
                u, v = np.ascontiguousarray(state[:, *valid])
                marks = zero_crossings_in_volume(u, v, np.array(tile.voxel), least_slope)
            else:
                marks = zero_crossings(state, *box_of(valid), least_slope)
            out[place] = marks[within(block, around)]

    def _slopes(self, patch: Array, voxel: Voxel) -> Array:
        """Within the slices, so that noise has the same law in a volume."""
        grey, scheme = grey_of(patch, slab=self.volume), complex_scheme(self.theta, self.dt, voxel)
        smoothed = diffuse(grey, whole(grey.shape), self.iterations, scheme)[0]
        slopes = np.hypot(
            *(np.diff(smoothed, axis=a, append=smoothed.take([-1], a)) for a in (-2, -1))
        )
        return slopes[np.isfinite(slopes)]

    def _slope_of_unit_step(self) -> float:
        """The difference across a step of 1 once it has diffused: the mean of its spectrum."""
        frequencies = (np.arange(4096) + 0.5) * math.pi / 4096
        gain = 1 - 4 * self.dt * np.exp(1j * self.theta) * np.sin(frequencies / 2) ** 2
        return float((gain**self.iterations).real.mean())
