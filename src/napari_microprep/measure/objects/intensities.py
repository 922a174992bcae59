"""Which planes and channels of an intensity image belong to each plane of the labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.engine import xarrays
from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.metadata import Metadata
from napari_microprep.engine.raster import Array, Plane, channel_of
from napari_microprep.filters.objects.foreground import bare


def intensity_image(intensity: Any, labels: Image) -> Any:
    """An array with one axis more than `labels` as an `Image` that has channels along that one."""
    if isinstance(intensity, Image) or xarrays.is_xarray(intensity):
        return as_image(intensity)
    if isinstance(intensity, list | tuple):
        intensity = np.asarray(intensity)
    shape, axes = tuple(getattr(intensity, "shape", ())), labels.axes
    if shape == labels.shape:
        return Image(intensity, axes=axes)
    if shape[:-1] == labels.shape:  # channels last, as in scikit-image; none of them is alpha
        if shape[-1] == 3:
            return Image(intensity, axes=f"{axes}S")
        if not hasattr(intensity, "transpose"):
            import dask.array as da

            intensity = da.from_array(intensity)
        return Image(np.moveaxis(intensity, -1, 0), axes=f"C{axes}")
    for place in range(len(shape) - 3, -1, -1):
        if shape[:place] + shape[place + 1 :] == labels.shape:
            return Image(intensity, axes=f"{axes[:place]}C{axes[place:]}")
    return intensity


class Pairing:
    """The planes of a table, and what is read for each.

    Attributes
    ----------
    metadata, planes
        What names the planes of the table, and those planes.
    names
        For each channel that is measured, its name if it has one.
    """

    def __init__(self, labels: Image, intensity: Image | None) -> None:
        self.metadata, self.planes = labels.metadata, labels.raster.all_planes()
        self.image = intensity and bare(intensity)
        self.names: list[str | None] = []
        self._sources: dict[Plane, tuple[Plane, list[Plane]]] = {p: (p, []) for p in self.planes}
        if intensity is None:
            return
        if intensity.dtype.kind == "c":
            raise ValueError("complex intensities cannot be measured: take their real part")
        theirs = intensity.raster
        sizes = {theirs.bounds.shape, intensity.content.shape}
        if not sizes & {labels.raster.bounds.shape, labels.content.shape}:
            raise _mismatch(labels, intensity)
        if theirs.planes in ((), labels.raster.planes):
            self._sources = {p: (p, [p[: len(theirs.planes)]]) for p in self.planes}
            self.names = [None]
        else:
            self._pair_by_axes(labels, intensity)
        if theirs.colours > 1:
            self.names = [colour for _ in self.names for colour in ("red", "green", "blue")]

    def _pair_by_axes(self, labels: Image, intensity: Image) -> None:
        theirs = dict(zip(intensity.axes, intensity.raster.planes, strict=False))
        ours = dict(zip(labels.axes, labels.raster.planes, strict=False))
        axes = [axis for axis in theirs if axis != "C"]
        if labels.raster.planes == tuple(theirs[axis] for axis in axes) and ours.keys() != {*axes}:
            ours = {axis: theirs[axis] for axis in axes}  # the letters of a bare array are a guess
        ambiguous = len(theirs) < len(intensity.raster.planes) or len(ours) < len(labels.shape) - 2
        if ambiguous or any(n > 1 and (a == "C" or theirs.get(a) != n) for a, n in ours.items()):
            raise _mismatch(labels, intensity)
        channels = range(theirs.get("C", 1))
        self.names = list(intensity.channels or [None for _ in channels])
        self.metadata = Metadata("".join(axes) + "YX")
        self.planes = list(np.ndindex(*(theirs[axis] for axis in axes)))
        self._sources = {}
        for plane in self.planes:
            at = dict(zip(axes, plane, strict=True))
            self._sources[plane] = (
                tuple(at[axis] if count > 1 else 0 for axis, count in ours.items()),
                [tuple(at.get(axis, channel) for axis in theirs) for channel in channels],
            )

    def label_plane(self, plane: Plane) -> Plane:
        return self._sources[plane][0]

    def read(self, plane: Plane, box: Box) -> list[Array]:
        """The values of each channel, with NaN where there is no data."""
        channels: list[Array] = []
        for source in self._sources[plane][1]:
            assert self.image is not None
            pixels = self.image.raster.read(source, box)
            counted = self.image.coverage.counted(pixels, source, box)
            if counted is not None or pixels.dtype == np.float16:
                pixels = pixels.astype(np.result_type(pixels.dtype, np.float32))
            if counted is not None:
                pixels[~counted] = np.nan
            channels += [channel_of(pixels, i) for i in range(self.image.raster.colours)]
        return channels


def _mismatch(labels: Image, intensity: Image) -> ValueError:
    return ValueError(
        f"the intensity image has shape {intensity.shape} ({intensity.axes}) and the labels "
        f"{labels.shape} ({labels.axes}): they must match, but for an axis of channels"
    )
