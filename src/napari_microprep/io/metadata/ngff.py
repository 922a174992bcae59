"""The attributes of an OME-Zarr image, to and from `Metadata`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import label_colours
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.units import micrometres, seconds
from napari_microprep.io.metadata import fields

AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
"""In the order that the format demands."""
_SAMPLES = {
    2: {"grey": "#ffffff", "alpha": "#ffffff"},
    3: {"red": "#ff0000", "green": "#00ff00", "blue": "#0000ff"},
    4: {"red": "#ff0000", "green": "#00ff00", "blue": "#0000ff", "alpha": "#ffffff"},
}
_NAME_KEYS = ("name", "class", "label")
"""The format leaves the properties of a label to each program."""


def geometry(multiscale: Any, axes: Sequence[Mapping[str, Any]], letters: str) -> dict[str, Any]:
    """The pixel size, the other steps and the position. A scale without a unit is no size."""
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for owner in (multiscale["datasets"][0], multiscale):
        for transformation in owner.get("coordinateTransformations") or ():
            factor = np.asarray(transformation.get("scale", 1), float)
            offset = np.asarray(transformation.get("translation", 0), float)
            with np.errstate(all="ignore"):
                scale, shift = scale * factor, shift * factor + offset
    steps, position = {}, {}
    for letter, axis, step, at in zip(letters, axes, scale.tolist(), shift.tolist(), strict=True):
        convert = seconds if letter == "T" else micrometres
        steps[letter] = convert(step, axis.get("unit"))
        unit = convert(1, axis.get("unit")) if steps[letter] else None
        if letter in "TZYX" and step:
            position[letter] = fields.finite(at * unit if unit else at / step) or 0.0
    return {
        **fields.sized(steps.get("Y"), steps.get("X"), "the OME-Zarr scale"),
        "spacing": {letter: steps.get(letter) for letter in "ZT"},
        "position": position,
    }


def channels_in(ome: Mapping[str, Any]) -> dict[str, Any]:
    """The names and colours under "omero"."""
    channels = _entries(ome.get("omero"), "channels")
    colours = (fields.colour_of(fields.rgb_of(each.get("color")) or ()) for each in channels)
    return {
        "channels": fields.channel_names(each.get("label") for each in channels),
        "channel_colours": fields.channel_colours(colours),
    }


def classes_in(ome: Mapping[str, Any]) -> tuple[LabelClass, ...]:
    """The names and colours under "image-label"."""
    colours, names = {}, {}
    for each in _entries(ome.get("image-label"), "colors"):
        rgba = each.get("rgba")
        colours[_id_of(each)] = fields.colour_of(rgba) if isinstance(rgba, list) else None
    for each in _entries(ome.get("image-label"), "properties"):
        texts = (each[key] for key in _NAME_KEYS if isinstance(each.get(key), str))
        names[_id_of(each)] = next(texts, None)
    ids = sorted(i for i in {*colours, *names} if i and (colours.get(i) or names.get(i)))
    return tuple(LabelClass(i, names.get(i), colours.get(i)) for i in ids)


def _entries(owner: object, key: str) -> list[dict[str, Any]]:
    """These only describe the pixels, so damage to them must not keep the image from opening."""
    entries = owner.get(key) if isinstance(owner, dict) else None
    is_whole = isinstance(entries, list) and all(isinstance(each, dict) for each in entries)
    return list(entries or ()) if is_whole else []


def _id_of(entry: Mapping[str, Any]) -> int:
    value = entry.get("label-value")
    return value if isinstance(value, int) else int(fields.finite(value) or 0)


def attributes_for(
    image: Image, letters: str, levels: int, windows: Sequence[tuple[float, float]]
) -> dict[str, Any]:
    """Version 0.5. `windows` are the values to show as black and white in each stored channel."""
    axes = {}
    for axis, kind in AXIS_TYPES.items():
        if axis in letters:
            axes[axis] = {"name": axis.lower(), "type": kind}
            if axis != "C" and image.metadata.step(axis):
                axes[axis]["unit"] = "second" if axis == "T" else "micrometer"
    sizes = [float(image.metadata.step(axis) or 1) for axis in axes]
    position = [0.0 if axis == "C" else image.position.get(axis, 0.0) for axis in axes]
    labels = holds_labels(image)
    multiscale = {
        "name": fields.plain_text(image.name),
        "axes": list(axes.values()),
        "datasets": [_dataset(n, sizes, position, centred=not labels) for n in range(levels + 1)],
        "type": "nearest" if labels else "mean",
    }
    attributes: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if channels := _channels(image, windows):
        attributes["omero"] = {"channels": channels, "rdefs": {"model": "color"}}
    if image.labels:
        attributes["image-label"] = _image_label(image.classes)
    return attributes


def _dataset(
    number: int, sizes: list[float], position: list[float], *, centred: bool
) -> dict[str, Any]:
    """A mean stands at the centre of the pixels it was made from; a label, on the first."""
    (*others, y, x), (*before, top, left) = sizes, position
    factor = 2**number
    shift = (factor - 1) / 2 if centred else 0
    transformations = [
        {"type": "scale", "scale": [*others, y * factor, x * factor]},
        {"type": "translation", "translation": [*before, top + y * shift, left + x * shift]},
    ]
    return {"path": str(number), "coordinateTransformations": transformations}


def _channels(image: Image, windows: Sequence[tuple[float, float]]) -> list[dict[str, Any]]:
    low, high = full_scale(image.dtype)
    count, samples = len(windows), _SAMPLES.get(image.raster.samples)
    names = fields.channel_names(image.channels or ()) or (None,) * count
    colours = image.channel_colours or (None,) * count
    if samples:
        names, colours, windows = tuple(samples), tuple(samples.values()), [(low, high)] * count
    if not any((*names, *colours)) or not len(names) == len(colours) == count:
        return []
    return [
        {
            **({"label": name} if name else {}),
            "color": bytes(fields.rgb_of(colour) or (255, 255, 255)).hex().upper(),
            "active": not samples or name != "alpha",
            "window": {"min": min(low, start), "max": max(high, end), "start": start, "end": end},
        }
        for name, colour, (start, end) in zip(names, colours, windows, strict=True)
    ]


def _image_label(classes: Sequence[LabelClass]) -> dict[str, Any]:
    # The format wants the same ids under both.
    shown = label_colours(classes, (each.id for each in classes))
    colours = [
        {"label-value": int(each.id), "rgba": [*(fields.rgb_of(colour) or ()), 255]}
        for each, colour in zip(classes, shown, strict=True)
    ]
    names = [
        {"label-value": int(each.id), **({"name": each.name} if each.name else {})}
        for each in classes
    ]
    return {"colors": colours, "properties": names} if classes else {}
