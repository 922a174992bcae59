"""Perona-Malik diffusion: smoothing that stops at edges."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import ImageLike, Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.diffusion.base import (
    DEFAULT_DT,
    blocks,
    diffuse,
    inverse,
    usual_contrast,
)
from napari_microprep.filters.diffusion.complex import iterations_parameter, same_blur

Conductance = Literal["exponential", "rational"]


class PeronaMalik(Step):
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
        help="The length of a time step. It is stable up to 0.25.",
    )

    @model_validator(mode="after")
    def _stable(self) -> Self:
        if self.dt > 0.25:
            raise ValueError(f"a step of dt = {self.dt:.9g} is unstable: the bound is 0.25")
        return self

    def margin(self) -> tuple[int, int]:
        return self.iterations, self.iterations

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update=same_blur(self.iterations, self.dt, scale))

    def prepare(self, image: Image) -> float:
        if self.k != "auto":
            return self.k
        k = usual_contrast(image)
        inform(f"Threshold K: {k:g}")
        return k

    def apply(self, tile: Tile, out: Array) -> None:
        scheme = partial(self._advance, tile.state)
        for block, place in blocks(tile.window, self.iterations):
            (smoothed,) = diffuse(tile.pixels, block, self.iterations, scheme, planes=1)
            out[place] = as_dtype(smoothed, out.dtype)

    def _advance(self, k: float, state: Array, rows: tuple[int, int], steps: int) -> None:
        from napari_microprep.kernels import diffusion

        dt, per_k = state.dtype.type(self.dt), inverse(k, state.dtype)
        diffusion.perona_malik(state, rows, steps, dt, per_k, self.conductance == "exponential")


def perona_malik(
    image: ImageLike,
    iterations: int = 10,
    *,
    k: float | Literal["auto"] = "auto",
    conductance: Conductance = "exponential",
    dt: float = DEFAULT_DT,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove noise but keep edges: ``I += dt * sum(g(d) * d)`` over the four neighbours.

    The result keeps the image's dtype. NaN and infinite pixels take no part and come out NaN.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    iterations
        How many time steps to take.
    k
        The contrast that counts as an edge, in the image's own units. "auto" takes the
        difference that nine in ten pairs of neighbours stay within.
    conductance
        "exponential" for ``g = exp(-(d / k)**2)``, or "rational" for ``1 / (1 + (d / k)**2)``.
    dt
        The length of a step. More than 0.25 is unstable, and refused.
    roi
        Change only the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> import numpy as np
    >>> perona_malik(np.array([[12, 8, 12, 8, 202, 198, 202, 198]], np.uint8), k=20)
    array([[ 10,  10,  10,  10, 200, 200, 200, 200]], dtype=uint8)
    """
    step = PeronaMalik.create(iterations=iterations, k=k, conductance=conductance, dt=dt, roi=roi)
    return step.run(image, rgb)
