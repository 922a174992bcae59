"""Steps that change which pixels belong to the image."""

from __future__ import annotations

from typing import ClassVar

from napari_microprep.engine.image import Image
from napari_microprep.engine.roi import check_rois, union_bounds
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step


class Crop(Step):
    """Keep the box round the ROI; without a ROI, cut off the data bar."""

    name: ClassVar[str] = "crop"

    def __call__(self, image: Image) -> Image:
        check_rois(self.roi, image.content)
        box = union_bounds(self.roi, image.content) if self.roi else image.content
        return image.cropped(box).replace(steps=(*image.steps, self))


class DataBar(Step):
    """Say how many rows at the bottom hold the microscope's caption.

    This overrides the height read from the file. Later steps leave those rows as they are, and
    keep them out of estimates and measurements.
    """

    name: ClassVar[str] = "data_bar"

    rows: int = parameter(0, ge=0, unit="px", help="Height of the data bar; 0 if there is none.")

    def __call__(self, image: Image) -> Image:
        return image.replace(data_bar=self.rows, steps=(*image.steps, self))
