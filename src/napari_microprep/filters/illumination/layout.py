"""The shape of a background, and which of its channels lights which plane of an image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane


class Layout(NamedTuple):
    """The letters and lengths of the axes before Y; rows and columns; colours without alpha."""

    axes: str
    planes: tuple[int, ...]
    size: tuple[int, int]
    colours: int

    @classmethod
    def of(cls, image: Image) -> Layout:
        raster = image.raster
        axes = image.axes[: len(raster.planes)]
        return cls(axes, raster.planes, image.content.shape, raster.colours)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.planes, *self.size, *([self.colours] if self.colours > 1 else []))

    @property
    def channels(self) -> tuple[int, ...]:
        """The leading shape of a surface's nodes."""
        return *self.planes, self.colours

    def channel_numbers(self) -> Array:
        """The index along the axis C, or 0, for each of `channels` in turn."""
        if "C" not in self.axes:
            return np.zeros(np.prod(self.channels), int)
        return np.indices(self.channels)[self.axes.index("C")].ravel()

    def per_field(self) -> Layout:
        """Without the axes along which one light serves for all planes: all but C."""
        kept = [i for i, letter in enumerate(self.axes) if letter == "C"]
        return self._replace(axes="C" * len(kept), planes=tuple(self.planes[i] for i in kept))

    def axes_in(self, image: Layout) -> tuple[int | None, ...] | None:
        """For each leading axis, the axis of `image` that indexes it; None if they do not fit."""
        if not (self.planes or image.planes):
            return ()
        own = [i for i, length in enumerate(self.planes) if length > 1]
        theirs = [i for i, length in enumerate(image.planes) if length > 1]
        by_letter = [image.axes.find(self.axes[i]) for i in own]
        channels = [i for i in theirs if image.axes[i] == "C"]
        # The letters of a bare array are guesses, so its lengths may decide instead.
        for match in (by_letter, theirs[len(theirs) - len(own) :], channels):
            lengths = [image.planes[i] if i >= 0 else 0 for i in match]
            if lengths == [self.planes[i] for i in own] and set(channels) <= set(match):
                found = dict(zip(own, match, strict=True))
                return tuple(found.get(i) for i in range(len(self.planes)))
        return None

    def plane_for(self, image: Layout, plane: Plane) -> Plane:
        """The plane that lights `plane` of an image that fits."""
        if not self.planes:
            return ()
        return tuple(0 if axis is None else plane[axis] for axis in self.axes_in(image) or ())

    def channel_for(self, image: Layout, channel: Plane) -> Plane:
        """As `plane_for`, for an index that ends in the colour."""
        return *self.plane_for(image, channel[:-1]), channel[-1]

    def check_fits(self, image: Image) -> None:
        """Raise ValueError, with both shapes, unless `image` has this size and these channels."""
        theirs = Layout.of(image)
        shapes = f"the background has shape {self.shape} and the image {theirs.shape}"
        if self.colours != theirs.colours or self.axes_in(theirs) is None:
            raise ValueError(f"{shapes}: their channels differ")
        if not self.covers(image):
            raise ValueError(f"{shapes}: their sizes differ; resize it if it shows the same field")

    def covers(self, image: Image) -> bool:
        """Whether the size is that of `image`, with or without the rows cut from its bottom."""
        raster = image.raster
        uncut = isinstance(raster, Cropped) and raster.window[:2] == (0, 0)
        whole = raster.source if isinstance(raster, Cropped) and uncut else raster
        return self.size in (image.content.shape, (whole.height, raster.width))
