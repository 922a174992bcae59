"""A command for each declared step and measurement, with a flag for each parameter."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from napari_microprep.cli.command import (
    Command,
    add_reading_options,
    add_running_options,
    add_writing_options,
    read_input,
    running,
    writing_options,
)
from napari_microprep.cli.terminal import say
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.steps.declaration import Declaration, ParameterError
from napari_microprep.engine.steps.parameters import default_text, presentation
from napari_microprep.engine.steps.step import Measurement, Step
from napari_microprep.engine.table import Table, with_messages
from napari_microprep.workflow.catalogue import catalogue

Declared = TypeVar("Declared", bound=Declaration)

# Keeps a parameter called "output" or "workers" apart from the command's own options.
_PREFIX = "parameter_"
_TABLE_SUFFIXES = (".csv", ".parquet", ".txt", "")
_GEOJSON_SUFFIXES = (".geojson", ".json")


def command_groups() -> dict[str, list[Command]]:
    """The commands of the catalogue, under the headings that the help gives them."""
    kinds = {"filters (IN OUT)": Step, "measurements (IN [OUT.csv])": Measurement}
    return {
        heading: [command_of(found) for found in catalogue().values() if issubclass(found, kind)]
        for heading, kind in kinds.items()
    }


def command_of(declared: type[Declaration]) -> Command:
    """The command of one step or measurement."""
    name, text = declared.name.replace("_", "-"), declared.help()
    if issubclass(declared, Step):
        return Command(
            name, text, partial(_add_filter_arguments, declared), partial(_filter, declared)
        )
    assert issubclass(declared, Measurement)
    return Command(
        name, text, partial(_add_measuring_arguments, declared), partial(_measure, declared)
    )


def _add_filter_arguments(declared: type[Step], parser: argparse.ArgumentParser) -> None:
    _add_input_and_parameters(declared, parser)
    parser.add_argument(
        "target", metavar="OUT", type=Path, help=".tif, .ome.tif, .ome.zarr or .png"
    )
    add_writing_options(parser)
    add_running_options(parser)


def _add_measuring_arguments(declared: type[Measurement], parser: argparse.ArgumentParser) -> None:
    _add_input_and_parameters(declared, parser)
    outlines = ", or .geojson for the outlines too" * hasattr(declared, "write_outlines")
    text = f".csv or .parquet{outlines}; without it, the table is printed"
    parser.add_argument("target", metavar="OUT.csv", type=Path, nargs="?", help=text)
    add_running_options(parser)


def _add_input_and_parameters(declared: type[Declaration], parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="the image: a file, or a set of files")
    group = parser.add_argument_group("parameters")
    for name, field in declared.parameters().items():
        details = [
            presentation(field).unit,
            default_text(field) and f"default: {default_text(field)}",
        ]
        detail = "; ".join(filter(None, details))
        text = f"{field.description} ({detail})" if detail else str(field.description)
        kind: dict[str, Any] = {"metavar": name.upper(), "required": field.is_required()}
        if field.annotation in (bool, bool | None):
            kind = {"action": argparse.BooleanOptionalAction}
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, dest=_PREFIX + name, help=text.replace("%", "%%"), **kind)
    group.add_argument(
        "--roi",
        dest=_PREFIX + "roi",
        action="append",
        metavar="SHAPE",
        help="work only inside rectangle:Y0,X0,Y1,X1, ellipse:Y0,X0,Y1,X1 or polygon:Y,X,Y,X,... "
        "(pixels), the shapes of FILE.geojson, or the marked pixels of mask:FILE; may be repeated",
    )
    if issubclass(declared, Step) and declared.takes_roi:
        group.add_argument(
            "--only-channel",
            dest=_PREFIX + "only_channel",
            metavar="NAME",
            help="change this channel, and keep the others as they are",
        )
    add_reading_options(parser, taken=declared.parameters())


def _prepared(declared: type[Declared], options: argparse.Namespace) -> tuple[Declared, Image]:
    """The step or measurement, and its image. Refuses a target that is one of their files."""
    from napari_microprep.io.writing import check_apart

    given = {
        name.removeprefix(_PREFIX): value
        for name, value in vars(options).items()
        if name.startswith(_PREFIX) and value is not None
    }
    regions = list(map(_regions, given.get("roi", ())))
    if regions:
        given["roi"] = [region for own, _ in regions for region in own]
    declaration = declared.create(**given)
    if issubclass(declared, Measurement) and options.series is None:
        _check_alone(options.source, options.names)
    image = read_input(options.source, options)
    if options.target:
        files = [*declaration.files(), *(file for _, own in regions for file in own)]
        check_apart([image, *files], options.target)
    return declaration, image


def _check_alone(source: str, names: str | None) -> None:
    """The figures of one image would pass for those of its whole file or folder."""
    from napari_microprep.io.reading import list_series

    listed = list_series(source, names)
    if (count := sum(each.kind == "image" and not each.is_elsewhere for each in listed)) > 1:
        raise ValueError(
            f"{source} holds {count:,} separate images: choose one with --series, from 0, or "
            "measure them all with 'microprep run'"
        )


def _regions(text: str) -> tuple[Sequence[Any], list[Path]]:
    """What one ``--roi`` stands for, and the file that says so."""
    from napari_microprep.io.reading import read

    if text.lower().endswith(_GEOJSON_SUFFIXES):
        from napari_microprep.io.geojson import read_rois

        return read_rois(text), [user_path(text)]
    if (name := text.removeprefix("mask:")) != text:
        return [read(name)], [user_path(name)]
    return [text], []


def _filter(declared: type[Step], options: argparse.Namespace) -> None:
    from napari_microprep.io.writing import write

    with running(options):
        step, image = _prepared(declared, options)
        write(step(image), options.target, overwrite=options.overwrite, **writing_options(options))


def _measure(declared: type[Measurement], options: argparse.Namespace) -> None:
    from napari_microprep.io.csv_tables import write_table
    from napari_microprep.io.storage.atomic import check_target

    target, overwrite = options.target, options.overwrite
    suffix = target.suffix.lower() if target else ""
    outlines = _GEOJSON_SUFFIXES * hasattr(declared, "write_outlines")
    if suffix not in _TABLE_SUFFIXES + outlines:
        endings = ".csv, .parquet or .geojson" if outlines else ".csv or .parquet"
        raise ParameterError(f"cannot write {target}: the name must end in {endings}")
    with running(options):
        measurement, image = _prepared(declared, options)
        if target:
            check_target(target, overwrite=overwrite)
        if suffix in outlines:
            measurement.write_outlines(image, target, overwrite=overwrite)  # type: ignore[attr-defined]
            return
        table = with_messages(partial(measurement.measure, image))
        table = replace(table, messages=image.messages + table.messages)
        if target:
            write_table(table, target, overwrite=overwrite)
    if not target:
        print_table(table)


def print_table(table: Table) -> None:
    """Print `table` in aligned columns."""
    rows = [
        ["" if c is None else f"{c:.8g}" if isinstance(c, float) else str(c) for c in row]
        for row in (table.columns, *table.rows)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
