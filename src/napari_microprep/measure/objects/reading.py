"""Read everything that is measured of the objects in one block."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, union_bounds
from napari_microprep.filters.objects.expanding import reach_of
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space
from napari_microprep.measure.objects.intensities import Pairing
from napari_microprep.measure.objects.sources import Searched, read_ids
from napari_microprep.measure.objects.tiles import Layers


@dataclass(frozen=True)
class Reader:
    """Gives layers: the ids, which pixels count, the cells if there is a `ring`, and the values.

    The values are those of each channel; then, if there are any, the id of each pixel in `phases`,
    and how many of `spots` lie in it. Those are rows of z, y, x, by the plane of the labels.
    """

    labels: Image
    space: Space
    pairing: Pairing
    rois: tuple[Roi, ...] = ()
    searched: Searched = field(default_factory=Searched)
    ring: float = 0
    phases: Image | None = None
    spots: Mapping[Plane, Array] | None = None
    padding: Raster | None = None

    @property
    def value_count(self) -> int:
        return len(self.pairing.channels) + (self.phases is not None) + (self.spots is not None)

    def blank(self, shape: tuple[int, ...], value: int = 0) -> Layers:
        """Layers that hold `value` everywhere."""
        same = np.broadcast_to(np.uint8(value), shape)
        return [
            same,
            np.broadcast_to(bool(value), shape),
            *[same] * (bool(self.ring) + self.value_count),
        ]

    def __call__(self, plane: Plane, block: Block) -> Layers:
        if self.rois and not union_bounds(self.rois, block.box).area:
            return self.blank(block.shape)
        own, space = self.pairing.label_plane(plane), self.space
        around = block.grown(*reach_of(self.ring, space)) & space.whole(
            self.labels.raster, self.labels.content
        )
        ids, counted = read_ids(self.labels, space, own, around)
        inner = block.index_in(around)
        layers = [ids[inner], counted[inner]]
        if self.ring:
            from napari_microprep.kernels.nearest import expanded

            layers.append(expanded(ids, self.ring, space.voxel)[inner] * counted[inner])
        if (searched := self.searched.mask(block.box, space.planes_of(own, block))) is not None:
            layers[1] = layers[1] & searched
        if self.padding is not None:
            layers[1] = layers[1] & ~space.read(self.padding, own, block)
        if not layers[2 if self.ring else 0].any():
            return layers + self.blank(block.shape)[len(layers) :]
        layers += self.pairing.read(plane, block)
        if self.phases is not None:
            layers.append(space.read(self.phases.raster, own, block))
        if self.spots is not None:
            layers.append(_counts_in(self.spots.get(own, np.empty((0, 3), int)), block))
        return layers


def _counts_in(points: Array, block: Block) -> Array:
    places = points - (block.slices[0], *block.box[:2])
    counts = np.zeros(block.shape, np.uint8)
    np.add.at(counts, tuple(places[((places >= 0) & (places < block.shape)).all(axis=1)].T), 1)
    return counts
