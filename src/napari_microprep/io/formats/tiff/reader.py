"""Read TIFF and its dialects: tifffile makes sense of the file, and we fetch the pixels."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import tifffile

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.io.formats.base import ReaderResult, name_axes
from napari_microprep.io.formats.tiff.calibration import calibration_of
from napari_microprep.io.formats.tiff.checks import check_structure
from napari_microprep.io.formats.tiff.raster import tiff_raster
from napari_microprep.io.metadata.sem import SEM_TAGS
from napari_microprep.io.rasters import photometric
from napari_microprep.io.rasters.decoded_once import DecodedOnceRaster
from napari_microprep.io.rasters.limits import check_shape
from napari_microprep.io.rasters.orientation import Separated, interleaved, swaps_axes, upright
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage
from napari_microprep.io.record import record_in_tiff

_Photometric = tifffile.PHOTOMETRIC
_GREY = (_Photometric.MINISWHITE, _Photometric.MINISBLACK, _Photometric.PALETTE)
_FOREIGN_COLOURS = (_Photometric.CIELAB, _Photometric.ICCLAB, _Photometric.ITULAB)
_ALPHA = ((tifffile.EXTRASAMPLE.ASSOCALPHA,), (tifffile.EXTRASAMPLE.UNASSALPHA,))
_JPEG = (6, 7, 33007, 34892)
"""Decoders that give RGB whatever is stored."""
_APERIO_YCBCR_JPEG_2000 = 33003
_PHOTOMETRIC, _ORIENTATION = 262, 274
_DESCRIBED = ("imagej", "shaped")
_SIDE_PICTURES = ("thumbnail", "label", "macro", "map", "overview")


def open_tiff(source: SourceFile) -> ReaderResult:
    """The main image of the file, with its pyramid."""
    with tifffile.TiffFile(source.path) as tiff:
        check_structure(source.path, tiff)
        first = tiff.pages.first
        check_shape(source.path, (first.samplesperpixel,), (first.imagelength, first.imagewidth))
        series = _main_series(source, tiff)
        opened = _open_series(source, tiff, series)
        opened.record = record_in_tiff(first)
        opened.sem_tags = {code: _bytes_of(tiff, code) for code in SEM_TAGS if code in first.tags}
        size, z, t = calibration_of(tiff, series)
        turned = swaps_axes(series.keyframe.tags.valueof(_ORIENTATION))
        opened.pixel_size = (size[1], size[0]) if size and turned else size
        steps = {"Z": z, "T": t}
        opened.spacing = {a: step for a, step in steps.items() if step and a in opened.axes}
    source.check()
    return opened


def _main_series(source: SourceFile, tiff: Any) -> Any:
    """The first image, unless the file gives its pages no meaning: then the largest."""
    pictures = [each for each in tiff.series if each.name.lower() not in _SIDE_PICTURES]
    pictures = pictures or tiff.series
    main = pictures[0]
    if main.kind in ("generic", "scn"):
        main = max(pictures, key=_area)
    promised = (tiff.imagej_metadata or {}).get("images", 1) if tiff.is_imagej else 1
    if main.kind in ("generic", "uniform") and len(tiff.pages) < promised:
        raise UnreadableImage(f"{source.path.name} is cut off: it should hold {promised:,} planes")
    others = [
        each
        for each in pictures
        if each is not main and not each.keyframe.is_reduced and 16 * _area(each) > _area(main)
    ]
    if others:
        warn(f"{source.path.name} holds {len(others) + 1} separate images: only one was opened")
    return main


def _area(series: Any) -> int:
    return int(series.keyframe.imagelength * series.keyframe.imagewidth)


def _open_series(source: SourceFile, tiff: Any, series: Any) -> ReaderResult:
    page = series.keyframe
    if page.dtype is None or page.photometric in _FOREIGN_COLOURS:
        kind = f"{page.bitspersample}-bit values" if page.dtype is None else "Lab colour"
        raise UnreadableImage(f"{source.path.name} holds {kind}: save it as grey or RGB")
    leading = _leading_axes(series)
    if leading is None:
        return _open_whole(source, series)
    letters, planes = leading
    is_colour = _is_colour(series)
    levels = [_arranged(source, series, planes, is_colour)]
    for level in _coarser_series(source, series):
        coarser = _arranged(source, level, planes, is_colour)
        if _continues(levels[-1], coarser):
            levels.append(coarser)
    palette = _palette(tiff, series, levels[0])
    shown = [palette.applied(_in_our_colours(level, page)) for level in levels]
    shown = [upright(level, page.tags.valueof(_ORIENTATION)) for level in shown]
    if len(shown[0].planes) > len(planes):
        letters += _name_of_sample_planes(series) or ("Q" if "C" in letters else "C")
    axes = name_axes(letters) + ("YXS" if shown[0].samples else "YX")
    return ReaderResult(source, shown, axes, display_range=palette.display_range)


def _coarser_series(source: SourceFile, series: Any) -> list[Any]:
    """The levels of a pyramid, which tifffile misses under a plain TIFF's stack of pages."""
    if series.is_pyramidal or not series.keyframe.subifds or series.kind not in _DESCRIBED:
        return series.levels[1:]
    with tifffile.TiffFile(source.path, is_imagej=False, is_shaped=False) as bare:
        pages = bare.series[0]
        return pages.levels[1:] if pages.size == series.size else []


def _leading_axes(series: Any) -> tuple[str, tuple[int, ...]] | None:
    """The axes along which whole pages follow each other; None if pages are not our planes."""
    page = series.keyframe
    if page.imagedepth > 1 or series.transform is not None:
        return None
    axes, shape = series.axes, tuple(series.shape)
    # A trailing axis of length 1 is how tifffile describes an array of shape (..., 1).
    if len(shape) > 2 and shape[-1] == 1 and axes[-1] not in "YX":
        axes, shape = axes[:-1], shape[:-1]
    count = len(shape) - len(page.shape)
    if count < 0 or shape[count:] != page.shape or {"X", "Y"} & set(axes[:count]):
        return None
    return _known(axes[:count]), shape[:count]


def _known(axes: str) -> str:
    return "".join(letter if letter in "TCZ" else "Q" for letter in axes)


def _is_colour(series: Any) -> bool:
    """Whether the samples of a pixel belong together, rather than being separate channels."""
    page = series.keyframe
    samples = page.samplesperpixel
    if page.photometric in _GREY:
        return samples == 2 and page.extrasamples in _ALPHA
    if page.photometric == _Photometric.SEPARATED:
        return samples == 4
    return samples in (3, 4) and not _name_of_sample_planes(series)


def _name_of_sample_planes(series: Any) -> str:
    """Three channels or slices are often stored as RGB planes, and still described rightly."""
    letter = series.axes[-3:-2]
    return letter if series.keyframe.axes[0] == "S" and letter in ("T", "C", "Z") else ""


def _arranged(source: SourceFile, series: Any, planes: tuple[int, ...], is_colour: bool) -> Raster:
    stored = tiff_raster(source, series, planes)
    if is_colour:
        return stored if stored.samples else interleaved(stored)
    return Separated(stored) if stored.samples else stored


def _continues(finer: Raster, level: Raster) -> bool:
    alike = (level.planes, level.samples, level.dtype) == (finer.planes, finer.samples, finer.dtype)
    return alike and level.bounds.area < finer.bounds.area


def _palette(tiff: Any, series: Any, indices: Raster) -> photometric.Palette:
    page = series.keyframe
    if page.photometric != _Photometric.PALETTE:
        return photometric.Palette()
    if tiff.is_imagej and "C" in series.axes:  # it tints only the first channel
        return photometric.Palette()
    if page.colormap is None or page.colormap.shape[-1] < 1 << page.bitspersample:
        raise ValueError("its palette is missing")
    # The entries should fill 16 bits, but some programs write 8.
    table = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
    return photometric.Palette.of(table.T.astype(np.uint8), indices, is_lookup_table=tiff.is_imagej)


def _in_our_colours(raster: Raster, page: Any) -> Raster:
    # tifffile takes an absent tag for white-is-zero; other programs do so only for one bit.
    stated = _PHOTOMETRIC in page.tags or page.bitspersample == 1
    if page.photometric == _Photometric.MINISWHITE and stated:
        return photometric.black_is_zero(raster, page.bitspersample)
    if page.photometric == _Photometric.SEPARATED and raster.samples:
        return photometric.rgb_from_cmyk(raster)
    is_decoded = page.compression in _JPEG and page.planarconfig == 1
    is_ycbcr = page.photometric == _Photometric.YCBCR and not is_decoded
    if raster.samples == 3 and (is_ycbcr or page.compression == _APERIO_YCBCR_JPEG_2000):
        return photometric.rgb_from_ycbcr(raster)
    return raster


def _open_whole(source: SourceFile, series: Any) -> ReaderResult:
    """For the rare layouts whose pages are not planes, such as volume tiles or axes YXC."""
    axes = series.axes
    if not {"Y", "X"} <= set(axes):
        raise UnreadableImage(f"{source.path.name} holds no picture, but axes {axes}")
    is_colour = "S" in axes and series.shape[axes.index("S")] in (2, 3, 4)
    last = [axes.index(letter) for letter in ("YXS" if is_colour else "YX")]
    order = [index for index in range(len(axes)) if index not in last]
    letters = name_axes(_known("".join(axes[index] for index in order).replace("S", "C")))
    shape = tuple(series.shape[index] for index in order + last)
    decode = partial(_decode_whole, source, series.parent.series.index(series), order + last)
    raster = DecodedOnceRaster(source, decode, shape, series.dtype, has_samples=is_colour)
    return ReaderResult(source, [raster], letters + ("YXS" if is_colour else "YX"))


def _decode_whole(source: SourceFile, series: int, order: list[int]) -> Array:
    with tifffile.TiffFile(source.path) as tiff:
        if any(page is None or not all(page.databytecounts) for page in tiff.series[series]):
            raise ValueError("pixels are missing")
        return tiff.asarray(series=series, maxworkers=1).transpose(order)


def _bytes_of(tiff: Any, code: int) -> bytes:
    tag = tiff.pages.first.tags[code]
    tiff.filehandle.seek(tag.valueoffset)
    return tiff.filehandle.read(min(tag.valuebytecount, 16 << 20))
