"""The pixel size and the steps along Z and T that a TIFF states. Print resolutions are ignored."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from napari_microprep.engine.units import micrometres, pixel_size_of, positive, seconds

_X_RESOLUTION, _Y_RESOLUTION = 282, 283
_CENTIMETRE = 3
_FINEST_PRINT = 10.0
"""Micrometres. ImageJ passes off a print resolution in centimetres as a calibration."""


class Calibration(NamedTuple):
    """Micrometres, and seconds for `t`."""

    pixel_size: tuple[float, float] | None = None
    z: float | None = None
    t: float | None = None


def calibration_of(tiff: Any, series: Any) -> Calibration:
    """From the first kind of metadata in the file that gives any."""
    page = series.keyframe
    found = (
        _from_ome(tiff.ome_metadata, series) if tiff.is_ome else None,
        _from_imagej(tiff.imagej_metadata or {}, page) if tiff.is_imagej else None,
        _from_aperio(page.description) if tiff.is_svs else None,
        _from_scanner(page) if tiff.is_ndpi or tiff.is_qpi or tiff.is_scn or tiff.is_bif else None,
        _from_lsm(tiff.lsm_metadata or {}) if tiff.is_lsm else None,
    )
    return next((each for each in found if each and any(each)), Calibration())


def _from_ome(xml: str, series: Any) -> Calibration | None:
    from xml.etree import ElementTree

    try:
        images = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")
    except ElementTree.ParseError:
        return None
    size = str(series.keyframe.imagewidth), str(series.keyframe.imagelength)
    fitting = [each for each in images if (each.get("SizeX"), each.get("SizeY")) == size]
    if not fitting:
        return None
    pixels = fitting[0]
    y, x, z = (
        micrometres(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "YXZ"
    )
    t = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    return Calibration(pixel_size_of(y, x), z, t)


def _from_imagej(fields: dict[str, Any], page: Any) -> Calibration:
    unit = fields.get("unit")
    t = seconds(fields.get("finterval"), fields.get("tunit", "s"))
    y = micrometres(_pitch(page, _Y_RESOLUTION), fields.get("yunit", unit))
    x = micrometres(_pitch(page, _X_RESOLUTION), unit)
    if unit == "cm" and (x or 0) > _FINEST_PRINT:
        return Calibration(t=t)
    z = micrometres(fields.get("spacing"), fields.get("zunit", unit))
    return Calibration(pixel_size_of(y, x), z, t)


def _from_aperio(description: str) -> Calibration:
    match = re.search(r"\|\s*MPP\s*=([^|]*)", description)
    side = positive(match[1]) if match else None
    return Calibration(pixel_size_of(side, side))


def _from_scanner(page: Any) -> Calibration | None:
    """These slide scanners put the true size in the resolution tags."""
    if page.resolutionunit != _CENTIMETRE:
        return None
    y, x = (micrometres(_pitch(page, code), "cm") for code in (_Y_RESOLUTION, _X_RESOLUTION))
    return Calibration(pixel_size_of(y, x))


def _from_lsm(fields: dict[str, Any]) -> Calibration:
    y, x, z = (micrometres(fields.get(f"VoxelSize{axis}"), "m") for axis in "YXZ")
    return Calibration(pixel_size_of(y, x), z, seconds(fields.get("TimeIntervall"), "s"))


def _pitch(page: Any, code: int) -> float | None:
    """Units per pixel, from a tag that holds pixels per unit as a fraction."""
    match page.tags.valueof(code):
        case (int(pixels), int(units)) if pixels:
            return units / pixels
    return None
