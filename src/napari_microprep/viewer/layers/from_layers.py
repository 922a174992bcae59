"""The image behind a layer. Nothing here reads more than samples, or changes the layer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Labels, Layer

from napari_microprep.display.channels import transposed
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.layers.binding import (
    DOCUMENT_KEY,
    Binding,
    attributes_of,
    binding_in,
    binding_of,
)
from napari_microprep.viewer.layers.foreign import (
    ForeignFile,
    file_behind,
    foreign_image,
    plain_image,
)
from napari_microprep.viewer.layers.placement import Place, letters


@dataclass(frozen=True)
class LayerView:
    """How a layer shows an image.

    Attributes
    ----------
    image
        With all its channels, and with the scale and position that the layer has now.
    channel
        The index along C, if the layer shows one channel of `image`.
    order
        For each dimension of the layer, the axis of `image`.
    """

    image: Image
    channel: int | None
    order: tuple[int, ...]
    place: Place

    @classmethod
    def of(cls, layer: Layer) -> LayerView:
        layer = unwrapped(layer)
        labels = isinstance(layer, Labels)
        return cls.of_data(
            layer.data, attributes_of(layer), labels=labels, file=foreign_file(layer)
        )

    @classmethod
    def of_data(
        cls, data: Any, attributes: Mapping[str, Any], *, labels: bool, file: ForeignFile | None
    ) -> LayerView:
        """From what napari hands to a writer; `labels` says whether it is a Labels layer."""
        arrays = list(data) if attributes.get("multiscale") else [data]
        binding, channel = binding_in(attributes), None
        if binding is not None and not binding.describes(arrays[0]):
            binding = None
        if binding is None:
            image, order = foreign_image(arrays, attributes, file)
            image = image.replace(labels=image.labels or labels)
        elif binding.holds(arrays[0]) and not _painted_mask(binding):
            image, channel, order = binding.image, binding.channel, binding.order
            if image.labels != labels and not binding.adopted:
                image = image.replace(labels=labels)
        else:
            image = _with_other_pixels(binding, arrays, attributes).replace(labels=labels)
            order = tuple(range(len(binding.order)))
        if labels and channel is None and _is_mask_as_bytes(arrays[0]) and image.dtype != bool:
            image = image.replace(raster=ArrayRaster(arrays[0].view(bool)))
        name = attributes.get("name") or "image"
        if channel is None and name != image.name:
            image = image.replace(name=name)
        if (document := (attributes.get("metadata") or {}).get(DOCUMENT_KEY)) is not None:
            image = image.replace(document=document)
        place = Place.of_layer(attributes, len(order))
        image = place.calibrate(image, letters(image, order), binding.place if binding else None)
        return cls(image, channel, order, place)

    @property
    def axes(self) -> str:
        """The letter of each dimension of the layer."""
        return letters(self.image, self.order)

    @property
    def shown(self) -> Image:
        """Only what the layer shows."""
        return self.image if self.channel is None else self.image.select(c=self.channel)


def _is_mask_as_bytes(array: Any) -> bool:
    """A Labels layer keeps a mask as a view of its bytes, into which other ids can be painted."""
    is_view = isinstance(array, np.ndarray) and getattr(array.base, "dtype", None) == np.bool_
    return bool(is_view and array.dtype == np.uint8 and array.max() <= 1)


def _painted_mask(binding: Binding) -> bool:
    is_mask = binding.image.dtype == bool and isinstance(binding.data, np.ndarray)
    return bool(is_mask and binding.data.max() > 1)


def _with_other_pixels(binding: Binding, arrays: list[Any], attributes: Mapping[str, Any]) -> Image:
    """A copy or a replacement of a layer's data is an image of its own, described as before."""
    known = binding.image
    if binding.channel is not None:
        known = known.select(c=binding.channel)
    known = transposed(known, binding.plane_order())
    plain = plain_image(arrays, rgb=bool(attributes.get("rgb")))
    image = known.replace(
        raster=plain.raster,
        levels=plain.levels,
        gaps=plain.gaps or known.gaps,
        labels=known.labels and plain.dtype.kind in "iu",
        nodata=None,
        intensities=None,
    )
    with suppress(ValueError):  # the value may not occur in pixels of another type
        image = image.replace(nodata=known.nodata)
    return image


def image_of(layer: Layer) -> Image:
    """The full-resolution image behind `layer`, with all its channels."""
    return LayerView.of(layer).image


def shown_image(layer: Layer) -> Image:
    """As `image_of`, but only the channel that `layer` shows."""
    return LayerView.of(layer).shown


def channel_of(layer: Layer) -> int | None:
    """Which channel of `image_of(layer)` it shows; None if it shows the whole image."""
    return binding.channel if (binding := binding_of(layer)) else None


def channel_name(layer: Layer, image: Image) -> str | None:
    """As `channel_of`, for a recipe: the channel's name in `image` if that is its own."""
    index, names = channel_of(layer), image.channels or ()
    if index is None:
        return None
    return names[index] if names and names.count(names[index]) == 1 else str(index)


def image_key(layer: Layer) -> object:
    """An object that is the same for all channel layers of an image, and for no other layer."""
    binding = binding_of(layer)
    return binding.key if binding and not binding.adopted else unwrapped(layer)


def channel_layers(layers: Iterable[Layer], layer: Layer) -> list[Layer]:
    """Those of `layers` that show the same image as `layer`, in the order of their channels."""
    key = image_key(layer)
    found = [unwrapped(other) for other in layers if image_key(other) is key]
    return sorted(found, key=lambda other: channel_of(other) or 0) or [layer]


def remarks(layer: Layer) -> list[str]:
    """What the user should know about how `layer` is understood."""
    view, file = LayerView.of(layer), _informative_file(layer)
    found = [view.place.what_is_lost()]
    if view.image.pixel_size is None and view.place.is_stretched_without_unit(view.axes):
        found.append("The layer's scale has no unit, so it is not used. Set the scale in µm.")
    if file is not None:
        *others, last = file.facts()
        facts = f"{', '.join(others)} and {last}" if others else last
        found.append(
            f"Another reader opened this file. We use the file's {facts}."
            if file.is_same and view.image.path == file.image.path
            else f"Another reader opened this file. Reopen it to use its {facts}."
        )
    if not view.axes.endswith("YX"):
        found.append("Y and X are not its last two axes. Reopen it to preview and to draw ROIs.")
    return [remark for remark in found if remark]


def can_reopen(layer: Layer) -> bool:
    """Whether `layer` would be shown or understood better after `reader.reopen`."""
    return _informative_file(layer) is not None or not LayerView.of(layer).axes.endswith("YX")


def _informative_file(layer: Layer) -> ForeignFile | None:
    file = foreign_file(unwrapped(layer))
    return file if file is not None and file.facts() else None


def foreign_file(layer: Layer) -> ForeignFile | None:
    """The file behind `layer`, if another reader opened it and we can read it too."""
    binding = binding_in({"metadata": layer.metadata})
    return file_behind(layer) if binding is None or binding.adopted else None
