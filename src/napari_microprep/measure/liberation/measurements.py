"""The declared measurements of grains and particles. Several of them can share one pass."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, ClassVar

from pydantic import field_validator

from napari_microprep.engine.execution.job import inform, listening, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.steps.parameters import CommaSeparated, parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table, with_messages
from napari_microprep.measure.basis import worded
from napari_microprep.measure.liberation import tables
from napari_microprep.measure.liberation.parameters import OfParticles
from napari_microprep.measure.liberation.survey import DOUBLINGS, PhaseSurvey, Rules
from napari_microprep.measure.phases.figures import shares_of, sizes_of
from napari_microprep.measure.phases.labelling import phase_map
from napari_microprep.measure.phases.phase_list import PhaseList


class ParticleMeasurement(OfParticles, PhaseList, Measurement):
    """A table of a `PhaseSurvey`. The image is grey, or a map of phases."""

    reads: ClassVar[set[str]] = {"objects"}
    """What its table reads of the survey: the "objects", the "contacts", or both."""

    min_area: int = parameter(
        1,
        ge=1,
        label="Minimum area",
        unit="px",
        help="Leave out grains and particles of fewer pixels or voxels, such as specks of noise.",
    )

    def rules(self) -> dict[str, Any]:
        """What this table needs of the survey, beyond what all need."""
        return {}

    def table(self, survey: PhaseSurvey) -> Table:
        raise NotImplementedError

    def measure(self, image: Image) -> Table:
        return self.table(self.survey(image))

    def survey(
        self, image: Image, *, pooled: bool = False, also: Collection[str] = (), **rules: Any
    ) -> PhaseSurvey:
        """One pass over each ROI; with `pooled`, only over all of them together.

        `also` is what other tables will read of it.
        """
        if image.labels and self.thresholds != "auto":
            raise ValueError("this image holds labels, which are its phases: give no thresholds")
        as_they_are = self.model_copy(update={"remove_halos": False})
        phases = phase_map(image, as_they_are, beyond_rois=True)
        medium = self.medium_of(phases, self.medium_among(image.classes) if image.labels else None)
        scope = self.scope_of(phases, medium, self.channel if image.labels else "luminance")
        rules |= {part: part in self.reads or part in also for part in ("objects", "contacts")}
        all_rules = Rules(self.connectivity, self.min_area, **(self.rules() | rules))
        regions = [scope.whole] if pooled else scope.regions
        owners = self.split_particles(scope, medium)
        survey = PhaseSurvey.of(scope, regions, medium, owners, all_rules)
        if not any(any(each.pixels[p.id] for p in survey.phases) for each in survey.of_whole):
            warn("there are no particles: check the thresholds and the mounting medium")
        elif survey.medium and not any(each.pixels[0] for each in survey.of_whole):
            warn(
                f"no pixel is the mounting medium ({survey.medium.name}), so all is one particle: "
                "check which phase is the medium"
            )
        return survey


def _warn_of_cut_particles(survey: PhaseSurvey, is_split: bool) -> None:
    """The field is too small for its particles, or they make one network."""
    solid = sum(each.pixels[phase.id] for each in survey.of_whole for phase in survey.phases)
    cut = sum(each.particles.cut_pixels for each in survey.of_whole)
    if cut > solid / 2 and any(each.pixels[0] for each in survey.of_whole):
        remedy = "measure a larger area" + ", or split touching particles" * (not is_split)
        text = (
            f"{100 * cut / solid:.0f} % of the solid area is in particles that the edge cuts, "
            f"so their liberation is not reliable: {remedy}"
        )
        warn(worded(text, survey.scope.is_volume))


def _note_networks(survey: PhaseSurvey) -> None:
    tallies = survey.of_whole
    parts = [
        (
            p.name,
            sum(t.pixels[p.id] for t in tallies),
            sum(t.grains[p.id].cut_pixels for t in tallies),
        )
        for p in survey.phases
    ]
    solid = sum(pixels for _, pixels, _ in parts)
    parts.append(("the solid", solid, sum(t.particles.cut_pixels for t in tallies)))
    for name, pixels, cut in parts:
        if cut > pixels / 2:
            is_network = tables.is_network(cut / pixels)
            outcome = "it has no diameters" if is_network else "its diameters are of the rest"
            inform(f"The edge cuts {100 * cut / pixels:.0f} % of {name}, so {outcome}.")


class GrainSizes(ParticleMeasurement):
    """Give D10, D50, P80 and D90 of the grains of each phase, and of the particles.

    A grain is a connected piece of one phase, and a particle one of all that is not the mounting
    medium. A size is the diameter of a circle of the same area, or of a ball of the same volume.
    What the edge cuts is left out, and the rest is weighted to make up for it. The mean intercept
    and the grain size number of ASTM E112 are given too.
    """

    name: ClassVar[str] = "grain_sizes"
    reads: ClassVar[set[str]] = {"objects", "contacts"}
    needs_medium = False

    def table(self, survey: PhaseSurvey) -> Table:
        _note_networks(survey)
        return tables.size_table(survey)

    def figures(self, table: Table) -> dict[str, Figure]:
        columns = "P80 by area", tables.INTERCEPT, tables.GRAIN_SIZE_NUMBER
        return {name: each for column in columns for name, each in sizes_of(table, column).items()}


class SizeDistribution(ParticleMeasurement):
    """Give the cumulative size distributions of grains and particles, by area and by number.

    There are four size classes to each doubling of the diameter, the same for every image.
    All else is as in grain-sizes.
    """

    name: ClassVar[str] = "size_distribution"
    needs_medium = False

    def table(self, survey: PhaseSurvey) -> Table:
        _note_networks(survey)
        return tables.distribution_table(survey)


class _ByGrade(ParticleMeasurement):
    liberated: float = parameter(
        0.9,
        gt=0,
        le=1,
        label="Liberated from",
        help="A phase is liberated in a particle of which it makes up at least this share.",
    )

    def rules(self) -> dict[str, Any]:
        return {"liberated": self.liberated}


class Liberation(_ByGrade):
    """Give the share of each phase that is liberated, and that is in particles of each grade.

    The grade of a particle is the share of its area that the phase takes. The figures of a
    section have no stereological correction, and so overstate the liberation in the volume.
    Unless another is marked, phase 1 is the mounting medium.
    """

    name: ClassVar[str] = "liberation"

    drop_edge: bool = parameter(
        False, label="Whole particles only", help="Leave out the particles that the edge cuts."
    )

    def table(self, survey: PhaseSurvey) -> Table:
        _warn_of_cut_particles(survey, self.split)
        return tables.liberation_table(survey, whole_only=self.drop_edge)

    def figures(self, table: Table) -> dict[str, Figure]:
        return shares_of(table, "liberated share", "liberated fraction")


class LiberationBySize(_ByGrade):
    """Give the liberation of each phase in each size class of the particles.

    Particles that the edge cuts have no known size, and are left out. All else is as in
    liberation.
    """

    name: ClassVar[str] = "liberation_by_size"

    sieves: Annotated[tuple[float, ...], CommaSeparated] = parameter(
        (),
        help="The limits of the size classes, such as 38,75,150: in µm, or in pixels if the "
        "pixel size is not known. By default each is twice the one before.",
    )

    @field_validator("sieves")
    @classmethod
    def _rising(cls, sieves: tuple[float, ...]) -> tuple[float, ...]:
        if any(low >= high for low, high in pairwise([0, *sorted(sieves)])):
            raise ValueError("sieves must be above 0, and all different")
        return tuple(sorted(sieves))

    def rules(self) -> dict[str, Any]:
        return super().rules() | {"sieves": self.sieves or DOUBLINGS}

    def table(self, survey: PhaseSurvey) -> Table:
        _warn_of_cut_particles(survey, self.split)
        return tables.liberation_by_size_table(survey)


class Association(ParticleMeasurement):
    """Give the share of each phase's boundary that it has with each other phase.

    The boundary with the mounting medium is free surface, and so is a cut between particles that
    were split. Lengths are counted along the sides of pixels, in grains of every size. The edge
    of the image, of a ROI or of no data is no boundary.
    """

    name: ClassVar[str] = "association"
    reads: ClassVar[set[str]] = {"contacts"}
    needs_medium = False

    def table(self, survey: PhaseSurvey) -> Table:
        return tables.association_table(survey)


class Particles(ParticleMeasurement):
    """List the particles, each with its centre, its size and its grade in every phase.

    Unless another is marked, phase 1 is the mounting medium.
    """

    name: ClassVar[str] = "particles"

    def rules(self) -> dict[str, Any]:
        return {"keep_whole": True, "keep_cut": True}

    def table(self, survey: PhaseSurvey) -> Table:
        return tables.particle_table(survey)


def measure_together(image: Image, measurements: Sequence[Measurement]) -> list[Table]:
    """The table of each measurement of `image`. Those of the same particles share one pass."""
    groups: list[tuple[Any, dict[str, Any], list[int]]] = []
    found: dict[int, Table] = {}
    for index, each in enumerate(measurements):
        if not isinstance(each, ParticleMeasurement):
            found[index] = with_messages(partial(each.measure, image))
            continue
        has_medium = each.needs_medium or each.medium is not None
        has_medium |= any(phase.medium for phase in image.classes)
        key = has_medium, [getattr(each, name) for name in ParticleMeasurement.model_fields]
        for known, rules, members in groups:
            if known == key and all(rules.get(k, v) == v for k, v in each.rules().items()):
                rules.update(each.rules())
                members.append(index)
                break
        else:
            groups.append((key, each.rules(), [index]))
    for _, rules, members in groups:
        alike: list[Any] = [measurements[index] for index in members]
        read = {part for each in alike for part in each.reads}
        with listening() as job:
            survey = alike[0].survey(image, also=read, **rules)
        for index, each in zip(members, alike, strict=True):
            table = with_messages(partial(each.table, survey))
            found[index] = replace(table, messages=table.messages + job.said())
    return [found[index] for index in range(len(measurements))]
