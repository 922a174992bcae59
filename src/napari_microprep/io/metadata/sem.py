"""Pixel size, data bar and stage position, from what scanning electron microscopes save."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.raster import Raster
from napari_microprep.engine.units import length_in, micrometres, pixel_size_of, positive
from napari_microprep.io.metadata.data_bar import (
    caption_rows,
    framed_bar,
    plain_bar,
    scale_bar_lengths,
)
from napari_microprep.io.metadata.fields import coordinate, point
from napari_microprep.io.text import read_text

_THERMO_TAGS = (34682, 34680)
_ZEISS_TAGS = (34118, 34119)
_TESCAN_TAG = 50431
_HITACHI_TAG = 40092
"""Windows' own tag for comments, which anyone may fill."""
SEM_TAGS = (*_THERMO_TAGS, *_ZEISS_TAGS, _TESCAN_TAG, _HITACHI_TAG)

_ZEISS_NOMINAL_WIDTH = 1024
_JEOL_WIDTHS = 128_000, 120_000
"""Micrometres of the photograph to which a magnification refers. Models differ in it."""
_BAR_SLACK = 1.5
"""Pixels by which a drawn scale bar may be off."""
_JEOL_GUESS = "a guess from the JEOL magnification, for a photograph 128 mm wide"
_HITACHI_MARK = r"\[SemImageFile\]|DataDisplayCombine *="


@dataclass(frozen=True)
class Scan:
    """What a microscope recorded of an image. Whatever it left out is None.

    Attributes
    ----------
    pixel_size
        Height and width in micrometres.
    columns, rows
        The size of the scanned field, without the data bar.
    bar_rows
        The height of the data bar, which counts only where `rows` is not known.
    is_drawn
        Whether a bar may be drawn over the scanned field, at a place that is not recorded.
    source
        Where the pixel size came from.
    stage
        Y and x in micrometres.
    marker
        The micrometres that the drawn scale bar stands for.
    """

    pixel_size: tuple[float, float] | None = None
    columns: int | None = None
    rows: int | None = None
    bar_rows: int | None = None
    is_drawn: bool = False
    source: str | None = None
    stage: tuple[float, float] | None = None
    marker: float | None = None

    def data_bar(self, raster: Raster) -> int:
        """How many rows at the bottom of `raster` are not part of the scan."""
        if self.columns not in (None, raster.width):
            return 0
        bar = raster.height - self.rows if self.rows else self.bar_rows or 0
        # No bar is that tall: the header was cut off in the middle of a number.
        tallest = min(max(raster.height // 2, raster.width // 4), raster.height - 1)
        return bar if 0 < bar <= tallest else 0


def scan_of(path: Path, raster: Raster, tags: Mapping[int, bytes]) -> Scan | None:
    """The scan that a TIFF's `tags`, or else a text file beside `path`, describe."""
    scan = _from_tags(raster, tags) or _from_text_file(path) or _from_comment(tags)
    if scan and scan.pixel_size and scan.columns and scan.columns != raster.width:
        cropped, resized = scan.pixel_size[1], scan.pixel_size[1] * scan.columns / raster.width
        warn(
            f"{path.name} is {raster.width} pixels wide, but the microscope recorded "
            f"{scan.columns}, so it has no scale until you set one: {cropped:.6g} µm if it was "
            f"cropped, or {resized:.6g} µm if it was resized"
        )
        return replace(scan, pixel_size=None)
    if scan and scan.pixel_size and scan.source == _JEOL_GUESS:
        if scan.marker and (side := _side_by_bar(scan.pixel_size[1], scan.marker, raster)):
            return replace(scan, pixel_size=(side, side), source="the JEOL header and scale bar")
        warn(
            f"the pixel size of {path.name}, {scan.pixel_size[1]:.4g} µm, is {_JEOL_GUESS}: "
            "check it against the scale bar, and set the scale if it differs"
        )
    return scan


def _side_by_bar(guess: float, marker: float, raster: Raster) -> float | None:
    """Of the pixel sizes that a JEOL magnification may mean, the one that the drawn bar fits."""
    lengths = scale_bar_lengths(raster)
    sides = (guess * (width / _JEOL_WIDTHS[0]) for width in _JEOL_WIDTHS)
    fitting = [side for side in sides if (abs(lengths - marker / side) <= _BAR_SLACK).any()]
    return fitting[0] if len(fitting) == 1 else None


def bar_of(scan: Scan, raster: Raster, name: str) -> int:
    """The height of the data bar: as recorded, or else as it is seen."""
    rows = scan.data_bar(raster)
    if rows or not scan.is_drawn:
        return rows
    if rows := framed_bar(raster) or plain_bar(raster):
        return rows
    if rows := caption_rows(raster):
        inform(
            f"The top of the data bar of {name} cannot be seen, so its height, {rows} rows, was "
            "estimated from its text: set the data bar if that is wrong"
        )
    return rows


def _from_tags(raster: Raster, tags: Mapping[int, bytes]) -> Scan | None:
    for code in _THERMO_TAGS:
        if code in tags:
            text = _text_of(tags[code])
            scan = parse_thermo(text)
            is_philips = scan.pixel_size is None and "[ImageDevice]" in text
            return parse_philips(text, raster.height, raster.width) if is_philips else scan
    for code in _ZEISS_TAGS:
        if code in tags:
            text = _text_of(tags[code])
            size = parse_zeiss(text, raster.width)
            return Scan(size, is_drawn=True, source="the Zeiss header", stage=_zeiss_stage(text))
    if _TESCAN_TAG in tags:
        return parse_tescan(tags[_TESCAN_TAG].decode("latin-1"))
    return None


def _from_comment(tags: Mapping[int, bytes]) -> Scan | None:
    text = _text_of(tags.get(_HITACHI_TAG, b""))
    return parse_hitachi(text) if re.search(_HITACHI_MARK, text) else None


def _text_of(tag: bytes) -> str:
    """What we look for is ASCII, which has zeros between its letters where a tag is UTF-16."""
    return "\n".join(re.split("\r*\n|\r", tag.replace(b"\0", b"").decode("latin-1")))


def header_file(path: Path) -> Path | None:
    """The text file beside an image in which its microscope describes it."""
    found = _header_beside(path)
    return found[0] if found else None


def _header_beside(path: Path) -> tuple[Path, str, Callable[[str], Scan]] | None:
    parsers = {
        ".txt": {r"(?i)\$(CM|SM)_[A-Z]": parse_jeol, _HITACHI_MARK: parse_hitachi},
        ".hdr": {"PixelSize[XY]": parse_tescan},
    }
    tescan_stem = f"{path.stem}-{path.suffix[1:].lower()}"
    for stem, suffix in ((path.stem, ".txt"), (tescan_stem, ".hdr"), (path.stem, ".hdr")):
        for header in (path.with_name(stem + suffix), path.with_name(stem + suffix.upper())):
            text = _text_if_any(header)
            for mark, parse in parsers[suffix].items():
                if text and re.search(mark, text):
                    return header, text, parse
    return None


def _from_text_file(path: Path) -> Scan | None:
    if (found := _header_beside(path)) is None:
        return None
    header, text, parse = found
    scan = parse(text)
    if scan.pixel_size is None:
        warn(f"{header.name} gives no usable pixel size for {path.name}")
    return scan if scan.source == _JEOL_GUESS else replace(scan, source=f"{scan.source} file")


def _text_if_any(path: Path) -> str:
    """A file of that name may be anything at all, and must not keep the image from opening."""
    try:
        return read_text(path) if path.is_file() else ""
    except (OSError, ValueError) as error:
        warn(f"no pixel size was looked for in {path.name}: {error}")
        return ""


def _sections(text: str) -> dict[tuple[str, str], str]:
    """The values of ``key=value`` lines, by the ``[section]`` above them and their key."""
    fields, section = {}, ""
    for line in map(str.strip, text.splitlines()):
        if line.startswith("["):
            section = line.strip("[]")
        else:
            key, _, value = line.partition("=")
            fields[section, key.strip()] = value
    return fields


def parse_thermo(text: str) -> Scan:
    """The header that Thermo Fisher and FEI instruments write."""
    fields = _sections(text)
    # The beam's section repeats the keys, with values that are not the stage's own.
    stages = (
        point(*(coordinate(fields.get((section, f"Stage{axis}")), "m") for axis in "YX"))
        for section in ("Stage", "EBeam", "IBeam")
    )
    sizes = (
        pixel_size_of(
            micrometres(fields.get((section, "PixelHeight")), "m"),
            micrometres(fields.get((section, "PixelWidth")), "m"),
        )
        for section in ("Scan", "EScan", "IScan")
    )
    return Scan(
        next(filter(None, sizes), None),
        _count(fields.get(("Image", "ResolutionX"))),
        _count(fields.get(("Image", "ResolutionY"))),
        _count(fields.get(("PrivateFei", "DatabarHeight"))),
        source="the Thermo Fisher (FEI) header",
        stage=next(filter(None, stages), None),
    )


def parse_philips(text: str, rows: int, columns: int) -> Scan:
    """An XL30 gives the screen to which its magnification refers. Its pixels are not square."""
    fields = _sections(text)
    screen = micrometres(fields.get(("ImageDevice", "SizeY")), "mm")
    ratio = positive(fields.get(("ImageDevice", "RatioXY")))
    magnification = positive(fields.get(("Vector", "Magnification")))
    if not (screen and ratio and magnification):
        return Scan()
    y, x = (
        positive(screen / magnification / rows),
        positive(screen * ratio / magnification / columns),
    )
    return Scan(pixel_size_of(y, x), source="the Philips magnification and screen size")


def parse_tescan(text: str) -> Scan:
    """The ``key=value`` lines of a Tescan header, which binary data may surround."""
    keys = r"PixelSize[XY]|ImageStripSize|\bStage[XY]"
    fields = dict(re.findall(rf"({keys}) *= *([-+0-9.,eE]+)", text))
    return Scan(
        pixel_size_of(*(micrometres(fields.get(f"PixelSize{axis}"), "m") for axis in "YX")),
        bar_rows=_count(fields.get("ImageStripSize")),
        source="the Tescan header",
        stage=point(*(coordinate(fields.get(f"Stage{axis}"), "m") for axis in "YX")),
    )


def parse_hitachi(text: str) -> Scan:
    """The ``key=value`` lines of a Hitachi header, whose lengths are in nanometres."""
    fields = {key: value.strip() for (_, key), value in _sections(text).items()}
    side = micrometres(fields.get("PixelSize"), "nm")
    columns, _, rows = fields.get("DataSize", "").partition("x")
    return Scan(
        pixel_size_of(side, side),
        _count(columns),
        _count(rows),
        is_drawn=fields.get("DataDisplayCombine") != "0",
        source="the Hitachi header",
        stage=point(*(coordinate(fields.get(f"StagePosition{axis}"), "nm") for axis in "YX")),
    )


def parse_jeol(text: str) -> Scan:
    """The ``$KEY value`` lines of a JEOL text file."""
    lines = filter(None, map(str.split, text.splitlines()))
    fields = {key.lstrip("$").upper(): values for key, *values in lines}
    marker = length_in("".join(fields.get("SM_MICRON_MARKER", ())))
    pixels = positive(" ".join(fields.get("SM_MICRON_BAR", ())))
    side, source = positive(marker / pixels) if marker and pixels else None, "the JEOL header"
    columns, rows, *_ = *map(_count, fields.get("CM_FULL_SIZE", ())), None, None
    magnification = positive(" ".join(fields.get("CM_MAG", ())))
    if side is None and magnification and columns:
        side, source = positive(_JEOL_WIDTHS[0] / magnification / columns), _JEOL_GUESS
    x, y, *_ = *(coordinate(at, "mm") for at in fields.get("CM_STAGE_POS", ())), None, None
    size = pixel_size_of(side, side)
    return Scan(size, columns, rows, source=source, stage=point(y, x), marker=marker)


def parse_zeiss(text: str, width: int) -> tuple[float, float] | None:
    """The pixel size in a Zeiss header: bare numbers, then pairs of a key and ``label = value``."""
    lines = [line.strip() for line in text.splitlines()]
    following = dict(pairwise(lines))

    def length(key: str) -> float:
        return length_in(following.get(key, "").partition("=")[2]) or 0.0

    # The plain "pixel size" is that of an image of nominal width, whatever the width really is.
    shrink = _ZEISS_NOMINAL_WIDTH / width
    shown = length("AP_IMAGE_PIXEL_SIZE") or length("AP_PIXEL_SIZE") * shrink
    shown = shown or length("AP_WIDTH") / width
    # The fourth number is that size again, with more digits than the four that are shown.
    precise = (micrometres(lines[3], "m") or 0.0) * shrink if len(lines) > 3 else 0.0
    side = positive(precise if not shown or math.isclose(precise, shown, rel_tol=2e-3) else shown)
    return pixel_size_of(side, side)


def _zeiss_stage(text: str) -> tuple[float, float] | None:
    lines = re.findall(r"Stage at ([XY]) *= *([-+0-9.,eE]+) *(\S+)", text)
    found = {axis: coordinate(value, unit) for axis, value, unit in lines}
    return point(found.get("Y"), found.get("X"))


def _count(text: str | None) -> int | None:
    number = positive(text)
    return int(number) if number and number.is_integer() else None
