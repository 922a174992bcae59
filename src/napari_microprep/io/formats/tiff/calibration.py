"""The pixel size, the steps along Z and T, and the channels that each dialect of TIFF states."""

from __future__ import annotations

import re
from collections.abc import Callable
from html import unescape
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.units import micrometres, positive, seconds
from napari_microprep.io.metadata import fields

Known = dict[str, Any]

_X_RESOLUTION, _Y_RESOLUTION = 282, 283
_MICROMETRES_PER_UNIT = {2: 25_400, 3: 10_000}
"""By the value of the ResolutionUnit tag: an inch, a centimetre."""
_OLYMPUS_TAG = 33560
_GATAN_UNITS, _GATAN_SCALES = (65004, 65003), (65010, 65009)
"""Of y and x."""


def described(tiff: Any, series: Any, *, is_ours: bool) -> Known:
    """Fields of `Metadata`, "stage" and "taken_at", each from the first dialect that gives it."""
    page = series.keyframe
    is_scanner = tiff.is_ndpi or tiff.is_qpi or tiff.is_scn or tiff.is_bif
    # Micro-Manager's ImageJ description names a unit that its resolution tags do not use.
    is_imagej = tiff.is_imagej and not tiff.is_micromanager
    dialects: list[tuple[object, Callable[[], Known]]] = [
        (tiff.is_micromanager, lambda: _micromanager(tiff)),
        (is_imagej, lambda: _imagej(tiff.imagej_metadata or {}, series, is_ours=is_ours)),
        (tiff.is_svs, lambda: _aperio(page.description)),
        (tiff.is_qpi, lambda: _akoya(series)),
        (is_scanner and page.resolutionunit == 3, lambda: _scanner(page)),
        (tiff.is_lsm and not page.is_reduced, lambda: _lsm(tiff.lsm_metadata or {})),
        (page.is_metaseries, lambda: _metaseries(page.description)),
        (page.is_stk and not page.is_ome, lambda: _stk(tiff.stk_metadata or {})),
        (_OLYMPUS_TAG in page.tags, lambda: _olympus(page.tags.valueof(_OLYMPUS_TAG))),
        (page.is_tvips, lambda: _tvips(tiff.tvips_metadata or {})),
        (_GATAN_SCALES[1] in page.tags, lambda: _digital_micrograph(page.tags)),
        ("<TemReporter" in page.description[:200], lambda: _sightx(page)),
    ]
    known: Known = {}
    for is_present, parse in dialects:
        try:
            found = parse() if is_present else {}
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            warn(f"some metadata in {tiff.filename} is damaged: check the pixel size and channels")
        else:
            known = {name: value for name, value in found.items() if value} | known
    return known


def from_resolution(page: Any) -> tuple[float, float] | None:
    """What the resolution tags stand for, if they are too fine to be meant for a printer."""
    size = fields.unless_printed(*_resolution(page))
    # Beside OME-XML the tags are only placeholders, as is Bio-Formats' 1 µm.
    is_placeholder = page.is_ome or ("Bio-Formats" in page.software and size == (1, 1))
    return None if is_placeholder else size


def _resolution(page: Any) -> tuple[float | None, float | None]:
    """Micrometres per pixel, in y and x."""
    unit = _MICROMETRES_PER_UNIT.get(page.resolutionunit, 0)
    y, x = (unit * (_pitch(page, code) or 0) for code in (_Y_RESOLUTION, _X_RESOLUTION))
    return micrometres(y, "um"), micrometres(x, "um")


def _pitch(page: Any, code: int) -> float | None:
    """Units per pixel, from a tag that holds pixels per unit as a fraction."""
    match page.tags.valueof(code):
        case (int(pixels), int(units)) if pixels:
            return units / pixels
    return None


def _imagej(entries: dict[str, Any], series: Any, *, is_ours: bool) -> Known:
    page, unit = series.keyframe, entries.get("unit")
    y = micrometres(_pitch(page, _Y_RESOLUTION), entries.get("yunit", unit))
    x = micrometres(_pitch(page, _X_RESOLUTION), unit)
    may_be_frames = "Z" in series.axes and not is_ours and _may_be_frames(entries, series.axes)
    # ImageJ leaves out a step of 1. We leave out a step that is not known.
    is_one = "Z" in series.axes and not (is_ours or may_be_frames)
    step = entries.get("spacing", 1 if is_one else None)
    z = micrometres(step, entries.get("zunit", unit))
    if unit == "cm" and (x or 0) > fields.FINEST_PRINT:  # a print resolution, passed on
        y = x = z = None
    origin = {axis: fields.finite(entries.get(f"{axis.lower()}origin")) for axis in "ZYX"}
    steps = {"Z": z, "Y": y or x, "X": x or y}
    t = seconds(entries.get("finterval"), entries.get("tunit", "s"))
    return {
        **fields.sized(y, x, "the ImageJ calibration"),
        "spacing": {"Z": z, "T": t},
        "z_guessed": may_be_frames,
        "position": {axis: -at * (steps[axis] or 1) for axis, at in origin.items() if at},
        **(_imagej_channels(entries, series) if "C" in series.axes else {}),
    }


def _may_be_frames(entries: dict[str, Any], axes: str) -> bool:
    """ImageJ calls the pages of any plain stack slices, also those of a time-lapse."""
    if "spacing" in entries or "T" in axes:
        return False
    return bool(entries.get("finterval")) or not (entries.get("hyperstack") or "C" in axes)


def _imagej_channels(entries: dict[str, Any], series: Any) -> Known:
    """Each plane has a label; they name the channels if they repeat with them."""
    count = series.shape[series.axes.index("C")]
    labels = [str(label).partition("\n")[0] for label in entries.get("Labels", ())]
    repeats = labels == labels[:count] * (len(labels) // count)
    is_counter = any(re.match(r"[czt]:\d+/\d+", label) for label in labels[:1])
    tables = np.reshape(entries.get("LUTs", ()), (-1, 3, 256))
    # Only a table that rises from black is a colour; others are maps such as "Fire".
    is_tint = np.abs(tables - tables[..., -1:] * np.linspace(0, 1, 256)).max(axis=(1, 2)) <= 2
    colours = zip(tables[..., -1].tolist(), is_tint, strict=True)
    return {
        "channels": fields.channel_names(labels[:count]) if repeats and not is_counter else None,
        "channel_colours": fields.channel_colours(
            fields.colour_of(rgb) if tint else None for rgb, tint in colours
        ),
    }


def _micromanager(tiff: Any) -> Known:
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    side = positive(plane.get("PixelSizeUm")) or positive(summary.get("PixelSize_um"))
    return {
        **fields.sized(side, side, "the Micro-Manager metadata"),
        "spacing": {"Z": positive(abs(fields.finite(summary.get("z-step_um")) or 0))},
        "channels": fields.channel_names(summary.get("ChNames") or [plane.get("Channel")]),
        "stage": fields.point(*(fields.finite(plane.get(f"{axis}PositionUm")) for axis in "YX")),
        "taken_at": {
            "Z": fields.finite(plane.get("ZPositionUm")),
            "T": seconds(plane.get("ElapsedTime-ms"), "ms"),
        },
    }


def _aperio(description: str) -> Known:
    match = re.search(r"\|\s*MPP\s*=([^|]*)", description)
    side = positive(match[1]) if match else None
    return fields.sized(side, side, "the Aperio description")


def _scanner(page: Any) -> Known:
    """These slide scanners put the true size in the resolution tags."""
    return fields.sized(*_resolution(page), "the slide scanner's resolution tags")


def _akoya(series: Any) -> Known:
    texts = [page.aspage().description for page in series] if "C" in series.axes else []
    return {
        "channels": fields.channel_names(_element(text, "Name") for text in texts),
        "channel_colours": fields.channel_colours(
            fields.colour_of(_element(text, "Color").split(",")) for text in texts
        ),
    }


def _element(xml: str, name: str) -> str:
    """The text of the first element of that name. Instruments' XML is not always well formed."""
    match = re.search(f"<{name}>([^<]*)<", xml)
    return unescape(match[1]) if match else ""


def _lsm(entries: dict[str, Any]) -> Known:
    y, x, z = (micrometres(entries.get(f"VoxelSize{axis}"), "m") for axis in "YXZ")
    channels = entries.get("ChannelColors") or {}
    return {
        **fields.sized(y, x, "the Zeiss LSM header"),
        "spacing": {"Z": z, "T": seconds(entries.get("TimeIntervall"), "s")},
        "channels": fields.channel_names(channels.get("ColorNames", ())),
        "channel_colours": fields.channel_colours(
            map(fields.colour_of, channels.get("Colors", ()))
        ),
    }


def _metaseries(xml: str) -> Known:
    pairs = re.findall(r'prop id="([^"]*)" type="[^"]*" value="([^"]*)"', xml)
    get = {name: unescape(value) for name, value in pairs}.get
    unit = get("spatial-calibration-units") if get("spatial-calibration-state") == "on" else None
    y, x = (micrometres(get(f"spatial-calibration-{axis}"), unit) for axis in "yx")
    return {
        **fields.sized(y, x, "the MetaMorph calibration"),
        "channels": fields.channel_names([get("image-name") or get("_IllumSetting_")]),
        "stage": fields.point(*(fields.finite(get(f"stage-position-{axis}")) for axis in "yx")),
        "taken_at": {"Z": fields.finite(get("z-position"))},
    }


def _stk(entries: dict[str, Any]) -> Known:
    unit = entries.get("CalibrationUnits") if entries.get("SpatialCalibration") else None
    y, x = (micrometres(entries.get(f"{axis}Calibration"), unit) for axis in "YX")
    return fields.sized(y, x, "the MetaMorph calibration")


def _olympus(entries: dict[str, Any]) -> Known:
    y, x = (micrometres(entries.get(f"pixelsize{axis}"), "m") for axis in "yx")
    is_calibrated = (x or 0) < 1e6  # without a calibration it is 1, in no unit
    return fields.sized(y, x, "the Olympus SIS header") if is_calibrated else {}


def _tvips(entries: dict[str, Any]) -> Known:
    y, x = (micrometres(entries.get(f"PixelSize{axis}"), "nm") for axis in "YX")
    return fields.sized(y, x, "the TVIPS header")


def _digital_micrograph(tags: Any) -> Known:
    y, x = map(micrometres, map(tags.valueof, _GATAN_SCALES), map(tags.valueof, _GATAN_UNITS))
    return fields.sized(y, x, "the DigitalMicrograph tags") if y and x else {}


def _sightx(page: Any) -> Known:
    """The resolution tags hold for the magnified picture. A diffraction pattern has no size."""
    lenses = page.description.partition("<ImageFormingSystem>")[2]
    magnification = positive(_element(lenses, "SelectorValue"))
    mode = _element(page.description, "EosMode"), _element(lenses, "ModeString")
    if mode != ("eosTEM", "MAG") or not magnification:
        return {}
    y, x = (positive((side or 0) / magnification) for side in _resolution(page))
    return fields.sized(y, x, "the JEOL SightX magnification and resolution")
