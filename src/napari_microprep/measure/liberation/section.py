"""Go through a section once, and keep what its tables need: not its grains, but their tallies."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import paired_tile_shape
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.measure.liberation.phase_map import PhaseMap
from napari_microprep.measure.liberation.pieces import (
    AREA,
    CUT,
    FIRST_PHASE,
    ID_SUM,
    Joiner,
    Parts,
    TileSurvey,
    check_phase_count,
    survey_tile,
)
from napari_microprep.measure.phases.areas import classes_of
from napari_microprep.measure.scope import Region, Scope

GRADE_CLASSES = 10
CUT_SHORT = -1
"""The size class of the particles that the edge cuts, whose true size is not known."""
LIBERATED, PARTICLES = GRADE_CLASSES, GRADE_CLASSES + 1
"""In a tally of liberation, after the pixels in each class of grade: the liberated pixels, and
the number of particles."""
DOUBLINGS = tuple(2.0**power for power in range(-20, 31))


@dataclass(frozen=True)
class Rules:
    """What counts as a particle, and how particles are sorted.

    Attributes
    ----------
    sieves
        The limits of the size classes, in µm if the pixel size is known and else in pixels.
    keep_particles
        Whether to keep a record of each particle, so that memory grows with their number.
    """

    diagonal: bool = True
    min_area: int = 1
    liberated: float = 0.9
    sieves: tuple[float, ...] = DOUBLINGS
    keep_particles: bool = False


class Sizes:
    """How many whole objects have each area. N pixels allow about sqrt(2 N) different areas."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()
        self.cut = 0

    def add(self, sums: Array) -> None:
        is_cut = sums[:, CUT] > 0
        areas, counts = np.unique(sums[~is_cut, AREA], return_counts=True)
        self._counts.update(dict(zip(areas.tolist(), counts.tolist(), strict=True)))
        self.cut += int(is_cut.sum())

    def areas_and_counts(self) -> tuple[Array, Array]:
        """By rising area."""
        areas, counts = np.array(sorted(self._counts.items()), np.int64).reshape(-1, 2).T
        return areas, counts


class Section:
    """The tallies of one plane of one region. Phases are known by their ids; 0 is the medium.

    Attributes
    ----------
    contacts
        By phase, neighbour and axis: the pixel sides that they share.
    liberation
        By phase and size class: the pixels in each class of grade, `LIBERATED` and `PARTICLES`.
    records
        Blocks of the sums of single particles, whose last columns are the phases of `ids`.
    """

    def __init__(self, rules: Rules, pixel_area: float | None) -> None:
        self._rules, self._pixel_area = rules, pixel_area or 1.0
        self.ids: list[int] = []
        self.pixels: Counter[int] = Counter()
        self.grains: defaultdict[int, Sizes] = defaultdict(Sizes)
        self.particles = Sizes()
        self.contacts: Counter[tuple[int, int, int]] = Counter()
        self.rims: Counter[int] = Counter()
        self.liberation: dict[tuple[int, int], Array] = {}
        self.records: list[Array] = []

    def diameters(self, areas: Array) -> Array:
        """Of circles of so many pixels: in µm if the pixel size is known."""
        diameters: Array = np.sqrt(4 / math.pi * self._pixel_area * areas)
        return diameters

    def take(self, tile: TileSurvey) -> tuple[Parts, Parts]:
        """Tally all that is complete in `tile`, and return its outer grains and particles."""
        self.ids += [number for number in tile.ids.tolist() if number not in self.ids]
        check_phase_count(len(self.ids))
        self.pixels[0] += tile.medium_pixels
        self.rims.update({i: int(tile.rims[i]) for i in np.flatnonzero(tile.rims).tolist()})
        for phase, neighbour, axis, sides in tile.contacts.tolist():
            self.contacts[phase, neighbour, axis] += sides
        columns = [*range(FIRST_PHASE), *(FIRST_PHASE + self.ids.index(i) for i in tile.ids)]
        inner, outer = (
            np.zeros((len(sums), FIRST_PHASE + len(self.ids)), np.int64)
            for sums in tile.particles[:2]
        )
        inner[:, columns], outer[:, columns] = tile.particles[:2]
        self.add(tile.grains.inner, inner)
        grains = tile.grains._replace(inner=np.zeros(0))
        return grains, Parts(grains.inner, outer, tile.particles.sides)

    def add(self, grains: Array, particles: Array) -> None:
        """Tally complete objects."""
        ids = grains[:, ID_SUM] // grains[:, AREA]
        for phase in np.unique(ids).tolist():
            own = grains[ids == phase]
            self.pixels[phase] += int(own[:, AREA].sum())
            self.grains[phase].add(own[own[:, AREA] >= self._rules.min_area])
        particles = particles[particles[:, AREA] >= self._rules.min_area]
        self.particles.add(particles)
        if self._rules.keep_particles and len(particles):
            self.records.append(particles)
        sizes = np.digitize(self.diameters(particles[:, AREA]), self._rules.sieves)
        sizes[particles[:, CUT] > 0] = CUT_SHORT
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
class Survey:
    """The sections of an image, and its solid phases."""

    scope: Scope
    rules: Rules
    medium: LabelClass | None
    phases: list[LabelClass]
    sections: dict[tuple[Plane, Region], Section]

    @classmethod
    def of(
        cls,
        scope: Scope,
        regions: Sequence[Region],
        medium: int | None,
        owners: Raster | None,
        rules: Rules,
    ) -> Survey:
        """Read each of `regions` of a phase map once. `owners` numbers split particles."""
        phases = PhaseMap(scope.raster, scope.coverage, medium)
        for source in (scope.raster, scope.coverage, owners):
            if source is not None:
                source.prepare()
        found = {
            (plane, region): section
            for region in regions
            for plane, section in _sections(scope, region, phases, owners, rules)
        }
        sections = {(p, region): found[p, region] for p in scope.planes for region in regions}
        ids = {c.id for c in scope.image.classes}.union(*(each.ids for each in found.values()))
        known = scope.image.classes or [LabelClass(1)]  # unnamed ids are phases here too
        solid = classes_of(known, sorted(ids - {0, medium}), -1)
        marked = None if medium is None else classes_of(known, [medium], medium)[0]
        return cls(scope, rules, marked, solid, sections)


def _sections(
    scope: Scope, region: Region, phases: PhaseMap, owners: Raster | None, rules: Rules
) -> Iterator[tuple[Plane, Section]]:
    bounds = region.bounds(scope.raster.bounds)
    if not bounds.area:
        yield from ((plane, Section(rules, scope.pixel_area)) for plane in scope.planes)
        return
    boxes = list(bounds.split(*paired_tile_shape(owners or scope.raster)))
    tiles = [(plane, box) for plane in scope.planes for box in boxes]
    task = partial(survey_tile, phases, owners, region.rois, rules.diagonal)
    readable = owners is None and scope.raster.worker_readable and scope.coverage.worker_readable
    results = map_tasks(task, tiles, label="Measuring grains", worker_readable=readable)
    band: list[tuple[Parts, Parts]] = []
    for tile, (plane, box) in zip(results, tiles, strict=True):
        if box == boxes[0]:
            section = Section(rules, scope.pixel_area)
            grains, particles = Joiner(rules.diagonal), Joiner(rules.diagonal)
        band.append(section.take(tile))
        if box.x1 == bounds.x1:
            of_grains, of_particles = zip(*band, strict=True)
            section.add(grains.add(of_grains), particles.add(of_particles))
            band = []
        if box == boxes[-1]:
            section.add(grains.unfinished, particles.unfinished)
            yield plane, section
