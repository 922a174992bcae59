"""Linear complex diffusion at several scales, along a new first axis."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Stacked
from napari_microprep.engine.steps.parameters import CommaSeparated, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.diffusion.base import DEFAULT_THETA, MOST_STEPS, NEIGHBOURS
from napari_microprep.filters.diffusion.complex import (
    ComplexDiffusion,
    Output,
    dt_parameter,
    output_parameter,
    theta_parameter,
)
from napari_microprep.filters.volume_parameter import volume_parameter

Counts = Annotated[tuple[Annotated[int, Field(ge=0, le=MOST_STEPS)], ...], CommaSeparated]


class ScaleSpace(Step):
    """Linear complex diffusion after several numbers of iterations, as a stack.

    The result has a new first axis, with one plane for each number.
    """

    name: ClassVar[str] = "scale_space"

    iterations: Counts = parameter(
        (0, 1, 5, 25), min_length=1, max_length=64, help="The numbers of time steps to show."
    )
    theta: float = theta_parameter(DEFAULT_THETA)
    dt: float = dt_parameter()
    output: Output = output_parameter()
    volume: bool = volume_parameter(NEIGHBOURS)

    @model_validator(mode="after")
    def _stable(self) -> Self:
        self.at(0)
        return self

    def at(self, index: int) -> ComplexDiffusion:
        """The step that gives one plane of the new axis."""
        return ComplexDiffusion.create(**{**dict(self), "iterations": self.iterations[index]})

    def display_range(self) -> Literal["same", "own", "signed"]:
        return self.at(0).display_range()

    def approximation(self, image: Image) -> Step:
        return self.at(-1)  # a preview has no axis to add

    def __call__(self, image: Image) -> Image:
        scales = [self.at(index)(image) for index in range(len(self.iterations))]
        gaps = scales[0].gaps
        # Iterations are diffusion time, and T is an axis that every file format can hold.
        axis = "Q" if "T" in image.axes else "T"
        return image.after(
            self,
            raster=Stacked([scale.raster for scale in scales], 0),
            gaps=Stacked([gaps] * len(scales), 0) if gaps and gaps.planes else gaps,
            nodata=scales[0].nodata,
            axes=axis + image.axes,
        )
