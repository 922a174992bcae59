"""Leica's LIF: liffile makes sense of the file, and we fetch the rows that are wanted."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.units import micrometres, seconds
from napari_microprep.io.formats.base import Container, ReaderResult, Series
from napari_microprep.io.metadata import fields
from napari_microprep.io.rasters.limits import check_shape
from napari_microprep.io.rasters.raw import read_rows
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage

_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T", "10": "M"}
"""By DimID. M counts the tiles of a scan."""
_COLOURS = {
    **{"red": "#ff0000", "green": "#00ff00", "blue": "#0000ff"},
    **{"cyan": "#00ffff", "magenta": "#ff00ff", "yellow": "#ffff00"},
}


class _Dimension(NamedTuple):
    letter: str
    length: int
    stride: int
    step: float | None

    @classmethod
    def of(cls, described: dict[str, str]) -> _Dimension:
        letter, length = _LETTERS.get(described["DimID"], "Q"), int(described["NumberOfElements"])
        step = abs(float(described["Length"])) / max(length - 1, 1)  # from first to last
        step_in = seconds if letter == "T" else micrometres
        rounded = step_in(f"{step:.9g}", described["Unit"])
        return cls(letter, length, int(described["BytesInc"]), rounded)


class LifProject(Container):
    """Each image of the project; a tile scan, once for each tile."""

    def __init__(self, source: SourceFile) -> None:
        self._source = source
        self.series, self._parts = _listed(source)
        if not self.series:
            raise UnreadableImage(f"{source.name} holds no pixels")

    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        image, tile = self._parts[index]
        *outer, rows, columns = _dimensions(image)
        start = image.memory_block.offset + sum(tile * d.stride for d in outer if d.letter == "M")
        outer = sorted((d for d in outer if d.letter != "M"), key=lambda d: "TZY".find(d.letter))
        channels = sorted(_described(image, "Channel"), key=lambda each: int(each["BytesInc"]))
        raster = _Strided(self._source, image, start, (*outer, rows, columns), channels)
        # The rows of an XZ scan run into the depth, and its sections follow each other along Y.
        letters = "".join(d.letter for d in outer).replace("Y", "Z")
        colours = (_COLOURS.get(each["LUTName"].lower()) for each in channels)
        height = rows.step if rows.letter in "YZ" else None
        known = {
            **(fields.sized(height, columns.step, "the LIF header") if height else {}),
            "spacing": {letter: d.step for letter, d in zip(letters, outer, strict=True)},
            "channel_colours": None if raster.samples else fields.channel_colours(colours),
        }
        axes = letters + "C" * (len(raster.planes) > len(outer)) + "YX" + "S" * (raster.samples > 0)
        return ReaderResult(self._source, [raster], axes, known, stage=_stage(image, tile))


@lru_cache(maxsize=2)
def _listed(source: SourceFile) -> tuple[list[Series], list[tuple[Any, int]]]:
    """Kept, because each of thousands of tiles is opened by itself."""
    import liffile

    listed: list[Series] = []
    parts = []
    with liffile.LifFile(source.path) as file:
        for image in file.images:
            if image.is_flim or not image.memory_block.size or len(_dimensions(image)) < 2:
                continue
            tiles = image.sizes.get("M", 1)
            shape = tuple(length for letter, length in image.sizes.items() if letter != "M")
            for tile in range(tiles):
                scan = image.path if tiles > 1 else None
                name = f"{scan} tile {tile}" if scan else image.path
                listed.append(Series(len(listed), name, shape=shape, scan=scan))
                parts.append((image, tile))
    return listed, parts


def _described(image: Any, what: str) -> list[dict[str, str]]:
    found = image.xml_element.findall(f"./Data/Image/ImageDescription/{what}s/{what}Description")
    return [element.attrib for element in found]


def _dimensions(image: Any) -> list[_Dimension]:
    """The outermost first."""
    found = map(_Dimension.of, _described(image, "Dimension"))
    return sorted((each for each in found if each.length > 1), key=lambda each: -each.stride)


def _stage(image: Any, tile: int) -> tuple[float, float] | None:
    scan = image.tilescan
    if scan is None or tile >= len(scan):
        return None
    y, x = (float(scan[name][tile]) for name in ("pos_y", "pos_x"))
    y, x = (x, y) if scan.swap_xy else (y, x)
    y, x = -y if scan.flip_y else y, -x if scan.flip_x else x
    return fields.point(fields.coordinate(y, "m"), fields.coordinate(x, "m"))


class _Strided(Raster):
    """Uncompressed pixels, with a stride for each dimension and an offset for each channel."""

    def __init__(
        self,
        source: SourceFile,
        image: Any,
        start: int,
        dimensions: tuple[_Dimension, ...],
        channels: list[dict[str, str]],
    ) -> None:
        *outer, rows, columns = dimensions
        samples = columns.stride // image.dtype.itemsize
        if samples not in (1, 3) or len(channels) % samples:
            raise ValueError(f"{image.path} has {samples} values in each pixel")
        self._offsets = [start + int(each["BytesInc"]) for each in channels[::samples]]
        self._colours = np.argsort([each["ChannelTag"] for each in channels[:3]], kind="stable")
        planes = [d.length for d in outer] + [len(self._offsets)] * (len(self._offsets) > 1)
        shape = (*planes, rows.length, columns.length, *[3] * (samples == 3))
        super().__init__(shape, image.dtype, has_samples=samples == 3)
        check_shape(source.path, self.planes, self.bounds.shape)
        self._source, self._strides = source, [d.stride for d in dimensions]
        last = sum((d.length - 1) * d.stride for d in dimensions) + columns.stride
        block = image.memory_block
        if self._offsets[-1] + last > min(block.offset + block.size, source.size):
            raise UnreadableImage(f"{source.name} is cut off: {image.path} lacks pixels")

    def read(self, plane: Plane, box: Box) -> Array:
        *place, channel = plane if len(self._offsets) > 1 else (*plane, 0)
        steps = zip((*place, box.y0, box.x0), self._strides, strict=True)
        offset = self._offsets[channel] + sum(at * stride for at, stride in steps)
        out = self.empty(box)
        with self._source.open() as file:
            read_rows(file, offset, self._strides[-2], out)
        return out[..., self._colours] if self.samples else out
