"""The grains, particles and contacts of one block of a section or a volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.tiling import Slab
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices
from napari_microprep.filters.objects.seams import Block, TileSums
from napari_microprep.measure.liberation.phase_map import PhaseMap
from napari_microprep.measure.scope import Region

MAXIMUM_PHASES = 255

STARTS, STOPS, CUT, AREA = [0, 1, 2], [3, 4, 5], 6, 7
"""The columns of any object: its box in Z, Y and X, its pixels beside the unknown, and all."""
ID_SUM = 8
"""The last column of a grain: the sum of the ids of its pixels."""
PLACE_SUMS, FIRST_PHASE = [8, 9, 10], 11
"""The further columns of a particle: its Z, Y and X summed, and then its pixels of each phase."""
_Around = tuple[Array, Array, Array | None]
"""The solid, the unknown and the owners, with one more pixel on every side of a block."""


class BlockSurvey(NamedTuple):
    """What a block holds.

    Attributes
    ----------
    pixels
        Of each of `ids`.
    grains, particles
        None if they were not asked for. There are particles only with a medium, and their last
        columns are the phases of `ids`.
    contacts
        Rows of: a phase, its neighbour or 0 for the medium, the axis along which they follow
        each other, and the number of such pixel sides.
    extent
        The `STARTS` and `STOPS` of all that is known; None if nothing is.
    """

    ids: Array
    pixels: Array
    grains: TileSums | None
    particles: TileSums | None
    contacts: Array
    medium_pixels: int
    extent: Array | None


@dataclass(frozen=True)
class Surveyor:
    """Surveys the blocks of `whole`, which holds `region`.

    Attributes
    ----------
    owners
        Numbers the particles if they were split. A grain then ends with its particle.
    z_axis
        None for sections.
    objects, contacts
        Whether to find the grains and particles, and whether to count the contacts.
    """

    phases: PhaseMap
    owners: Raster | None
    region: Region
    whole: Block
    z_axis: int | None
    connectivity: int
    objects: bool
    contacts: bool

    def __call__(self, task: tuple[Plane, Block]) -> BlockSurvey:
        from napari_microprep.kernels.components import runs_of

        plane, block = task
        solid, unknown, owners = self._around(plane, block)
        inner = _inner(solid)
        both = solid if owners is None else owners.astype(np.uint64) << np.uint64(16) | solid
        runs, values = runs_of(both[inner])
        pixels = np.bincount(values.astype(np.uint16), runs[:, 2] - runs[:, 1]).astype(np.int64)
        ids = np.flatnonzero(pixels)
        check_phase_count(len(ids))
        grains = particles = None
        if self.objects:
            grains, particles = self._objects(block, runs, values, ids, (solid, unknown, owners))
        missing = int(np.count_nonzero(unknown[inner]))
        return BlockSurvey(
            ids,
            pixels[ids],
            grains,
            particles,
            _contacts(solid, unknown, owners, ids) if self.contacts else np.empty((0, 4), int),
            unknown[inner].size - missing - int(pixels.sum()),
            _extent(unknown[inner], block, missing),
        )

    def _objects(
        self, block: Block, runs: Array, values: Array, ids: Array, around: _Around
    ) -> tuple[TileSums, TileSums | None]:
        """The grains and the particles, from the `runs` of the grains."""
        from napari_microprep.kernels.components import pieces_of, pieces_of_runs

        (solid, unknown, owners), (_, height, width) = around, block.shape
        inner, grains = _inner(solid), pieces_of_runs(runs, values, height, self.connectivity)
        row, start, stop = runs.T.astype(np.int64, order="C")
        z = row // height
        y, lengths, run_ids = row - z * height, stop - start, values.astype(np.uint16)
        firsts = row * width + start
        rim = np.flatnonzero(_beside(unknown, inner) & (solid[inner] != 0))
        cut = np.bincount(np.searchsorted(firsts, rim, "right") - 1, minlength=len(row))
        starts = z + block.slices[0], y + block.box.y0, start + block.box.x0
        box = starts, (starts[0] + 1, starts[1] + 1, starts[2] + lengths)
        sums = _sums(grains.numbers, grains.total, [cut, lengths, lengths * run_ids], *box)
        of_grains = TileSums.of(grains, sums, block, self.whole)
        if self.phases.medium is None:
            return of_grains, None

        particles = pieces_of((solid != 0 if owners is None else owners)[inner], self.connectivity)
        wider = particles.runs[:, 0].astype(np.int64) * width + particles.runs[:, 1]
        begun = np.bincount(np.searchsorted(firsts, wider), minlength=len(firsts)).cumsum()
        owner = particles.numbers[begun - 1].astype(np.int64)
        places = [lengths * at for at in starts]
        places[2] += lengths * (lengths - 1) // 2
        columns = np.bincount(ids).cumsum() - 1
        cells = (owner - 1) * len(ids) + columns.take(run_ids)
        made_of = np.bincount(cells, lengths, particles.total * len(ids)).astype(np.int64)
        own = _sums(owner, particles.total, [cut, lengths, *places], *box)
        own = np.hstack([own, made_of.reshape(particles.total, len(ids))])
        return of_grains, TileSums.of(particles, own, block, self.whole)

    def _around(self, plane: Plane, block: Block) -> _Around:
        slices, beyond = None, (0, 0)
        if self.z_axis is not None:
            start, stop, depth = block.slices.start, block.slices.stop, self.whole.slices.stop
            slices = Slices(self.z_axis, start, stop).grown(1, depth)
            beyond = int(start == 0), int(stop == depth)
        slab = Slab(plane, slices, block.box.grown(1, 1))
        (solid, unknown), owners = self.phases.read(slab, self.region), None
        if self.owners is not None:
            owners, part = np.zeros(solid.shape, np.uint32), slab.box & self.owners.bounds
            if solid.any():
                numbers = slab._replace(box=part).read(self.owners)
                owners[(slice(None), *part.within(slab.box).slices)] = numbers
            owners *= solid != 0
        if any(beyond):
            widths = beyond, (0, 0), (0, 0)
            solid, unknown = np.pad(solid, widths), np.pad(unknown, widths, constant_values=True)
            owners = None if owners is None else np.pad(owners, widths)
        return solid, unknown, owners


def check_phase_count(count: int) -> None:
    """Refuse labels that number objects."""
    if count > MAXIMUM_PHASES:
        raise ValueError(
            f"there are more than {MAXIMUM_PHASES} different labels, so these are objects and "
            "not phases: label the phases first"
        )


def _inner(around: Array) -> tuple[slice, ...]:
    return slice(1, -1) if len(around) > 1 else slice(None), slice(1, -1), slice(1, -1)


def _beside(marked: Array, inner: tuple[slice, ...]) -> Array:
    """Which pixels of `inner` share a side with one that is `marked`."""
    beside = np.zeros_like(marked[inner])
    for axis in range(int(len(marked) == 1), 3):
        for shifted in (slice(None, -2), slice(2, None)):
            beside |= marked[(*inner[:axis], shifted, *inner[axis + 1 :])]
    return beside


def _extent(unknown: Array, block: Block, missing: int) -> Array | None:
    if missing == unknown.size:
        return None
    ends = [(0, length) for length in unknown.shape]
    for axis, others in enumerate([(1, 2), (0, 2), (0, 1)] if missing else []):
        known = np.flatnonzero(~unknown.all(axis=others))
        ends[axis] = known[0], known[-1] + 1
    extent: Array = np.add(np.transpose(ends), (block.slices[0], block.box.y0, block.box.x0))
    return extent.ravel()


def _sums(numbers: Array, count: int, *groups: Sequence[Array]) -> Array:
    from napari_microprep.kernels.contacts import sums_by_number

    columns = (tuple(np.ascontiguousarray(each, np.int64) for each in group) for group in groups)
    return sums_by_number(numbers.astype(np.int64, copy=False), count, *columns)


def _contacts(solid: Array, unknown: Array, owners: Array | None, ids: Array) -> Array:
    """Each solid pixel of the block looks at its own neighbours, so no side counts twice."""
    from napari_microprep.kernels.contacts import count_sides

    faces = [solid.take([0, -1], axis) for axis in range(int(len(solid) == 1), 3)]
    everyone = np.unique(np.concatenate([[0], ids, *(np.unique(face) for face in faces)]))
    check_phase_count(len(everyone) - 1)
    index = np.zeros(int(everyone[-1]) + 1, np.intp)
    index[everyone] = np.arange(len(everyone))
    owners = np.zeros((0, 0, 0), np.uint32) if owners is None else owners
    sides = count_sides(solid, unknown, owners, index)
    axis, own, other = np.nonzero(sides)
    return np.stack([everyone[own], everyone[other], axis, sides[axis, own, other]], axis=1)
