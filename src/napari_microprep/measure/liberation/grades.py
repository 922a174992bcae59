"""Colour each particle by its grade."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import by_slices
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.objects.steps import Label
from napari_microprep.measure.liberation.parameters import OfParticles
from napari_microprep.measure.liberation.phase_map import particle_mask
from napari_microprep.measure.liberation.survey import GRADE_CLASSES, grade_class
from napari_microprep.measure.liberation.tables import GRADES

BARREN = GRADE_CLASSES + 1
GRADE_COLOURS = (
    *("#440154", "#482878", "#3e4989", "#31688e", "#26828e"),
    *("#1f9e89", "#35b779", "#6ece58", "#b5de2b", "#fde725"),
)
"""Viridis, by Stéfan van der Walt and Nathaniel Smith."""
CLASSES = (
    *(LabelClass(i + 1, f"Grade {GRADES[i]}", GRADE_COLOURS[i]) for i in range(GRADE_CLASSES)),
    LabelClass(BARREN, "Barren", "#8c8c8c"),
)


class ParticleGrades(GivingLabels, OfParticles, GlobalStep):
    """Colour each particle of a phase map by its grade in one phase.

    The grade is the share of the particle's area, or volume, that the phase takes. Particles get
    1 for a grade below 10 %, and so on up to 10 for 90 % or more, and 11 if they hold none of the
    phase. All else gets 0. Label the phases first.
    """

    name: ClassVar[str] = "particle_grades"
    on_labels = "ids"

    phase: int = parameter(ge=1, help="The number of the phase whose grade is shown.")
    medium: int | None = parameter(
        None,
        ge=0,
        label="Mounting medium",
        help="The number of the mounting medium. By default the phase that is marked, or else 1.",
    )

    def __call__(self, image: Image) -> Image:
        result = super().__call__(image)
        result.raster.worker_readable &= not self.split  # splitting keeps its stages here
        return result

    def check(self, image: Image) -> None:
        if not image.labels:
            raise ValueError(f"{self.name} needs a map of phases: use label_phases first")

    def approximation(self, image: Image) -> Step:
        if self.is_quick(image) or self.is_volume(image):
            return self
        # A tile does not know which phase is marked.
        marked = self.changed(medium=self.medium_of(image, self.medium))
        return GlobalStep.approximation(marked, image)

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def result_classes(self) -> tuple[LabelClass, ...]:
        return CLASSES

    def prepare(self, image: Image) -> Raster:
        medium = self.medium_of(image, self.medium)
        if self.phase == medium:
            raise ValueError(f"phase {self.phase} is the mounting medium, which has no grade")
        scope = self.scope_of(image, medium)
        owners = self.split_particles(scope, medium)
        if owners is None:
            where = {"roi": self.roi, "volume": scope.is_volume}
            step = Label.create(connectivity=self.connectivity, **where)
            owners = step(particle_mask(scope, medium)).raster
        owners.prepare()
        tiles = scope.tiles(tile_shape(owners))
        task = partial(_tally, by_slices(owners), by_slices(scope.raster), self.phase)
        results = map_tasks(task, tiles, label="Grading", worker_readable=False)
        tallies: dict[Plane, list[Array]] = {plane: [] for plane in scope.planes}
        for tally, (plane, _) in zip(results, tiles, strict=True):
            tallies[plane].append(tally)
        classes: dict[Plane, Array] = {}
        for planes in scope.stacks():
            classes |= dict.fromkeys(planes, _classes([t for p in planes for t in tallies[p]]))
        return _GradedParticles(owners, classes)


def _tally(owners: Raster, phases: Raster, phase: int, tile: tuple[Plane, Box]) -> Array:
    """Three rows: the particles in `tile`, their pixels there, and those of `phase`."""
    from napari_microprep.kernels.components import runs_of

    numbers = owners.read(*tile).astype(np.uint64)
    runs, values = runs_of(numbers << np.uint64(1) | (phases.read(*tile) == phase))
    present, index = np.unique(values >> np.uint64(1), return_inverse=True)
    lengths = runs[:, 2] - runs[:, 1]
    sums = [np.bincount(index, weights) for weights in (lengths, lengths * (values % 2))]
    return np.array([present, *sums], np.int64)


def _classes(tallies: list[Array]) -> Array:
    numbers, areas, pixels = np.hstack(tallies)
    areas, pixels = (np.bincount(numbers, each, 1).astype(np.int64) for each in (areas, pixels))
    classes = np.where(pixels, grade_class(pixels, np.maximum(areas, 1)) + 1, BARREN)
    classes[0] = 0
    return classes.astype(np.uint8)


class _GradedParticles(Derived):
    def __init__(self, owners: Raster, classes: dict[Plane, Array]) -> None:
        super().__init__(owners, dtype=np.uint8)
        self._classes = classes

    def read(self, plane: Plane, box: Box) -> Array:
        classes: Array = self._classes[plane][self.source.read(plane, box)]
        return classes
