"""The step that says what the channels are called."""

from __future__ import annotations

from typing import Annotated, ClassVar

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.parameters import CommaSeparated, parameter
from napari_microprep.engine.steps.step import Step


class NameChannels(Step):
    """Give the channels the names that tables and conditions will call them by.

    No pixel changes.
    """

    name: ClassVar[str] = "name_channels"
    calibrates: ClassVar[bool] = True
    takes_roi = False

    names: Annotated[tuple[str, ...], CommaSeparated] = parameter(
        min_length=1, help="A name for each channel, such as DAPI,Ki-67."
    )

    def __call__(self, image: Image) -> Image:
        count = image.shape[image.axes.index("C")] if "C" in image.axes else 1
        if len(self.names) != count or len(set(self.names)) < count:
            raise ValueError(
                f"give {count} different name{'s' * (count > 1)}, one for each channel"
            )
        return image.after(self, channels=self.names)
