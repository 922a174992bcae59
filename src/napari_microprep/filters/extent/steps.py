"""Steps that say which pixels belong to the image, and how large they are."""

from __future__ import annotations

import math
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage, Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Projected, Projection
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi, check_rois, laid_over, union_bounds, union_mask
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.selection import Selection
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.units import length_in


class Crop(Step):
    """Keep the box around the ROI; without a ROI, cut off the data bar."""

    name: ClassVar[str] = "crop"

    def __call__(self, image: Image) -> Image:
        check_rois(self.roi, image.content)
        box = union_bounds(self.roi, image.content) if self.roi else image.content
        return image.cropped(box).after(self)


class DataBar(Step):
    """Say how many rows at the bottom hold the microscope's caption.

    This overrides the height read from the file. Later steps leave those rows as they are, and
    keep them out of estimates and measurements.
    """

    name: ClassVar[str] = "data_bar"
    calibrates: ClassVar[bool] = True
    takes_roi = False

    rows: int = parameter(0, ge=0, unit="px", help="Height of the data bar; 0 if there is none.")

    def __call__(self, image: Image) -> Image:
        return image.after(self, data_bar=self.rows)


def _as_pixel_size(value: Any) -> tuple[float, float]:
    sides = value.lower().split("x") if isinstance(value, str) else value
    sides = [sides] if isinstance(sides, Real) or sides is None else list(sides)
    lengths = list(map(_micrometres, sides))
    if len(lengths) not in (1, 2) or not all(0 < length < math.inf for length in lengths):
        raise ValueError(
            f"give a length such as 0.5um or 270nm, or height x width, not {value!r:.40}"
        )
    return lengths[0], lengths[-1]


def _micrometres(side: Any) -> float:
    try:
        return float(side)
    except (TypeError, ValueError, OverflowError):
        # A comma may mark decimals or thousands.
        return length_in(side) or 0 if isinstance(side, str) and "," not in side else 0


PixelSize = Annotated[tuple[float, float], PlainValidator(_as_pixel_size), PlainSerializer(list)]


class SetScale(Step):
    """Say how large a pixel is, so that lengths and areas come out in µm.

    This overrides the size read from the file. No pixel changes.
    """

    name: ClassVar[str] = "set_scale"
    calibrates: ClassVar[bool] = True
    takes_roi = False

    pixel_size: PixelSize = parameter(
        help="The side of a pixel, such as 0.5um or 270nm; or its height and width, such as "
        "0.5um x 0.4um. A number by itself is in µm."
    )

    def __call__(self, image: Image) -> Image:
        position = dict(image.position)
        for axis, new, old in zip("YX", self.pixel_size, image.pixel_size or (1, 1), strict=True):
            position[axis] = position.get(axis, 0) / old * new
        source = "set by the user"
        return image.after(
            self, pixel_size=self.pixel_size, pixel_size_source=source, position=position
        )


class NoData(Step):
    """Say which pixels hold no data, such as the padding of a mosaic.

    They take no part in later filters, estimates and measurements, and come out unchanged. Give
    their value, or a ROI around them, or both: then only that value inside the ROI is no data.
    """

    name: ClassVar[str] = "no_data"
    calibrates: ClassVar[bool] = True

    value: float | None = parameter(None, help="The value of the pixels that hold no data.")

    def __call__(self, image: Image) -> Image:
        if self.value is None and not self.roi:
            raise ValueError("no_data needs a value, or a ROI around the pixels to leave out")
        check_rois(self.roi, image.content)
        value = image.replace(nodata=self.value).nodata
        if not (self.roi or image.coverage):
            return image.after(self, nodata=value)
        gaps = _MoreGaps(image, value, laid_over(self.roi, image))
        return image.after(self, gaps=gaps, nodata=image.nodata if self.roi else value)


class _MoreGaps(Gaps):
    def __init__(self, image: Image, value: float | None, rois: tuple[Roi, ...]) -> None:
        super().__init__(image.raster, image.coverage)
        self.value, self.rois = value, rois

    def read(self, plane: Plane, box: Box) -> Array:
        pixels = self.source.read(plane, box)
        more = union_mask(self.rois, box, plane) if self.rois else np.ones(box.shape, bool)
        if self.value is not None:
            found = Coverage(self.value).declared(pixels, plane, box)
            more &= False if found is None else found
        earlier = self.coverage.declared(pixels, plane, box)
        return more if earlier is None else more | earlier


class Select(Selection, Step):
    """Keep some channels, slices or time points.

    One name or index drops that axis. A list or a range keeps it.
    """

    name: ClassVar[str] = "select"
    title: ClassVar[str] = "Select planes"


class Project(Step):
    """Merge the slices of a volume, or the frames of a time-lapse, into one.

    No data takes no part. The mean is a float, and the sum has a type that cannot overflow.
    """

    name: ClassVar[str] = "project"
    takes_roi = False

    axis: Annotated[Literal["Z", "T"], BeforeValidator(lambda axis: str(axis).upper())] = parameter(
        "Z", help="The axis to merge: slices (Z) or time points (T)."
    )
    method: Projection = parameter("max", help="How the values along that axis are merged.")

    def display_range(self) -> Literal["same", "own"]:
        return "own" if self.method == "sum" else "same"

    def __call__(self, image: Image) -> Image:
        self.validate_for(image)
        if self.axis not in image.axes:
            raise ValueError(f"the image has no axis {self.axis}: its axes are {image.axes}")
        place, gaps = image.axes.index(self.axis), image.gaps
        if gaps is None and image.nodata is not None:
            gaps = Gaps(image.raster, image.coverage)
        if gaps is not None and gaps.planes:
            gaps = Projected(gaps, Coverage(), place, "min")
        return image.after(
            self,
            raster=Projected(image.raster, image.coverage, place, self.method),
            gaps=gaps,
            intensities=None,
            axes=image.axes.replace(self.axis, ""),
            spacing={axis: step for axis, step in image.spacing.items() if axis != self.axis},
            position={axis: at for axis, at in image.position.items() if axis != self.axis},
        )
