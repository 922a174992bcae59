"""Where a saved image keeps the record of its making, and how a reader gets it back.

The record is JSON: `engine.provenance.record_of`, and under "layout" whatever a format's own
metadata may round or reorder. A reader builds its `Image` from that metadata as for any file, and
then calls ``restored(image, record_in_...(...))``.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, BinaryIO

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.provenance import RECORD_VERSION, record_of
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.io.metadata.axes import Rearranged

TIFF_TAG = 37395
"""ImageHistory, of TIFF/EP, on the first page."""
KEY = "napari-microprep"
"""Names the record: in the tag's JSON, among Zarr attributes, and as the keyword of PNG text."""

Record = dict[str, Any]


def record_for(image: Image, stored_axes: str | None = None) -> Record:
    """The record to save. `stored_axes` gives each axis the letter that it has in the file."""
    layout = {
        "shape": list(image.shape),
        "axes": image.axes,
        "stored_axes": stored_axes or image.axes,
        "pixel_size": None if image.pixel_size is None else [float(s) for s in image.pixel_size],
        "spacing": {axis: float(step) for axis, step in image.spacing.items()},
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
    """`image` with its provenance, and with the axes, calibration and data bar it was saved with.

    Another program may have changed the pixels and kept the record; what no longer fits them is
    left out.
    """
    if record is None:
        return image
    image = image.replace(provenance=record)
    if record.get("version") != RECORD_VERSION:
        warn(
            f"{image.name} was saved by a newer napari-microprep (record version "
            f"{record.get('version')!r:.20}): upgrade to get back its data bar and recipe"
        )
        return image
    with suppress(ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        layout = record["layout"]
        image = _rearranged(image, tuple(layout["shape"]), layout["axes"], layout["stored_axes"])
        size = layout["pixel_size"]
        spacing = {axis: float(step) for axis, step in layout["spacing"].items() if step > 0}
        image = image.replace(
            data_bar=int(record["data_bar"]),
            labels=record["labels"] is True,
            pixel_size=_exact(image.pixel_size, size and tuple(size)),
            spacing={**spacing, **image.spacing},
        )
    return image


def _exact(found: Any, recorded: Any) -> Any:
    """The recorded pixel size, unless the file has been calibrated differently since."""
    if found and not recorded:
        return found
    if found and any(abs(a - b) > 1e-4 * b for a, b in zip(found, recorded, strict=True)):
        return found
    return recorded


def _rearranged(image: Image, shape: tuple[int, ...], axes: str, stored: str) -> Image:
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
