"""The step that says what the pages of a stack are."""

from __future__ import annotations

from typing import ClassVar, Literal

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step

_LETTERS = {"slices": "Z", "times": "T", "channels": "C", "separate": "Z"}


class SetAxes(Step):
    """Say what the pages of a stack are, and how far apart its slices lie.

    Slices are a volume, whose objects and measurements are 3-D. No pixel changes.
    """

    name: ClassVar[str] = "set_axes"
    calibrates: ClassVar[bool] = True
    takes_roi = False

    pages: Literal["slices", "times", "channels", "separate"] = parameter(
        "slices", help="Slices of a volume, time points, channels, or separate pictures."
    )
    z_step: float | None = parameter(
        None, gt=0, unit="µm", label="Z step", help="From one slice to the next, if it is known."
    )

    def __call__(self, image: Image) -> Image:
        letter = _LETTERS[self.pages]
        if "Z" not in image.axes and letter not in image.axes:
            raise ValueError(f"{image.name} has no pages to name: its axes are {image.axes}")
        if "Z" in image.axes and letter != "Z" and letter in image.axes:
            raise ValueError(f"{image.name} has {self.pages} already: its axes are {image.axes}")
        if self.z_step and self.pages != "slices":
            raise ValueError(f"only slices have a Z step, and these pages are {self.pages}")
        if self.pages == "slices":
            spacing = {**image.spacing, "Z": self.z_step} if self.z_step else image.spacing
            return image.after(self, z_guessed=False, spacing=spacing)
        is_renamed = "Z" in image.axes and letter == "C"
        return image.after(
            self,
            axes=image.axes.replace("Z", letter),
            z_guessed=True,
            spacing={axis: step for axis, step in image.spacing.items() if axis != "Z"},
            position={axis: at for axis, at in image.position.items() if axis != "Z"},
            **({"channels": None, "channel_colours": None} if is_renamed else {}),
        )
