"""What File > Save calls. napari gives each format a line in its dialog, and so a function here."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from napari import current_viewer

from napari_microprep.display.channels import merged
from napari_microprep.engine.execution.job import counts_as_warnings, warn
from napari_microprep.engine.image import Image
from napari_microprep.io.writing import FORMATS, check_write, write
from napari_microprep.viewer.compat.napari_private import all_viewers
from napari_microprep.viewer.layers.appearance import colour_of
from napari_microprep.viewer.layers.binding import AUXILIARY, binding_in
from napari_microprep.viewer.layers.foreign import ForeignFile
from napari_microprep.viewer.layers.from_layers import LayerView, foreign_file
from napari_microprep.viewer.layers.to_layers import LayerData


def _write_layer(ending: str, path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    # napari does not say what kind of layer it is; only image layers have contrast limits.
    kind = "image" if "contrast_limits" in attributes else "labels"
    return _write_layers(ending, path, [(data, attributes, kind)])


def _write_layers(ending: str, path: str, layers: Sequence[LayerData]) -> list[str]:
    """Save layers as the channels of one file; a name without a known ending gets `ending`."""
    # The dialog has asked before replacing the name that was typed, but not a longer one.
    as_typed = path.lower().endswith(tuple(FORMATS))
    target = Path(path if as_typed else path + ending)
    wanted = [each for each in layers if not _is_helper(each[1])] or layers
    try:
        views = [
            LayerView.of_data(data, state, labels=kind == "labels", file=_file_behind(state))
            for data, state, kind in wanted
        ]
        for view in views[1:]:  # none of their files may be replaced
            check_write(view.shown, target, overwrite=as_typed)
        image = _image(views, [state for _, state, _ in wanted])

        def save() -> None:
            with counts_as_warnings():
                write(image, target, overwrite=as_typed)
                for loss in filter(None, dict.fromkeys(v.place.what_is_lost() for v in views)):
                    warn(loss)

        _waiting_for(target.name, save)
    except ValueError as error:
        # napari would hide a ValueError behind "not a valid writer".
        raise OSError(str(error)) from error
    return [str(target)]


write_tiff = partial(_write_layer, ".tif")
write_ome_tiff = partial(_write_layer, ".ome.tif")
write_ome_zarr = partial(_write_layer, ".ome.zarr")
write_png = partial(_write_layer, ".png")
write_channels_tiff = partial(_write_layers, ".tif")
write_channels_ome_tiff = partial(_write_layers, ".ome.tif")
write_channels_ome_zarr = partial(_write_layers, ".ome.zarr")


def _is_helper(attributes: dict[str, Any]) -> bool:
    return AUXILIARY.items() <= (attributes.get("metadata") or {}).items()


def _file_behind(attributes: dict[str, Any]) -> ForeignFile | None:
    """A writer is not told where a layer came from, but its metadata is the layer's own."""
    for layer in (layer for viewer in all_viewers() for layer in viewer.layers):
        if layer.metadata is attributes.get("metadata"):
            return foreign_file(layer)
    return None


def _image(views: list[LayerView], states: list[dict[str, Any]]) -> Image:
    if len(views) == 1 and views[0].channel is None:
        return views[0].image
    names, colours = zip(*map(_name_and_colour, views, states), strict=True)
    first, channels = views[0], [view.channel for view in views]
    keys = {binding and binding.key for binding in map(binding_in, states)}
    of_one_image = len(keys) == 1 and None not in channels
    if not (of_one_image and all(view.place.same_as(first.place) for view in views)):
        titles = [name or state["name"] for name, state in zip(names, states, strict=True)]
        return merged([view.shown for view in views], titles, colours)
    # The order of the layers is only the order of drawing.
    kept, names, colours = zip(*sorted(zip(channels, names, colours, strict=True)), strict=True)
    image = first.image
    if len(kept) < image.shape[image.axes.index("C")]:
        image = image.select(c=list(kept) if len(kept) > 1 else kept[0])
    titles = [name or f"Channel {index}" for index, name in zip(kept, names, strict=True)]
    return image.replace(
        channels=titles if any(names) else image.channels,
        channel_colours=colours if any(colours) else None,
    )


def _name_and_colour(view: LayerView, state: dict[str, Any]) -> tuple[str | None, str | None]:
    """Those of the layer's channel, unless the user has given the layer others."""
    image, binding, index = view.image, binding_in(state), view.channel or 0
    name = image.channels[index] if image.channels else None
    colour = image.channel_colours[index] if image.channel_colours else None
    binding = None if binding and binding.adopted else binding
    if binding and not re.fullmatch(rf"{re.escape(binding.name)}( \[\d+\])?", state["name"]):
        name = state["name"].removesuffix(f" ({image.name})")
    if "contrast_limits" in state and not state.get("rgb"):
        drawn = colour_of(state["colormap"])
        colour = colour if drawn == (binding.colour if binding else "#ffffff") else drawn
    return name, colour


def _waiting_for(name: str, save: Callable[[], None]) -> None:
    """Call `save`, behind a dialog if this thread has a window to keep alive."""
    if current_viewer() is None:
        save()
    else:
        from napari_microprep.viewer.base.saving_dialog import save_behind_dialog

        save_behind_dialog(name, save)
