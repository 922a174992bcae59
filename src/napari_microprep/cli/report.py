"""``microprep report``: one HTML file for an image or a batch."""

from __future__ import annotations

import argparse
from pathlib import Path

from napari_microprep.cli.command import Command, add_running_options, running
from napari_microprep.cli.run import add_batch_arguments, batch_options, recipe_of
from napari_microprep.cli.terminal import say, show_error

_HELP = """Run a recipe on one image or on many, and write a report as one HTML file.

The file holds its own pictures, tables and plots, with every warning and the recipe. Phases get
their shares, map, grain sizes, liberation and association, and labelled objects their counts,
outlines and distributions, whether or not the recipe lists each of these. No image is saved."""


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    add_batch_arguments(parser)
    parser.add_argument("--out", metavar="FILE.html", type=Path, required=True, help="the report")
    add_running_options(parser)


def _run(options: argparse.Namespace) -> int:
    from napari_microprep.report.writing import Report

    with running(options):
        report = Report(recipe_of(options), options.sources, **batch_options(options))
        report.write(options.out, overwrite=options.overwrite)
    for failure in report.failures():
        show_error(failure)
    if not options.quiet:
        say(f"Wrote {options.out}")
    return int(bool(report.failures()))


COMMAND = Command("report", _HELP, _add_arguments, _run)
