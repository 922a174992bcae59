"""Layers as images, and images as layers."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.dask_arrays import to_dask
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, ArrayRaster, Derived, Plane, Raster
from napari_microprep.engine.sampling import sample_patches

METADATA_KEY = "microprep"
AUXILIARY = {"microprep_auxiliary": True}
"""Metadata of a layer that only shows something, such as a preview, and is never an input."""

_REMEMBERED = ("axes", "data_bar", "labels", "origin", "path", "steps", "provenance")
_UNIT_OF_AXIS = {"X": "µm", "Y": "µm", "Z": "µm", "T": "s"}
# napari reads whole chunks, so small ones keep panning quick.
_CHUNK = (512, 512)

LayerData = tuple[Any, dict[str, Any], str]


def is_auxiliary(layer: Layer) -> bool:
    """Whether `layer` carries the `AUXILIARY` mark."""
    return AUXILIARY.items() <= layer.metadata.items()


def holds_pixels(layer: Layer) -> bool:
    """Whether `layer` can be the input of a filter."""
    return isinstance(layer, ImageLayer | Labels) and not is_auxiliary(layer)


def above_pixels(viewer: Viewer) -> int:
    """The place in the list of layers just above the topmost image."""
    return max((i + 1 for i, layer in enumerate(viewer.layers) if holds_pixels(layer)), default=0)


def image_of(layer: Layer) -> Image:
    """The full-resolution pixels of `layer`, with its calibration. Reads nothing."""
    names = ("name", "rgb", "multiscale", "scale", "units", "metadata")
    image = image_from(layer.data, {name: getattr(layer, name, None) for name in names})
    return image.replace(labels=isinstance(layer, Labels))


def image_from(data: Any, attributes: dict[str, Any]) -> Image:
    """As `image_of`, from the data and attributes that napari hands to a writer."""
    arrays = list(data) if attributes.get("multiscale") else [data]
    rasters = [as_image(array, bool(attributes.get("rgb"))).raster for array in arrays]
    full, *levels = (r.source if isinstance(r, _GreyAsRgba) else r for r in rasters)
    image = Image(full).replace(
        levels=tuple(level for level in levels if level.planes == full.planes),
        name=attributes.get("name") or "image",
    )
    remembered = (attributes.get("metadata") or {}).get(METADATA_KEY, {})
    if remembered.get("shape") == full.shape:  # else the data was replaced since
        image = image.replace(**{name: remembered[name] for name in _REMEMBERED})
    scale, units = attributes.get("scale"), attributes.get("units")
    if scale is None or units is None:
        return image
    steps = {
        axis: abs(float(step)) * factor
        for axis, step, unit in zip(image.axes, scale, units, strict=False)
        if axis in _UNIT_OF_AXIS and (factor := unit_factor(unit, _UNIT_OF_AXIS[axis]))
    }
    y, x = steps.pop("Y", None), steps.pop("X", None)
    return image.replace(pixel_size=(y, x) if y and x else None, spacing=steps)


def unit_factor(unit: Any, target: Any) -> float | None:
    """How many of `target` make one `unit`; None if they measure different things."""
    import pint

    try:
        factor = pint.get_application_registry().Quantity(1, str(unit)).m_as(str(target))
    except (pint.PintError, ValueError):
        return None
    return float(f"{factor:.12g}")


def layer_data(
    image: Image, *, labels: bool = False, limits: tuple[float, float] | None = None
) -> LayerData:
    """What ``viewer.add_image`` needs, lazily and with explicit contrast limits."""
    axes = image.axes.removesuffix("S")
    steps = dict(image.spacing)
    if image.pixel_size:
        steps["Y"], steps["X"] = image.pixel_size
    remembered = {name: getattr(image, name) for name in (*_REMEMBERED, "shape")}
    options: dict[str, Any] = {
        "name": image.name,
        "scale": [steps.get(axis, 1.0) for axis in axes],
        "units": [_UNIT_OF_AXIS.get(axis, "pixel") if axis in steps else "pixel" for axis in axes],
        "axis_labels": list(axes),
        "metadata": {METADATA_KEY: remembered},
        "multiscale": bool(image.levels),
        "cache": False,  # napari's cache would take a quarter of the memory
    }
    if not labels:
        limits = limits or ((0, 255) if image.dtype == np.uint8 else sampled_range(image))
        options |= {"rgb": image.raster.samples > 0, "contrast_limits": limits}
    arrays = [_as_array(raster) for raster in (image.raster, *image.levels)]
    return arrays if image.levels else arrays[0], options, "labels" if labels else "image"


def sampled_range(image: Image) -> tuple[float, float]:
    """Black and white for `image`, from patches of its coarsest level."""
    raster = image.levels[-1] if image.levels else image.without_data_bar().raster
    patches = sample_patches(raster)
    colours = [patch[..., : raster.colours] if raster.samples else patch for patch in patches]
    return value_range(np.concatenate([patch.ravel() for patch in colours]))


def value_range(pixels: Array) -> tuple[float, float]:
    """Black and white for `pixels`, ignoring NaN and the few most extreme."""
    values = pixels.ravel()[:: pixels.size // 200_000 | 1].astype(np.float64)
    values = values[np.isfinite(values)]
    if pixels.dtype == bool or not values.size:
        return 0, 1
    low, high = np.percentile(values, [0.05, 99.95])
    if low == high:
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + max(abs(low), 1))


def displayable(pixels: Array) -> Array:
    """`pixels` of one plane in a form that napari can draw: grey with alpha becomes RGBA."""
    return pixels[..., [0, 0, 0, 1]] if pixels.shape[2:] == (2,) else pixels


def _as_array(raster: Raster) -> Any:
    if raster.samples == 2:
        raster = _GreyAsRgba(raster)
    if isinstance(raster, ArrayRaster) and isinstance(raster.array, np.ndarray):
        return raster.array
    return to_dask(raster, _CHUNK, keyed=False)


class _GreyAsRgba(Derived):
    def __init__(self, source: Raster) -> None:
        super().__init__(source, samples=4)

    def read(self, plane: Plane, box: Box) -> Array:
        return displayable(self.source.read(plane, box))
