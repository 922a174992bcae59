"""How large an image may claim to be."""

from __future__ import annotations

import math
from pathlib import Path

from napari_microprep.io.rasters.source_file import Address, UnreadableImage

MAX_SIDE = 1 << 24
MAX_PLANES = 1 << 22
MAX_DECODED_BYTES = 4 << 30
"""Of what can only be decoded in one piece: a PNG, a JPEG, a strip, a tile or a chunk."""
_ALWAYS_FITS = 256 << 20


def check_shape(path: Path | Address, planes: tuple[int, ...], size: tuple[int, int]) -> None:
    """Refuse an image that is empty, or larger than any instrument makes."""
    if min(*planes, *size) < 1:
        raise UnreadableImage(f"{path.name} holds no pixels")
    if max(size) > MAX_SIDE:
        raise UnreadableImage(
            f"{path.name} claims to be {size[1]:,} x {size[0]:,} pixels, "
            f"and the limit is {MAX_SIDE:,} a side"
        )
    if math.prod(planes) > MAX_PLANES:
        raise UnreadableImage(
            f"{path.name} claims {math.prod(planes):,} planes, and the limit is {MAX_PLANES:,}"
        )


def check_piece(path: Path | Address, nbytes: int) -> None:
    """Refuse a file in which `nbytes` are too many to decode at once."""
    if nbytes > MAX_DECODED_BYTES:
        raise _too_large(path, nbytes, f"the limit is {MAX_DECODED_BYTES / 2**30:g} GiB")


def check_memory(path: Path | Address, nbytes: int) -> None:
    """Refuse to decode `nbytes` now if the computer would have to swap for it."""
    if nbytes > _ALWAYS_FITS:
        import psutil

        if nbytes > (free := psutil.virtual_memory().available):
            raise _too_large(path, nbytes, f"only {free / 2**30:.1f} GiB of memory are free")


def _too_large(path: Path | Address, nbytes: int, reason: str) -> UnreadableImage:
    return UnreadableImage(
        f"{path.name} claims {nbytes / 2**30:,.1f} GiB of pixels that must be decoded in one "
        f"piece, and {reason}: save such an image as a tiled TIFF"
    )
