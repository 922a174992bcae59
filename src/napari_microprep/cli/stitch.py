"""``microprep stitch``: join overlapping tiles into one mosaic."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from napari_microprep.cli.command import (
    Command,
    add_reading_options,
    add_running_options,
    add_writing_options,
    running,
    series_of,
    writing_options,
)
from napari_microprep.cli.terminal import say
from napari_microprep.engine.steps.declaration import ParameterError

if TYPE_CHECKING:
    from napari_microprep.mosaic.grids import Hints
    from napari_microprep.mosaic.tiles import Overrides

_HELP = """Join overlapping tiles into one mosaic, in even light.

The layout comes from a position file in the folder, the stage positions, the
file names or the overlaps, unless you give it. Files that differ in a channel,
a slice or a time point are one tile. Each well gets a mosaic of its own, whose
name ends in that of the well. For example:
  microprep stitch tiles/ section.ome.zarr
  microprep stitch tiles/ section.ome.tif --grid 4x3 --overlap 10
  microprep stitch tiles/ section.mosaic --positions TileConfiguration.txt"""


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tiles", metavar="TILES", nargs="+", help="a folder, files or a pattern")
    parser.add_argument(
        "output",
        metavar="OUT",
        type=Path,
        help="an image; or a .mosaic file, which holds only the positions and the light",
    )
    add = parser.add_argument_group("layout").add_argument
    add("--positions", metavar="FILE", type=Path, help="from Fiji or MIST, or a CSV: file, y, x")
    add("--grid", metavar="ROWSxCOLUMNS", help="such as 4x3")
    add("--overlap", metavar="PERCENT", help="such as 10; or 10,25 for down and across")
    add("--order", help="rows, rows-snake, columns or columns-snake")
    add("--well", help="stitch only this one, such as B07")
    add = parser.add_argument_group("stitching").add_argument
    add("--no-register", action="store_true", help="place the tiles as given")
    add("--each-time", action="store_true", help="register each time point by itself")
    add("--register-on", metavar="CHANNEL", help="the channel to compare (default: the clearest)")
    add(
        "--illumination",
        default="auto",
        metavar="HOW",
        help="auto (default), none, or a background file or blank field",
    )
    add(
        "--seams",
        choices=("blend", "cut"),
        default="blend",
        help="cut takes each pixel from one tile, for phase thresholds (default: blend)",
    )
    add("--save-positions", metavar="FILE", type=Path, help="a .txt for Fiji, or a .csv")
    add_reading_options(parser)
    add_writing_options(parser)
    add_running_options(parser)


def _run(options: argparse.Namespace) -> None:
    from napari_microprep.engine.execution.job import listening
    from napari_microprep.io.storage.atomic import check_target
    from napari_microprep.io.writing import check_apart, format_of, write
    from napari_microprep.mosaic.file import SUFFIX, export_positions
    from napari_microprep.mosaic.stitching import Stitcher, about, find_groups, path_for

    hints, overrides, overwrite, saved = _hints(options), _overrides(options), options.overwrite, []
    is_zarr = options.output.suffix.lower() != SUFFIX and format_of(options.output) == "OME-Zarr"
    channel = options.channel if options.register_on is None else options.register_on
    with running(options):
        with listening() as gathering:
            which = {"well": options.well, "series": series_of(options), "names": options.names}
            groups = find_groups(options.tiles, options.positions, hints, **which)
        outputs, tables = (
            [path and path_for(path, group) if groups[1:] else path for group in groups]
            for path in (options.output, options.save_positions)
        )
        read = [path for group in groups for path in group.paths]
        read += filter(Path.exists, [Path(options.illumination)])
        for target in filter(None, outputs + tables):
            check_target(target, overwrite=overwrite, folder=is_zarr and target in outputs)
            check_apart(read, target)
        for group, output, table in zip(groups, outputs, tables, strict=True):
            with listening() as job, about(group):
                exact = options.no_register
                stitcher = Stitcher.open(
                    group, hints, channel=channel, exact=exact, overrides=overrides
                )
                found = None if exact else stitcher.register()
                mosaic = stitcher.mosaic(
                    found, options.illumination, options.seams, options.each_time
                )
            image = mosaic.image().replace(said=([gathering.said(), job.said()],))
            if options.channel is not None:
                image = image.select(c=options.channel)
            write(image, output, overwrite=overwrite, **writing_options(options))
            if table:
                export_positions(mosaic, table, overwrite=overwrite)
            size = f"{image.raster.width:,} x {image.raster.height:,} pixels"
            saved.append(f"Saved {image.name}, {len(stitcher.tiles)} tiles in {size}, to {output}")
    for line in () if options.quiet else saved:
        say(line)


def _hints(options: argparse.Namespace) -> Hints:
    from napari_microprep.mosaic.grids import Hints

    try:
        hints = Hints.parse(options.grid, options.overlap, options.order)
    except ValueError as error:
        raise ParameterError(f"--{error}") from None
    if options.positions and hints:
        raise ParameterError("give either --positions, or --grid with --overlap and --order")
    return hints


def _overrides(options: argparse.Namespace) -> Overrides:
    import numpy as np

    from napari_microprep.cli.command import reading_steps
    from napari_microprep.engine.image import Image
    from napari_microprep.mosaic.tiles import Overrides

    # The steps say what the flags mean, on a stand-in for the tiles.
    told = Image(np.broadcast_to(0.0, (1 << 20, 1)))
    for step in reading_steps(argparse.Namespace(**vars(options) | {"channel": None})):
        told = step(told)
    return Overrides(
        told.pixel_size, told.nodata, None if options.data_bar is None else told.data_bar
    )


COMMAND = Command("stitch", _HELP, _add_arguments, _run)
