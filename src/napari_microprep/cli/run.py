"""``microprep run``: a recipe on many files."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_microprep.cli.command import (
    Command,
    add_reading_options,
    add_running_options,
    add_writing_options,
    reading_steps,
    running,
    series_of,
    writing_options,
)
from napari_microprep.cli.terminal import say, show_error, tell

if TYPE_CHECKING:
    from napari_microprep.workflow.recipe import Recipe

_HELP = """Run a recipe on files, folders or patterns.

Results keep their input's stem. FOLDER/report.csv lists what became of each input. Each kind of
measurement gets a table of its own, and FOLDER/summary.csv has a row for each image, the pooled
total and the spread. A second run redoes only what is missing, or whose input or recipe has
changed. If the recipe measures, or with --series all, every image of each file is an input. With
--sets, the files of one field are one input, and FOLDER/groups.csv has a row for each well."""


def add_batch_arguments(parser: argparse.ArgumentParser) -> None:
    """The recipe, the inputs, and how they are read."""
    parser.add_argument(
        "recipe", metavar="RECIPE", type=Path, help="a YAML file, or an image made with one"
    )
    parser.add_argument("sources", metavar="INPUT", nargs="+", help="file, folder or pattern")
    group = parser.add_argument_group("parameters")
    group.add_argument(
        "--background",
        metavar="each|mean|stack|FILE",
        help="correct the illumination with each image's own background, the mean of those, one "
        "estimated from all images together, or a saved one (default: as the recipe says)",
    )
    group.add_argument(
        "--dark", metavar="LEVEL|FILE", help="the camera's offset, or a frame taken without light"
    )
    group.add_argument(
        "--group",
        metavar="PATTERN",
        help="the part of the names that says which images belong together, such as '_w?' or a "
        "regular expression; each group gets its own background and its own pooled figures",
    )
    group.add_argument(
        "--sets",
        action="store_true",
        help="take the files that make one image, such as the channels of a field, as one input; "
        "--names does so too",
    )
    group.add_argument(
        "--general",
        action="store_true",
        help="drop the recipe's ROIs, and estimate anew a background that was fitted to one image",
    )
    add_reading_options(parser)


def recipe_of(options: argparse.Namespace) -> Recipe:
    """The recipe, after the steps that the reading options ask for."""
    from napari_microprep.workflow.image_parts import image_parts, without_parts
    from napari_microprep.workflow.recipe import Recipe
    from napari_microprep.workflow.wiring import after_reading

    recipe = Recipe.load(options.recipe)
    if options.general:
        recipe.entries = without_parts(recipe.entries, image_parts(recipe.entries))
    recipe.entries = after_reading(reading_steps(options), recipe.entries)
    return recipe


def batch_options(options: argparse.Namespace) -> dict[str, Any]:
    """What a batch and a report both take, besides the recipe and the inputs."""
    chosen = {
        name: getattr(options, name) for name in ("background", "dark", "group", "sets", "names")
    }
    return {**chosen, "series": series_of(options)}


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    from napari_microprep.io.csv_tables import TABLE_FORMATS
    from napari_microprep.workflow.batch.running import FORMATS

    add_batch_arguments(parser)
    parser.add_argument("--out", metavar="FOLDER", type=Path, required=True, help="for the results")
    parser.add_argument("--format", choices=FORMATS, default="tif", help="default: tif")
    parser.add_argument(
        "--save",
        metavar="NAME",
        action="append",
        help="save the result of this name, and not the last one; may be repeated",
    )
    parser.add_argument(
        "--tables", choices=TABLE_FORMATS, default="csv", help="of the measurements (default: csv)"
    )
    add_writing_options(parser)
    add_running_options(parser)


def _run(options: argparse.Namespace) -> int:
    from napari_microprep.workflow.batch.running import Batch
    from napari_microprep.workflow.batch.tables import REPORT

    with running(options):
        batch = Batch(
            recipe_of(options),
            options.sources,
            options.out,
            options.format,
            save=options.save,
            overwrite=options.overwrite,
            writing=writing_options(options),
            table_format=options.tables,
            **batch_options(options),
        )
        batch.run()
    for problem in (*batch.failures(), *batch.problems):
        show_error(problem)
    if not options.quiet:
        say(f"{batch.summary()}; see {options.out / REPORT}")
        if noted := sum(item.status == "done" and bool(item.said) for item in batch.items):
            tell(f"{REPORT} has notes on {noted} of the results.")
    return int(bool(batch.problems or batch.failures()))


COMMAND = Command("run", _HELP, _add_arguments, _run)
