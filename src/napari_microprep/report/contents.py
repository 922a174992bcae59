"""The sections of a report, in their order."""

from __future__ import annotations

from collections.abc import Sequence

from napari_microprep.engine.execution.job import Messages, listening
from napari_microprep.engine.provenance import RECIPE_VERSION
from napari_microprep.report.batch_sections import Examined, by_image, gallery, pooled_sections
from napari_microprep.report.blocks import Block, Facts, Section, Sheet, Text, Verbatim
from napari_microprep.report.findings import NO_SCALE
from napari_microprep.report.group_sections import comparison
from napari_microprep.workflow import plain_yaml
from napari_microprep.workflow.batch.plan import Item
from napari_microprep.workflow.batch.summary import compared
from napari_microprep.workflow.recipe import Recipe
from napari_microprep.workflow.recipe_format import steps_as_data, with_paths_changed

_LONGEST_RECIPE = 20_000
_NO_WARNINGS = Text("There were no warnings.")
_CHOICES = "Automatic choices and notes"


def of_image(image: Examined, recipe: Recipe) -> list[Section]:
    """The warnings come first, since they say how far the rest can be trusted."""
    said = image.field.said
    return [
        Section("Warnings", _warnings(said.warnings) or [_NO_WARNINGS]),
        *image.findings.sections(),
        *[Section(_CHOICES, [Text(_sentence(each)) for each in said.notes])] * bool(said.notes),
        _recipe(recipe),
    ]


def of_batch(
    images: Sequence[Examined], items: Sequence[Item], recipe: Recipe, said: Messages
) -> list[Section]:
    """`said` is what concerns the whole batch. The first images get a chapter each."""
    groups = compared([image.field for image in images])
    pooled = [comparison(groups)] if len(groups) > 1 else []
    with listening() as job:
        for group in dict.fromkeys(image.field.group for image in images):
            own = pooled_sections([image for image in images if image.field.group == group])
            pooled += [Section(f"Group {group}", sections=own)] if group and own else own
    said += job.said()
    in_full = sum(image.findings.is_full for image in images)
    chapters = [
        Section(f"{i.number}. {i.name}", _warnings(i.field.said.warnings), i.findings.sections())
        for i in images[:in_full]
    ]
    cautions = _warnings(said.warnings)
    cautions += _of_single_images("Warnings about single images", images, "warnings", said)
    choices: list[Block] = [Text(_sentence(each)) for each in said.notes]
    choices += _of_single_images("For each image", images, "notes", said)
    return [
        _inputs(images, items, in_full),
        Section("Warnings", cautions or [_NO_WARNINGS]),
        *(section for section in pooled if section.blocks or section.sections),
        *([gallery(images[in_full:])] if len(images) > in_full else []),
        *chapters,
        *[Section(_CHOICES, choices)] * bool(choices),
        _recipe(recipe),
    ]


def _warnings(texts: Sequence[str]) -> list[Block]:
    return [Text(_sentence(each), "warning") for each in texts]


def _of_single_images(
    caption: str, images: Sequence[Examined], kind: str, common: Messages
) -> list[Block]:
    found = [
        (image.name, _sentence(text))
        for image in images
        for text in getattr(image.field.said, kind)
        if text not in getattr(common, kind)
    ]
    return [by_image(caption, found, len(images))] if found else []


def _inputs(images: Sequence[Examined], items: Sequence[Item], in_full: int) -> Section:
    failed = [[item.name, item.error] for item in items if item.status == "failed"]
    skipped = [[item.name, str(item.said)] for item in items if item.status == "skipped"]
    counts = {"Images measured": images, "Failed": failed, "Skipped": skipped}
    blocks: list[Block] = [Facts({name: f"{len(each):,}" for name, each in counts.items() if each})]
    if failed:
        blocks.append(Text("The files that failed are in none of the figures below.", "warning"))
    for caption, rows in (("Failed", failed), ("Skipped", skipped)):
        blocks += [Sheet(caption, ["File", "Reason"], rows, labels=2)] if rows else []
    if unscaled := sum(not image.findings.has_scale for image in images):
        share = "" if unscaled == len(images) else f"In {unscaled} of the {len(images)} images: "
        blocks.append(Text(share + NO_SCALE, "remark"))
    if len(images) > in_full:
        text = (
            f"To keep this report small, only the first {in_full} images have a chapter of their "
            "own. The others have a row in the summary and small pictures. All are in the pooled "
            "figures. For the details of any image, make a report of that image alone."
        )
        blocks.append(Text(text, "remark"))
    return Section("Images", blocks)


def _recipe(recipe: Recipe) -> Section:
    # A report is handed on, so it names files without the folders of its maker.
    steps = with_paths_changed(steps_as_data(recipe.entries), lambda path: path.name)
    text = plain_yaml.dump({"version": RECIPE_VERSION, "steps": steps})
    blocks: list[Block] = [Verbatim(text)]
    if len(text) > _LONGEST_RECIPE:
        brief = plain_yaml.dump({"version": RECIPE_VERSION, "steps": _shortened(steps, 0)})
        remark = "Long values, such as the outlines of ROIs, are left out: keep the recipe's file."
        blocks = [Text(remark, "remark"), Verbatim(brief)]
    return Section("Recipe", blocks)


def _shortened(data: object, depth: int) -> object:
    """The parameters of steps lie at a depth of 3."""
    if depth == 3:
        return data if len(str(data)) < _LONGEST_RECIPE // 20 else "…"
    if isinstance(data, dict):
        return {key: _shortened(value, depth + 1) for key, value in data.items()}
    return [_shortened(value, depth + 1) for value in data] if isinstance(data, list) else data


def _sentence(message: str) -> str:
    """A message may start with the name of a file or a parameter, whose letters must stay."""
    return message if message.endswith(".") else message + "."
