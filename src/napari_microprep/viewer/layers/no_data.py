"""On request, a flat colour over the pixels that hold no data, which look black or white."""

from __future__ import annotations

from napari.layers import Image as ImageLayer
from napari.layers import Layer
from napari.utils.colormaps import Colormap

from napari_microprep.display.channels import transposed
from napari_microprep.engine.coverage import Coverage, Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Projected
from napari_microprep.engine.raster import Raster
from napari_microprep.viewer.layers.binding import AUXILIARY
from napari_microprep.viewer.layers.from_layers import LayerView
from napari_microprep.viewer.layers.progressive import ProgressiveLoader, as_array, needs_overview

_COLOURS = [(0.24, 0.35, 0.45, 0.0), (0.24, 0.35, 0.45, 1.0)]


def no_data_layer(layer: Layer) -> Layer:
    """A helper layer that covers the pixels of `layer` that hold no data."""
    view = LayerView.of(layer)
    image, planes = view.image, view.order[:-2]

    def missing(raster: Raster) -> Raster:
        gaps = Gaps(raster, image.coverage)
        if view.channel is None:
            return gaps
        return Projected(gaps, Coverage(), image.axes.index("C"), "min")  # in every channel

    axes = image.axes.removesuffix("S")
    mask = Image(
        missing(image.raster), axes=axes if view.channel is None else axes.replace("C", "")
    )
    if image.gaps is None:
        mask = mask.replace(levels=tuple(map(missing, image.levels)))
    mask = transposed(mask, [sorted(planes).index(axis) for axis in planes])
    if needs_overview(mask):
        data = ProgressiveLoader(mask, None).arrays(labels=True)
    else:
        data = as_array(mask.raster, labels=True)
    return ImageLayer(
        data,
        name="No data",
        metadata=dict(AUXILIARY),
        colormap=Colormap(_COLOURS, name="no data"),
        contrast_limits=(0, 1),
        blending="translucent_no_depth",
        multiscale=isinstance(data, list),
        rgb=False,
        cache=False,
        axis_labels=layer.axis_labels,
        **view.place.options(),
    )
