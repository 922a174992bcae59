"""The grains, particles and contacts of one tile, and how they continue into the next tiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi
from napari_microprep.measure.liberation.phase_map import PhaseMap

if TYPE_CHECKING:
    from napari_microprep.kernels.components import Pieces

MAXIMUM_PHASES = 255
_RIM = 3

# Every column is a sum over pixels, so the pieces of one object add up to the object.
CUT, AREA, ID_SUM = range(3)
"""The columns of a grain: its pixels beside what is not known, all its pixels, and their ids."""
Y_SUM, X_SUM, FIRST_PHASE = 2, 3, 4
"""The further columns of a particle. From `FIRST_PHASE` on, each holds the pixels of a phase."""


class Parts(NamedTuple):
    """The sums of the pieces of a tile.

    Attributes
    ----------
    inner, outer
        Those that lie wholly inside the tile, and those that reach a side.
    sides
        Top, bottom, left and right. Each has two rows: the index into `outer` of each pixel's
        piece or -1, and the value that a pixel of the next tile needs in order to continue it.
    """

    inner: Array
    outer: Array
    sides: list[Array]


class TileSurvey(NamedTuple):
    """What a tile holds.

    Attributes
    ----------
    ids
        The phases of the columns of `particles`.
    contacts
        Rows of: a phase, its neighbour or 0 for the medium, the axis along which they follow
        each other, and the number of such pixel sides.
    rims
        By id: how often a row passes from that phase, through a few pixels of a darker phase,
        into a still darker one. Halos do that.
    """

    ids: Array
    grains: Parts
    particles: Parts
    contacts: Array
    medium_pixels: int
    rims: Array


def survey_tile(
    phases: PhaseMap,
    owners: Raster | None,
    rois: tuple[Roi, ...],
    diagonal: bool,
    tile: tuple[Plane, Box],
) -> TileSurvey:
    """`owners` numbers the particles if they were split; a grain then ends with its particle."""
    from napari_microprep.kernels.components import pieces_of

    plane, box = tile
    around = box.grown(1, 1)
    solid, unknown = phases.read(plane, around, rois)
    particle_values, grain_values = solid != 0, solid
    if owners is not None:
        numbers, part = np.zeros(around.shape, np.uint32), around & owners.bounds
        if particle_values.any():
            numbers[part.within(around).slices] = owners.read(plane, part)
        particle_values = numbers * particle_values
        grain_values = particle_values.astype(np.uint64) << np.uint64(16) | solid
    inner = np.s_[1:-1, 1:-1]
    grains = pieces_of(grain_values[inner], diagonal)
    particles = pieces_of(particle_values[inner], diagonal)

    y, start, stop = grains.runs.T.astype(np.int64, order="C")
    before = (y + 1) * solid.shape[1] + start
    lengths, run_ids = stop - start, solid.take(before + 1)
    ids = np.flatnonzero(np.bincount(run_ids))
    check_phase_count(len(ids))
    width = box.shape[1]
    starts = y * width + start
    rim = unknown[:-2, 1:-1] | unknown[2:, 1:-1] | unknown[1:-1, :-2] | unknown[1:-1, 2:]
    rim &= solid[inner] != 0
    cut = np.bincount(np.searchsorted(starts, np.flatnonzero(rim), "right") - 1, minlength=len(y))
    grain_sums = _sums(grains.numbers, grains.total, [cut, lengths, lengths * run_ids])

    wider = particles.runs[:, 0].astype(np.int64) * width + particles.runs[:, 1]
    owner = particles.numbers[np.searchsorted(wider, starts, "right") - 1].astype(np.int64)
    places = [lengths * (y + box.y0), lengths * (start + stop - 1 + 2 * box.x0) // 2]
    cells = (owner - 1) * len(ids) + np.searchsorted(ids, run_ids)
    composition = np.bincount(cells, lengths, particles.total * len(ids)).astype(np.int64)
    particle_sums = np.hstack(
        [
            _sums(owner, particles.total, [cut, lengths, *places]),
            composition.reshape(particles.total, len(ids)),
        ]
    )
    left, right = solid.take(before), solid.take(before + lengths + 1)
    brighter = np.maximum(left, right)
    is_rim = (lengths <= _RIM) & (np.minimum(left, right) < run_ids) & (run_ids < brighter)
    return TileSurvey(
        ids,
        _parts(grains, grain_values[inner], grain_sums),
        _parts(particles, particle_values[inner], particle_sums),
        _contacts(solid, unknown, None if owners is None else particle_values, ids),
        box.area - int(np.count_nonzero(unknown[inner])) - int(lengths.sum()),
        np.bincount(brighter[is_rim]),
    )


def check_phase_count(count: int) -> None:
    """Refuse labels that number objects."""
    if count > MAXIMUM_PHASES:
        raise ValueError(
            f"there are more than {MAXIMUM_PHASES} different labels, so these are objects and "
            "not phases: label the phases first"
        )


def _sums(numbers: Array, count: int, columns: Sequence[Array]) -> Array:
    from napari_microprep.kernels.contacts import sums_by_number

    numbers, *columns = (np.ascontiguousarray(each, np.int64) for each in (numbers, *columns))
    return sums_by_number(numbers, count, tuple(columns))


def _parts(pieces: Pieces, values: Array, sums: Array) -> Parts:
    numbers = pieces.sides(values.shape)
    is_outer = np.zeros(pieces.total + 1, bool)
    is_outer[np.concatenate(numbers)] = True
    is_outer[0] = False
    index = is_outer.cumsum() - 1
    lines = values[0], values[-1], values[:, 0], values[:, -1]
    sides = [np.stack([index[n], v.astype(np.int64)]) for n, v in zip(numbers, lines, strict=True)]
    return Parts(sums[~is_outer[1:]], sums[is_outer[1:]], sides)


def _contacts(solid: Array, unknown: Array, owners: Array | None, ids: Array) -> Array:
    """Each solid pixel of the tile looks at its four neighbours, so no side counts twice."""
    from napari_microprep.kernels.contacts import count_sides

    everyone = np.union1d([0, *ids], np.concatenate([*solid[[0, -1]], *solid[:, [0, -1]].T]))
    check_phase_count(len(everyone) - 1)
    index = np.zeros(int(everyone[-1]) + 1, np.intp)
    index[everyone] = np.arange(len(everyone))
    owners = np.zeros((0, 0), np.uint32) if owners is None else owners
    sides = count_sides(solid, unknown, owners, index)
    axis, own, other = np.nonzero(sides)
    return np.stack([everyone[own], everyone[other], axis, sides[axis, own, other]], axis=1)


class Joiner:
    """Takes the outer pieces of bands of tiles from the top down, and gives up whole objects.

    Only the objects that reach the foot of the last band are held.
    """

    def __init__(self, diagonal: bool) -> None:
        self._diagonal = diagonal
        self.unfinished = np.zeros((0, 0), np.int64)
        self._foot: Array | None = None

    def add(self, band: Sequence[Parts]) -> Array:
        """The sums of the objects that end in `band`. A column that a tile lacks is 0."""
        from napari_microprep.kernels.components import first_of_joined

        blocks = [self.unfinished, *(parts.outer for parts in band)]
        columns = max(block.shape[1] for block in blocks)
        sums = np.concatenate([widened(block, columns) for block in blocks])
        offsets = np.cumsum([len(block) for block in blocks])
        moved = (
            [np.stack([np.where(side[0] < 0, -1, side[0] + offset), side[1]]) for side in p.sides]
            for p, offset in zip(band, offsets, strict=False)
        )
        tops, bottoms, lefts, rights = zip(*moved, strict=True)
        seams = list(zip(rights, lefts[1:], strict=False))
        seams += [] if self._foot is None else [(self._foot, np.hstack(tops))]
        pairs = [np.zeros((2, 0), np.int64), *(p for seam in seams for p in self._touching(*seam))]
        owner = first_of_joined(len(sums), np.ascontiguousarray(np.hstack(pairs)))
        complete = owner == np.arange(len(sums))
        np.add.at(sums, owner[~complete], sums[~complete])
        self._foot = np.hstack(bottoms)
        reached = self._foot[0] >= 0
        carried, index = np.unique(owner[self._foot[0, reached]], return_inverse=True)
        self._foot[0, reached] = index
        self.unfinished, complete[carried] = sums[carried], False
        finished: Array = sums[complete]
        return finished

    def _touching(self, one: Array, other: Array) -> list[Array]:
        facing = [(one, other), (one[:, 1:], other[:, :-1]), (one[:, :-1], other[:, 1:])]
        return [
            np.stack([here[0], there[0]])[:, (here[1] == there[1]) & (here[0] >= 0)]
            for here, there in (facing if self._diagonal else facing[:1])
        ]


def widened(sums: Array, columns: int) -> Array:
    """With zeros in the columns of the phases that were met later."""
    return np.pad(sums, ((0, 0), (0, columns - sums.shape[1])))
