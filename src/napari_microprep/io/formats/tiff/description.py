"""The tags that tell other programs a TIFF's axes and calibration, as options for tifffile."""

from __future__ import annotations

import itertools
import json
import math
import re
import sys
from typing import Any

import numpy as np
import tifffile

from napari_microprep._version import __version__
from napari_microprep.engine.image import Image
from napari_microprep.io import record
from napari_microprep.io.formats.tiff.reader import NODATA_TAG
from napari_microprep.io.metadata.axes import ome_letters
from napari_microprep.io.metadata.fields import channel_names, plain_text, rgb_of

_SOFTWARE = f"napari-microprep {__version__}"
_MICROMETRES_PER_CM = 10_000
_MOST_DESCRIBED_PLANES = 10_000
"""Beyond this, planes get no label and no position of their own."""
_OME_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_OME_TYPES = {
    "bool": "uint8",
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}


def plain(image: Image, *, pyramid: bool) -> dict[str, Any]:
    """ImageJ's description where it can say everything, else tifffile's, which ImageJ skips."""
    if not _suits_imagej(image, pyramid=pyramid):
        description = _shaped(image.shape, image.axes)
        return _tags(image, description, image.axes) | _resolution(image, "CENTIMETER")
    fields: dict[str, Any] = {}
    if image.pixel_size is not None or "Z" in image.spacing:
        fields["unit" if image.pixel_size is not None else "zunit"] = "micron"
    if "Z" in image.spacing:
        fields["spacing"] = float(image.spacing["Z"])
    if "T" in image.spacing:
        fields["finterval"] = float(image.spacing["T"])
    for axis in "ZYX":  # ImageJ gives the pixel that lies at 0
        if at := image.position.get(axis):
            fields[f"{axis.lower()}origin"] = -at / (image.metadata.step(axis) or 1)
    axes, shape = _squeezed(image)
    channels = _imagej_channels(image) if "C" in axes and "S" not in axes else {}
    if "LUTs" in channels:
        fields["mode"] = "composite"
    description = tifffile.imagej_description(shape, axes, rgb=axes.endswith("S"), **fields)
    tags = _tags(image, description, image.axes)
    tags["extratags"] += tifffile.imagej_metadata_tag(channels, "<>"[sys.byteorder == "big"])
    return tags | _resolution(image, "NONE")


def _imagej_channels(image: Image) -> dict[str, Any]:
    """A label for each plane, and a lookup table for each channel."""
    entries: dict[str, Any] = {}
    names, planes = channel_names(image.channels or ()), math.prod(image.raster.planes)
    if names and planes <= _MOST_DESCRIBED_PLANES:
        entries["Labels"] = list(names) * (planes // len(names))
    if any(colours := image.channel_colours or ()):
        ramps = (np.outer(rgb_of(each) or (255,) * 3, np.linspace(0, 1, 256)) for each in colours)
        entries["LUTs"] = [np.rint(ramp).astype(np.uint8) for ramp in ramps]
    return entries


def ome(image: Image) -> dict[str, Any]:
    """OME-XML."""
    letters = ome_letters(image.axes, colour="S")
    return _tags(image, _ome_xml(image, letters), letters) | _resolution(image, "CENTIMETER")


def level(image: Image, shape: tuple[int, ...], *, ome: bool) -> dict[str, Any]:
    """For a level of the pyramid."""
    description = None if ome or _suits_imagej(image, pyramid=True) else _shaped(shape, image.axes)
    return {"description": description, "subfiletype": 1, "software": False}


def _suits_imagej(image: Image, *, pyramid: bool) -> bool:
    axes, _ = _squeezed(image)
    if pyramid and axes in ("YX", "YXS"):  # readers look for no levels in ImageJ's files
        return False
    if axes.endswith("S"):
        simple = image.raster.samples != 2 and (axes == "YXS" or image.dtype == "uint8")
    else:
        simple = axes == "YX" or image.dtype.kind != "b"  # ImageJ would misplace packed planes
    return simple and re.fullmatch("T?Z?C?YXS?", axes) is not None


def _squeezed(image: Image) -> tuple[str, tuple[int, ...]]:
    """Axes and shape without the leading axes of length 1, whose order means nothing."""
    count = len(image.raster.planes)
    kept = [index for index, length in enumerate(image.shape) if length > 1 or index >= count]
    return "".join(image.axes[i] for i in kept), tuple(image.shape[i] for i in kept)


def _shaped(shape: tuple[int, ...], axes: str) -> str:
    return json.dumps({"shape": shape, "axes": axes})


def _tags(image: Image, description: str | bytes, stored_axes: str) -> dict[str, Any]:
    text = record.as_text(record.record_for(image, stored_axes))
    extra = [(record.TIFF_TAG, "s", 0, text, True)]
    if image.nodata is not None:
        extra.append((NODATA_TAG, "s", 0, str(image.nodata), True))
    return {"description": description, "software": _SOFTWARE, "extratags": extra}


def _resolution(image: Image, unit: str) -> dict[str, Any]:
    """Pixels per centimetre; with the unit "NONE", per micrometre, as the description says."""
    if image.pixel_size is None:
        return {}
    length = _MICROMETRES_PER_CM if unit == "CENTIMETER" else 1
    y, x = (length / float(size) for size in image.pixel_size)
    if not all(2**-31 < count < 2**31 for count in (y, x)):  # beyond a TIFF rational
        return {}
    return {"resolution": (x, y), "resolutionunit": unit}


def _ome_xml(image: Image, letters: str) -> bytes:
    """In UTF-8: Bio-Formats blanks every character reference, and then finds no valid XML."""
    from xml.etree.ElementTree import Element, SubElement, tostring

    lengths = dict.fromkeys("TCZS", 1) | dict(zip(letters, image.shape, strict=True))
    order = "".join(dict.fromkeys(letters.removesuffix("S")[::-1] + "CZT"))
    fields: dict[str, Any] = {
        "ID": "Pixels:0",
        "DimensionOrder": order,
        "Type": _OME_TYPES.get(image.dtype.name, image.dtype.name),
        **({"SignificantBits": 1} if image.dtype.kind == "b" else {}),
        **{f"Size{axis}": lengths[axis] for axis in "XYZT"},
        "SizeC": lengths["C"] * lengths["S"],
        "Interleaved": "true" if image.raster.samples else "false",
    }
    # Micrometres and seconds are the schema's default units; spelt out for readers that forget.
    steps = dict(zip("YX", image.pixel_size or (), strict=False)) | dict(image.spacing)
    for axis, step in steps.items():
        name = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
        if axis in "XYZT":
            fields |= {name: float(step), f"{name}Unit": "s" if axis == "T" else "µm"}
    root = Element("OME", xmlns=_OME_SCHEMA, Creator=_SOFTWARE)
    picture = SubElement(root, "Image", ID="Image:0", Name=plain_text(image.name))
    pixels = SubElement(picture, "Pixels", {key: str(value) for key, value in fields.items()})
    for number, channel in enumerate(_ome_channels(image, lengths["C"])):
        samples = str(lengths["S"])
        SubElement(pixels, "Channel", channel, ID=f"Channel:0:{number}", SamplesPerPixel=samples)
    SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(math.prod(image.raster.planes)))
    for plane in _ome_planes(image, letters):
        SubElement(pixels, "Plane", plane)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "unicode").encode()


def _ome_channels(image: Image, count: int) -> list[dict[str, str]]:
    channels: list[dict[str, str]] = [{} for _ in range(count)]
    if "C" in image.axes or count == 1:  # else another axis is stored as C
        for channel, name in zip(channels, channel_names(image.channels or ()) or (), strict=False):
            channel["Name"] = name
        for channel, colour in zip(channels, image.channel_colours or (), strict=False):
            if rgb := rgb_of(colour):
                channel["Color"] = str(int.from_bytes(bytes([*rgb, 255]), signed=True))
    return channels


def _ome_planes(image: Image, letters: str) -> list[dict[str, str]]:
    """Where each plane lies, along the axes whose step is known."""
    steps = {axis: step for axis in "XYZ" if (step := image.metadata.step(axis))}
    if not any(axis in image.position for axis in steps):
        return []
    planes = []
    for plane in itertools.islice(np.ndindex(image.raster.planes), _MOST_DESCRIBED_PLANES):
        index = dict.fromkeys("XYZCT", 0) | dict(zip(letters, plane, strict=False))
        entry = {f"The{axis}": str(index[axis]) for axis in "ZCT"}
        for axis, step in steps.items():
            at = image.position.get(axis, 0.0) + index[axis] * step
            entry |= {f"Position{axis}": str(at), f"Position{axis}Unit": "µm"}
        planes.append(entry)
    return planes
