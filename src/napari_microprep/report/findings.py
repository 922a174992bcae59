"""All that a report says of one image. It is small, however large the image is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from napari_microprep.engine.image import Image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.step import Measurement, Step
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.measurements import ObjectMeasurement
from napari_microprep.measure.objects.of_phase import Objects
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.report.applied import Applied
from napari_microprep.report.blocks import (
    Block,
    Facts,
    Figures,
    Illustration,
    Plot,
    Section,
    Text,
    number,
)
from napari_microprep.report.maps import map_figures
from napari_microprep.report.object_sections import object_section, other_section
from napari_microprep.report.object_study import ObjectStudy, object_studies
from napari_microprep.report.phase_sections import phase_sections
from napari_microprep.report.phase_study import PhaseStudy, is_phase_map, phase_studies
from napari_microprep.report.pictures import Detail, View, picture, where
from napari_microprep.report.pixels import busiest_box, moved_box
from napari_microprep.workflow.batch.tables import figures_of
from napari_microprep.workflow.recipe import Recipe
from napari_microprep.workflow.regions import moved
from napari_microprep.workflow.stages import holds_objects

NO_SCALE = (
    "The pixel size is not known, so there is no scale: sizes are in pixels. Set it in napari, or "
    "with --pixel-size."
)
NO_Z_STEP = "The step between the slices is not known, so voxels are taken for cubes."
_SUMMED_UP = PhaseList | Objects | FindBlobs
"""Their studies give their figures."""


@dataclass
class Findings:
    """`opening` and `closing` stand before and after the sections of the studies.

    Attributes
    ----------
    extent
        Whether the figures are of a volume or of a section, in words.
    measured
        By its step, the figures of each measurement that no study gives as a batch does.
    """

    opening: list[Section]
    phases: list[PhaseStudy]
    objects: list[ObjectStudy]
    closing: list[Section]
    has_scale: bool
    is_full: bool
    extent: str
    measured: dict[int, dict[str, Figure]]

    def sections(self) -> list[Section]:
        sections = list(self.opening)
        for study in self.phases:
            sections += phase_sections(study, suffix_of(study, self.phases))
        sections += [object_section(each, suffix_of(each, self.objects)) for each in self.objects]
        return sections + self.closing

    def figures(self) -> dict[str, Figure]:
        """What the image adds to the summary of a batch."""
        found = [(r.step, r.figures) for study in self.phases for r in study.results]
        found += self.measured.items()
        given = {heading for figures in self.measured.values() for heading in figures}
        for study in self.objects:
            known = given if study.step in self.measured else set()
            found.append((study.step, {k: v for k, v in study.figures().items() if k not in known}))
        return figures_of(found)

    def glance(self) -> list[Illustration]:
        """The image, and the first picture of what was found in it or made of it."""
        shown: list[Block] = [each for study in self.phases for each in study.maps]
        shown += [each for study in self.objects for each in study.pictures]
        overview, *changes = (section.blocks for section in self.opening)
        shown += [block for blocks in changes for block in blocks]
        firsts = (
            next((b for b in part if isinstance(b, Figures)), None) for part in (overview, shown)
        )
        return [
            each.items[-1] for each in firsts if each and isinstance(each.items[-1], Illustration)
        ]


def suffix_of(study: PhaseStudy | ObjectStudy, studies: Sequence[object]) -> str:
    """What separates the title of `study` from those of the other `studies`."""
    return f" (step {study.step})" if len(studies) > 1 else ""


def examine(recipe: Recipe, image: Image, detail: Detail, *, in_batch: bool) -> Findings:
    """Run `recipe` on `image`, and measure what a reader of its report will want to know."""
    applied = Applied(recipe, image)
    phases, objects = phase_studies(applied, detail), object_studies(applied, detail)
    result, closing = applied.result, []
    is_shown = is_phase_map(result) or result.steps == applied.after.steps
    if result.classes and not is_shown:
        closing.append(Section("Result", [*map_figures(result, result.steps[-1].title, detail)]))
    elif detail.is_full and not (is_shown or holds_objects(result)):
        view = View(result)
        last = picture(view.rgb(view.whole(detail.side)), result, "After all steps", detail.side)
        closing.append(Section("Result", [Figures([last], view.legend(), view.note(), 1)]))
    measured = {}
    for step, entry, given in applied.links:
        if not isinstance(entry, Measurement) or isinstance(entry, _SUMMED_UP):
            continue
        is_listed = detail.is_full and not isinstance(entry, ObjectMeasurement)
        if is_listed or in_batch:
            measured[step] = entry.figures(table := entry.measure(given))
            closing += [other_section(step, entry, table)] if is_listed else []
    opening = _overview(applied, detail)
    if earlier := _earlier_steps(image):
        opening[0].blocks.insert(
            1, Text(f"Before this recipe, the image had been through: {earlier}.")
        )
    known = bool(result.pixel_size), detail.is_full, _extent(applied), measured
    return Findings(opening, phases, objects, closing, *known)


def _extent(applied: Applied) -> str:
    """Whether the figures are of a volume or of sections, as the end of a sentence."""
    links = [link for link in applied.links if "volume" in type(link.declaration).model_fields]
    measuring = [link for link in links if isinstance(link.declaration, Measurement)]
    labelling = [
        link for link in links if isinstance(step := link.declaration, Step) and step.gives_labels()
    ]
    found = {
        image.is_volume(dict(entry)["volume"]) for _, entry, image in measuring or labelling
    } or {applied.result.is_volume(None)}
    if len(found) > 1:
        return "partly of the volume and partly of its slices, as each section says"
    if found.pop():
        return "of the volume"
    return "of each slice as a 2-D section" if "Z" in applied.result.axes else "of a 2-D section"


def _overview(applied: Applied, detail: Detail) -> list[Section]:
    image, rois, figures = applied.before, applied.rois(), f"They are {_extent(applied)}."
    overview = Section("Overview", [Facts(_facts(image, applied.result) | {"Figures": figures})])
    if applied.result.pixel_size is None:
        overview.blocks.append(Text(NO_SCALE, "remark"))
    if not detail.side:
        return [overview]
    view = View(image)
    small = view.whole(detail.side)
    rows = max(len(small[0]) * image.content.y1 // image.raster.height, 1)
    if not holds_objects(image):
        view.set_limits([layer[:rows] for layer in small])  # without the data bar's lettering
    is_mosaic = "mosaic" in (image.provenance or {})
    caption = "The mosaic as it was stitched" if is_mosaic else "The image as it was read"
    caption += ", with the ROIs" if rois else ""
    shown = picture(view.rgb(small), image, caption, detail.side, rois=rois)
    overview.blocks.append(Figures([shown], view.legend(), view.note(), columns=1))
    if not applied.filters:
        return [overview]
    return [overview, Section("Before and after", _compared(applied, view, small, detail))]


def _compared(applied: Applied, before: View, small: list[Array], detail: Detail) -> list[Block]:
    """The whole image on both sides of the filters, and one part of it at full resolution."""
    after, side = View(applied.after), detail.side * 2 // 3 if detail.is_full else detail.side
    views, wholes = (before, after), (small, after.whole(detail.side))
    rois = moved(tuple(applied.rois()), before.image, after.image)
    box = busiest_box(wholes[1][0], after.image, rois, (side * 3 // 16, side // 4))
    boxes = moved_box(box, after.image, before.image), box
    parts = [view.part(each) for view, each in zip(views, boxes, strict=True)]
    for view, whole, part in zip(views, wholes, parts, strict=True):
        view.set_limits(whole, part)
    is_alike = all(step.display_range() == "same" for step in applied.filters)
    if is_alike := is_alike and _layout(before.image) == _layout(after.image):
        after.limits = before.limits
    titles = "Before", "After"
    note = f"Both have the same contrast. {before.note()}"
    if not is_alike:
        own = (f"{title}: {v.note()}" for title, v in zip(titles, views, strict=True) if v.note())
        note = " ".join(["Each has its own contrast.", *own])
    pair: list[Illustration | Plot] = [
        picture(view.rgb(whole), view.image, title, side)
        for view, whole, title in zip(views, wholes, titles, strict=True)
    ]
    crops: list[Illustration | Plot] = [
        picture(view.rgb(part), view.image, f"{title}: {where(boxes[0])}", side, box=place)
        for view, part, title, place in zip(views, parts, titles, boxes, strict=True)
    ]
    steps = Text(f"The steps: {', '.join(step.title.lower() for step in applied.filters)}.")
    return [steps, Figures(pair), *[Figures(crops, after.legend(), note)] * detail.is_full]


def _layout(image: Image) -> tuple[object, ...]:
    return image.dtype, image.raster.planes, image.raster.samples


def _facts(image: Image, result: Image) -> dict[str, str]:
    raster, facts = image.raster, {}
    height, width = result.pixel_size or (0, 0)
    kind = "labels" if image.labels else "colour" if raster.colours == 3 else "grey"
    facts["Size"] = f"{raster.width:,} × {raster.height:,} pixels, {kind}, {image.dtype}"
    if lengths := [f"{a}: {n}" for a, n in zip(image.axes, raster.planes, strict=False)]:
        facts["Planes"] = ", ".join(lengths)
    if image.is_volume(None):
        step = result.spacing.get("Z")
        facts["Volume"] = f"The slices are {step:.5g} µm apart." if step else NO_Z_STEP
    if image.channels:
        facts["Channels"] = ", ".join(image.channels)
    if width:
        sides = f"{width:.5g}" if height == width else f"{width:.5g} × {height:.5g}"
        source = f", from {result.pixel_size_source}" if result.pixel_size_source else ""
        facts["Pixel size"] = f"{sides} µm{source}"
        field_of_view = raster.width * width, image.content.y1 * height
        facts["Field"] = f"{' × '.join(map(number, field_of_view))} µm"
    if image.data_bar:
        facts["Data bar"] = f"The last {image.data_bar} rows are not measured."
    if image.nodata is not None:
        facts["No data"] = f"Pixels of the value {image.nodata:g} are not measured."
    return facts


def _earlier_steps(image: Image) -> str:
    """The names of the steps that the image knows of, or that its file records."""
    names = [step.name for step in image.steps]
    match image.provenance:
        case {"recipe": {"steps": [*steps]}}:
            names[:0] = [str(name) for step in steps if isinstance(step, dict) for name in step]
    return ", ".join(names)
