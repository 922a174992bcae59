"""Go through a map of phases once, and keep what its tables need: not grains, but tallies."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import paired_tile_shape
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.objects.seams import Block, SeamJoiner
from napari_microprep.measure.liberation.phase_map import PhaseMap
from napari_microprep.measure.liberation.pieces import (
    AREA,
    CUT,
    FIRST_PHASE,
    ID_SUM,
    STARTS,
    STOPS,
    BlockSurvey,
    Surveyor,
    check_phase_count,
)
from napari_microprep.measure.liberation.sizes import Population, Sizes, frames_of
from napari_microprep.measure.phases.areas import classes_of
from napari_microprep.measure.scope import Region, Scope

GRADE_CLASSES = 10
CUT_SHORT = -1
"""The size class of the particles that the edge cuts, whose true size is not known."""
LIBERATED, PARTICLES = GRADE_CLASSES, GRADE_CLASSES + 1
"""In a tally of liberation, after the pixels in each class of grade: the liberated pixels, and
the number of particles."""
DOUBLINGS = tuple(2.0**power for power in range(-20, 31))

_BLOCK_VOXELS, _BLOCK_SIDE = 1 << 23, 512


@dataclass(frozen=True)
class Rules:
    """What counts as a particle, and how particles are sorted.

    Attributes
    ----------
    sieves
        The limits of the size classes, in µm if the pixel size is known and else in pixels.
    keep_whole, keep_cut
        Whether to keep a record of each such particle, so that memory grows with their number.
    objects, contacts
        Whether to tally the grains and particles, and whether the contacts.
    """

    connectivity: int = 8
    min_area: int = 1
    liberated: float = 0.9
    sieves: tuple[float, ...] = DOUBLINGS
    keep_whole: bool = False
    keep_cut: bool = False
    objects: bool = True
    contacts: bool = True


class Tallies:
    """Those of one region of a plane or a volume. Phases are known by their ids; 0 is the medium.

    Attributes
    ----------
    contacts
        By phase, neighbour and axis: the pixel sides that they share.
    liberation
        By phase and size class: the pixels in each class of grade, `LIBERATED` and `PARTICLES`.
    records
        Blocks of the sums of single particles, whose last columns are the phases of `ids`.
    extent
        The `STARTS` and `STOPS` of all that was measured.
    """

    def __init__(self, scope: Scope, region: Region, whole: Block, rules: Rules) -> None:
        self._scope, self._region, self._rules = scope, region, rules
        self._joiners = [
            SeamJoiner(whole, rules.connectivity, lowest=STARTS, highest=STOPS) for _ in range(2)
        ]
        self.ids: list[int] = []
        self.pixels: Counter[int] = Counter()
        self.grains: defaultdict[int, Sizes] = defaultdict(Sizes)
        self.particles = Sizes()
        self.contacts: Counter[tuple[int, int, int]] = Counter()
        self.liberation: dict[tuple[int, int], Array] = {}
        self.records: list[Array] = []
        self.extent = np.zeros(6, np.int64)

    def diameters(self, areas: Array) -> Array:
        """Of circles of so many pixels, or balls of so many voxels, in the unit of the scope."""
        amounts = areas * (self._scope.amount(1) or 1.0)
        if self._scope.is_volume:
            return np.asarray(np.cbrt(6 / math.pi * amounts))
        return np.asarray(np.sqrt(4 / math.pi * amounts))

    def population(self, sizes: Sizes) -> Population:
        frames = frames_of(self.extent, self._region.boxes)
        return sizes.population(frames if self._scope.is_volume else frames[:, 1:])

    def take(self, block: BlockSurvey) -> None:
        """Tally the next block, and the objects that it completes."""
        self.ids += [number for number in block.ids.tolist() if number not in self.ids]
        check_phase_count(len(self.ids))
        self.pixels[0] += block.medium_pixels
        self.pixels.update(dict(zip(block.ids.tolist(), block.pixels.tolist(), strict=True)))
        for phase, neighbour, axis, sides in block.contacts.tolist():
            self.contacts[phase, neighbour, axis] += sides
        if block.extent is not None:
            both = np.stack([block.extent, self.extent if self.extent.any() else block.extent])
            self.extent = np.r_[both[:, STARTS].min(axis=0), both[:, STOPS].max(axis=0)]
        if block.grains is not None:
            self._add_grains(self._joiners[0].add(block.grains))
        if block.particles is not None:
            columns = [*range(FIRST_PHASE), *(FIRST_PHASE + self.ids.index(i) for i in block.ids)]
            sums = np.zeros((len(block.particles.sums), FIRST_PHASE + len(self.ids)), np.int64)
            sums[:, columns] = block.particles.sums
            self._add_particles(self._joiners[1].add(block.particles._replace(sums=sums)))

    def _add_grains(self, grains: Array) -> None:
        ids = grains[:, ID_SUM] // grains[:, AREA]
        is_large = grains[:, AREA] >= self._rules.min_area
        for phase in np.flatnonzero(np.bincount(ids)).tolist():
            self.grains[phase].add(grains.compress((ids == phase) & is_large, axis=0))

    def _add_particles(self, particles: Array) -> None:
        rules = self._rules
        if not len(particles := particles[particles[:, AREA] >= rules.min_area]):
            return
        self.particles.add(particles)
        is_cut = particles[:, CUT] > 0
        if rules.keep_whole or rules.keep_cut:
            self.records.append(particles[np.where(is_cut, rules.keep_cut, rules.keep_whole)])
        sizes = np.digitize(self.diameters(particles[:, AREA]), rules.sieves)
        sizes[is_cut] = CUT_SHORT
        for size in np.unique(sizes).tolist():
            alike = particles[sizes == size]
            for phase, pixels in zip(self.ids, alike[:, FIRST_PHASE:].T, strict=False):
                if pixels.any():
                    tally = self._tally(pixels[pixels > 0], alike[pixels > 0, AREA])
                    self.liberation[phase, size] = self.liberation.get((phase, size), 0) + tally

    def _tally(self, pixels: Array, areas: Array) -> Array:
        by_grade = np.bincount(grade_class(pixels, areas), pixels, GRADE_CLASSES)
        liberated = pixels[pixels / areas >= self._rules.liberated].sum()
        return np.array([*by_grade, liberated, len(pixels)], np.int64)


def grade_class(pixels: Array, areas: Array) -> Array:
    """0 for a share below 10 %, up to 9 for 90 % or more. Whole numbers keep the limits exact."""
    classes: Array = np.minimum(GRADE_CLASSES * pixels // areas, GRADE_CLASSES - 1)
    return classes


@dataclass(frozen=True)
class PhaseSurvey:
    """The tallies of an image, and its solid phases."""

    scope: Scope
    rules: Rules
    medium: LabelClass | None
    phases: list[LabelClass]
    tallies: dict[tuple[Plane, Region], Tallies]

    @classmethod
    def of(
        cls,
        scope: Scope,
        regions: Sequence[Region],
        medium: int | None,
        owners: Raster | None,
        rules: Rules,
    ) -> PhaseSurvey:
        """Read each of `regions` of a phase map once. `owners` numbers split particles."""
        phases = PhaseMap(scope.raster, scope.coverage, medium)
        for source in (scope.raster, scope.coverage, owners):
            if source is not None:
                source.prepare()
        if scope.is_volume and scope.image.pixel_size and not scope.sides:
            inform("The step between slices is not known, so sizes are in voxels, taken as cubes.")
        planes = [stack[0] for stack in scope.stacks()]
        found = {
            (plane, region): tallies
            for region in regions
            for plane, tallies in _tallied(scope, planes, region, phases, owners, rules).items()
        }
        ordered = {(plane, region): found[plane, region] for plane in planes for region in regions}
        ids = {c.id for c in scope.image.classes}.union(*(each.ids for each in found.values()))
        known = scope.image.classes or [LabelClass(1)]  # unnamed ids are phases here too
        solid = classes_of(known, sorted(ids - {0, medium}), -1)
        marked = None if medium is None else classes_of(known, [medium], medium)[0]
        return cls(scope, rules, marked, solid, ordered)

    @property
    def of_whole(self) -> list[Tallies]:
        """Those of all ROIs together."""
        return [each for (_, region), each in self.tallies.items() if region == self.scope.whole]


def _tallied(
    scope: Scope,
    planes: Sequence[Plane],
    region: Region,
    phases: PhaseMap,
    owners: Raster | None,
    rules: Rules,
) -> dict[Plane, Tallies]:
    z_axis = scope.image.axes.index("Z") if scope.is_volume else None
    depth = 1 if z_axis is None else scope.raster.planes[z_axis]
    whole = Block(region.bounds(scope.raster.bounds), range(depth))
    blocks = whole.split(*_block_shape(owners or scope.raster, whole))
    surveyor = Surveyor(
        phases, owners, region, whole, z_axis, rules.connectivity, rules.objects, rules.contacts
    )
    readable = owners is None and scope.raster.worker_readable and scope.coverage.worker_readable
    tasks = [(plane, block) for plane in planes for block in blocks]
    tallies = {plane: Tallies(scope, region, whole, rules) for plane in planes}
    label = "Measuring grains"
    results = map_tasks(surveyor, tasks, label=label, worker_readable=readable, brief=True)
    for block, (plane, _) in zip(results, tasks, strict=True):
        tallies[plane].take(block)
    return tallies


def _block_shape(raster: Raster, whole: Block) -> tuple[int, int, int]:
    rows, columns = paired_tile_shape(raster)
    if len(whole.slices) == 1:
        return 1, rows, columns
    if raster.block[0] <= _BLOCK_SIDE:  # else part of a slice costs as much to read as all of it
        rows = min(rows, _BLOCK_SIDE)
    area = min(rows, whole.shape[1]) * min(columns, whole.shape[2])
    slices = min(_BLOCK_VOXELS // max(area, 1), math.ceil(len(whole.slices) / 2))
    return max(slices, 2 * raster.depth, 4), rows, columns
