"""Find the damage that tifffile steps over, which would lose pages, levels or calibration."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

from napari_microprep.io.metadata.sem import SEM_TAGS
from napari_microprep.io.rasters.source_file import UnreadableImage

_LAST_IMAGE_TAG = 532
"""Up to here, tags say how pixels are stored. Bad private tags are common, and harmless."""
_NOTES = (269, 271, 272, 285, 305, 306, 315, 316)


def check_structure(path: Path, tiff: Any) -> None:
    """Refuse a file that ends inside a directory, a tag that matters, or its last page."""
    if not len(tiff.pages) or not _is_whole(tiff):
        raise UnreadableImage(f"{path.name} is cut off or damaged: parts of it are missing")


def _is_whole(tiff: Any) -> bool:
    first, last = tiff.pages.first, tiff.pages[len(tiff.pages) - 1].aspage()
    if tiff.is_ndpi:  # its offsets wrap at 4 GB, and tifffile mends them
        return True
    codes, _ = _directory(tiff, first.offset)
    dropped = codes - set(first.tags.keys()) - set(_NOTES)
    if any(code <= _LAST_IMAGE_TAG or code in SEM_TAGS for code in dropped):
        return False
    # A chain that leads back into itself has lost nothing.
    if _directory(tiff, last.offset)[1] > last.offset and not tiff.is_scanimage:
        return False
    for offset in filter(None, (*(first.subifds or ()), *(last.subifds or ()))):
        _directory(tiff, offset)
    if last.compression == 1:  # its lengths are often overstated; readers of it go by its shape
        return True
    ends = map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
    return bool(max(ends, default=0) <= tiff.filehandle.size)


def _directory(tiff: Any, offset: int) -> tuple[set[int], int]:
    """The codes of the tags in the directory at `offset`, and where the next one lies."""
    layout, file = tiff.tiff, tiff.filehandle
    try:
        file.seek(offset)
        (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
        entries = file.read(min(count, 1 << 16) * layout.tagsize)
        (following,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    except struct.error:
        raise ValueError("it is cut off inside a directory") from None
    starts = range(0, len(entries), layout.tagsize)
    return {struct.unpack_from(tiff.byteorder + "H", entries, at)[0] for at in starts}, following
