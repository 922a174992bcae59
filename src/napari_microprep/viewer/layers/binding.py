"""What a layer's metadata says about it: which image it shows, or that it is only a helper."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer

from napari_microprep.engine.arrays import is_dask
from napari_microprep.engine.image import Image
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.layers.placement import Place

METADATA_KEY = "microprep"
DOCUMENT_KEY = "microprep_document"
"""Under this, widgets keep the ROIs, phases and measurements that a saved file should record."""
AUXILIARY = {"microprep_auxiliary": True}
"""Metadata of a layer that only shows something, such as a preview, and is never an input."""

_ATTRIBUTES = (
    *("name", "rgb", "multiscale", "metadata", "axis_labels"),
    *("scale", "translate", "rotate", "shear", "affine", "units"),
)


class ImageKey:
    """Stands for one showing of one image. All of its channel layers share it."""


@dataclass(frozen=True, eq=False)
class Binding:
    """The image behind a layer that we made or calibrated.

    Attributes
    ----------
    channel
        The index along C that the layer shows, if it shows only one.
    order
        For each dimension of the layer, the axis of `image`.
    data, version
        The layer's full-resolution array, and its name if it is a dask array.
    place, name, colour
        What the layer was given, to tell later what the user has changed.
    adopted
        Whether the layer was made elsewhere, and only its calibration is ours.
    """

    key: ImageKey
    image: Image
    channel: int | None
    order: tuple[int, ...]
    data: Any = field(repr=False)
    version: str | None = field(repr=False)
    place: Place = field(repr=False)
    name: str = field(repr=False)
    colour: str | None = field(repr=False)
    adopted: bool = False

    def holds(self, data: Any) -> bool:
        """Whether `data` is still the image's, and neither a copy nor a replacement."""
        return data is self.data and version_of(data) == self.version

    def describes(self, data: Any) -> bool:
        """Whether what is known of the image also fits `data`."""
        return self.holds(data) if self.adopted else bool(data.shape == self.data.shape)

    def plane_order(self) -> list[int]:
        """How to transpose the planes of the channel that is shown, to have the layer's."""
        planes = self.order[:-2]
        return [sorted(planes).index(axis) for axis in planes]

    def __deepcopy__(self, memo: Any) -> Binding:
        return self


def version_of(data: Any) -> str | None:
    """A dask array gets a new name when it is written to."""
    return data.name if is_dask(data) else None


def attributes_of(layer: Layer) -> dict[str, Any]:
    """What napari would hand to a writer, as far as it describes the image."""
    return {name: getattr(unwrapped(layer), name, None) for name in _ATTRIBUTES}


def binding_in(attributes: Mapping[str, Any]) -> Binding | None:
    """The binding that a layer was made with or has inherited, whatever its data is now."""
    binding = (attributes.get("metadata") or {}).get(METADATA_KEY)
    return binding if isinstance(binding, Binding) else None


def binding_of(layer: Layer) -> Binding | None:
    """The binding of `layer`, if it still shows that image."""
    layer = unwrapped(layer)
    binding = binding_in({"metadata": layer.metadata})
    if binding is None or not isinstance(layer, ImageLayer | Labels):
        return None
    return binding if binding.holds(layer.data[0] if layer.multiscale else layer.data) else None


def is_auxiliary(layer: Layer) -> bool:
    """Whether `layer` carries the `AUXILIARY` mark."""
    return AUXILIARY.items() <= layer.metadata.items()


def holds_pixels(layer: Layer) -> bool:
    """Whether `layer` can be the input of a filter."""
    return isinstance(layer, ImageLayer | Labels) and not is_auxiliary(layer)


def above_pixels(viewer: Viewer) -> int:
    """The place in the list of layers just above the topmost image."""
    return max((i + 1 for i, layer in enumerate(viewer.layers) if holds_pixels(layer)), default=0)
