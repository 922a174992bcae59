"""Which planes and channels of an intensity image belong to each plane of the labels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine import xarrays
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.metadata import Metadata
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Cell, plane_cells, plane_columns
from napari_microprep.filters.colour.stained import stain_channels
from napari_microprep.filters.objects.foreground import bare
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space
from napari_microprep.measure.objects.sources import read_counted


def intensity_image(intensity: Any, labels: Image) -> Any:
    """An array with one axis more than `labels` as an `Image` that has channels along that one."""
    if isinstance(intensity, Image) or xarrays.is_xarray(intensity):
        return as_image(intensity)
    if isinstance(intensity, list | tuple):
        intensity = np.asarray(intensity)
    shape, axes = tuple(getattr(intensity, "shape", ())), labels.axes.removesuffix("S")
    own = labels.shape[: len(axes)]
    if shape == own:
        return Image(intensity, axes=axes)
    if shape[:-1] == own:  # channels last, as in scikit-image; none of them is alpha
        if shape[-1] == 3:
            return Image(intensity, axes=f"{axes}S")
        if not hasattr(intensity, "transpose"):
            import dask.array as da

            intensity = da.from_array(intensity)
        return Image(np.moveaxis(intensity, -1, 0), axes=f"C{axes}")
    for place in range(len(shape) - 3, -1, -1):
        if shape[:place] + shape[place + 1 :] == own:
            return Image(intensity, axes=f"{axes[:place]}C{axes[place:]}")
    return intensity


class MeasuredChannel(NamedTuple):
    """`suffix` is that of scikit-image's columns; a stain has none of those."""

    name: str | None
    suffix: str | None

    def columns(self, statistic: str) -> list[str]:
        """The headings of a statistic: by number, and last by name."""
        numbered = [] if self.suffix is None else [f"intensity_{statistic}{self.suffix}"]
        return numbered + ([] if self.name is None else [f"{statistic} {self.name}"])


class Pairing:
    """The planes or volumes of a table, and what is read for each.

    Attributes
    ----------
    planes
        Those of the table. A volume is known by its first.
    channels
        Those of the intensity image, and then its stains.
    images
        What those are read from.
    """

    def __init__(self, labels: Image, intensity: Image | None, space: Space) -> None:
        self._metadata, planes = labels.metadata, labels.raster.all_planes()
        self._sources: dict[Plane, tuple[Plane, list[Plane]]] = {p: (p, []) for p in planes}
        self._table_space = self._their_space = space
        self.images: list[Image] = []
        self.channels: list[MeasuredChannel] = []
        if intensity is not None:
            self._pair(labels, intensity)
        self.planes = [plane for plane in self._sources if plane == self._table_space.first(plane)]

    def _pair(self, labels: Image, intensity: Image) -> None:
        if intensity.dtype.kind == "c":
            raise ValueError("complex intensities cannot be measured: take their real part")
        theirs, self.images = intensity.raster, [bare(intensity)]
        sizes = {theirs.bounds.shape, intensity.content.shape}
        if not sizes & {labels.raster.bounds.shape, labels.content.shape}:
            raise _mismatch(labels, intensity)
        names: list[Any]
        if theirs.planes in ((), labels.raster.planes):
            self._sources = {p: (p, [p[: len(theirs.planes)]]) for p in self._sources}
            names = [None] if "C" in intensity.axes else list(intensity.channels or [None])
        else:
            names = self._pair_by_axes(labels, intensity)
        if theirs.colours > 1:
            names = [colour for _ in names for colour in ("red", "green", "blue")]
        self.channels = [
            MeasuredChannel(name if names.count(name) == 1 else None, f"-{i}" * (len(names) > 1))
            for i, name in enumerate(names)
        ]
        if theirs.colours > 1 and (stains := stain_channels(intensity)) is not None:
            self.images.append(bare(stains))
            self._stain_axis = stains.axes.index("C")
            names = [name.replace("dab", "DAB") for name in stains.channels or ()]
            self.channels += [MeasuredChannel(name, None) for name in names]

    def _pair_by_axes(self, labels: Image, intensity: Image) -> list[Any]:
        theirs = dict(zip(intensity.axes, intensity.raster.planes, strict=False))
        ours = dict(zip(labels.axes, labels.raster.planes, strict=False))
        axes = [axis for axis in theirs if axis != "C"]
        if labels.raster.planes == tuple(theirs[axis] for axis in axes) and ours.keys() != {*axes}:
            ours = {axis: theirs[axis] for axis in axes}  # the letters of a bare array are a guess
        ambiguous = len(theirs) < len(intensity.raster.planes) or len(ours) < len(labels.shape) - 2
        if ambiguous or any(n > 1 and (a == "C" or theirs.get(a) != n) for a, n in ours.items()):
            raise _mismatch(labels, intensity)
        if (z := self._table_space.z) is not None:
            if (letter := list(ours)[z]) not in axes:
                raise _mismatch(labels, intensity)
            self._table_space = Space(axes.index(letter))
            self._their_space = Space(intensity.axes.index(letter))
        channels = range(theirs.get("C", 1))
        self._metadata, self._sources = Metadata("".join(axes) + "YX"), {}
        for plane in np.ndindex(*(theirs[axis] for axis in axes)):
            at = dict(zip(axes, plane, strict=True))
            self._sources[plane] = (
                tuple(at[axis] if count > 1 else 0 for axis, count in ours.items()),
                [tuple(at.get(axis, channel) for axis in theirs) for channel in channels],
            )
        return list(intensity.channels or [None for _ in channels])

    def label_plane(self, plane: Plane) -> Plane:
        return self._sources[plane][0]

    def place(self, plane: Plane) -> dict[str, Cell]:
        """The cells that say which plane or volume a row is of."""
        cells = zip(plane_columns(self._metadata), plane_cells(self._metadata, plane), strict=True)
        return dict(cell for axis, cell in enumerate(cells) if axis != self._table_space.z)

    def read(self, plane: Plane, block: Block) -> list[Array]:
        """The values of each channel, with NaN where there is no data."""
        sources, space = self._sources[plane][1], self._their_space
        channels = [each for own in sources for each in _values(self.images[0], space, own, block)]
        for stains in self.images[1:]:
            (own,), axis = sources, self._stain_axis
            if space.z is not None:
                space = Space(space.z + (axis <= space.z)) if own else Space()
            for stain in range(stains.shape[axis]):
                channels += _values(stains, space, (*own[:axis], stain, *own[axis:]), block)
        return channels


def _values(image: Image, space: Space, plane: Plane, block: Block) -> list[Array]:
    pixels, counted = read_counted(image, space, plane, block)
    if counted is not None or pixels.dtype == np.float16:
        pixels = pixels.astype(np.result_type(pixels.dtype, np.float32))
    if counted is not None:
        pixels[~counted] = np.nan
    pixels = pixels.view(np.uint8) if pixels.dtype == bool else pixels
    return [pixels[..., i] for i in range(image.raster.colours)] if pixels.ndim > 3 else [pixels]


def _mismatch(labels: Image, intensity: Image) -> ValueError:
    return ValueError(
        f"the intensity image has shape {intensity.shape} ({intensity.axes}) and the labels "
        f"{labels.shape} ({labels.axes}): they must match, but for an axis of channels"
    )
