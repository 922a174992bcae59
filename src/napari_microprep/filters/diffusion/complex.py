"""Complex diffusion (Gilboa, Sochen and Zeevi 2004): linear, and ramp-preserving."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from napari_microprep.engine.dtypes import as_dtype, full_scale
from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, has_alpha, samples_of
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.diffusion.base import (
    DEFAULT_DT,
    DEFAULT_THETA,
    MOST_STEPS,
    NEIGHBOURS,
    DiffusionStep,
    blocks,
    complex_scheme,
    diffuse,
    usual_contrast,
    working_dtype,
)
from napari_microprep.filters.diffusion.one_kernel import LEAST_STEPS, real_kernel, smooth
from napari_microprep.filters.footprint.neighbourhood import has_nan
from napari_microprep.filters.volume_parameter import volume_parameter

Output = Literal["smoothed", "real", "imaginary", "real_8bit", "imaginary_8bit", "complex"]


def iterations_parameter(default: int, *, least: int = 0) -> Any:
    """The declaration of a number of time steps."""
    text = "How many time steps to take. Four times as many smooth twice as far."
    return parameter(default, ge=least, le=MOST_STEPS, help=text)


def theta_parameter(default: float) -> Any:
    """The declaration of the phase angle."""
    text = "The phase angle. Keep it small, so that the real part is a plain smoothing."
    return parameter(default, ge=0, lt=math.pi / 2, unit="rad", advanced=True, help=text)


def dt_parameter() -> Any:
    """The declaration of the time step."""
    text = "The length of a time step. It is stable up to cos(theta) / 4; in a volume, less."
    return parameter(DEFAULT_DT, gt=0, label="Step", advanced=True, help=text)


def output_parameter() -> Any:
    """The declaration of an `Output` field."""
    return parameter(
        "smoothed",
        help="smoothed: the real part in the image's own pixel type. real, imaginary: Re and "
        "Im / theta as signed floats. real_8bit, imaginary_8bit: |Re| and 128 + Im / theta, "
        "with white as 255. complex: both parts, for use in Python.",
    )


class ComplexStep(DiffusionStep):
    """The parameters of every complex scheme, and the bound within which it is stable."""

    iterations: int = iterations_parameter(5)
    theta: float = theta_parameter(DEFAULT_THETA)
    dt: float = dt_parameter()
    volume: bool = volume_parameter(NEIGHBOURS)

    def bound_in_plane(self) -> float:
        return math.cos(self.theta) / 4

    @model_validator(mode="after")
    def _stable(self) -> Self:
        bound = self.bound_in_plane()
        if self.dt > bound:
            raise ValueError(
                f"a step of dt = {self.dt:.9g} is unstable: "
                f"the bound is cos(theta) / 4 = {math.floor(bound * 1e7) / 1e7:.7g}"
            )
        return self


class ViewedComplexStep(ComplexStep):
    """A complex scheme whose result is one of the views of its two parts."""

    output: Output = output_parameter()

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        if self.output == "smoothed":
            return dtype
        if self.output == "complex":
            return np.result_type(dtype, np.complex64)
        return np.dtype(np.uint8) if self.output.endswith("8bit") else working_dtype(dtype)

    def display_range(self) -> Literal["same", "own", "signed"]:
        if self.output == "imaginary":
            return "signed"
        return "same" if self.output in ("smoothed", "real") else "own"

    def apply(self, tile: Tile, out: Array) -> None:
        self._step_by_step(tile, out, k=tile.state)

    def _step_by_step(self, tile: Tile, out: Array, k: float | None = None) -> None:
        scheme = complex_scheme(self.theta, self.dt, tile.voxel, k)
        clipped = np.zeros(out.shape, bool) if self.output.endswith("8bit") else None
        for block, place in blocks(tile.index, self.iterations):
            real, imaginary = diffuse(tile.pixels, block, self.iterations, scheme, gaps=tile.gaps)
            if clipped is None:
                self._view(real, imaginary, out[place])
            else:
                clipped[place] = self._view_in_8_bits(
                    real, imaginary, tile.pixels.dtype, out[place]
                )
        if clipped is not None:
            tile.report("were clipped to fit 8 bits", clipped)

    def pass_through(self, pixels: Array, out: Array) -> None:
        if self.output.endswith("8bit"):
            real = pixels.astype(working_dtype(pixels.dtype))
            self._view_in_8_bits(real, np.zeros_like(real), pixels.dtype, out)
        else:
            out[...] = 0 if self.output == "imaginary" else pixels
        if has_alpha(samples_of(pixels)):
            out[..., -1] = self.convert_alpha(pixels[..., -1])

    def convert_alpha(self, pixels: Array) -> Array:
        if not self.output.endswith("8bit"):
            return pixels
        return as_dtype(pixels * (255 / full_scale(pixels.dtype)[1]), np.dtype(np.uint8))

    def _view(self, real: Array, imaginary: Array, out: Array) -> None:
        if self.output == "complex":
            out.real = real
            np.multiply(imaginary, self.theta, out=out.imag)
        else:
            out[...] = as_dtype(imaginary if self.output == "imaginary" else real, out.dtype)

    def _view_in_8_bits(
        self, real: Array, imaginary: Array, dtype: np.dtype[Any], out: Array
    ) -> Array:
        """Fill `out`, and return where it saturated."""
        gain = 1 if dtype == np.int8 else 255 / full_scale(dtype)[1]
        values = np.abs(real) * gain if self.output == "real_8bit" else 128 + imaginary * gain
        if has_nan(values):
            values[np.isnan(values)] = 0 if self.output == "real_8bit" else 128
        out[...] = as_dtype(values, out.dtype)
        return (values < -0.5) | (values > 255.5)


class ComplexDiffusion(ViewedComplexStep):
    """Smooth the image and take its second derivative, both at once.

    The real part is a Gaussian smoothing with sigma = sqrt(2 x iterations x step). The imaginary
    part over theta is a smoothed second derivative, and crosses zero at edges. The method is
    the linear complex diffusion of Gilboa, Sochen and Zeevi (2004).
    """

    name: ClassVar[str] = "complex_diffusion"
    title: ClassVar[str] = "Linear complex diffusion"

    def prepare(self, image: Image) -> bool:
        """Whether one convolution will do. All tiles must go the same way, to round alike."""
        super().prepare(image)
        is_plain = not (image.coverage or self.volume)
        return self.output == "smoothed" and image.dtype == np.uint8 and is_plain

    def apply(self, tile: Tile, out: Array) -> None:
        if tile.state and self.iterations >= LEAST_STEPS:
            smooth(tile.pixels, tile.window, real_kernel(self.iterations, self.theta, self.dt), out)
        else:
            self._step_by_step(tile, out)


class RampPreservingDiffusion(ViewedComplexStep):
    """Remove noise but keep edges and slopes, without turning slopes into terraces.

    Complex diffusion that slows down wherever its own imaginary part shows a bend. The method is
    Gilboa, Sochen and Zeevi's (2004).
    """

    name: ClassVar[str] = "ramp_preserving_diffusion"
    title: ClassVar[str] = "Ramp-preserving diffusion"

    iterations: int = iterations_parameter(20)
    theta: float = theta_parameter(math.pi / 30)
    k: Annotated[float, Field(gt=0)] | Literal["auto"] = parameter(
        "auto",
        label="Threshold k",
        unit=GREY_LEVELS,
        help="Bends above this are kept. Lower keeps fainter edges, and more noise; 2 to 28 is "
        "usual for 8 bits. auto estimates it from the noise.",
    )

    def prepare(self, image: Image) -> float:
        super().prepare(image)
        if self.k != "auto":
            return self.k
        k = float(f"{usual_contrast(image) / 6:.2g}")
        chose("k", k, f"Threshold k: {k:g}")
        return k
