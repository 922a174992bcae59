"""What the reader of each format hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from napari_microprep.engine.raster import Raster
from napari_microprep.io.rasters.source_file import SourceFile


@dataclass
class ReaderResult:
    """The levels of an image, finest first, and what its file says of it.

    Attributes
    ----------
    source
        The file that changes when the image is replaced.
    record
        What we stored of the image's making, if we wrote it.
    sem_tags
        The private TIFF tags of electron microscopes.
    display_range
        The values that the file asks to have shown as black and as white.
    """

    source: SourceFile
    levels: Sequence[Raster]
    axes: str
    pixel_size: tuple[float, float] | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    record: dict[str, Any] | None = None
    sem_tags: Mapping[int, bytes] = field(default_factory=dict)
    display_range: tuple[float, float] | None = None


def name_axes(leading: str) -> str:
    """The axes before Y and X, with Z and then T for those that the file does not name."""
    spare = [letter for letter in "TCZ" if letter not in leading]
    if leading.count("Q") < 3 and "C" in spare:
        spare.remove("C")
    named = [spare.pop() if letter == "Q" and spare else letter for letter in reversed(leading)]
    return "".join(reversed(named))
