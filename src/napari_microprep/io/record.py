"""Where a saved image keeps the record of its making, and how a reader gets it back.

The record is JSON: `engine.provenance.record_of`, and under "layout" the image's `Metadata` and its
gaps, which a format's own fields may round, reorder or lack. A reader builds its `Image` from those
fields as for any file, and then calls ``restored(image, record_in_...(...))``.
"""

from __future__ import annotations

import dataclasses
import json
import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, BinaryIO

from napari_microprep.engine.execution.job import Messages, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.packed_mask import PackedMask
from napari_microprep.engine.provenance import RECORD_VERSION, record_of
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.io.metadata.axes import Rearranged
from napari_microprep.io.metadata.fields import WHITE, channel_names, rgb_of

TIFF_TAG = 37395
"""ImageHistory, of TIFF/EP, on the first page."""
KEY = "napari-microprep"
"""Names the record: in the tag's JSON, among Zarr attributes, and as the keyword of PNG text."""

Record = dict[str, Any]

_DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def record_for(image: Image, stored_axes: str | None = None) -> Record:
    """The record to save. `stored_axes` gives each axis the letter that it has in the file."""
    nodata = image.nodata
    layout = {
        "shape": list(image.shape),
        "axes": image.axes,
        "stored_axes": stored_axes or image.axes,
        "pixel_size": None if image.pixel_size is None else [float(s) for s in image.pixel_size],
        "spacing": {axis: float(step) for axis, step in image.spacing.items()},
        "z_guessed": image.z_guessed,
        "pixel_size_source": image.pixel_size_source,
        "position": dict(image.position),
        "channels": image.channels,
        "channel_colours": image.channel_colours,
        "classes": [dataclasses.asdict(_label_class(vars(each))) for each in image.classes],
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "gaps": image.gaps and PackedMask.of(image.gaps).to_data(),
    }
    return {**record_of(image), "labels": holds_labels(image), "layout": layout}


def as_text(record: Record) -> str:
    """ASCII, for a TIFF tag or a PNG chunk."""
    return json.dumps({KEY: record})


def record_in_tiff(page: Any) -> Record | None:
    """The record on the first ``tifffile.TiffPage`` of a file, if any."""
    return _from_text(page.tags.valueof(TIFF_TAG))


def record_in_zarr(attributes: Mapping[str, Any]) -> Record | None:
    """The record among the attributes of an OME-Zarr group, if any."""
    record = attributes.get(KEY)
    return record if isinstance(record, dict) else None


def record_in_png(file: BinaryIO) -> Record | None:
    """The record in a PNG, where it is the chunk after the header, if any."""
    keyword = b"tEXt" + KEY.encode() + b"\0"
    file.seek(33)
    start = file.read(4 + len(keyword))
    if start[4:] != keyword:
        return None
    (length,) = struct.unpack(">I", start[:4])
    return _from_text(file.read(min(max(length - len(KEY) - 1, 0), 1 << 26)))


def _from_text(text: Any) -> Record | None:
    with suppress(TypeError, ValueError, RecursionError):
        if isinstance(data := json.loads(text), dict):
            return record_in_zarr(data)
    return None


def restored(image: Image, record: Record | None) -> Image:
    """`image` with its provenance, and with all that was known about it when it was saved.

    Another program may have changed the file and kept the record. What no longer fits the pixels
    is left out, and where a field of the format's own has been changed, that field holds.
    """
    if record is None:
        return image
    image = image.replace(provenance=_without_gaps(record))
    if record.get("version") not in range(1, RECORD_VERSION + 1):
        warn(
            f"{image.name} was saved by a newer napari-microprep (record version "
            f"{record.get('version')!r:.20}): upgrade to get back its data bar, gaps and recipe"
        )
        return image
    try:
        layout = record["layout"]
        image = _rearranged(image, tuple(layout["shape"]), layout["axes"], layout["stored_axes"])
    except _DAMAGE:
        return image
    for part in (_calibration, _position, _channels, _labels, _data_bar, _no_data, _messages):
        try:
            image = image.replace(**part(image, record, layout))
        except _DAMAGE:
            name = part.__name__.strip("_").replace("_", " ")
            warn(f"{image.name} has a damaged record of its {name}, which was left out")
    return image


def _without_gaps(record: Record) -> Record:
    """The record of the next result holds this one, and the gaps would only swell it."""
    layout = record.get("layout")
    if not isinstance(layout, dict):
        return record
    return {**record, "layout": {key: value for key, value in layout.items() if key != "gaps"}}


def _calibration(image: Image, record: Record, layout: Record) -> dict[str, Any]:
    recorded = layout["pixel_size"] and tuple(layout["pixel_size"])
    size, source = _exact(image.pixel_size, recorded), image.pixel_size_source
    if size is recorded:
        source = layout.get("pixel_size_source", source)
    spacing = {axis: float(step) for axis, step in layout["spacing"].items() if step > 0}
    return {
        "pixel_size": size,
        "pixel_size_source": source and str(source),
        "spacing": {**spacing, **image.spacing},
        "z_guessed": bool(layout.get("z_guessed", True)),  # earlier records did not say
    }


def _position(image: Image, record: Record, layout: Record) -> dict[str, Any]:
    position = {axis: float(at) for axis, at in layout.get("position", {}).items()}
    for axis, at in image.position.items():
        if not math.isclose(at, position.get(axis, 0), rel_tol=1e-4):
            position[axis] = at
    return {"position": position}


def _channels(image: Image, record: Record, layout: Record) -> dict[str, Any]:
    names, colours = layout.get("channels"), layout.get("channel_colours")
    if image.channels not in (None, channel_names(names or ())):
        names = image.channels
    found = image.channel_colours or ()
    written = [rgb_of(each) or rgb_of(WHITE) for each in colours or [None] * len(found)]
    if found and [rgb_of(each or WHITE) for each in found] != written:
        colours = found
    return {"channels": names, "channel_colours": colours}


def _labels(image: Image, record: Record, layout: Record) -> dict[str, Any]:
    classes = tuple(map(_label_class, layout.get("classes", ()))) or image.classes
    is_ids = record["labels"] is True and not image.raster.samples
    return {"labels": is_ids or image.labels, "classes": classes}


def _label_class(entry: Mapping[str, Any]) -> LabelClass:
    """In plain types."""
    name, colour, density = map(entry.get, ("name", "colour", "density"))
    return LabelClass(
        int(entry["id"]),
        None if name is None else str(name),
        None if colour is None else str(colour),
        None if density is None or not math.isfinite(density) else float(density),
        bool(entry.get("medium")),
    )


def _data_bar(image: Image, record: Record, layout: Record) -> dict[str, Any]:
    return {"data_bar": int(record["data_bar"])}


def _no_data(image: Image, record: Record, layout: Record) -> dict[str, Any]:
    value, gaps = layout.get("nodata"), layout.get("gaps")
    value = float(value) if isinstance(value, str) else value
    return {
        "nodata": value if image.nodata is None else image.nodata,
        "gaps": image.gaps if gaps is None else PackedMask.from_data(gaps),
    }


def _messages(image: Image, record: Record, layout: Record) -> dict[str, Any]:
    notes, warnings = (tuple(map(str, record.get(key, []))) for key in ("notes", "warnings"))
    return {"said": (*image.said, [Messages(notes, warnings)])}


def _exact(found: Any, recorded: Any) -> Any:
    """The recorded pixel size, unless the file has been calibrated differently since."""
    if found and not recorded:
        return found
    if found and any(abs(a - b) > 1e-4 * b for a, b in zip(found, recorded, strict=True)):
        return found
    return recorded


def _rearranged(image: Image, shape: tuple[int, ...], axes: str, stored: str) -> Image:
    if stored.endswith("YXC"):  # the channels that were found are only the colours
        image = image.replace(channels=None, channel_colours=None)
    # Only plain TIFF keeps other letters, which a reader renames, and it never reorders.
    if image.shape == shape and (image.axes in (axes, stored) or set(stored) - set("TCZYXS")):
        return image.replace(axes=axes)
    rasters = [
        Rearranged(raster, image.axes, stored, colour=axes.endswith("S"))
        for raster in (image.raster, *image.levels)
    ]
    if rasters[0].shape != shape:
        raise ValueError("the record describes other pixels")
    return image.replace(raster=rasters[0], levels=tuple(rasters[1:]), axes=axes)
