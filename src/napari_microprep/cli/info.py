"""``microprep info``: what a file holds, without reading its pixels."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from napari_microprep.cli.command import Command, series_of
from napari_microprep.cli.terminal import say
from napari_microprep.engine.image import Image

if TYPE_CHECKING:
    from napari_microprep.io.formats.base import Series

_MOST_CLASSES = 12


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", type=Path)
    parser.add_argument(
        "--series", metavar="N", help="index from 0, or name, of the image to describe"
    )


def _run(options: argparse.Namespace) -> None:
    from napari_microprep.io.reading import files_of, list_series, read

    listed, wish = list_series(options.source), series_of(options)
    image = read(
        options.source, next(s.index for s in listed if s.is_default) if wish is None else wish
    )
    lines = [("file", str(options.source))]
    if others := [path.name for path in files_of(options.source)[1:]]:
        more = f" and {len(others) - 3:,} more" if others[3:] else ""
        lines.append(("read with", ", ".join(others[:3]) + more))
    for label, value in [*lines, *_facts(image), *_series(listed, image.series), *_making(image)]:
        say(f"{label + ':' if label else '':<12}{value}")


def _facts(image: Image) -> list[tuple[str, str]]:
    raster = image.raster
    size = "{:.6g} x {:.6g} µm (y, x)".format(*image.pixel_size) if image.pixel_size else "unknown"
    source = image.pixel_size_source or "the size that it was saved with"
    return [
        ("size", f"{raster.width} x {raster.height} pixels (width x height)"),
        ("shape", f"{image.shape}, axes {image.axes}"),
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
    for each in listed:
        notes = (
            each.shape and " x ".join(map(str, each.shape)),
            each.kind != "image" and each.kind,
            each.is_elsewhere and "in other files",
            each.index == shown and "described above",
        )
        lines.append(
            ("", ", ".join([f"{each.index}: {each.name}", *map(str, filter(None, notes))]))
        )
    return lines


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
