"""Lay the frames of a time-lapse, or rounds of staining, on each other."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator

from napari_microprep.engine.execution.job import Messages, without_counts
from napari_microprep.engine.image import Image
from napari_microprep.engine.once import Once
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import ImageLike, Step
from napari_microprep.mosaic.shifted import Shifted, ShiftedGaps


class Align(Step):
    """Take the drift of the stage out of a time-lapse, or lay channels on each other.

    Each frame is shifted in Y and X, to a fraction of a pixel, and never turned or scaled. What
    drifts out of view is lost, and what it leaves is no data. A frame that matches no other is
    named in a warning.
    """

    name: ClassVar[str] = "align"
    takes_roi = False
    on_labels = "ids"

    along: Annotated[Literal["T", "C"], BeforeValidator(lambda axis: str(axis).upper())] = (
        parameter(
            "T", help="T lays the time points on the first. C lays the channels on one of them."
        )
    )
    channel: str | None = parameter(
        None,
        help="Along T, the channel to compare; by default the clearest. Along C, the channel "
        "that stays in place; by default the first.",
    )

    def check(self, image: Image) -> None:
        self.axis_in(image)
        if self.only_channel is not None:
            raise ValueError("align moves all channels: select one first to align it alone")
        if self.channel is not None:
            count = image.shape[image.axes.index("C")] if "C" in image.axes else 1
            image.metadata.channel_index(self.channel, count)

    def axis_in(self, image: Image) -> int:
        """The axis `along`; or else the pages, if nobody has said what they are."""
        for letter in (self.along, *"Z" * image.z_guessed):
            if letter in image.axes and image.shape[image.axes.index(letter)] > 1:
                return image.axes.index(letter)
        what = "time points" if self.along == "T" else "channels"
        raise ValueError(f"the image has no {what} to align: its axes are {image.axes}")

    def __call__(self, image: Image) -> Image:
        self.validate_for(image)
        shifts = _Shifts(self, image.without_data_bar())
        raster = Shifted(image, self.axis_in(image), shifts)
        changes = {"raster": raster, "gaps": ShiftedGaps(raster), "intensities": None}
        return image.after(self, shifts.chosen, said=(*image.said, shifts.said), **changes)


class _Shifts:
    """They are measured once, when the first pixel is wanted."""

    def __init__(self, step: Align, image: Image) -> None:
        self._step, self._image = step, image
        self._found: Once[Array] = Once()
        self.chosen: dict[str, Any] = {}
        self.said: list[Messages] = []

    def __call__(self) -> Array:
        return self._found.get(self._measured)

    def __dask_tokenize__(self) -> Any:
        return self._step.along, self._step.channel

    def _measured(self) -> Array:
        from napari_microprep.mosaic.frame_shifts import frame_shifts

        step, image = self._step, self._image
        image.raster.prepare()
        image.coverage.prepare()
        with without_counts() as job:
            shifts = frame_shifts(image, step.axis_in(image), step.channel)
        self.chosen.update(job.choices)
        self.said.append(job.said())
        return shifts


def align(
    image: ImageLike,
    *,
    along: Literal["T", "C"] = "T",
    channel: int | str | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Take the drift out of a time-lapse, or lay rounds of staining on each other.

    Frames are compared by normalised cross-correlation, and all shifts are solved together.
    Each is moved in Y and X by cubic interpolation; labels, masks and shifts within 0.05 of a
    whole pixel are not interpolated. A frame that matches no other is named in a warning: a
    time point then moves with the one before it, and a channel stays.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    along
        ``"T"`` lays each time point on the first, with all its channels and slices. ``"C"``
        lays the channels on one of them. The pages of a bare array count as either.
    channel
        A name or an index. Along T, the channel to compare; by default the clearest. Along C,
        the channel that stays in place; by default the first.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    aligned
        Of the same kind, shape and pixel type as `image`. Where a frame has drifted away there
        is no data, which reads as 0, or as NaN in floats. A saved result records the shifts.

    See Also
    --------
    stitch : For tiles that lie side by side.
    skimage.registration.phase_cross_correlation : The shift between two images.

    Examples
    --------
    >>> import numpy as np
    >>> scene = np.random.default_rng(0).integers(1, 255, (80, 80), np.uint8)
    >>> movie = align(np.array([scene[:64, :64], scene[3:67, 5:69]]))
    >>> np.array_equal(movie[1, 3:, 5:], movie[0, 3:, 5:])
    True
    """
    return Align.create(along=along, channel=channel).run(image, rgb)
