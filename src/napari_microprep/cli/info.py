"""``microprep info``: what a file or a set of files holds."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

from napari_microprep.cli.command import Command, series_of
from napari_microprep.cli.terminal import say
from napari_microprep.engine.execution.job import Job, Messages
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import is_address

if TYPE_CHECKING:
    from napari_microprep.io.formats.base import Series

_MOST_CLASSES = 12
_MOST_SERIES = 400


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", help="or a folder, a pattern or an address")
    parser.add_argument(
        "--names",
        metavar="PATTERN",
        help="what the names of a set of files say, as in 'a_z{Z}.tif'",
    )
    parser.add_argument(
        "--series", metavar="N", help="index from 0, or name, of the image to describe"
    )


def _run(options: argparse.Namespace) -> None:
    from napari_microprep.io.listing import is_set
    from napari_microprep.io.reading import list_series, read

    source, wish = options.source, series_of(options)
    lines = [("file", source), *(_naming if is_set(source) else _read_with)(options)]
    listed = list_series(source, options.names)
    with Job().active() as job:
        index = next(s.index for s in listed if s.is_default) if wish is None else wish
        image = read(source, index, names=options.names)
    lines += [("note", note) for note in dict.fromkeys(job.notes)]
    Messages(warnings=job.said().warnings).repeat()
    for label, value in [*lines, *_facts(image), *_series(listed, image.series), *_making(image)]:
        say(f"{label + ':' if label else '':<12}{value}")


def _naming(options: argparse.Namespace) -> list[tuple[str, str]]:
    from napari_microprep.io.reading import sets_in
    from napari_microprep.io.sets.naming import some_of

    with Job().active():  # reading it gives the notes
        sets, naming = sets_in(options.source, options.names)
    if naming.unclear:
        raise naming.question()
    values = {label: dict.fromkeys(each.labels[label] for each in sets) for label in sets[0].labels}
    return [(label, some_of(found, most=_MOST_CLASSES)) for label, found in values.items()]


def _read_with(options: argparse.Namespace) -> list[tuple[str, str]]:
    from napari_microprep.io.reading import files_of
    from napari_microprep.io.sets.naming import some_of

    others = [] if is_address(options.source) else files_of(options.source)[1:]
    return [("read with", some_of([path.name for path in others], most=3))] if others else []


def _facts(image: Image) -> list[tuple[str, str]]:
    raster = image.raster
    size = "{:.6g} x {:.6g} µm (y, x)".format(*image.pixel_size) if image.pixel_size else "unknown"
    source = image.pixel_size_source or "the size that it was saved with"
    return [
        ("size", f"{raster.width} x {raster.height} pixels (width x height)"),
        ("shape", f"{image.shape}, axes {image.axes}" + " (Z is a guess)" * image.z_guessed),
        ("type", f"{image.dtype}, {raster.nbytes / 1e6:,.1f} MB uncompressed"),
        ("pixel size", size),
        *([("scale from", source)] if image.pixel_size else []),
        *((f"{a} step", f"{s:.6g} {'s' if a == 'T' else 'µm'}") for a, s in image.spacing.items()),
        *_contents(image),
        ("data bar", f"{image.data_bar} rows" if image.data_bar else "none"),
        ("pyramid", f"{len(image.levels) + 1} levels" if image.levels else "none"),
    ]


def _contents(image: Image) -> list[tuple[str, str]]:
    facts = []
    if image.position:
        units = {
            a: "pixels" if not image.metadata.step(a) else "s" if a == "T" else "µm"
            for a in image.position
        }
        facts.append(
            ("position", ", ".join(f"{a} {at:.8g} {units[a]}" for a, at in image.position.items()))
        )
    if image.channels:
        facts.append(("channels", ", ".join(image.channels)))
    if image.labels:
        named = [f"{each.id} {each.name}" for each in image.classes if each.name]
        more = f" and {len(named) - _MOST_CLASSES:,} more" if named[_MOST_CLASSES:] else ""
        facts.append(("labels", ", ".join(named[:_MOST_CLASSES]) + more or "the values are ids"))
    if image.gaps:
        facts.append(("no data", "the pixels that the file marks as gaps"))
    elif image.nodata is not None:
        facts.append(("no data", f"pixels of value {image.nodata}"))
    return facts


def _series(listed: Sequence[Series], shown: int | None) -> list[tuple[str, str]]:
    if len(listed) < 2:
        return []
    lines = [("series", f"{len(listed):,}; choose one with --series")]
    for each in listed[:_MOST_SERIES]:
        notes = (
            each.shape and " x ".join(map(str, each.shape)),
            each.kind != "image" and each.kind,
            each.is_elsewhere and "in other files",
            each.index == shown and "described above",
        )
        lines.append(
            ("", ", ".join([f"{each.index}: {each.name}", *map(str, filter(None, notes))]))
        )
    return lines + [("", f"and so on up to {len(listed) - 1}")] * (len(listed) > _MOST_SERIES)


def _making(image: Image) -> list[tuple[str, str]]:
    facts = []
    if record := image.provenance:
        facts.append(("made by", f"napari-microprep {record.get('package_version')}"))
        recipe = record.get("recipe")
        for step in recipe.get("steps", []) if isinstance(recipe, dict) else []:
            text = json.dumps(step, ensure_ascii=False)[1:-1].replace('"', "")
            facts.append(("", text if len(text) < 160 else text[:157] + "..."))
    return facts


COMMAND = Command(
    "info",
    "Print an image's size, pixel size, channels and recipe, and list its series.",
    _add_arguments,
    _run,
)
