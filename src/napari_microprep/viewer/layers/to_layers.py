"""An image as layers: one for each channel, named, coloured and put in its place."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer

from napari_microprep.display.channels import Transposed, depth_last, transposed
from napari_microprep.display.contrast import sampled_range
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Stacked
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Raster
from napari_microprep.engine.sampling import sample_patches
from napari_microprep.engine.steps.step import Step
from napari_microprep.viewer.compat.canvas_guard import guard_canvas
from napari_microprep.viewer.layers.appearance import (
    LayerStyle,
    channel_colormaps,
    class_options,
    colour_of,
)
from napari_microprep.viewer.layers.binding import (
    METADATA_KEY,
    Binding,
    ImageKey,
    above_pixels,
    binding_of,
    holds_pixels,
    version_of,
)
from napari_microprep.viewer.layers.from_layers import LayerView, channel_layers, channel_of
from napari_microprep.viewer.layers.placement import Place, letters
from napari_microprep.viewer.layers.progressive import (
    ProgressiveLoader,
    as_array,
    in_memory,
    needs_overview,
)

LayerData = tuple[Any, dict[str, Any], str]
Limits = tuple[float, float]

_MAXIMUM_LAYERS = 64
"""More channels than this, as in a spectrum, stay one layer with a slider."""
_DARKEST_WHITE = 32
_VISIBLE_LAYERS = 7
"""As many as there are colours that can be told apart. Further channels start hidden."""


@dataclass(frozen=True)
class Appearance:
    """Where and how the layers of an image are drawn now, for its results to follow."""

    view: LayerView
    styles: dict[int | None, LayerStyle]

    @classmethod
    def of(cls, layer: Layer, layers: Iterable[Layer] = ()) -> Appearance:
        """That of `layer`, and of the other channels of its image among `layers`."""
        siblings = [*channel_layers(layers, layer), layer]
        return cls(LayerView.of(layer), {channel_of(e): LayerStyle.of(e) for e in siblings})

    def style_for(self, result: Image, channel: int | None) -> LayerStyle | None:
        """That of the layer which shows the same channel as this one of `result`."""
        source, names = self.view.image, result.channels
        if self.view.channel is None:
            is_one = "C" not in source.axes and channel is None
            return self.styles[None] if is_one and names in (None, source.channels) else None
        if _channel_count(result) == _channel_count(source) and names == source.channels:
            return self.styles.get(channel or 0)
        if names and source.channels and names[channel or 0] in source.channels:
            return self.styles.get(source.channels.index(names[channel or 0]))
        return None


def layers_of(
    image: Image,
    *,
    like: Appearance | None = None,
    steps: Sequence[Step] = (),
    name: str | None = None,
    labels: bool | None = None,
    limits: Limits | None = None,
    slow: bool = False,
) -> list[LayerData]:
    """The data, options and kind of a layer for each channel. It may run on any thread.

    Parameters
    ----------
    like, steps
        The appearance of the image that this one was made from, and the steps that made it.
    labels
        Whether to make Labels layers; by default, for labels and masks.
    limits
        Black and white; by default they come from samples of each channel.
    slow
        Whether even the coarser levels of the image take long to read, as those of a file do.
    """
    if image.dtype.kind == "c":
        raise ValueError("napari cannot show complex pixels: choose the real or imaginary part")
    count, name = _channel_count(image), name or image.name
    split = "C" in image.axes and count <= _MAXIMUM_LAYERS
    channels: list[int | None] = [*range(count)] if split else [None]
    several = len(channels) > 1
    hidden_axis = image.axes.index("C") if split else None
    planes = [axis for axis in depth_last(image) if axis != hidden_axis]
    order = (*planes, len(image.raster.planes), len(image.raster.planes) + 1)
    axes, as_labels = letters(image, order), _as_labels(image, like, steps, labels)
    place = (
        like.view.place.for_result(like.view.image, like.view.axes, image, axes)
        if like
        else Place.of_image(image, axes)
    )
    colormaps = channel_colormaps(image, count) if split or count == 1 else ["gray"]
    made, levels = [], []
    for index, channel in enumerate(channels):
        part = image if channel is None else image.select(c=channel)
        part = transposed(part, depth_last(part))
        look: dict[str, Any] = {} if as_labels else {"colormap": colormaps[index]}
        look |= _inherited(image, channel, part, like, steps, labels=as_labels)
        if limits is not None and not as_labels:
            look["contrast_limits"] = limits
        arrays, coarser = _arrays(part, look, labels=as_labels, slow=slow, stretch=several)
        levels.append(coarser)
        title = _channel_title(image, index)
        options = {
            **look,
            **(class_options(image) if as_labels else {"rgb": image.raster.samples > 0}),
            **place.options(),
            "name": f"{title} ({name})" if several else name,
            "axis_labels": list(axes),
            "multiscale": len(arrays) > 1,
            "visible": index < _VISIBLE_LAYERS,
            "cache": False,  # napari's cache would take a quarter of the memory
        }
        if several and not as_labels:  # the first covers what lies below, the others add to it
            options["blending"] = "additive" if index else "translucent_no_depth"
        elif options.get("blending") == "additive" and like and len(like.styles) > 1:
            options["blending"] = "translucent"
        made.append((arrays, options))
    key, whole = ImageKey(), image.replace(levels=_joined(levels, planes, hidden_axis))
    for channel, (arrays, options) in zip(channels, made, strict=True):
        colour = None if as_labels else colour_of(options["colormap"])
        data, version = arrays[0], version_of(arrays[0])
        binding = Binding(key, whole, channel, order, data, version, place, options["name"], colour)
        options["metadata"] = {METADATA_KEY: binding}
    kind = "labels" if as_labels else "image"
    return [(arrays if len(arrays) > 1 else arrays[0], options, kind) for arrays, options in made]


def _channel_count(image: Image) -> int:
    return image.shape[image.axes.index("C")] if "C" in image.axes else 1


def _as_labels(
    image: Image, like: Appearance | None, steps: Sequence[Step], wanted: bool | None
) -> bool:
    if wanted is not None:
        return wanted
    if image.dtype == bool and like and not any(step.gives_labels() for step in steps):
        source_is_mask = like.view.image.dtype == bool
        return not source_is_mask or any(style.labels for style in like.styles.values())
    return holds_labels(image) and not image.raster.samples


def _inherited(
    image: Image,
    channel: int | None,
    part: Image,
    like: Appearance | None,
    steps: Sequence[Step],
    *,
    labels: bool,
) -> dict[str, Any]:
    if like is None or (style := like.style_for(image, channel)) is None:
        return {}
    acting = [step for step in steps if _acts_on(step, image, channel)]
    after = style.after(acting, part.dtype, lambda: sampled_range(part))
    return after.options if after.labels == labels else {}


def _acts_on(step: Step, image: Image, channel: int | None) -> bool:
    if channel is not None and (only := getattr(step, "only_channel", None)) is not None:
        with suppress(ValueError):  # a later step may have dropped that channel
            return image.metadata.channel_index(only, _channel_count(image)) == channel
    return True


def _arrays(
    part: Image, look: dict[str, Any], *, labels: bool, slow: bool, stretch: bool
) -> tuple[list[Any], tuple[Raster, ...]]:
    """The levels of one layer as arrays, the coarser also as rasters. `look` gains its contrast."""
    is_plain = part.dtype == bool or (part.dtype == np.uint8 and not stretch)
    if is_plain and not labels and "contrast_limits" not in look:
        look["contrast_limits"] = 0, _white_of(part)
    is_known = labels or "contrast_limits" in look
    lacks_levels = not part.levels and in_memory(part.raster) is None
    if needs_overview(part) and (slow or lacks_levels):
        if not is_known:
            look["contrast_limits"] = full_scale(part.dtype)
        loader = ProgressiveLoader(part, None if is_known else look["contrast_limits"])
        return loader.arrays(labels=labels), loader.levels
    if not is_known:
        look["contrast_limits"] = sampled_range(part)
    return [as_array(raster, labels=labels) for raster in (part.raster, *part.levels)], part.levels


def _white_of(image: Image) -> float:
    """For 8 bits: 255, unless all would then look black, as a mask of 0 and 1 does."""
    if image.dtype == bool:
        return 1
    if image.raster.samples or needs_overview(image):
        return 255
    highest = max(int(patch.max()) for patch in sample_patches(image.raster))
    return highest if 0 < highest < _DARKEST_WHITE else 255


def _joined(
    levels: list[tuple[Raster, ...]], planes: list[int], channel_axis: int | None
) -> tuple[Raster, ...]:
    """The coarser levels of the whole image, from those of its layers."""
    if planes != sorted(planes):
        back = np.argsort(planes).tolist()
        levels = [tuple(Transposed(level, back) for level in each) for each in levels]
    if channel_axis is None:
        return levels[0]
    return tuple(Stacked(parts, channel_axis) for parts in zip(*levels, strict=True))


def put_layers(
    viewer: Viewer,
    prepared: Sequence[LayerData],
    *,
    replacing: Sequence[Layer] = (),
    hiding: Sequence[Layer] = (),
    on_added: Callable[[list[Layer]], None] | None = None,
) -> list[Layer]:
    """Add what `layers_of` gave above the pixels that would hide it, but below shapes and points.

    `on_added` is called while the layers that it is `replacing` are still there.
    """
    guard_canvas(viewer)
    layers, active = viewer.layers, viewer.layers.selection.active
    old = [layer for layer in replacing if layer in layers]
    below = [i + 1 for i, layer in enumerate(layers) if layer in old or _is_opaque(layer)]
    start = max(below) if old else above_pixels(viewer)
    new = [Layer.create(*each) for each in prepared]
    if len(old) == len(new) > 1:
        for before, after in zip(old, new, strict=True):
            after.visible = before.visible
    for index, layer in enumerate(new, start):
        layers.insert(index, layer)
    if on_added is not None:
        on_added(new)
    for layer in hiding:
        layer.visible = False
    for layer in old:
        layers.remove(layer)
    for layer, (_, options, _) in zip(new, prepared, strict=True):
        layer.name = options["name"]  # napari numbered it while the old one had that name
    channel = channel_of(active) if active is not None else None
    layers.selection.active = next((e for e in new if channel_of(e) == channel), new[0])
    return new


def _is_opaque(layer: Layer) -> bool:
    covers = layer.visible and layer.opacity == 1 and layer.blending not in ("additive", "minimum")
    return bool(covers and holds_pixels(layer) and not isinstance(layer, Labels))


def recalibrate(layers: Iterable[Layer], image: Image) -> None:
    """Let `layers` show `image`, which has their pixels but is described otherwise.

    They move only along the axes whose scale changes.
    """
    for layer in layers:
        view = LayerView.of(layer)
        axes = letters(image, view.order)
        place = view.place.for_result(view.image, view.axes, image, axes)
        known = image.replace(levels=view.image.levels)
        if binding := binding_of(layer):
            name = _renamed(binding, image)
            layer.name = name if layer.name == binding.name else layer.name  # else it is the user's
            binding = dataclasses.replace(binding, image=known, place=place, name=name)
        else:
            data = layer.data[0] if layer.multiscale else layer.data
            described = (known, None, view.order, data, version_of(data), place, layer.name, None)
            binding = Binding(ImageKey(), *described, adopted=True)
        layer.metadata[METADATA_KEY] = binding
        if axes != view.axes:
            layer.axis_labels = list(axes)
        if not place.same_as(view.place):
            layer.rotate, layer.shear = np.eye(layer.ndim), np.eye(layer.ndim)
            for name, value in place.options().items():
                setattr(layer, name, value)


def _renamed(binding: Binding, image: Image) -> str:
    """What the layer of one channel is called once the channels have the names of `image`."""
    if binding.channel is None:
        return binding.name
    old, new = (_channel_title(each, binding.channel) for each in (binding.image, image))
    return new + binding.name.removeprefix(old) if binding.name.startswith(old) else binding.name


def _channel_title(image: Image, index: int) -> str:
    return (image.channels and image.channels[index]) or f"Channel {index}"
