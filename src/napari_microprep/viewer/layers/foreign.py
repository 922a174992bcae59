"""The image in a layer that was made elsewhere: by another reader, a plugin or a script."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Layer

from napari_microprep.engine import xarrays
from napari_microprep.engine.arrays import is_dask
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.planes import Selected
from napari_microprep.engine.sampling import sample_patches
from napari_microprep.io.formats.base import name_axes
from napari_microprep.io.reading import is_image_path, read
from napari_microprep.viewer.layers.binding import version_of


@dataclass(frozen=True)
class ForeignFile:
    """What we read in the file that another reader opened.

    Attributes
    ----------
    is_same
        Whether the layer holds these very pixels, as far as samples show.
    """

    image: Image
    is_same: bool

    def facts(self) -> list[str]:
        """What the file knows and the bare pixels do not."""
        image = self.image
        known = {
            "pixel size": image.pixel_size,
            "axes": len(image.raster.planes) > 1 or image.axes[0] in "CT",
            "channel names": image.channels,
            "data bar": image.data_bar,
            "no-data pixels": image.coverage,
            "labels": image.labels,
        }
        return [name for name, value in known.items() if value]


_files: WeakKeyDictionary[Layer, tuple[Any, ForeignFile | None]] = WeakKeyDictionary()


def file_behind(layer: Layer) -> ForeignFile | None:
    """The file that `layer` was opened from, if we can read it. It is looked at once."""
    if not layer.source.path:
        return None
    data = layer.data[0] if layer.multiscale else layer.data
    version = id(data), data.shape, version_of(data)
    if layer not in _files or _files[layer][0] != version:
        rgb = bool(getattr(layer, "rgb", False))
        _files[layer] = version, _look_at(Path(layer.source.path), data, rgb=rgb)
    return _files[layer][1]


def _look_at(path: Path, data: Any, *, rgb: bool) -> ForeignFile | None:
    try:
        with Job().active():  # its warnings are for whoever opens it with our reader
            if not is_image_path(path):
                return None
            found, shown = read(path), as_image(_bare(data), rgb)
            image = found if found.shape == shown.shape else _squeezed(found)
            return ForeignFile(image, True) if _same(image, shown) else ForeignFile(found, False)
    except (OSError, ValueError):
        return None


def _squeezed(image: Image) -> Image:
    """Without the axes of length 1, which many readers drop."""
    for axis, length in reversed(list(enumerate(image.raster.planes))):
        if length == 1:
            axes = image.axes[:axis] + image.axes[axis + 1 :]
            image = image.rearranged(partial(Selected, axis=axis, indices=0), axes=axes)
    return image


def _same(first: Image, second: Image) -> bool:
    if (first.shape, first.raster.samples) != (second.shape, second.raster.samples):
        return False
    pairs = zip(sample_patches(first.raster), sample_patches(second.raster), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def foreign_image(
    arrays: Sequence[Any], attributes: Mapping[str, Any], file: ForeignFile | None
) -> tuple[Image, tuple[int, ...]]:
    """The image in a layer's levels, and its axis for each dimension of the layer."""
    rgb, first = bool(attributes.get("rgb")), arrays[0]
    ndim = len(first.shape) - rgb
    dims = tuple(map(str, first.dims[:ndim])) if xarrays.is_xarray(first) else ()
    named = _named_axes(attributes.get("axis_labels") or ()) or _named_axes(dims)
    if named is not None and len(named) != ndim:
        named = None
    upright = sorted(range(ndim), key=lambda dim: "YX".find(named[dim]) if named else 0)
    image = plain_image([_transposed(_bare(array), upright) for array in arrays], rgb=rgb)
    axes = None if named is None else "".join(named[dim] for dim in upright)
    if file is not None and file.is_same and axes in (None, file.image.axes.removesuffix("S")):
        image = file.image.replace(raster=image.raster, levels=image.levels)
    elif axes is not None:
        image = image.replace(axes=name_axes(axes[:-2]) + "YX", z_guessed="Z" not in axes)
    if dims and not rgb and named == _named_axes(dims):
        image = _with_coordinates(image, first)
    return image, tuple(np.argsort(upright).tolist())


def plain_image(arrays: Sequence[Any], *, rgb: bool) -> Image:
    """A layer's levels, finest first, with nothing known about them."""
    full, *levels = (as_image(_bare(array), rgb) for array in arrays)
    planes = full.raster.planes
    return full.replace(levels=tuple(e.raster for e in levels if e.raster.planes == planes))


def _named_axes(names: Sequence[str]) -> str | None:
    """The letter of each of `names`, Q for an unknown one; None if none is known."""
    unique = [name if names.count(name) == 1 else index for index, name in enumerate(names)]
    found = xarrays.axis_letters(unique)
    # Samples that napari does not draw as colour are channels.
    return "".join(found[name] for name in unique).replace("S", "C") if found else None


def _with_coordinates(image: Image, array: Any) -> Image:
    """With the channel names, scale and no-data pixels of an xarray."""
    described = Image(array)
    if described.shape != image.shape:
        return image
    names = ("pixel_size", "spacing", "position", "channels", "labels", "data_bar", "gaps")
    known = {name: value for name in names if (value := getattr(described, name))}
    return image.replace(**known, nodata=described.nodata)


def _bare(array: Any) -> Any:
    return array.data if xarrays.is_xarray(array) else array


def _transposed(array: Any, order: list[int]) -> Any:
    if order == sorted(order):
        return array
    if not (isinstance(array, np.ndarray) or is_dask(array)):
        import dask.array as da

        array = da.from_array(array, name=False)
    return array.transpose(*order, *range(len(order), array.ndim))
