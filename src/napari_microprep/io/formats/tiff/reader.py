"""Read one image of a TIFF: tifffile makes sense of the file, and we fetch the pixels."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tifffile

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.io.formats.base import ReaderResult
from napari_microprep.io.formats.tiff.raster import Unscanned, tiff_raster
from napari_microprep.io.metadata.axes import Reordered, ends_in_channels, note_channels
from napari_microprep.io.metadata.sem import SEM_TAGS
from napari_microprep.io.rasters import photometric
from napari_microprep.io.rasters.decoded_once import DecodedOnceRaster
from napari_microprep.io.rasters.orientation import Separated, interleaved, upright
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage
from napari_microprep.io.record import record_in_tiff

POSITIONS = "RM"
"""tifffile's letters for stage positions and for the tiles of a mosaic."""
NODATA_TAG = 42113
"""GDAL's, which most programs for large rasters heed."""

_Photometric = tifffile.PHOTOMETRIC
_GREY = (_Photometric.MINISWHITE, _Photometric.MINISBLACK, _Photometric.PALETTE)
_FOREIGN_COLOURS = (_Photometric.CIELAB, _Photometric.ICCLAB, _Photometric.ITULAB)
_ALPHA = ((tifffile.EXTRASAMPLE.ASSOCALPHA,), (tifffile.EXTRASAMPLE.UNASSALPHA,))
_JPEG = (6, 7, 33007, 34892)
"""Decoders that give RGB whatever is stored."""
_APERIO_YCBCR_JPEG_2000 = 33003
_PHOTOMETRIC, _ORIENTATION = 262, 274
_DESCRIBED = ("imagej", "shaped")


def open_series(
    source: SourceFile, series: Any, reopen: Callable[[], Any], *, as_stored: bool
) -> ReaderResult:
    """One of tifffile's series, with its pyramid. `reopen` gives its ``TiffFile`` again."""
    page = series.keyframe
    if page.dtype is None or page.photometric in _FOREIGN_COLOURS:
        kind = f"{page.bitspersample}-bit values" if page.dtype is None else "Lab colour"
        raise UnreadableImage(f"{source.path.name} holds {kind}: save it as grey or RGB")
    if leading := _leading_axes(series):
        opened = _open_planes(source, series, *leading, as_stored=as_stored)
    else:
        opened = _open_whole(source, series, reopen)
    opened.record = record_in_tiff(page)
    tags = page.tags
    opened.sem_tags = {code: _bytes_of(page, code) for code in SEM_TAGS if code in tags}
    if page.photometric in (_Photometric.MINISBLACK, _Photometric.RGB):  # values as stored
        opened.known["nodata"] = _number(tags.valueof(NODATA_TAG))
    source.check()
    return opened


def letters_of(series: Any) -> str:
    """The axes of a series. LSM has a letter of its own for stage positions."""
    return str(series.axes.replace("P", "R") if series.kind == "lsm" else series.axes)


def _open_planes(
    source: SourceFile, series: Any, letters: str, planes: tuple[int, ...], *, as_stored: bool
) -> ReaderResult:
    page = series.keyframe
    may_guess = page.is_shaped and '"axes"' not in page.shaped_description and not as_stored
    stored = tiff_raster(source, series, planes)
    is_colour = _is_colour(series) and not (may_guess and _is_channels(source, page, stored))
    levels = [_arranged(stored, is_colour)]
    for level in _coarser_series(source, series):
        coarser = _arranged(tiff_raster(source, level, planes), is_colour)
        if _continues(levels[-1], coarser):
            levels.append(coarser)
    shown, palette = _in_our_colours(source, series, levels)
    turn = partial(upright, orientation=page.tags.valueof(_ORIENTATION))
    gaps = Unscanned.of(stored, len(planes), shown[0].planes)
    shown = list(map(turn, shown))
    if len(shown[0].planes) > len(planes):
        letters += _name_of_sample_planes(series) or ("Q" if "C" in letters else "C")
    elif may_guess and page.samplesperpixel == 1 and ends_in_channels(shown[0].shape) and not gaps:
        # tifffile saves an array of shape (y, x, c) as one page for each row.
        note_channels(source.name, shown[0].shape[-1])
        *others, y, x, c = range(len(shown[0].shape))
        shown = [Reordered(shown[0], (*others, c, y, x), colour=False)]
        letters = letters[:-1] + "C"
    axes = letters + ("YXS" if shown[0].samples else "YX")
    known = {"labels": palette.holds_ids}
    gaps = gaps and turn(gaps)
    return ReaderResult(source, shown, axes, known, gaps, display_range=palette.display_range)


def _coarser_series(source: SourceFile, series: Any) -> list[Any]:
    """The levels of a pyramid, which tifffile misses under a plain TIFF's stack of pages."""
    if series.is_pyramidal or not series.keyframe.subifds or series.kind not in _DESCRIBED:
        return series.levels[1:]
    with tifffile.TiffFile(source.path, is_imagej=False, is_shaped=False) as bare:
        same = (each for each in bare.series if each.keyframe.offset == series.keyframe.offset)
        return next((each.levels[1:] for each in same if each.size == series.size), [])


def _leading_axes(series: Any) -> tuple[str, tuple[int, ...]] | None:
    """The axes along which whole pages follow each other; None if pages are not our planes."""
    page = series.keyframe
    if page.imagedepth > 1 or series.transform is not None:
        return None
    axes, shape = letters_of(series), tuple(series.shape)
    # A trailing axis of length 1 is how tifffile describes an array of shape (..., 1).
    if len(shape) > 2 and shape[-1] == 1 and axes[-1] not in "YX":
        axes, shape = axes[:-1], shape[:-1]
    count = len(shape) - len(page.shape)
    if count < 0 or shape[count:] != page.shape or {"X", "Y"} & set(axes[:count]):
        return None
    return _known(axes[:count]), shape[:count]


def _known(axes: str) -> str:
    return "".join(letter if letter in "TCZ" + POSITIONS else "Q" for letter in axes)


def _is_colour(series: Any) -> bool:
    """Whether the samples of a pixel belong together, rather than being separate channels."""
    page = series.keyframe
    samples = page.samplesperpixel
    if page.photometric in _GREY:
        return samples == 2 and page.extrasamples in _ALPHA
    if page.photometric == _Photometric.SEPARATED:
        return samples == 4
    return samples in (3, 4) and not _name_of_sample_planes(series)


def _is_channels(source: SourceFile, page: Any, stored: Raster) -> bool:
    """Unless told otherwise, tifffile marks any axis of length 3 or 4 as RGB or RGBA."""
    is_planar, is_deep = not stored.samples, stored.dtype.itemsize > 1
    if page.photometric != _Photometric.RGB:
        return False
    if page.samplesperpixel == 3:
        if is_planar and is_deep:
            warn(
                f"{source.name} marks its three planes as red, green and blue: if they are "
                "channels or slices, save it with its axes, or read it with axes='CYX' or 'ZYX'"
            )
        return False
    if is_planar or not is_deep:
        return is_planar
    middle = Box(stored.height // 2, 0, stored.height // 2 + 1, min(stored.width, 4096))
    alpha = stored.read((0,) * len(stored.planes), middle)[..., -1]
    if np.isin(alpha, (0, full_scale(stored.dtype)[1])).mean() > 0.9 and alpha.any():
        return False
    note_channels(source.name, stored.samples)
    return True


def _name_of_sample_planes(series: Any) -> str:
    """Three channels or slices are often stored as RGB planes, and still described rightly."""
    letter = series.axes[-3:-2]
    return letter if series.keyframe.axes[0] == "S" and letter in ("T", "C", "Z") else ""


def _arranged(stored: Raster, is_colour: bool) -> Raster:
    if is_colour:
        return stored if stored.samples else interleaved(stored)
    return Separated(stored) if stored.samples else stored


def _continues(finer: Raster, level: Raster) -> bool:
    alike = (level.planes, level.samples, level.dtype) == (finer.planes, finer.samples, finer.dtype)
    return alike and level.bounds.area < finer.bounds.area


def _in_our_colours(
    source: SourceFile, series: Any, levels: list[Raster]
) -> tuple[list[Raster], photometric.Palette]:
    """The levels as grey or RGB, and how the file's palette was read."""
    page = series.keyframe
    palette = _palette(series, levels[0])
    # ImageJ saves an inverting lookup table as white-is-zero, and leaves the values alone.
    if palette.inverts or (page.photometric == _Photometric.MINISWHITE and page.is_imagej):
        inform(
            f"{source.name} has an inverting lookup table: its values are those that ImageJ "
            "measures, so what ImageJ shows as dark is bright here"
        )
        return levels, photometric.Palette()
    return [palette.applied(_converted(level, page)) for level in levels], palette


def _palette(series: Any, indices: Raster) -> photometric.Palette:
    page, tiff = series.keyframe, series.keyframe.parent
    if page.photometric != _Photometric.PALETTE:
        return photometric.Palette()
    if tiff.is_lsm or (tiff.is_imagej and "C" in series.axes):  # it tints only the first channel
        return photometric.Palette()
    if page.colormap is None:
        raise ValueError("its palette is missing")
    if page.colormap.shape[-1] < 1 << page.bitspersample:
        if page.bitspersample > 8:  # a table of 256 entries can only be a tint
            return photometric.Palette()
        raise ValueError("its palette is cut off")
    # The entries should fill 16 bits, but some programs write 8.
    table = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
    return photometric.Palette.of(table.T.astype(np.uint8), indices, is_lookup_table=tiff.is_imagej)


def _converted(raster: Raster, page: Any) -> Raster:
    # tifffile takes an absent tag for white-is-zero; other programs do so only for one bit.
    stated = _PHOTOMETRIC in page.tags or page.bitspersample == 1
    # It also marks every bool array so, without inverting it.
    is_mask = page.bitspersample == 1 and (page.is_shaped or page.software == "tifffile.py")
    if page.photometric == _Photometric.MINISWHITE and stated and not is_mask:
        return photometric.black_is_zero(raster, page.bitspersample)
    if page.photometric == _Photometric.SEPARATED and raster.samples:
        return photometric.rgb_from_cmyk(raster)
    is_decoded = page.compression in _JPEG and page.planarconfig == 1
    is_ycbcr = page.photometric == _Photometric.YCBCR and not is_decoded
    if raster.samples == 3 and (is_ycbcr or page.compression == _APERIO_YCBCR_JPEG_2000):
        return photometric.rgb_from_ycbcr(raster)
    return raster


def _open_whole(source: SourceFile, series: Any, reopen: Callable[[], Any]) -> ReaderResult:
    """For the rare layouts whose pages are not planes, such as volume tiles or axes YXC."""
    axes = letters_of(series)
    if not {"Y", "X"} <= set(axes):
        raise UnreadableImage(f"{source.path.name} holds no picture, but axes {axes}")
    is_colour = "S" in axes and series.shape[axes.index("S")] in (2, 3, 4)
    last = [axes.index(letter) for letter in ("YXS" if is_colour else "YX")]
    order = [index for index in range(len(axes)) if index not in last]
    letters = _known("".join(axes[index] for index in order).replace("S", "C"))
    shape = tuple(series.shape[index] for index in order + last)
    decode = partial(_decode_whole, reopen, series.parent.series.index(series), order + last)
    raster = DecodedOnceRaster(source, decode, shape, series.dtype, has_samples=is_colour)
    return ReaderResult(source, [raster], letters + ("YXS" if is_colour else "YX"))


def _decode_whole(reopen: Callable[[], Any], series: int, order: list[int]) -> Array:
    with reopen() as tiff:
        if any(page is None or not all(page.databytecounts) for page in tiff.series[series]):
            raise ValueError("pixels are missing")
        return tiff.asarray(series=series, maxworkers=1).transpose(order)


def _bytes_of(page: Any, code: int) -> bytes:
    tag, file = page.tags[code], page.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(min(tag.valuebytecount, 16 << 20))


def _number(text: object) -> float | None:
    """A whole number stays one, as a float cannot hold every 64-bit value."""
    for kind in (int, float):
        try:
            return kind(str(text))
        except ValueError:
            continue
    return None
