"""``microprep run``: a recipe on many files."""

from __future__ import annotations

import argparse
from pathlib import Path

from napari_microprep.cli.command import (
    Command,
    add_reading_options,
    add_running_options,
    add_writing_options,
    reading_steps,
    running,
    writing_options,
)
from napari_microprep.cli.terminal import say, show_error, tell

_HELP = """Run a recipe on files, folders or patterns.

Results keep their input's stem. FOLDER/report.csv lists what became of each input, and
FOLDER/measurements.csv holds the table of the measuring steps. A second run redoes only what is
missing, or whose input or recipe has changed."""


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    from napari_microprep.workflow.batch.running import FORMATS

    parser.add_argument(
        "recipe", metavar="RECIPE", type=Path, help="a YAML file, or an image made with one"
    )
    parser.add_argument("sources", metavar="INPUT", nargs="+", help="file, folder or pattern")
    parser.add_argument("--out", metavar="FOLDER", type=Path, required=True, help="for the results")
    parser.add_argument("--format", choices=FORMATS, default="tif", help="default: tif")
    group = parser.add_argument_group("parameters")
    group.add_argument(
        "--background",
        metavar="each|mean|stack|FILE",
        help="correct the illumination with each image's own background, the mean of those, one "
        "estimated from all images together, or a saved one (default: as the recipe says)",
    )
    add_reading_options(parser)
    add_writing_options(parser)
    add_running_options(parser)


def _run(options: argparse.Namespace) -> int:
    from napari_microprep.workflow.batch.running import REPORT, Batch
    from napari_microprep.workflow.history import Entry
    from napari_microprep.workflow.recipe import Recipe

    with running(options):
        batch = Batch(
            Recipe([*map(Entry, reading_steps(options)), *Recipe.load(options.recipe).entries]),
            options.sources,
            options.out,
            options.format,
            options.background,
            options.overwrite,
            writing_options(options),
        )
        batch.run()
    for item in batch.items:
        if item.error:
            named = item.source.name in item.error
            show_error(item.error if named else f"{item.source.name}: {item.error}")
    if not options.quiet:
        say(f"{batch.summary()}; see {options.out / REPORT}")
        if noted := sum(item.status == "done" and bool(item.messages) for item in batch.items):
            tell(f"The report has notes on {noted} of the results.")
    return int(any(item.error for item in batch.items))


COMMAND = Command("run", _HELP, _add_arguments, _run)
