"""OME-TIFF: images that lie in one file or in many, described in one of them or in a companion."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import tifffile

from napari_microprep.engine.execution.job import warn
from napari_microprep.io.formats.base import Container, Kind, ReaderResult, Series
from napari_microprep.io.formats.tiff.checks import check_structure
from napari_microprep.io.formats.tiff.reader import open_series
from napari_microprep.io.formats.tiff.series import PlainTiff
from napari_microprep.io.metadata.ome_xml import (
    SIDE_PICTURE,
    Ome,
    OmeImage,
    member_of,
    parse_ome,
    uuid_in,
)
from napari_microprep.io.rasters.photometric import as_mask
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage
from napari_microprep.io.text import read_text

_LARGEST_COMPANION = 1 << 28


def open_member(source: SourceFile, xml: str) -> Container | None:
    """The set of the TIFF that holds `xml`; None if it must be read as a plain TIFF."""
    ome, holder = parse_ome(xml), source.path
    if ome is not None and ome.metadata_file and not ome.images:
        holder = _beside(source.path, ome.metadata_file)
        ome = _described_in(holder) if holder.is_file() else None
        if ome is None or not ome.images:
            state = "holds no description of it" if holder.exists() else "is missing"
            warn(_alone(source, f"{holder.name} {state}"))
    if ome is None or not ome.images:
        return None
    found = OmeSet(source, ome, holder, uuid_in(xml))
    if all(each.is_elsewhere for each in found.series):
        warn(_alone(source, "the description of the set does not name it"))
        return None
    return found


def open_companion(source: SourceFile) -> Container:
    """The set that a file of OME-XML describes."""
    ome = _described_in(source.path)
    if ome is None or not ome.images:
        raise UnreadableImage(f"{source.name} is not an image, and describes no OME-TIFF files")
    return OmeSet(source, ome, source.path, None)


def _alone(source: SourceFile, reason: str) -> str:
    return (
        f"{source.name} is part of an OME-TIFF set, but {reason}: only its own planes were "
        "opened, without the axes and the pixel size of the set"
    )


def _described_in(path: Path) -> Ome | None:
    with path.open("rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    if not is_tiff:
        return parse_ome(read_text(path, limit=_LARGEST_COMPANION))
    with tifffile.TiffFile(path) as tiff:
        return parse_ome(tiff.ome_metadata or "")


def _beside(holder: Path, name: str) -> Path:
    """Some programs record a whole path, which is wrong once the files have moved."""
    name = name.replace("\\", "/")
    is_relative = not re.match("/|[A-Za-z]:", name)
    if "/" in name and is_relative and (holder.parent / name).is_file():
        return Path(os.path.normpath(holder.parent / name))
    return holder.parent / name.rpartition("/")[2]


class OmeSet(Container):
    """The images of one OME-XML document, as seen from the file `source`.

    Parameters
    ----------
    holder
        The file that holds the document.
    uuid
        That of `source`; None if it is a companion, which holds no pixels.
    """

    def __init__(self, source: SourceFile, ome: Ome, holder: Path, uuid: str | None) -> None:
        self._source, self._ome, self._holder = source, ome, holder
        self._own_names = set() if uuid is None else self._names_of_source(uuid)
        own = (indices for each, indices in ome.members.items() if each.name in self._own_names)
        listed = list(_series_of(ome))
        for index in range(len(listed)) if uuid is None else set().union(*own):
            listed[index] = replace(listed[index], is_elsewhere=False)
        self.series = listed
        self.default = min(listed, key=lambda each: (each.is_elsewhere, each.kind != "image")).index

    def _names_of_source(self, uuid: str) -> set[str]:
        """What the document calls the opened file, which may have been renamed since."""
        members = self._ome.members
        names = {member.name for member in members}
        own = {member.name for member in members if uuid and member.uuid == uuid}
        if len(own) != 1:
            name = self._source.path.name.casefold()
            own = {each for each in names if re.split(r"[/\\]", each)[-1].casefold() == name}
        if self._holder != self._source.path:
            return own
        return names if len(names) == 1 else own | {""}

    def _path_of(self, name: str) -> Path:
        if name in self._own_names:
            return self._source.path
        return _beside(self._holder, name) if name else self._holder

    def members(self) -> list[Path]:
        return [self._holder, *(self._path_of(member.name) for member in self._ome.members)]

    def identity(self, index: int) -> Hashable:
        image = self._ome.images[index]
        paths = (os.path.realpath(self._path_of(member.name)) for member in image.members)
        return frozenset(paths), index

    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        image = self._ome.images[index]
        paths = {member.name: self._path_of(member.name) for member in image.members}
        if missing := [path.name for path in paths.values() if not path.is_file()]:
            more = f" and {len(missing) - 1:,} more files" if missing[1:] else ""
            raise UnreadableImage(
                f"{self._source.name} is incomplete: {missing[0]}{more} must lie beside it"
            )
        first = SourceFile.at(next(iter(paths.values())))
        xml = _only(image, self._ome, paths)
        others = dict.fromkeys(("is_shaped", "is_lsm", "is_mmstack", "is_imagej"), False)
        reopen = partial(tifffile.TiffFile, first.path, omexml=xml, **others)
        with reopen() as tiff:
            if first.path != self._source.path:
                check_structure(first.path, tiff)
            series = tiff.series[0]
            if series.kind == "ome":
                opened = open_series(first, series, reopen, as_stored=as_stored)
                opened.known, opened.stage = opened.known | image.known(), image.stage()
                if opened.record is not None and image.pixels.get("SignificantBits") == "1":
                    opened.levels = list(map(as_mask, opened.levels))
                opened.taken_at = image.taken_at()
                _warn_of_strangers(series, {paths[m.name]: m.uuid for m in image.members})
                return opened
            if set(self.members()) != {self._source.path} or len(self.series) > 1:
                raise ValueError(f"its OME metadata does not fit the pixels in {first.name}")
            # Another program changed the pixels, and kept the description.
            plain = PlainTiff(first, tiff, reopen)
            opened, page = plain.open(plain.default, as_stored=as_stored), series.keyframe
            if (page.imagelength, page.imagewidth) == image.shape[-2:]:
                opened.known |= {k: v for k, v in image.known().items() if k.startswith("pixel")}
            return opened


def _warn_of_strangers(series: Any, uuids: dict[Path, str]) -> None:
    """Instruments reuse their file names, so a file of another run can take a member's place."""
    if len(uuids) < 2:
        return
    expected = {path.name: uuid for path, uuid in uuids.items()}
    for tiff in dict.fromkeys(page.parent for page in series):
        found = uuid_in(getattr(tiff.pages.first, "description", ""))
        if found and expected.get(tiff.filename) not in (None, "", found):
            warn(f"{tiff.filename} may come from another run: its UUID is not the expected one")
            return


@lru_cache(maxsize=2)
def _series_of(ome: Ome) -> tuple[Series, ...]:
    """Kept, because each of thousands of tiles may list all the others."""
    largest = max(map(_area, ome.images))
    return tuple(
        Series(index, image.name, _kind(image, largest), image.shape, is_elsewhere=True)
        for index, image in enumerate(ome.images)
    )


def _area(image: OmeImage) -> int:
    return image.shape[-2] * image.shape[-1]


def _kind(image: OmeImage, largest: int) -> Kind:
    is_preview = _area(image) < largest and SIDE_PICTURE.fullmatch(image.name.strip())
    return "preview" if is_preview else "image"


def _only(image: OmeImage, ome: Ome, paths: dict[str, Path]) -> str:
    """A document of this one image, so that tifffile opens no other files, and the right ones."""
    first = next(iter(paths.values()))
    numbers = {path: str(number) for number, path in enumerate(dict.fromkeys(paths.values()))}
    root = Element("OME", UUID=numbers[first])
    picture = SubElement(root, "Image")
    pixels = SubElement(picture, "Pixels", image.pixels.attrib)
    for channel in image.pixels.findall("{*}Channel"):
        SubElement(pixels, "Channel", channel.attrib)
    for data in image.pixels.findall("{*}TiffData"):
        path = paths[member_of(data).name]
        name = "" if path == first else os.path.relpath(path, first.parent)
        copy = SubElement(pixels, "TiffData", data.attrib)
        SubElement(copy, "UUID", FileName=name).text = numbers[path]
    modulo = {note.get("ID") for note in ome.annotations}
    picture.extend(r for r in image.element.findall("{*}AnnotationRef") if r.get("ID") in modulo)
    SubElement(root, "StructuredAnnotations").extend(ome.annotations)
    return tostring(root, "unicode")
