"""xarray's DataArray, read by its dims and coordinates, and made from an image."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.units import micrometres, seconds

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image

GAPS = "no_data"
"""The coordinate that is true where there is no data."""
_NAMES = {
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "col", "cols", "column", "columns", "width"),
    "Z": ("z", "depth", "slice", "plane"),
    "T": ("t", "time", "frame"),
    "C": ("c", "ch", "channel", "channels", "band"),
    "S": ("s", "samples", "rgb", "rgba"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
_ATTRIBUTES = ("labels", "nodata", "data_bar", "z_guessed")


def is_xarray(data: object) -> bool:
    """Whether `data` is a DataArray, without the cost of importing xarray."""
    return isinstance(data, getattr(sys.modules.get("xarray"), "DataArray", ()))


def axis_letters(dims: Sequence[Any]) -> dict[Any, str]:
    """The letter of each dim, in our order; empty if the dims do not say where Y and X are."""
    letters = {dim: _LETTERS.get(str(dim).lower(), "Q") for dim in dims}
    unknown = [dim for dim, letter in letters.items() if letter == "Q"]
    if not {"Y", "X"} & set(letters.values()) and 2 <= len(unknown) < len(letters):
        letters |= dict(zip(unknown[-2:], "YX", strict=True))
    elif len(unknown) == len(letters):
        return {}
    if not {"Y", "X"} <= set(letters.values()):
        raise ValueError(
            f"cannot tell rows and columns in the dims {tuple(dims)}: name them y and x"
        )
    return dict(sorted(letters.items(), key=lambda item: "YXS".find(item[1])))


def unpacked(array: Any) -> tuple[Any, Any, dict[str, Any]]:
    """The pixels, the gaps or None, and the fields of `Metadata` that `array` gives."""
    known = {name: array.attrs[name] for name in _ATTRIBUTES if name in array.attrs}
    if not (letters := axis_letters(array.dims)):
        return array.data, None, known
    array = array.transpose(*letters)
    steps, position = {}, {}
    for dim, letter in letters.items():
        if dim not in array.coords:
            continue
        values, unit = array[dim].values, str(array[dim].attrs.get("units"))
        factor = (seconds if letter == "T" else micrometres)(1, unit)
        if letter == "C" and values.dtype.kind in "OUST":
            known["channels"] = values.tolist()
        elif factor and values.dtype.kind in "iuf" and len(values) > 1:
            step = (float(values[-1]) - float(values[0])) / (len(values) - 1)
            if step and np.allclose(np.diff(values.astype(float)), step, rtol=1e-3, atol=0):
                steps[letter] = float(f"{abs(step) * factor:.12g}")
                position[letter] = float(values[0]) * factor
    size = steps.pop("Y", None), steps.pop("X", None)
    known |= {"axes": "".join(letters.values()), "spacing": steps, "position": position}
    gaps = array[GAPS].data if GAPS in array.coords else None
    return array.data, gaps, known | ({"pixel_size": size} if all(size) else {})


def to_xarray(image: Image, *, like: Any = None) -> Any:
    """`image` as a lazy DataArray; or with the dims, coordinates and laziness of `like`."""
    try:
        import xarray
    except ImportError:
        raise ValueError("this needs xarray: pip install xarray") from None
    from napari_microprep.engine.execution.dask_arrays import to_dask

    lazy = like is None or like.chunks is not None
    given = {} if like is None else axis_letters(like.dims)
    dims = _dims(image, like, given)
    array = xarray.DataArray(image.data if lazy else np.asarray(image), dims=dims, name=image.name)
    if like is None:
        array = array.assign_coords(_coordinates(image, dims))
    else:
        kept = {dim for dim in dims if array.sizes[dim] == like.sizes.get(dim)}
        coordinates = {n: c.variable for n, c in like.coords.items() if set(c.dims) <= kept}
        array = array.assign_coords(coordinates).assign_attrs(like.attrs).rename(like.name)
    for name in _ATTRIBUTES:
        array.attrs.pop(name, None)
        if (value := getattr(image, name)) or (name == "nodata" and value is not None):
            array.attrs[name] = value
    if "z" not in dims:
        array.attrs.pop("z_guessed", None)
    if (gaps := image.gaps) is not None:
        names = dims[: len(image.raster.planes) + 2][-len(gaps.shape) :]
        array = array.assign_coords({GAPS: (names, to_dask(gaps) if lazy else compute(gaps))})
    order = [dim for dim in (like.dims if given else ()) if dim in dims]
    return array.transpose(..., *order)


def _dims(image: Image, like: Any, given: dict[Any, str]) -> list[Any]:
    if like is not None and not given and like.shape == image.shape:
        return list(like.dims)
    unused, dims = dict(given), []
    for index, letter in enumerate(image.axes):
        ours = f"q{index}" if letter == "Q" else letter.lower()
        dims.append(next((dim for dim, its in unused.items() if its == letter), ours))
        unused.pop(dims[-1], None)
    return dims


def _coordinates(image: Image, dims: list[Any]) -> dict[Any, Any]:
    coordinates: dict[Any, Any] = {}
    for dim, letter, length in zip(dims, image.axes, image.shape, strict=True):
        if letter == "C" and image.channels:
            coordinates[dim] = list(image.channels)
        elif step := image.metadata.step(letter):
            values = image.position.get(letter, 0) + step * np.arange(length)
            coordinates[dim] = dim, values, {"units": "s" if letter == "T" else "µm"}
    return coordinates
