"""The images in a TIFF that is not OME-TIFF, and which of them is the data."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_microprep.engine.planes import Selected
from napari_microprep.io.formats.base import Container, Kind, ReaderResult, Series
from napari_microprep.io.formats.tiff import calibration
from napari_microprep.io.formats.tiff.reader import POSITIONS, letters_of, open_series
from napari_microprep.io.rasters.orientation import swaps_axes
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage
from napari_microprep.io.record import TIFF_TAG

_SIDE_PICTURES = ("thumbnail", "label", "macro", "map", "overview")
_ORIENTATION = 274


class PlainTiff(Container):
    """Each of tifffile's series; one that spans several stage positions, once for each."""

    def __init__(self, source: SourceFile, tiff: Any, reopen: Callable[[], Any]) -> None:
        self._source, self._tiff, self._reopen = source, tiff, reopen
        found = _with_appended_pages(tiff)
        kinds = _kinds(found)
        main = _main([each for each, kind in zip(found, kinds, strict=True) if kind == "image"])
        promised = (tiff.imagej_metadata or {}).get("images", 1) if tiff.is_imagej else 1
        if main.kind in ("generic", "uniform") and len(tiff.pages) < promised:
            raise UnreadableImage(f"{source.name} is cut off: it should hold {promised:,} planes")
        listed: list[Series] = []
        self._parts: list[tuple[Any, dict[str, int]]] = []
        for each, kind in zip(found, kinds, strict=True):
            if each is main:
                self.default = len(listed)
            sizes = list(zip(letters_of(each), each.shape, strict=True))
            split = "" if TIFF_TAG in each.keyframe.tags else POSITIONS
            positions = {axis: length for axis, length in sizes if axis in split}
            shape = tuple(length for axis, length in sizes if axis not in split)
            for number, place in enumerate(np.ndindex(*positions.values())):
                name = f"Position {number}" if place else str(each.name)
                listed.append(Series(len(listed), name, kind, shape))
                self._parts.append((each, dict(zip(positions, place, strict=True))))
        self.series = listed

    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        series, place = self._parts[index]
        opened = open_series(self._source, series, self._reopen, as_stored=as_stored)
        for letter, at in place.items():
            axis = opened.axes.index(letter)
            opened.levels = [Selected(level, axis, at) for level in opened.levels]
            if opened.gaps and opened.gaps.planes:
                opened.gaps = Selected(opened.gaps, axis, at)
            opened.axes = opened.axes.replace(letter, "")
        known = calibration.described(self._tiff, series, is_ours=opened.record is not None)
        guess = calibration.from_resolution(series.keyframe)
        if swaps_axes(series.keyframe.tags.valueof(_ORIENTATION)):
            guess = guess and (guess[1], guess[0])
            known["pixel_size"] = known.get("pixel_size", ())[::-1] or None
        opened.stage, opened.guessed_size = known.pop("stage", None), guess
        opened.taken_at = known.pop("taken_at", {})
        opened.known |= known
        return opened

    def members(self) -> list[Path]:
        spread = (series for series in self._tiff.series if series.is_multifile)
        return [Path(page.parent.filehandle.path) for series in spread for page in series if page]


def _with_appended_pages(tiff: Any) -> list[Any]:
    """Pages that were saved one by one each describe only themselves, but make one stack."""
    found = list(tiff.series)
    if len(tiff.pages) < 2 or not all(map(_is_lone_page, found)):
        return found
    stacks: dict[int, list[Any]] = {}
    for page in [page.aspage() for page in tiff.pages]:
        stacks.setdefault(page.hash, []).append(page)
    return [
        tifffile.TiffPageSeries(
            pages, (len(pages), *pages[0].shape), axes="I" + pages[0].axes, kind="appended"
        )
        for pages in stacks.values()
    ]


def _is_lone_page(series: Any) -> bool:
    page = series.keyframe
    is_plain = not (series.name or series.is_pyramidal or page.subifds or page.imagedepth > 1)
    return is_plain and series.kind in ("shaped", "imagej") and series.shape == page.shape


def _kinds(found: list[Any]) -> list[Kind]:
    marked = [_is_marked_as_preview(each, found) for each in found]
    if all(marked):
        marked = [False] * len(found)
    largest = max(_area(each) for each, mark in zip(found, marked, strict=True) if not mark)
    return [
        "preview" if mark or 16 * _area(each) <= largest else "image"
        for each, mark in zip(found, marked, strict=True)
    ]


def _is_marked_as_preview(series: Any, found: list[Any]) -> bool:
    page = series.keyframe
    is_named = series.kind != "shaped" and series.name.lower() in _SIDE_PICTURES
    # Olympus saves a captioned picture for other programs, and then the data with its own tag.
    is_olympus = not page.is_sis and _is_rendered(series) and found[-1].keyframe.is_sis
    return bool(page.is_reduced or is_named or is_olympus)


def _main(images: list[Any]) -> Any:
    """The first image, unless it only shows a later one, or the file gives its pages no meaning."""
    first = images[0]
    if _is_rendered(first):
        deeper = [each for each in images if each.dtype.itemsize > 1]
        images = [each for each in deeper if _area(each) >= _area(first)] or images
    return max(images, key=_area) if first.kind in ("generic", "appended", "scn") else images[0]


def _is_rendered(series: Any) -> bool:
    return bool(series.dtype.itemsize == 1 and series.keyframe.samplesperpixel >= 3)


def _area(series: Any) -> int:
    return int(series.keyframe.imagelength * series.keyframe.imagewidth)
