"""What a report says of many images together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

from napari_microprep.engine.label_colours import PHASE_COLOURS
from napari_microprep.report.blocks import (
    Block,
    Figures,
    Illustration,
    Plot,
    PlotLine,
    Section,
    Sheet,
    Text,
    figures,
    records,
)
from napari_microprep.report.findings import Findings, suffix_of
from napari_microprep.report.group_sections import (
    MAXIMUM_FIGURES,
    interval,
    known_headings,
    shown,
    titled,
)
from napari_microprep.report.object_sections import pooled_objects
from napari_microprep.report.phase_sections import phase_sections
from napari_microprep.report.phase_study import pooled_phases
from napari_microprep.workflow.batch.summary import FieldFigures, is_share, kind_of, spreads

MAXIMUM_FIELDS = 1000
_COLUMNS_AT_ONCE = 7
_SPREAD = "Pooled", "Mean of fields", "Standard deviation", "Minimum", "Maximum", "95 % interval"


class Examined(NamedTuple):
    """One image of a batch. Its `number` counts from 1."""

    number: int
    field: FieldFigures
    findings: Findings

    @property
    def name(self) -> str:
        return self.field.image


def pooled_sections(images: Sequence[Examined]) -> list[Section]:
    """The summary and the pooled tables of images that belong together."""
    sections = [Section("Summary", list(_summary(images)))]
    found = [image.findings for image in images]
    phases = [study for findings in found for study in findings.phases]
    for step in (steps := dict.fromkeys(study.step for study in phases)):
        own = [study for study in phases if study.step == step]
        suffix, pooled = suffix_of(own[0], list(steps)) + ", pooled", pooled_phases(own)
        if isinstance(pooled, str):
            sections.append(Section("Phases" + suffix, [Text(pooled, "remark")]))
            continue
        for remark in dict.fromkeys(remark for study in own for remark in study.remarks):
            count = sum(remark in study.remarks for study in own)
            share = "" if count == len(own) else f"In {count} of the {len(own)} images: "
            pooled.remarks.append(share + remark)
        sections += phase_sections(pooled, suffix)
    objects = [study for findings in found for study in findings.objects]
    for step in (steps := dict.fromkeys(study.step for study in objects)):
        alike = [study for study in objects if study.step == step]
        sections.append(pooled_objects(alike, suffix_of(alike[0], list(steps)) + ", pooled"))
    return [section for section in sections if section.blocks]


def _summary(images: Sequence[Examined]) -> Iterator[Block]:
    fields = [image.field for image in images]
    known, found = known_headings(fields), spreads(fields)
    if not (headings := known[:MAXIMUM_FIGURES]):
        return
    extents = " or ".join(dict.fromkeys(image.findings.extent for image in images))
    note = (
        f"The figures are {extents}. "
        "A pooled figure is of all fields together, so a large field weighs more. The mean, its "
        "interval and the standard deviation give each field the same weight."
    )
    if len(known) > len(headings):
        note += f" These are the first {len(headings)} of {len(known)} figures."
    rows = [
        [titled(h), *(shown(value, h) for value in found[h][:5]), interval(found[h], h)]
        for h in headings
    ]
    width = None if len(images) > 1 else 2
    caption = "All fields together, and the spread between them"
    yield Sheet(caption, ["Figure", *_SPREAD][:width], [row[:width] for row in rows], note=note)
    kinds = {kind: [h for h in headings if kind_of(h) == kind] for kind in map(kind_of, headings)}
    if len(images) > 1:
        yield from figures(_plot(images, kind, own) for kind, own in kinds.items())
    listed = images[:MAXIMUM_FIELDS]
    note = f"These are the first {len(listed):,} fields: microprep run saves all in summary.csv."
    labels = list(dict.fromkeys(name for field in fields for name in field.labels))
    for columns in _in_tables(list(kinds.values())):
        yield Sheet(
            "Each field",
            ["No.", "Image", *map(str.capitalize, labels), *map(titled, columns)],
            [
                [
                    str(number),
                    field.image,
                    *(field.labels.get(name, "") for name in labels),
                    *(shown(field.value(heading), heading) for heading in columns),
                ]
                for number, field, _ in listed
            ],
            labels=2,
            note=note if len(listed) < len(images) else "",
        )


def _in_tables(kinds: Sequence[Sequence[str]]) -> list[list[str]]:
    """Columns in tables that fit a page. Those of one kind stay together if they can."""
    tables: list[list[str]] = []
    for headings in kinds:
        for start in range(0, len(headings), _COLUMNS_AT_ONCE):
            part = list(headings[start : start + _COLUMNS_AT_ONCE])
            if tables and len(tables[-1]) + len(part) <= _COLUMNS_AT_ONCE:
                tables[-1] += part
            else:
                tables.append(part)
    return tables


def _plot(images: Sequence[Examined], kind: str, headings: Sequence[str]) -> Plot:
    colours = {"All particles": "#333333"} | {
        row["name"]: study.colours[row["phase"]]
        for image in images
        for study in image.findings.phases
        for row in records(study.results[0].table)
    }
    factor, curves = 100 if is_share(kind) else 1, []
    for heading, spare in zip(headings, cycle(PHASE_COLOURS)):
        name = heading.rpartition(": ")[0] or ("Other" if len(headings) > 1 else "")
        values = {image.number: image.field.value(heading) for image in images}
        points = {number: factor * value for number, value in values.items() if value is not None}
        curves.append(PlotLine(name, colours.get(name, spare), [*points], [*points.values()]))
    title = titled(kind)[0].upper() + titled(kind)[1:]
    return Plot(f"{title} in each field", "Number of the image", title, curves, "points")


def gallery(images: Sequence[Examined]) -> Section:
    """Each image as a thumbnail, beside one of what was found in it."""
    glances = [(image, image.findings.glance()) for image in images]
    items: list[Illustration | Plot] = [
        each._replace(caption="" if index else f"{image.number}. {image.name}", marks=())
        for image, pictures in glances
        for index, each in enumerate(pictures)
    ]
    maps = [each for image in images for study in image.findings.phases[:1] for each in study.maps]
    legend = list(dict.fromkeys(entry for each in maps for entry in each.legend))
    count = sum(bool(pictures) for _, pictures in glances)
    note = f"Only the first {count} images have pictures." if count < len(images) else ""
    return Section("The images at a glance", [Figures(items, legend, note, columns=6)])


def by_image(caption: str, messages: Sequence[tuple[str, str]], count: int) -> Sheet:
    """Each message once, with the names of those of the `count` images that it is about."""
    names: dict[str, list[str]] = {}
    for name, message in messages:
        names.setdefault(message, []).append(name)
    rows = [
        [f"All {count} images" if len(own) == count > 1 else ", ".join(own), message]
        for message, own in names.items()
    ]
    return Sheet(caption, ["Images", "Message"], rows, labels=2)
