"""An image: lazy pixels, and what is known about them."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine import xarrays
from napari_microprep.engine.arrays import as_rasters
from napari_microprep.engine.box import Box
from napari_microprep.engine.copies import copy_with
from napari_microprep.engine.coverage import Coverage, Gaps, WithNan
from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.execution.job import Messages, counts_as_warnings
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.metadata import LabelClass, Metadata
from napari_microprep.engine.raster import Array, Raster, has_alpha

if TYPE_CHECKING:
    from collections.abc import Sequence

    import dask.array as da

    from napari_microprep.engine.steps.step import Step

Value = TypeVar("Value")

_METADATA = frozenset(field.name for field in dataclasses.fields(Metadata))


class _Known(Generic[Value]):
    """A field of `Metadata`, as an attribute of `Image`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, image: Image, owner: type | None = None) -> Value:
        return self if image is None else getattr(image.metadata, self._name)  # type: ignore

    def __set__(self, image: Image, value: Value) -> None:
        image.metadata = image.replace(**{self._name: value}).metadata


class Image:
    """Pixels that are read or computed only when needed, with what is known about them.

    Parameters
    ----------
    data
        A NumPy, dask, Zarr or xarray array. The masked pixels of a masked array are no data.
    axes
        One letter per axis, ending in ``"YX"``, or in ``"YXS"`` for colour samples. By default
        the last two axes are Y and X, unless napari would take the array for RGB(A). Further
        axes count as a volume only if Z is named here or in `spacing`.
    pixel_size
        Height and width of a pixel in micrometres, if known.
    spacing
        The step between slices in micrometres and between time points in seconds, such as
        ``{"Z": 2.0, "T": 60}``.
    data_bar
        Rows at the bottom that hold a microscope's caption. Filters leave them as they are,
        and estimates and measurements ignore them.
    channels
        A name for each channel along the axis C.
    labels
        Whether the values are the ids of objects or classes, with 0 for none.
    nodata
        The value of pixels that hold no data, such as padding. Like NaN, they take no part in
        filters, estimates and measurements, and come out unchanged.

    Attributes
    ----------
    data
        The pixels as a dask array; ``np.asarray(image)`` computes them all.
    shape, dtype, axes, pixel_size, spacing, data_bar, channels, labels, nodata
        As above. All else but `select` and `to_xarray` is internal.
    """

    axes = _Known[str]()
    z_guessed = _Known[bool]()
    pixel_size = _Known[tuple[float, float] | None]()
    pixel_size_source = _Known[str | None]()
    spacing = _Known[Mapping[str, float]]()
    position = _Known[Mapping[str, float]]()
    channels = _Known[tuple[str, ...] | None]()
    channel_colours = _Known[tuple[str | None, ...] | None]()
    labels = _Known[bool]()
    classes = _Known[tuple[LabelClass, ...]]()
    nodata = _Known[int | float | None]()
    data_bar = _Known[int]()

    gaps: Raster | None = None
    """True where there is no data, if `nodata` alone cannot say so. See `Coverage`."""
    intensities: Image | None = None
    """For a mask or labels that a step made: the image that they were made from."""
    levels: tuple[Raster, ...] = ()
    """Ever coarser copies of `raster`, as far as they exist."""
    origin: tuple[int, int] = (0, 0)
    """Where pixel (0, 0) lay in the image that the chain starts from."""
    picked: Mapping[str, tuple[int, ...]] = {}
    """For each axis of which only some planes were kept: their indices in that image."""
    name: str = "image"
    path: Path | None = None
    """The file that the chain starts from; for a set of files, their folder or pattern."""
    files: tuple[Path, ...] = ()
    """Those of a set."""
    names: str | None = None
    """The pattern by which the user had the names of a set read."""
    series: int | None = None
    """Which image of that file, if it holds several."""
    steps: tuple[Step, ...] = ()
    """What has been applied since."""
    choices: Mapping[int, Mapping[str, Any]] = {}
    """By the index of a step, the values that it chose for "auto", once it is prepared."""
    document: Mapping[str, Any] | None = None
    """Plain data that the viewer saves with the image: its ROIs and measurements."""
    provenance: Mapping[str, Any] | None = None
    """What that file recorded of its own making."""
    said: tuple[list[Messages], ...] = ()
    """What was noted and warned on the way here. A step fills its list when it is prepared."""

    def __init__(
        self,
        data: Any,
        *,
        axes: str | None = None,
        pixel_size: tuple[float, float] | None = None,
        spacing: Mapping[str, float] | None = None,
        data_bar: int = 0,
        channels: Sequence[str] | None = None,
        labels: bool = False,
        nodata: float | None = None,
    ) -> None:
        given = {
            "axes": axes,
            "pixel_size": pixel_size,
            "spacing": spacing,
            "channels": channels,
            "nodata": nodata,
            "labels": labels or None,
        }
        known: dict[str, Any] = {}
        gaps, self._token = None, os.urandom(16)
        if xarrays.is_xarray(data):
            data, gaps, known = (data.data, None, {}) if axes else xarrays.unpacked(data)
        known |= {name: value for name, value in given.items() if value is not None}
        if not (isinstance(data_bar, int) and data_bar == 0):
            known["data_bar"] = data_bar
        rgb = known["axes"].endswith("S") if "axes" in known else False if labels else None
        self.raster, self.gaps = as_rasters(data, rgb)
        if gaps is not None:
            self.gaps = as_rasters(gaps, False)[0]
        if "axes" not in known:
            known |= {"axes": _default_axes(self.raster, channels), "z_guessed": True}
        stepped = {"Z", "T"} & set(known["axes"])
        if spacing is not None and not (isinstance(spacing, Mapping) and set(spacing) <= stepped):
            raise ValueError(
                f"spacing gives the step along Z or T, such as {{'Z': 2.0}}, and {spacing!r} does "
                f"not fit the axes {known['axes']}"
            )
        self.metadata = Metadata(**known).checked(self.raster)

    @property
    def data(self) -> da.Array:
        """The full-resolution pixels as a dask array."""
        from napari_microprep.engine.execution.dask_arrays import to_dask

        return to_dask(self.raster)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.raster.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.raster.dtype

    @property
    def content(self) -> Box:
        """The pixels that show the specimen: all but the data bar."""
        return Box(0, 0, self.raster.height - self.metadata.data_bar, self.raster.width)

    @property
    def start(self) -> Hashable:
        """Equal for all images whose `steps` start from the same one."""
        return self._token if self.path is None else (self.path, self.series, self.names)

    @property
    def messages(self) -> Messages:
        return sum((each for part in self.said for each in part), Messages())

    def is_volume(self, volume: bool | None = None) -> bool:
        """Whether to work in 3-D: as `volume` says, or else if several slices are stated."""
        if volume and "Z" not in self.axes:
            raise ValueError(f"{self.name} is no volume: its axes are {self.axes}, without Z")
        if volume is not None:
            return volume
        return "Z" in self.axes and not self.z_guessed and self.shape[self.axes.index("Z")] > 1

    @property
    def voxel(self) -> tuple[float, float, float]:
        """The depth, height and width of a voxel, in X pixels. An unknown side counts as 1."""
        height, width = self.pixel_size or (1.0, 1.0)
        return self.spacing.get("Z", width) / width, height / width, 1.0

    def select(self, *, c: Any = None, z: Any = None, t: Any = None) -> Image:
        """Keep some channels, slices or time points. Nothing is read.

        Parameters
        ----------
        c, z, t
            An index from 0, which drops that axis; or a list or a slice, which keeps it.
            Channels may be given by name.

        Returns
        -------
        Image

        Examples
        --------
        >>> image = Image(np.zeros((3, 2, 4, 5)), axes="TCYX", channels=["DAPI", "CD3"])
        >>> image.select(c="CD3", t=[0, 2]).shape
        (2, 4, 5)
        """
        from napari_microprep.engine.steps.selection import Selection

        return Selection.create(c=c, z=z, t=t)(self)

    def to_xarray(self) -> Any:
        """The image as a lazy ``xarray.DataArray``, with lower-case dims and their coordinates."""
        return xarrays.to_xarray(self)

    @property
    def coverage(self) -> Coverage:
        """Which pixels of `raster` hold data. The data bar is left out by `content`."""
        return Coverage(self.nodata, self.gaps)

    def replace(self, **changes: Any) -> Image:
        """A copy with other attributes. A new `raster` drops the `levels` of the old one."""
        twin = copy_with(self)
        if "raster" in changes:
            changes.setdefault("levels", ())
        known = {name: changes.pop(name) for name in _METADATA & changes.keys()}
        for name, value in changes.items():
            getattr(self, name)  # a misspelt name must not pass
            setattr(twin, name, value)
        raster, gaps = twin.raster, twin.gaps
        if known or changes.keys() & {"raster", "metadata"}:
            axes = known.get("axes", twin.axes).removesuffix("S")
            known["axes"] = axes + ("S" if raster.samples else "")
            twin.metadata = copy_with(twin.metadata, **known).checked(raster)
        if gaps and (gaps.bounds != raster.bounds or gaps.planes not in ((), raster.planes)):
            raise ValueError(f"gaps of shape {gaps.shape} do not fit shape {raster.shape}")
        return twin

    def after(self, step: Step, chosen: Mapping[str, Any] | None = None, **changes: Any) -> Image:
        """As `replace`, with `step` and what it has `chosen` added to the image's history."""
        choices = self.choices if chosen is None else {**self.choices, len(self.steps): chosen}
        return self.replace(steps=(*self.steps, step), choices=choices, document=None, **changes)

    def with_values(self, raster: Raster, **changes: Any) -> Image:
        """Other values at the same pixels, such as one stain: the same pixels count."""
        gaps = self.gaps
        if has_alpha(self.raster.samples) and not has_alpha(raster.samples):
            gaps = Gaps(self.raster, self.coverage, uncounted=True)
        elif gaps is None and self.nodata is not None:
            gaps = Gaps(self.raster, self.coverage)
        return self.replace(**{"raster": raster, "gaps": gaps, "nodata": None, **changes})

    def with_nan(self) -> Image:
        """For estimates: NaN in every pixel that does not count; floats, if any may not."""
        if not (self.coverage or has_alpha(self.raster.samples)):
            return self
        raster = WithNan(self.raster, self.coverage)
        return self.replace(raster=raster, gaps=None, nodata=None, labels=False)

    def rearranged(self, arrange: Callable[[Raster], Raster], **changes: Any) -> Image:
        """The same pixels in other planes: `arrange` is applied to every raster that has some."""
        gaps = arrange(self.gaps) if self.gaps and self.gaps.planes else self.gaps
        levels = tuple(map(arrange, self.levels))
        result = self.replace(raster=arrange(self.raster), gaps=gaps, levels=levels, **changes)
        if self.intensities and self.intensities.raster.planes == self.raster.planes:
            result.intensities = self.intensities.rearranged(arrange, **changes)
        else:
            result.intensities = None
        return result

    def cropped(self, box: Box) -> Image:
        """The part inside `box`, which must reach above the data bar."""
        if box == self.raster.bounds:
            return self
        return self.replace(
            raster=Cropped(self.raster, box),
            gaps=self.gaps and Cropped(self.gaps, box),
            intensities=self.intensities and self.intensities.cropped(box),
            data_bar=max(box.y1 - self.content.y1, 0),
            origin=(self.origin[0] + box.y0, self.origin[1] + box.x0),
            position=self.metadata.moved({"Y": box.y0, "X": box.x0}).position,
        )

    def without_data_bar(self) -> Image:
        return self.cropped(self.content) if self.metadata.data_bar else self

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        with counts_as_warnings():
            return np.asarray(compute(self.raster), dtype=dtype)

    def __repr__(self) -> str:
        return (
            f"<Image {self.name!r}: {self.axes} {self.shape} {self.dtype}, "
            f"pixel_size={self.pixel_size}, data_bar={self.data_bar}>"
        )


def as_image(data: Any, rgb: bool | None = None) -> Image:
    """An `Image` as it is, or an array as one; `rgb` says whether its last axis is colour."""
    if isinstance(data, Image):
        return data
    if xarrays.is_xarray(data):
        image = Image(data)
        if not rgb or image.raster.samples:
            return image
        raise ValueError(f"name the colour dim 'rgb' to have it taken as colour: {data.dims}")
    raster, gaps = as_rasters(data, rgb)
    return Image(raster).replace(gaps=gaps) if gaps else Image(raster)


def _default_axes(raster: Raster, channels: Sequence[str] | None) -> str:
    count = len(raster.planes)
    leading = ("", "Z", "TZ", "TCZ")[count] if count <= 3 else "Q" * (count - 3) + "TCZ"
    if channels is not None and count in (1, 2) and len(channels) in raster.planes:
        # Names say that there are channels; of two axes of that length, C is the later.
        leading = ("C", "ZC")[count - 1] if raster.planes[-1] == len(channels) else "CZ"
    return leading + ("YXS" if raster.samples else "YX")
