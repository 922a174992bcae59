"""An image: lazy pixels, and what is known about them."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.execution.job import counts_as_warnings
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.raster import Array, ArrayRaster, Raster

if TYPE_CHECKING:
    import dask.array as da

    from napari_microprep.engine.steps.step import Step


class Image:
    """Pixels that are read or computed only when needed, with their axes and calibration.

    Parameters
    ----------
    data
        A NumPy, dask or Zarr array.
    axes
        One letter per axis, ending in ``"YX"``, or in ``"YXS"`` for colour samples. By default
        the last two axes are Y and X, unless napari would take the array for RGB(A).
    pixel_size
        Height and width of a pixel in micrometres, if known.
    data_bar
        Rows at the bottom that hold a microscope's caption. Filters leave them as they are,
        and estimates and measurements ignore them.

    Attributes
    ----------
    data
        The pixels as a dask array; ``np.asarray(image)`` computes them all.
    shape, dtype, axes, pixel_size, data_bar
        As above. All other attributes and methods are internal.
    """

    levels: tuple[Raster, ...] = ()
    """Ever coarser copies of `raster`, as far as they exist."""
    spacing: Mapping[str, float] = {}
    """Step along other axes: micrometres for "Z", seconds for "T"."""
    origin: tuple[int, int] = (0, 0)
    """Where pixel (0, 0) lay before any cropping."""
    labels: bool = False
    """Whether the values name classes even before any step."""
    name: str = "image"
    path: Path | None = None
    """The file that the chain starts from."""
    steps: tuple[Step, ...] = ()
    """What has been applied since."""
    provenance: Mapping[str, Any] | None = None
    """What that file recorded of its own making."""

    def __init__(
        self,
        data: Any,
        *,
        axes: str | None = None,
        pixel_size: tuple[float, float] | None = None,
        data_bar: int = 0,
    ) -> None:
        self.raster = _as_raster(data, None if axes is None else axes.endswith("S"))
        self.axes = axes or _default_axes(self.raster)
        self.pixel_size = pixel_size
        self.data_bar = data_bar
        self._validate()

    def _validate(self) -> None:
        if len(self.axes) != len(self.shape) or not self.axes.endswith(("YX", "YXS")):
            raise ValueError(
                f"axes {self.axes!r} do not fit shape {self.shape}: "
                "give one letter per axis, ending in YX or YXS"
            )
        if len(set(named := self.axes.replace("Q", ""))) < len(named):
            raise ValueError(f"axes {self.axes!r} name one axis twice")
        if not isinstance(self.data_bar, Integral):
            raise ValueError(f"data_bar must be a whole number of rows, not {self.data_bar!r}")
        self.data_bar = int(self.data_bar)
        if not 0 <= self.data_bar < self.raster.height:
            raise ValueError(
                f"a data bar of {self.data_bar} rows does not fit "
                f"an image of {self.raster.height} rows"
            )
        if self.pixel_size is not None:
            self.pixel_size = _checked_pixel_size(self.pixel_size)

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
        return Box(0, 0, self.raster.height - self.data_bar, self.raster.width)

    def replace(self, **changes: Any) -> Image:
        """A copy with other attributes. A new `raster` drops the `levels` of the old one."""
        twin = copy.copy(self)
        if "raster" in changes:
            changes.setdefault("levels", ())
        for name, value in changes.items():
            getattr(self, name)  # a misspelt name must not pass
            setattr(twin, name, value)
        twin.axes = twin.axes.removesuffix("S") + ("S" if twin.raster.samples else "")
        twin._validate()
        return twin

    def cropped(self, box: Box) -> Image:
        """The part inside `box`, which must reach above the data bar."""
        if box == self.raster.bounds:
            return self
        return self.replace(
            raster=Cropped(self.raster, box),
            data_bar=max(box.y1 - self.content.y1, 0),
            origin=(self.origin[0] + box.y0, self.origin[1] + box.x0),
        )

    def without_data_bar(self) -> Image:
        return self.cropped(self.content)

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
    return data if isinstance(data, Image) else Image(_as_raster(data, rgb))


def is_dask(data: object) -> bool:
    """Whether `data` is a dask array, without the cost of importing dask."""
    return isinstance(data, getattr(sys.modules.get("dask.array"), "Array", ()))


def _checked_pixel_size(size: Any) -> tuple[float, float]:
    """As plain floats, which every file format can record."""
    pair = np.asarray(size)
    two_numbers = pair.shape == (2,) and pair.dtype.kind in "iuf"
    if not (two_numbers and 0 < pair.min() <= pair.max() < math.inf):
        raise ValueError(f"pixel_size must be two positive numbers (y, x), not {size!r}")
    return float(pair[0]), float(pair[1])


def _as_raster(data: Any, rgb: bool | None) -> Raster:
    if isinstance(data, Raster):
        return data
    if isinstance(data, str | Path):
        raise ValueError(f"expected an image, not the path {str(data)!r}: open it with read()")
    if not (hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype)):
        data = np.asarray(data)
    shape = tuple(data.shape)
    if data.dtype.kind not in "biufc":
        raise ValueError(f"an image must hold numbers, not {data.dtype}")
    if len(shape) < 2 or not all(length > 0 for length in shape):
        raise ValueError(f"an image needs rows and columns of known length, not shape {shape}")
    if rgb and (len(shape) < 3 or shape[-1] not in (2, 3, 4)):
        raise ValueError(f"shape {shape} is not colour: the last axis must hold 3 or 4 samples")
    if is_dask(data):
        from napari_microprep.engine.execution import dask_arrays

        own = dask_arrays.raster_behind(data)
        if own is not None and rgb in (None, own.samples > 0):
            return own
        return dask_arrays.DaskRaster(data, has_samples=_looks_rgb(shape) if rgb is None else rgb)
    return ArrayRaster(data, has_samples=_looks_rgb(shape) if rgb is None else rgb)


def _looks_rgb(shape: tuple[int, ...]) -> bool:
    """The guess that napari makes."""
    return len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 30


def _default_axes(raster: Raster) -> str:
    count = len(raster.planes)
    leading = ("", "Z", "TZ", "TCZ")[count] if count <= 3 else "Q" * (count - 3) + "TCZ"
    return leading + ("YXS" if raster.samples else "YX")
