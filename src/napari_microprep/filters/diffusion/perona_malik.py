"""Perona-Malik diffusion: smoothing that stops at edges."""

from __future__ import annotations

from functools import partial
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.diffusion.base import (
    DEFAULT_DT,
    NEIGHBOURS,
    DiffusionStep,
    Voxel,
    blocks,
    diffuse,
    inverse,
    usual_contrast,
)
from napari_microprep.filters.diffusion.complex import iterations_parameter
from napari_microprep.filters.volume_parameter import volume_parameter

Conductance = Literal["exponential", "rational"]


class PeronaMalik(DiffusionStep):
    """Remove noise but keep edges, by smoothing only across small differences.

    Regions come out flat, which suits phases of even grey. The method is Perona and Malik's
    (1990).
    """

    name: ClassVar[str] = "perona_malik"
    title: ClassVar[str] = "Perona-Malik diffusion"

    iterations: int = iterations_parameter(10)
    k: Annotated[float, Field(gt=0)] | Literal["auto"] = parameter(
        "auto",
        label="Threshold K",
        unit=GREY_LEVELS,
        help="Differences between neighbours well above this are edges, and are kept. "
        "auto estimates it from the noise.",
    )
    conductance: Conductance = parameter(
        "exponential",
        help="exponential, exp(-(d/K)²), keeps edges of high contrast sharpest. "
        "rational, 1 / (1 + (d/K)²), favours wide regions over small ones.",
    )
    dt: float = parameter(
        DEFAULT_DT,
        gt=0,
        label="Step",
        advanced=True,
        help="The length of a time step. It is stable up to 0.25; in a volume, less.",
    )
    volume: bool = volume_parameter(NEIGHBOURS)

    @model_validator(mode="after")
    def _stable(self) -> Self:
        if self.dt > 0.25:
            raise ValueError(f"a step of dt = {self.dt:.9g} is unstable: the bound is 0.25")
        return self

    def prepare(self, image: Image) -> float:
        super().prepare(image)
        if self.k != "auto":
            return self.k
        k = usual_contrast(image)
        chose("k", k, f"Threshold K: {k:g}")
        return k

    def apply(self, tile: Tile, out: Array) -> None:
        scheme = partial(self._advance, tile.state, tile.voxel)
        for block, place in blocks(tile.index, self.iterations):
            (smoothed,) = diffuse(
                tile.pixels, block, self.iterations, scheme, planes=1, gaps=tile.gaps
            )
            out[place] = as_dtype(smoothed, out.dtype)

    def _advance(
        self, k: float, voxel: Voxel, state: Array, rows: tuple[int, int], steps: int
    ) -> None:
        from napari_microprep.kernels import diffusion, diffusion_volume

        dt, per_k = state.dtype.type(self.dt), inverse(k, state.dtype)
        options = dt, per_k, self.conductance == "exponential"
        if state.ndim == 4:
            step = diffusion_volume.perona_malik
            diffusion_volume.advance(step, state, rows, steps, voxel, *options)
        else:
            diffusion.perona_malik(state, rows, steps, *options)
