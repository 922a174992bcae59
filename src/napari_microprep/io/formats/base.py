"""What the reader of each format offers, and hands back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from napari_microprep.engine.raster import Raster
from napari_microprep.io.rasters.source_file import Address, SourceFile

Kind = Literal["image", "labels", "preview"]


@dataclass(frozen=True)
class Series:
    """One of the images in a file: a position, a scene, a field of a well.

    Attributes
    ----------
    kind
        A preview is a thumbnail, or a photograph of the slide or its label.
    shape
        As stored; None where only opening the image would tell.
    is_default
        Whether `read` opens this one when none is chosen.
    parent
        For labels, the index of the image that they belong to.
    is_elsewhere
        Whether it lies wholly in other files of a set.
    scan
        For a tile, the name of the scan that it belongs to.
    """

    index: int
    name: str = ""
    kind: Kind = "image"
    shape: tuple[int, ...] | None = None
    is_default: bool = False
    parent: int | None = None
    is_elsewhere: bool = False
    scan: str | None = None


@dataclass
class ReaderResult:
    """The levels of an image, finest first, and what its file says of it.

    Attributes
    ----------
    source
        The file that changes when the image is replaced.
    axes
        Q stands for an axis that the file does not name.
    known
        Fields of `Metadata`. Those that do not fit the pixels are left out later.
    gaps
        True where the file holds no pixels.
    record
        What we stored of the image's making, if we wrote it.
    sem_tags
        The private TIFF tags of electron microscopes; None in a format that they do not write.
    guessed_size
        A pixel size from a print resolution, for when nothing better is found.
    stage
        Where the microscope's stage stood: y and x in micrometres.
    taken_at
        Where the first plane lies along Z, in micrometres, and along T, in seconds.
    display_range
        The values that the file asks to have shown as black and as white.
    """

    source: SourceFile | Address
    levels: Sequence[Raster]
    axes: str
    known: dict[str, Any] = field(default_factory=dict)
    gaps: Raster | None = None
    record: dict[str, Any] | None = None
    sem_tags: Mapping[int, bytes] | None = None
    guessed_size: tuple[float, float] | None = None
    stage: tuple[float, float] | None = None
    taken_at: Mapping[str, float | None] = field(default_factory=dict)
    display_range: tuple[float, float] | None = None


class Container(ABC):
    """The images of a file, or of a set of files. Listing them reads no pixels."""

    series: Sequence[Series] = (Series(0),)
    default = 0

    @abstractmethod
    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        """One image. With `as_stored` the user names the axes, so none is guessed."""

    def members(self) -> list[Path]:
        """The files of the set, if it is one."""
        return []

    def identity(self, index: int) -> Hashable | None:
        """In a set, what is equal for this image whichever member was opened."""
        return None


class OnePicture(Container):
    """A format that holds one image."""

    def __init__(self, reader: Callable[[SourceFile], ReaderResult], source: SourceFile) -> None:
        self._reader, self._source = reader, source

    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        return self._reader(self._source)


def name_axes(leading: str) -> str:
    """The axes before Y and X, with Z and then T for those that the file does not name."""
    spare = [letter for letter in "TCZ" if letter not in leading]
    if leading.count("Q") < 3 and "C" in spare:
        spare.remove("C")
    named = [spare.pop() if letter == "Q" and spare else letter for letter in reversed(leading)]
    return "".join(reversed(named))
