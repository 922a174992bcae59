"""All that can be said of one set of phases, whether or not the recipe asks for each table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from napari_microprep.engine.execution.job import Job, current_job
from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import label_colours
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table
from napari_microprep.filters.colour.channels import polarity_in
from napari_microprep.measure.basis import in_section_words, is_of_volume
from napari_microprep.measure.liberation.grades import ParticleGrades
from napari_microprep.measure.liberation.measurements import (
    Association,
    GrainSizes,
    Liberation,
    LiberationBySize,
    ParticleMeasurement,
    Particles,
    SizeDistribution,
    measure_together,
)
from napari_microprep.measure.liberation.pores import PoreMeasurement
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.labelling import LabelPhases, phase_map
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.measure.pooling import pooled_table
from napari_microprep.report.applied import Applied, Link
from napari_microprep.report.blocks import Figures, records
from napari_microprep.report.maps import LONGEST_LEGEND, map_figures
from napari_microprep.report.pictures import Detail
from napari_microprep.report.pixels import plane_name, shown_plane


class PhaseResult(NamedTuple):
    """The table of the measurement called `kind`, which is, or comes from, step `step`.

    Its headings are those of a section, whatever it is of.
    """

    kind: str
    step: int
    table: Table
    figures: dict[str, Figure]


@dataclass
class PhaseStudy:
    """The tables and the map of one set of phases.

    Attributes
    ----------
    plane
        The name of the plane that the map and the plots show.
    remarks
        Why some of the usual tables are missing.
    by_slice
        For a volume, the shares in each of its slices.
    """

    step: int
    results: list[PhaseResult] = field(default_factory=list)
    colours: dict[int, str] = field(default_factory=dict)
    plane: str = ""
    maps: list[Figures] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    by_slice: Table | None = None
    is_automatic: bool = False
    is_volume: bool = False
    is_pooled: bool = False


def pooled_phases(studies: Sequence[PhaseStudy]) -> PhaseStudy | str:
    """One study for all, or why there can be none."""
    first, shares = studies[0], [study.results[0].table for study in studies]
    if len({study.is_volume for study in studies}) > 1:
        return "The phases are not pooled, because only some of the images are volumes."
    if len({table.column("area (µm²)")[0] is None for table in shares}) > 1:
        return "The phases are not pooled, because only some of the images have a pixel size."
    if first.is_automatic and len({frozenset(table.column("phase")) for table in shares}) > 1:
        return (
            "The phases are not pooled, because auto found more of them in some images than in "
            "others: choose one channel, or name the phases."
        )
    together = PhaseStudy(first.step, plane=first.plane, is_volume=first.is_volume, is_pooled=True)
    tables: dict[tuple[str, int], list[Table]] = {}
    for study in studies:
        together.colours |= study.colours
        for result in study.results:
            tables.setdefault((result.kind, result.step), []).append(result.table)
    together.results = [PhaseResult(*key, pooled_table(own), {}) for key, own in tables.items()]
    return together


def is_phase_map(image: Image) -> bool:
    """Whether the labels are phases. Those of grades have classes too."""
    return bool(image.classes) and not any(isinstance(s, ParticleGrades) for s in image.steps)


def phase_studies(applied: Applied, detail: Detail) -> list[PhaseStudy]:
    """One for each set of thresholds or map of phases that the recipe measures or ends in."""
    groups: list[tuple[Any, list[Link]]] = []
    for link in _measuring(applied):
        key = _phases_of(link, applied)
        if (links := next((each for known, each in groups if known == key), None)) is None:
            groups.append((key, links := []))
        links.append(link)
    return [_study(links, applied, detail) for _, links in groups]


def _measuring(applied: Applied) -> Iterator[Link]:
    """The recipe's measurements of phases; and one for each finished map that has none."""
    own = [
        link
        for link in applied.links
        if isinstance(link.declaration, PhaseList) and isinstance(link.declaration, Measurement)
    ]
    yield from own
    images = [*(link.image for link in applied.links), applied.result]
    numbers = [0, *(link.number for link in applied.links)]
    maps = [(n, image) for n, image in zip(numbers, images, strict=True) if is_phase_map(image)]
    for number, image in {id(image): (n, image) for n, image in maps}.values():
        if not any(other.steps and other.steps[:-1] == image.steps for _, other in maps):
            rois = applied.labelled_within(image) or None
            link = Link(number, AreaFractions.create(roi=rois), image)
            if _phases_of(link, applied) not in [_phases_of(each, applied) for each in own]:
                yield link


def _origin(link: Link, applied: Applied) -> tuple[Any, Image]:
    """The entry whose thresholds make the phases that `link` measures, and its image."""
    for _, step, given in applied.links:
        if isinstance(step, LabelPhases) and (*given.steps, step) == link.image.steps:
            return step, given
    return link.declaration, link.image


def _phases_of(link: Link, applied: Applied) -> Any:
    """Equal for measurements of the same phases, whether of the greys or of their labels."""
    settings, image = _origin(link, applied)
    measurement: Any = link.declaration
    where = measurement.roi or settings.roi, link.image.is_volume(measurement.volume)
    return image.steps, settings.thresholds, settings.range_count, settings.channel, where


def _study(links: Sequence[Link], applied: Applied, detail: Detail) -> PhaseStudy:
    shares = [link for link in links if isinstance(link.declaration, AreaFractions)]
    wanted = [link for link in links if isinstance(link.declaration, ParticleMeasurement)]
    pores = [link for link in links if isinstance(link.declaration, PoreMeasurement)]
    if not shares:
        shares = [_derived(AreaFractions, links[0], _medium(links))]
    first: Any = shares[0].declaration
    image = shares[0].image
    study = PhaseStudy(shares[0].number, _measured(shares))
    settings, grey = _origin(shares[0], applied)
    study.is_automatic = settings.thresholds == "auto" and not grey.labels
    study.is_volume = is_of_volume(study.results[0].table)
    rows = list(records(study.results[0].table))
    classes = {
        r["phase"]: LabelClass(r["phase"], r["name"], medium=bool(r.get("is medium"))) for r in rows
    }
    present = {r["phase"]: r["name"] for r in rows if r["pixels"] and not r.get("is medium")}
    labels = phase_map(image, first)
    study.colours = dict(zip(classes, label_colours(labels.classes, classes), strict=True))
    shown = plane_name(labels.axes, shown_plane(labels.axes, labels.raster.planes)).split()
    study.plane = " ".join(part for part in shown if not (study.is_volume and part[0] == "Z"))
    if study.is_volume:
        by_slice = AreaFractions.create(**dict(first) | {"volume": False})
        with (current_job() or Job()).child().active():  # it has all been said of the volume
            study.by_slice = by_slice.measure(image)
    are_objects = image.labels and (len(classes) > LONGEST_LEGEND or first.thresholds != "auto")
    if not are_objects:
        medium = _medium([*wanted, *shares])
        is_stain = polarity_in(grey, settings.channel, "dark") == "bright"  # only an amount is
        names = list(present.values())
        kinds = [] if pores else _further_kinds(study, names, medium, is_stain=is_stain)
        asked = {type(link.declaration) for link in wanted}
        base = [*wanted, *shares][0]
        wanted += [_derived(kind, base, medium) for kind in kinds if kind not in asked]
        named = [replace(c, colour=study.colours[c.id]) for c in classes.values()]
        study.maps = map_figures(labels, "The phases", detail, first.roi, named)
    if any(isinstance(link.declaration, Particles) for link in wanted):
        study.remarks.append("The table with a row for each particle is saved by microprep run.")
    study.results += _measured([e for e in wanted if not isinstance(e.declaration, Particles)])
    study.results += _measured(pores)
    return study


def _further_kinds(
    study: PhaseStudy, present: Sequence[str], medium: int | None, *, is_stain: bool
) -> list[type[ParticleMeasurement]]:
    """The measurements that make sense for the phases that are `present`."""
    if not present:
        reason = "no pixel was measured" if medium is None else "all is the mounting medium"
        study.remarks.append(f"There are no particles: {reason}.")
        return []
    if medium is None and is_stain:  # a stain has no grains
        return []
    if len(present) == 1:
        besides = "" if medium is None else " besides the mounting medium"
        study.remarks.append(
            f"There is only one phase{besides} ({present[0]}), so liberation and association "
            "say nothing."
        )
        return [GrainSizes, SizeDistribution]
    if medium is None:
        study.remarks.append(
            "No phase is marked as the mounting medium, so there are no particles and no "
            "liberation. If the specimen is in resin, mark that as the medium."
        )
        return [GrainSizes, SizeDistribution, Association]
    return [GrainSizes, SizeDistribution, Liberation, LiberationBySize, Association]


def _medium(links: Sequence[Link]) -> int | None:
    """The first that is marked; or else that which a measurement of particles falls back on."""
    settings: list[tuple[Any, Image]] = [(link.declaration, link.image) for link in links]
    marked = [each.medium_among(image.classes) for each, image in settings]
    marked = [number for number in marked if number is not None]
    marked += [c.id for _, image in settings for c in image.classes if c.medium]
    for each, image in settings:
        if not marked and isinstance(each, ParticleMeasurement):
            marked += filter(None, [each.medium_of(image, None)])
    return marked[0] if marked else None


def _derived(kind: type[PhaseList], base: Link, medium: int | None) -> Link:
    """A measurement with all the settings of `base` that it has too."""
    shared = {name: value for name, value in base.declaration if name in kind.model_fields}
    if isinstance(base.declaration, ParticleMeasurement) and kind is AreaFractions:
        shared["remove_halos"] = base.declaration.removes_halos()
    is_marked = any(c.medium and c.id == medium for c in base.image.classes)
    shared |= {} if is_marked else {"medium": medium}
    return base._replace(declaration=kind.create(**shared))


def _measured(links: Sequence[Link]) -> list[PhaseResult]:
    results = []
    for image in {id(link.image): link.image for link in links}.values():
        own: list[Any] = [link for link in links if link.image is image]
        tables = measure_together(image, [link.declaration for link in own])
        for (number, each, _), table in zip(own, tables, strict=True):
            figures = each.figures(table)
            results.append(PhaseResult(each.name, number, in_section_words(table), figures))
    return results
