"""A background as a thumbnail, and as a layer over the image."""

from __future__ import annotations

import math

import numpy as np
from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from qtpy.QtGui import QImage, QPixmap

from napari_microprep.engine.raster import Array, Plane
from napari_microprep.filters.illumination.background import Background
from napari_microprep.viewer.layers.convert import AUXILIARY, above_pixels, value_range
from napari_microprep.viewer.layers.geometry import placed_over

THUMBNAIL_SIDE, LAYER_SIDE = 64, 2048


def overview(background: Background, side: int, plane: Plane | None = None) -> Array:
    """One plane, reduced to at most `side` pixels along either axis."""
    shrink = max(max(background.layout.size) / side, 1)
    rows, columns = (math.ceil(length / shrink) for length in background.layout.size)
    raster = background.as_image((rows, columns)).raster
    return raster.read(plane or raster.all_planes()[0], raster.bounds)


def thumbnail(values: Array) -> QPixmap:
    """`values` in 8 bits. A field that is nearly even looks so: its range is not blown up."""
    pixels = np.empty((*values.shape[:2], 3), np.uint8)
    pixels[...] = np.atleast_3d(_eight_bits(values))
    rows, columns, _ = pixels.shape
    image = QImage(pixels.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888)
    return QPixmap.fromImage(image.copy())


def _limits(values: Array) -> tuple[float, float]:
    low, high = value_range(values)
    top = float(np.nanmax(values, initial=low))
    high = min(high, top) if top > 0 else high
    return min(low, high - 0.25 * abs(high)), high


def _eight_bits(values: Array) -> Array:
    low, high = _limits(values)
    return (
        np.nan_to_num(30 + 210 * (values - low) / (high - low or 1)).clip(0, 255).astype(np.uint8)
    )


class BackgroundLayer:
    """The one layer that shows the background in use."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.layer: Layer | None = None

    def show(self, values: Array, size: tuple[int, int], over: Layer) -> None:
        """Stretch `values` over the first `size` pixels of `over`."""
        self.remove()
        step = size[0] / values.shape[0], size[1] / values.shape[1]
        place = placed_over(over, (step[0] / 2 - 0.5, step[1] / 2 - 0.5), step)
        rgb = values.ndim == 3
        look = {} if rgb else {"contrast_limits": _limits(values)}
        options = {"name": "Background", "metadata": dict(AUXILIARY), **look, **place}
        self.layer = ImageLayer(_eight_bits(values) if rgb else values, rgb=rgb, **options)
        layers = self._viewer.layers
        active = layers.selection.active
        layers.insert(above_pixels(self._viewer), self.layer)
        if active is not None:  # the user may be drawing in it
            layers.selection.active = active

    def remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
