"""What OME-XML says of its images, and of the files in which their planes lie."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

from napari_microprep.engine.units import micrometres, positive, seconds
from napari_microprep.io.metadata import fields

SIDE_PICTURE = re.compile(r"(label|macro|thumbnail|preview)( image)?", re.IGNORECASE)
"""The name of an image that only shows the slide."""
_ROOT_UUID = re.compile(r"""(<(?:\w+:)?OME\b[^>]*?)\sUUID\s*=\s*["']([^"']*)["']""")
_NO_COLOUR = -(2**31)
"""The default of older schemas."""


class Member(NamedTuple):
    """A file as the XML knows it. Its name is empty for the file that holds the XML."""

    name: str
    uuid: str


def member_of(tiff_data: Element) -> Member:
    """The file that a TiffData element points into."""
    element = tiff_data.find("{*}UUID")
    if element is None:
        return Member("", "")
    uuid = (element.text or "").strip()
    return Member(element.get("FileName") or uuid, uuid)


@dataclass(frozen=True)
class OmeImage:
    """An Image element, and the Pixels in it."""

    element: Element
    pixels: Element

    @property
    def name(self) -> str:
        return self.element.get("Name", "")

    @cached_property
    def members(self) -> tuple[Member, ...]:
        return tuple(dict.fromkeys(map(member_of, self.pixels.findall("{*}TiffData"))))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """T, C, Z, Y and X, without the leading axes of length 1."""
        *planes, y, x = (int(positive(self.pixels.get(f"Size{axis}")) or 1) for axis in "TCZYX")
        return (*(length for length in planes if length > 1), y, x)

    def known(self) -> dict[str, Any]:
        """Fields of `Metadata`."""
        get, channels = self.pixels.get, self.pixels.findall("{*}Channel")
        y, x, z = (
            micrometres(get(f"PhysicalSize{axis}"), get(f"PhysicalSize{axis}Unit", "um"))
            for axis in "YXZ"
        )
        return {
            **fields.sized(y, x, "the OME metadata"),
            "spacing": {"Z": z, "T": seconds(get("TimeIncrement"), get("TimeIncrementUnit", "s"))},
            "channels": fields.channel_names(each.get("Name") for each in channels),
            "channel_colours": fields.channel_colours(_colour(c.get("Color")) for c in channels),
        }

    def stage(self) -> tuple[float, float] | None:
        """Where the stage stood for the first plane that says so."""
        places = [(plane, "Position") for plane in self.pixels.findall("{*}Plane")]
        places += [(label, "") for label in self.element.findall("{*}StageLabel")]
        points = (fields.point(*(_coordinate(e, start + a) for a in "YX")) for e, start in places)
        return next(filter(None, points), None)

    def taken_at(self) -> dict[str, float | None]:
        """Where the first plane lies along Z and T."""
        if (plane := self.pixels.find("{*}Plane")) is None:
            return {}
        time, unit = fields.finite(plane.get("DeltaT")), seconds(1, plane.get("DeltaTUnit", "s"))
        return {"Z": _coordinate(plane, "PositionZ"), "T": time and unit and time * unit}


def _coordinate(element: Element, name: str) -> float | None:
    # The schema's default unit is no length, but files that leave it so mean micrometres.
    unit = element.get(f"{name}Unit", "um").replace("reference frame", "um")
    return fields.coordinate(element.get(name), unit)


def _colour(text: str | None) -> str | None:
    """From a signed 32-bit number whose bytes are red, green, blue and alpha."""
    number = fields.finite(text)
    if number is None or number == _NO_COLOUR:
        return None
    return fields.colour_of((int(number) % 2**32).to_bytes(4))


@dataclass(frozen=True, eq=False)
class Ome:
    """One OME-XML document.

    Attributes
    ----------
    images
        Those whose planes lie in TIFF files.
    annotations
        Those that split an axis in two ("modulo").
    metadata_file
        The file that describes this one, if this one holds only pixels ("BinaryOnly").
    """

    images: tuple[OmeImage, ...] = ()
    annotations: tuple[Element, ...] = ()
    metadata_file: str | None = None

    @cached_property
    def members(self) -> dict[Member, list[int]]:
        """Each file, and the images that have planes in it."""
        found: dict[Member, list[int]] = {}
        for index, image in enumerate(self.images):
            for member in image.members:
                found.setdefault(member, []).append(index)
        return found


def uuid_in(xml: str) -> str:
    """By which a file is known to the other members of its set; empty without one."""
    match = _ROOT_UUID.search(xml[:4096])
    return match[2].strip() if match else ""


def is_rgb(xml: bytes, index: int) -> bool:
    """Whether the image at `index` in a document was stored with three samples in each pixel."""
    try:
        channel = fromstring(xml).findall("{*}Image")[index].find("{*}Pixels/{*}Channel")
    except (ParseError, IndexError):
        return False
    return channel is not None and channel.get("SamplesPerPixel") == "3"


def parse_ome(xml: str) -> Ome | None:
    """The document; None if it is not OME-XML."""
    # The members of a set repeat one document, which may be long, each with its own UUID.
    return _parsed(_ROOT_UUID.sub(r"\1", xml[:4096], count=1) + xml[4096:])


@lru_cache(maxsize=2)
def _parsed(xml: str) -> Ome | None:
    try:
        root = fromstring(xml.strip())
    except (ParseError, ValueError):
        return None
    if root.tag.rpartition("}")[2] != "OME":
        return None
    images = (
        OmeImage(image, pixels)
        for image in root.findall("{*}Image")
        for pixels in image.findall("{*}Pixels")
    )
    notes = root.findall("{*}StructuredAnnotations/*")
    binary_only = root.find("{*}BinaryOnly")
    return Ome(
        tuple(image for image in images if image.members),
        tuple(note for note in notes if note.get("Namespace", "").endswith("modulo")),
        None if binary_only is None else binary_only.get("MetadataFile"),
    )
