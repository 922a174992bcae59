"""Where a reconstruction starts: an image, or seeds given as points and regions."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Raster, channel_of
from napari_microprep.engine.roi import Roi, check_rois, union_mask
from napari_microprep.engine.sampling import Strided
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.reconstruction.order_keys import to_levels, unmarked

_SEED_KINDS = ("points", "rectangle", "ellipse", "polygon")
_UNSAVED = "unsaved_image"
_FORMS = "an image, its file, or seeds such as points:Y,X,Y,X or rectangle:Y0,X0,Y1,X1"


def seeded(seeds: Array, mask: Array, dtype: np.dtype[Any]) -> Array:
    """The levels of a marker that equals the image at `seeds`, and is unmarked elsewhere."""
    return np.where(seeds, mask, mask.dtype.type(unmarked(dtype)))


@dataclass(frozen=True, eq=False)
class Seeds:
    """The pixels at `points`, an (n, 2) array, and those in `regions`, in every plane."""

    points: Array
    regions: tuple[Roi, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Seeds) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return self.points.tobytes(), self.regions

    def check(self, image: Image) -> None:
        if len(self._pixels(image.content, (1, 1))):
            return
        if self.regions:
            with suppress(ValueError):
                return check_rois(self.regions, image.content)
        size = "{} rows by {} columns".format(*image.content.shape)
        raise ValueError(f"no seed of the marker lies on the image ({size})")

    def _pixels(self, box: Box, scale: tuple[float, float]) -> Array:
        """The points that fall in `box`, as indices into it."""
        places = np.floor((self.points + 0.5) / scale) - box[:2]
        return places[((places >= 0) & (places < box.shape)).all(axis=1)].astype(int)

    def levels(self, tile: Tile, mask: Array, by_dilation: bool) -> Array:
        coarse = tile.scale != (1, 1)
        regions = [region.at_scale(tile.scale) if coarse else region for region in self.regions]
        seeds = union_mask(regions, tile.target)
        seeds[tuple(self._pixels(tile.target, tile.scale).T)] = True
        return seeded(seeds, mask, tile.pixels.dtype)

    def describe(self, files: Files) -> Any:
        points = [{"points": self.points.tolist()}] if len(self.points) else []
        return [*points, *(region.describe() for region in self.regions)]


@dataclass(frozen=True)
class MarkerImage:
    """Values to start from. A bool marker under a grey image marks seeds instead.

    Attributes
    ----------
    identity
        What two equal markers share: their file, or the object that holds their pixels.
    """

    image: Image = field(compare=False)
    identity: Path | int

    @classmethod
    def of(cls, image: Image, holder: object) -> MarkerImage:
        """Known by its file if it is read straight from one, and else by `holder`."""
        if image.path is not None and image.raster.worker_readable and not image.steps:
            return cls(image, image.path.absolute())
        return cls(image, id(holder))

    def check(self, image: Image) -> None:
        ours, theirs = self.image.raster, image.raster
        sizes = [theirs.bounds.shape]
        if isinstance(theirs, Cropped) and theirs.window[:2] == (0, 0):  # without its data bar
            sizes.append((theirs.source.height, theirs.width))
        if not (
            ours.bounds.shape in sizes
            and ours.planes in ((), theirs.planes)
            and ours.colours in (1, theirs.colours)
        ):
            raise ValueError(
                f"the marker has shape {ours.shape} and the image {theirs.shape}: they must match"
            )
        if ours.dtype.kind == "c":
            raise ValueError("a marker cannot be complex")

    def levels(self, tile: Tile, mask: Array, by_dilation: bool) -> Array:
        raster, dtype = self.image.raster, tile.pixels.dtype
        pixels = channel_of(self._read(tile), min(tile.channel, raster.colours - 1))
        if pixels.dtype == dtype:
            return to_levels(pixels, by_dilation)
        if pixels.dtype.kind == "b":
            return seeded(pixels, mask, dtype)
        known = pixels == pixels
        with np.errstate(over="ignore"):
            values = pixels != 0 if dtype.kind == "b" else _converted(pixels, known, dtype)
        return to_levels(values, by_dilation) * known

    def _read(self, tile: Tile) -> Array:
        raster: Raster = self.image.raster
        plane, box, (height, width) = (
            tile.plane[: len(raster.planes)],
            tile.target,
            raster.bounds.shape,
        )
        if tile.scale == (1, 1):
            return raster.read(plane, box)
        for level in self.image.levels:
            raster = level if height / level.height <= tile.scale[0] else raster
        raster = Strided(raster, max(int(tile.scale[0] * raster.height / height), 1))
        ys = (np.arange(box.y0, box.y1) + 0.5) * tile.scale[0] * raster.height / height
        xs = (np.arange(box.x0, box.x1) + 0.5) * tile.scale[1] * raster.width / width
        ys, xs = ys.astype(int).clip(0, raster.height - 1), xs.astype(int).clip(0, raster.width - 1)
        pixels = raster.read(plane, Box(int(ys[0]), int(xs[0]), int(ys[-1]) + 1, int(xs[-1]) + 1))
        return pixels[np.ix_(ys - ys[0], xs - xs[0])]

    def describe(self, files: Files) -> Any:
        if isinstance(self.identity, Path):
            path, folder = self.identity, files.folder.absolute()
            beside = files.keep is not None and path.is_relative_to(folder)
            return path.relative_to(folder).as_posix() if beside else str(path)
        if files.keep is None:
            return {_UNSAVED: self.image.name}
        from napari_microprep.io.writing import write

        return files.keep(".ome.tif", lambda path: write(self.image, path, overwrite=True))


def _converted(pixels: Array, known: Array, dtype: np.dtype[Any]) -> Array:
    if pixels.dtype.kind == "f" or dtype.kind == "f":
        return as_dtype(np.where(known, pixels, 0), dtype)
    ours, theirs = np.iinfo(pixels.dtype), np.iinfo(dtype)
    return pixels.clip(max(ours.min, theirs.min), min(ours.max, theirs.max)).astype(dtype)


def as_marker(value: Any, files: Files) -> Seeds | MarkerImage:
    """Any form of marker. A list holds seeds: (y, x) points, `Roi` objects, or their data."""
    if isinstance(value, Seeds | MarkerImage):
        return value
    if isinstance(value, Mapping) and _UNSAVED in value:
        raise ValueError("this marker image was never saved: give its file instead")
    if isinstance(value, str) and value.partition(":")[0].strip() in _SEED_KINDS:
        return _as_seeds(value.split(";"))
    if isinstance(value, Roi | Mapping):
        return _as_seeds([value])
    if isinstance(value, list | tuple):
        return _as_seeds(value)
    if isinstance(value, str | os.PathLike):
        from napari_microprep.io.reading import read

        path = files.find(os.fspath(value)).absolute()
        if not (os.fspath(value) and path.exists()):
            raise ValueError(f"no file {os.fspath(value)[:200]!r}; give {_FORMS}")
        return MarkerImage(read(path), path)
    if not hasattr(value, "shape"):
        raise ValueError(f"give {_FORMS}")
    image = as_image(value)
    return MarkerImage.of(image, getattr(image.raster, "array", image.raster))


def _as_seeds(items: Sequence[Any]) -> Seeds:
    points, regions = [np.empty((0, 2))], []
    for item in items:
        if isinstance(item, str) and item.partition(":")[0].strip() == "points":
            points.append(_as_points(item.partition(":")[2].split(",")))
        elif isinstance(item, Mapping) and list(item) == ["points"]:
            points.append(_as_points(item["points"]))
        elif isinstance(item, Roi | str | Mapping):
            regions.append(Roi.parse(item))
        else:
            points.append(_as_points([item]))
    seeds = Seeds(np.concatenate(points), tuple(regions))
    if not (len(seeds.points) or regions):
        raise ValueError("marker holds no seed: give at least one point or region")
    return seeds


def _as_points(numbers: Any) -> Array:
    try:
        points = np.asarray(numbers, float)
        if np.isfinite(points).all() and (points.ndim < 2 or points.shape[1:] == (2,)):
            return points.reshape(-1, 2)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("points are pairs of finite numbers: y, x, y, x, ...")


MarkerParameter = Annotated[
    Seeds | MarkerImage,
    PlainValidator(lambda value, info: as_marker(value, Files.of(info))),
    PlainSerializer(lambda marker, info: marker.describe(Files.of(info))),
]
