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
    from napari_microprep.mosaic.stitching import Stitcher

_HELP = """Join overlapping tiles into one mosaic, in even light.

The layout comes from a position file in the folder, the stage positions, the
file names or the overlaps, unless you give it. For example:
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
    add = parser.add_argument_group("stitching").add_argument
    add("--no-register", action="store_true", help="place the tiles as given")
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
    from napari_microprep.io.storage.atomic import check_target
    from napari_microprep.io.writing import check_apart, format_of, write
    from napari_microprep.mosaic.file import SUFFIX, export_positions

    output, overwrite = options.output, options.overwrite
    with running(options):
        is_zarr = output.suffix.lower() != SUFFIX and format_of(output) == "OME-Zarr"
        check_target(output, overwrite=overwrite, folder=is_zarr)
        if options.save_positions:
            check_target(options.save_positions, overwrite=overwrite)
        stitcher = _open(options)
        for target in filter(None, (output, options.save_positions)):
            for path in (stitcher.tiles.paths or ()) if target.exists() else ():
                check_apart(path, target)
        registration = None if options.no_register else stitcher.register()
        mosaic = stitcher.mosaic(registration, options.illumination, options.seams)
        image = mosaic.image()
        if options.channel is not None:
            image = image.select(c=options.channel)
        write(image, output, overwrite=overwrite, **writing_options(options))
        if options.save_positions:
            export_positions(mosaic, options.save_positions, overwrite=overwrite)
    if not options.quiet:
        size = f"{image.raster.width:,} x {image.raster.height:,} pixels"
        say(f"Saved {image.name}, {len(stitcher.tiles)} tiles in {size}, to {output}")


def _open(options: argparse.Namespace) -> Stitcher:
    import numpy as np

    from napari_microprep.cli.command import reading_steps
    from napari_microprep.engine.image import Image
    from napari_microprep.mosaic.grids import Hints
    from napari_microprep.mosaic.stitching import Stitcher
    from napari_microprep.mosaic.tiles import Overrides

    try:
        hints = Hints.parse(options.grid, options.overlap, options.order)
    except ValueError as error:
        raise ParameterError(f"--{error}") from None
    if options.positions and hints:
        raise ParameterError("give either --positions, or --grid with --overlap and --order")
    # The steps say what the flags mean, on a stand-in for the tiles.
    told = Image(np.broadcast_to(0.0, (1 << 20, 1)))
    for step in reading_steps(argparse.Namespace(**vars(options) | {"channel": None})):
        told = step(told)
    data_bar = None if options.data_bar is None else told.data_bar
    return Stitcher.open(
        options.tiles,
        options.positions,
        hints,
        channel=options.channel if options.register_on is None else options.register_on,
        exact=options.no_register,
        series=series_of(options),
        overrides=Overrides(told.pixel_size, told.nodata, data_bar),
    )


COMMAND = Command("stitch", _HELP, _add_arguments, _run)
