"""The layers and images of the document that the Objects widget works on."""

from __future__ import annotations

from napari.layers import Layer

from napari_microprep.engine.image import Image
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.widgets.objects import chain


def source_stage(panel: Panel) -> int:
    """The stage that the panel's input was found in, or else its own."""
    return chain.source_stage(panel.document, panel.stage)


def layer_of(panel: Panel, stage: int) -> Layer:
    """Of several channels, the one that matches the panel's input."""
    if (layer := panel.shown.layer_of(stage)) is None:
        raise ValueError("The layer of this image was deleted: open the image again.")
    return panel.shown.picture_of(layer).counterpart(panel.layer)  # type: ignore[union-attr]


def image_of(panel: Panel, stage: int) -> Image:
    """With all its channels."""
    return panel.shown.picture_of(layer_of(panel, stage)).image  # type: ignore[union-attr]


def intensities_of(panel: Panel) -> Image:
    """The image in which to look for objects."""
    if panel.document.stages[source_stage(panel)].labels:
        raise ValueError("This layer holds labels: choose an image, or find its own objects.")
    return image_of(panel, source_stage(panel))
