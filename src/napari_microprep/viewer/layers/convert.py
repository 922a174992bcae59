"""Layers as images, and images as layers: all that the widgets need of the modules beside this."""

from napari_microprep.display.contrast import sampled_range, value_range
from napari_microprep.viewer.layers.binding import (
    AUXILIARY,
    above_pixels,
    holds_pixels,
    is_auxiliary,
)
from napari_microprep.viewer.layers.from_layers import (
    can_reopen,
    channel_layers,
    channel_name,
    channel_of,
    image_key,
    image_of,
    remarks,
    shown_image,
)
from napari_microprep.viewer.layers.placement import unit_factor
from napari_microprep.viewer.layers.progressive import displayable
from napari_microprep.viewer.layers.to_layers import (
    Appearance,
    LayerData,
    layers_of,
    put_layers,
    recalibrate,
)

__all__ = [
    "AUXILIARY",
    "Appearance",
    "LayerData",
    "above_pixels",
    "can_reopen",
    "channel_layers",
    "channel_name",
    "channel_of",
    "displayable",
    "holds_pixels",
    "image_key",
    "image_of",
    "is_auxiliary",
    "layers_of",
    "put_layers",
    "recalibrate",
    "remarks",
    "sampled_range",
    "shown_image",
    "unit_factor",
    "value_range",
]
