"""Where objects lie: in each plane by itself, or in each volume. A plane is one slice thick."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine import cellwise
from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster, SlabRaster
from napari_microprep.engine.execution.tiling import compute_slab
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.objects.seams import Block

NUMBERING_STEPS = ("label", "split_touching", "segment", "watershed")
_THINNEST_SLAB = 3


def volume_parameter() -> Any:
    """The declaration of a field ``volume: bool | None``."""
    text = "Follow objects across the slices. By default, if the image is known to be a Z stack."
    return parameter(None, label="Volume", help=text)


@dataclass(frozen=True)
class Space:
    """`z` is the axis along which objects continue, if any. `voxel` is in X pixels."""

    z: int | None = None
    voxel: tuple[float, float, float] = (1.0, 1.0, 1.0)

    @classmethod
    def of(cls, image: Image, volume: bool | None, connectivity: int = 8) -> Space:
        """As `volume` or a `connectivity` of 6, 18 or 26 asks; else as suits `image`."""
        if connectivity not in (4, 8):
            if volume is False:
                raise ValueError(f"a connectivity of {connectivity} is for volumes: choose 4 or 8")
            volume = True
        if image.is_volume(_as_numbered(image) if volume is None else volume):
            return cls(image.axes.index("Z"), image.voxel)
        return cls(None, (1.0, *image.voxel[1:]))

    @property
    def is_volume(self) -> bool:
        return self.z is not None

    def first(self, plane: Plane, z: int = 0) -> Plane:
        """The plane that stands for the volume of `plane`, or for its slab from `z` on."""
        return plane if self.z is None else (*plane[: self.z], z, *plane[self.z + 1 :])

    def planes(self, raster: Raster) -> list[Plane]:
        """The first plane of each volume."""
        return [plane for plane in raster.all_planes() if plane == self.first(plane)]

    def planes_of(self, plane: Plane, block: Block) -> list[Plane]:
        """Those of `block`, in the volume of `plane`."""
        return [self.first(plane, z) for z in block.slices]

    def slice_of(self, plane: Plane) -> int:
        return 0 if self.z is None else plane[self.z]

    def whole(self, raster: Raster, box: Box | None = None) -> Block:
        """All the slices of `raster`, at `box` if that is given."""
        depth = 1 if self.z is None else raster.planes[self.z]
        return Block(raster.bounds if box is None else box, range(depth))

    def read(self, raster: Raster, plane: Plane, block: Block) -> Array:
        """The pixels at `block`, with Z first. A raster of one plane serves for all."""
        if self.z is None or not raster.planes:
            pixels = raster.read(plane[: len(raster.planes)], block.box)
            return np.broadcast_to(pixels, (len(block.slices), *pixels.shape))
        slices = Slices(self.z, block.slices.start, block.slices.stop)
        return raster.read_slab(plane, slices, block.box)

    def image(self, raster: Raster) -> Image:
        """`raster` with its Z axis stated, for a step that is used as part of another."""
        letters = ("Z" if axis == self.z else "Q" for axis in range(len(raster.planes)))
        return Image(raster, axes="".join(letters) + "YX")


def slab_thickness(depth: int, area: int) -> int:
    """How many of `depth` slices of `area` pixels are worked on at once."""
    if depth * area <= 2 * cellwise.ONE_PIECE_AREA:
        return depth
    return min(max(cellwise.ONE_PIECE_AREA // area, _THINNEST_SLAB), depth)


def saved_steps(image: Image) -> list[tuple[str, dict[str, Any]]]:
    """The steps that made the file of `image`, as its record names them, with their values."""
    match image.provenance:
        case {"recipe": {"steps": list(saved)}, **rest}:
            masks = rest.get("masks")
            masks = masks if isinstance(masks, dict) else {}
            return [
                (name, values | {"roi": masks.get(str(number), values.get("roi"))})
                for number, step in enumerate(saved, start=1)
                if isinstance(step, dict)
                for name, values in step.items()
                if isinstance(values, dict)
            ]
    return []


def numbering_steps(image: Image) -> list[dict[str, Any]]:
    """The values of the steps that numbered objects on the way to `image`."""
    steps = [*saved_steps(image), *((step.name, dict(step)) for step in image.steps)]
    # A user's own finder of objects says so under "numbered".
    return [v for name, v in steps if name in NUMBERING_STEPS or v.get("numbered")]


def _as_numbered(image: Image) -> bool | None:
    """Whether the step that made these ids was told to work in 3-D, or not to.

    Otherwise one id could stand for another object in each slice. Early records lack "volume".
    """
    numbering = numbering_steps(image)
    if not (image.labels and numbering and "Z" in image.axes):
        return None
    volume: bool | None = numbering[-1].get("volume", False)
    return True if numbering[-1].get("connectivity") in (6, 18, 26) else volume


def in_memory(
    function: Callable[..., Array], sources: Sequence[Raster], dtype: DTypeLike, space: Space
) -> Raster:
    """A `function` of each whole volume of the `sources`, or of each plane as one slice."""
    for source in sources:
        source.prepare()
    if space.z is None:
        return _EachPlane(function, sources, dtype)
    return _EachVolume(function, sources, dtype, space.z)


class _EachPlane(CellRaster):
    def __init__(
        self, function: Callable[..., Array], sources: Sequence[Raster], dtype: DTypeLike
    ) -> None:
        super().__init__(sources[0], dtype, side=max(sources[0].bounds.shape))
        self._function, self._sources, self.worker_readable = function, sources, False

    def solve(self, plane: Plane, cell: Box) -> Any:
        slices = (self.fetch(source, plane, cell)[np.newaxis] for source in self._sources)
        return self._function(*slices)[0]


class _EachVolume(SlabRaster):
    def __init__(
        self, function: Callable[..., Array], sources: Sequence[Raster], dtype: DTypeLike, z: int
    ) -> None:
        super().__init__(sources[0], dtype, z)
        self._function, self._sources = function, sources

    def solve_slab(self, plane: Plane, slices: Slices) -> Array:
        shape = slices.thickness, *self.bounds.shape
        volumes = (
            compute_slab(source, plane, slices, self.bounds)
            if source.planes
            else np.broadcast_to(source.read((), self.bounds), shape)
            for source in self._sources
        )
        return self._function(*volumes)
