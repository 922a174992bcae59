"""`find_tissue` as a step."""

from __future__ import annotations

import math
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import chose, inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Selected
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of
from napari_microprep.engine.sampling import Rescaled
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.colour.auto_channel import is_bright_field
from napari_microprep.filters.colour.glass import Glass
from napari_microprep.filters.segmentation.resized import Resized
from napari_microprep.filters.tissue.detection import DETAIL, stained, tidied, unlike_the_background

_DETAIL_UM = 50.0
_DETAILS_ACROSS = 40
"""Without a scale, the detail is this small a part of the image."""
_MOST_PIXELS = 8_000_000
"""Of the coarse picture. A larger slide gets less detail."""


class FindTissue(GivingLabels, GlobalStep):
    """Find the tissue of a slide, as one mask for all its channels, slices and time points.

    As the ROI of `segment`, it saves searching the glass, and makes densities per area of tissue.
    """

    name: ClassVar[str] = "find_tissue"

    threshold: Annotated[float, Field(ge=0)] | Literal["auto"] = parameter(
        "auto",
        help="How much tissue differs from the empty slide at least: in optical density for a "
        "stained section, and else in grey levels.",
    )
    detail: Annotated[float, Field(ge=DETAIL)] | Literal["auto"] = parameter(
        "auto",
        unit="px",
        help="Narrower specks are left out, and holes of up to twice this width are filled. auto "
        "is 50 µm, or a 40th of an image without a scale.",
    )

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(bool)

    def is_quick(self, image: Image) -> bool:
        return True  # a part of a slide cannot stand in for it

    def __call__(self, image: Image) -> Image:
        if not all(roi.is_flat for roi in self.roi):
            raise ValueError("the tissue is one mask for all planes, so its ROI must be one plane")
        result = super().__call__(image)
        for axis in image.axes[: len(image.raster.planes)]:  # all planes have the same mask
            result = result.rearranged(
                partial(Selected, axis=0, indices=0),
                axes=result.axes[1:],
                channels=None,
                channel_colours=None,
                spacing={name: step for name, step in result.spacing.items() if name != axis},
                position={name: at for name, at in result.position.items() if name != axis},
            )
        return result

    def prepare(self, image: Image) -> Raster:
        threshold = None if self.threshold == "auto" else self.threshold
        coarse = _coarse(image, self._step(image))
        planes = image.raster.all_planes()
        picture = np.asarray(sum(coarse.picture(plane) for plane in planes)) / len(planes)
        if is_bright_field(image):
            mask = tidied(stained(picture, Glass(image).white(), threshold))
        else:
            mask = tidied(unlike_the_background(picture.mean(-1), threshold))
            if threshold is None and not mask.any():
                # If it is all empty instead, searching it finds nothing and does no harm.
                inform("No part of the image is plainly empty, so all of it counts as tissue")
                mask = np.isfinite(picture[..., 0])
        inform(f"Tissue covers {100 * mask.mean():.3g} % of the image")
        steps = np.multiply(coarse.steps[1:], image.content.shape) / coarse.full_shape[1:]
        return _Enlarged(mask, steps, image)

    def _step(self, image: Image) -> float:
        """The side of a coarse pixel."""
        area = image.content.area
        if self.detail != "auto":
            detail = self.detail
        elif image.pixel_size:
            detail = _DETAIL_UM / image.pixel_size[1]
        else:
            detail = math.sqrt(area) / _DETAILS_ACROSS
        step = min(detail, min(image.content.shape) / 2) / DETAIL
        step = max(step, math.sqrt(area / _MOST_PIXELS), 1)
        if self.detail == "auto":
            note = f"The tissue is outlined to a detail of {step * DETAIL:.0f} pixels"
            chose("detail", round(step * DETAIL, 1), note)
        return step


def _coarse(image: Image, step: float) -> Resized:
    """From the coarsest level that is fine enough."""
    levels = [level for level in image.levels if image.raster.width / level.width <= 1.5 * step]
    level = levels[-1] if levels else image.raster
    scale = image.raster.height / level.height, image.raster.width / level.width
    gaps = image.gaps and (Rescaled([image.gaps], scale) if levels else image.gaps)
    steps = 1, max(step / scale[0] / image.voxel[1], 1), max(step / scale[1], 1)
    return Resized(level, Coverage(image.nodata, gaps), steps)


class _Enlarged(Raster):
    """A coarse mask at full size, in every plane of `image`."""

    def __init__(self, mask: Array, steps: Array, image: Image) -> None:
        super().__init__((*image.raster.planes, *image.content.shape), bool, has_samples=False)
        self._mask, self._steps = mask, steps
        # The engine blanks what is declared to be no data, but not NaN.
        self._floats = image.raster if image.dtype.kind == "f" else None

    def read(self, plane: Plane, box: Box) -> Array:
        rows, columns = (
            np.minimum((np.arange(part.start, part.stop) + 0.5) / step, length - 1).astype(int)
            for part, step, length in zip(box.slices, self._steps, self._mask.shape, strict=True)
        )
        mask: Array = self._mask[rows[0] : rows[-1] + 1].take(columns, 1)[rows - rows[0]]
        if self._floats is not None:
            mask &= ~np.isnan(channel_of(self._floats.read(plane, box), 0))
        return mask
