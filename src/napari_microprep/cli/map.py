"""``microprep map``: labels as a picture, with a legend and a scale bar."""

from __future__ import annotations

import argparse
from pathlib import Path

from napari_microprep.cli.command import (
    Command,
    add_reading_options,
    add_running_options,
    read_input,
    running,
)

_HELP = """Draw a phase map or other labels in their colours, with a legend and a scale bar.

The picture is to look at, and a large map is reduced. To keep the labels themselves, save them
with label-phases."""


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="labels, or an image for --recipe")
    parser.add_argument("target", metavar="OUT", type=Path, help=".png, .pdf or .svg")
    parser.add_argument(
        "--recipe", metavar="FILE", type=Path, help="a recipe that labels or measures the phases"
    )
    add_reading_options(parser)
    add_running_options(parser)


def _run(options: argparse.Namespace) -> None:
    from napari_microprep.io.writing import check_apart
    from napari_microprep.report.maps import labels_of, write_map
    from napari_microprep.workflow.recipe import Recipe

    with running(options):
        image = read_input(options.source, options)
        if options.recipe:
            recipe = Recipe.load(options.recipe)
            check_apart(recipe.files(), options.target)
            image = labels_of(recipe, image)
        check_apart(image, options.target)
        write_map(image, options.target, overwrite=options.overwrite)


COMMAND = Command("map", _HELP, _add_arguments, _run)
