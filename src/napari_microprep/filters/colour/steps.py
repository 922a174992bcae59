"""Stain separation as a step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster, Region, has_alpha
from napari_microprep.engine.roi import Roi, laid_over, union_mask
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.colour.glass import Glass
from napari_microprep.filters.colour.stains import STAININGS, VECTORS, stain_amount, unmixing

_MAX_CONDITION = 100
"""Beyond this, one grey level of noise changes the amounts by as much as a stain does."""


def _as_stains(value: Any) -> str | tuple[tuple[float, ...], ...]:
    if isinstance(value, str):
        if (name := "".join(filter(str.isalnum, value.lower()))) in STAININGS:
            return name
        numbers = value.translate(str.maketrans(",;[]()", "      ")).split()
        rows = [numbers[start : start + 3] for start in range(0, len(numbers), 3)]
    else:
        rows = value
    try:
        vectors = np.array(rows, float)
    except (TypeError, ValueError):
        vectors = np.empty(0)
    if vectors.shape not in ((2, 3), (3, 3)) or not np.isfinite(vectors).all():
        raise ValueError(
            "give 'he', 'hdab', or the red, green and blue optical densities of two or three "
            f"stains, not {' '.join(repr(value).split()):.60}"
        )
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.cond(vectors / lengths) > _MAX_CONDITION:
        raise ValueError("these vectors cannot be separated: one is zero, or a mix of the others")
    return tuple(map(tuple, vectors.tolist()))


Stains = Annotated[
    str | tuple[tuple[float, ...], ...],
    PlainValidator(_as_stains),
    PlainSerializer(lambda value: value if isinstance(value, str) else list(map(list, value))),
]


class SeparateStains(Step):
    """Turn a bright-field colour image into one channel for each stain.

    The values are optical densities: 0 on empty glass, and higher where there is more stain.
    Pixels outside the ROI become NaN.
    """

    name: ClassVar[str] = "separate_stains"

    stains: Stains = parameter(
        "he",
        help="he (haematoxylin and eosin), hdab (haematoxylin and DAB), or the red, green and "
        "blue optical densities of two or three stains, such as 0.65,0.70,0.29;0.07,0.99,0.11.",
    )
    white: float | None = parameter(
        None,
        gt=0,
        unit=GREY_LEVELS,
        advanced=True,
        help="The value of empty glass. By default each colour's is taken from the image.",
    )

    def display_range(self) -> Literal["own"]:
        return "own"

    def check(self, image: Image) -> None:
        if image.raster.colours != 3:
            raise ValueError(f"separate_stains needs an RGB image, and the axes are {image.axes}")
        if "C" in image.axes or self.only_channel is not None:
            raise ValueError("separate_stains makes the channels: select one RGB image first")

    def __call__(self, image: Image) -> Image:
        self.validate_for(image)
        if isinstance(self.stains, str):
            names = list(STAININGS[self.stains])
            weights = unmixing([VECTORS[name] for name in names])
        else:
            names = [f"stain {number + 1}" for number in range(len(self.stains))]
            weights = unmixing(self.stains)
        gaps: Raster | None = None
        if image.coverage or has_alpha(image.raster.samples):
            gaps = _PerStain(Gaps(image.raster, image.coverage, uncounted=True), len(names))
        levels, glass = () if self.roi else image.levels, Glass(image, self.white)
        return image.after(
            self,
            raster=_Amounts(image.raster, weights, glass, laid_over(self.roi, image)),
            levels=tuple(_Amounts(level, weights, glass, ()) for level in levels),
            gaps=gaps,
            nodata=None,
            axes=image.axes.removesuffix("YXS") + "CYX",
            channels=names,
            channel_colours=None,
        )


class _PerStain(Raster):
    """`source`, once for each stain, along a new last axis of planes."""

    def __init__(self, source: Raster, count: int, dtype: Any = None) -> None:
        shape = (*source.planes, count, *source.bounds.shape)
        super().__init__(shape, dtype or source.dtype, has_samples=False, block=source.block)
        self.source = source
        self.reach, self.worker_readable = source.reach, source.worker_readable

    def prepare(self) -> None:
        self.source.prepare()

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        yield self.source, plane[:-1], box

    def read(self, plane: Plane, box: Box) -> Array:
        return self.source.read(plane[:-1], box)


class _Amounts(_PerStain):
    def __init__(self, source: Raster, weights: Array, glass: Glass, rois: tuple[Roi, ...]) -> None:
        super().__init__(source, len(weights), np.float32)
        self.weights, self.glass, self.rois = weights, glass, rois

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return "stains", tokenize(self.source, self.weights, self.glass, self.rois)

    def prepare(self) -> None:
        super().prepare()
        self.glass.white()

    def read(self, plane: Plane, box: Box) -> Array:
        amount = stain_amount(super().read(plane, box), self.weights[plane[-1]], self.glass.white())
        if self.rois:
            amount[~union_mask(self.rois, box, plane[:-1])] = np.nan
        return amount
