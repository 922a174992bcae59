"""``microprep samples``: the generated images of the tutorials."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from napari_microprep.cli.command import Command
from napari_microprep.cli.terminal import say

if TYPE_CHECKING:
    from napari_microprep.engine.raster import Array
    from napari_microprep.sample_nuclei import Nuclei
    from napari_microprep.sample_volume import Sandstone

ORE, SLIDE, FIELDS, CT = "ore", "slide.ome.tif", "fields", "ct"
_TILE = (384, 512)
_FIELD_COUNT = 6


def write_ore(folder: Path) -> Array:
    """Write overlapping tiles of crushed ore in resin; returns the true phases of the mosaic."""
    import numpy as np

    from napari_microprep.mosaic.sample_tiles import write_ore_tiles
    from napari_microprep.sample_data import ore_section

    corners = write_ore_tiles(folder / ORE, size=_TILE, crushed=True, pixel_size=None)
    height, width = (np.max(list(corners.values()), axis=0) + _TILE).tolist()
    return ore_section((height, width), crushed=True).phases


def write_slide(folder: Path) -> Nuclei:
    """Write a section that looks like H&E; returns it with its true nuclei."""
    from napari_microprep.engine.image import Image
    from napari_microprep.io.writing import write
    from napari_microprep.sample_nuclei import PIXEL_SIZE, stained_section

    section = stained_section((900, 1200))
    write(Image(section.image, pixel_size=PIXEL_SIZE), folder / SLIDE)
    return section


def write_fields(folder: Path) -> dict[str, Nuclei]:
    """Write fluorescence fields with two channels; returns each name with its true nuclei."""
    from napari_microprep.engine.image import Image
    from napari_microprep.io.writing import write
    from napari_microprep.sample_nuclei import PIXEL_SIZE, fluorescent_field

    (folder / FIELDS).mkdir()
    fields = {f"field_{n}.ome.tif": fluorescent_field(seed=n) for n in range(1, _FIELD_COUNT + 1)}
    for name, field in fields.items():
        image = Image(field.image, axes="CYX", pixel_size=PIXEL_SIZE, channels=["DAPI", "GFP"])
        write(image.replace(channel_colours=("#3070ff", "#00ff00")), folder / FIELDS / name)
    return fields


def write_ct(folder: Path) -> Sandstone:
    """Write the slices of a sandstone, without a scale; returns it with its true pores."""
    import numpy as np
    import tifffile

    from napari_microprep.sample_volume import sandstone

    (folder / CT).mkdir()
    core = sandstone()
    for number, pixels in enumerate(np.asarray(core.image)):
        tifffile.imwrite(folder / CT / f"slice_{number:03}.tif", pixels)
    return core


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="FOLDER", type=Path, help="where to write; it is made if it is missing"
    )


def _run(options: argparse.Namespace) -> int:
    folder: Path = options.folder
    for path in (folder / ORE, folder / SLIDE, folder / FIELDS, folder / CT):
        if path.exists():
            raise ValueError(f"{path} exists already: choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for write in (write_ore, write_slide, write_fields, write_ct):
        write(folder)
    say(f"Wrote the images of the tutorials to {folder.absolute()}")
    say(f"  {ORE}: overlapping tiles of a crushed ore")
    say(f"  {SLIDE}: a tissue section in H&E")
    say(f"  {FIELDS}: {_FIELD_COUNT} fluorescence fields")
    say(f"  {CT}: the slices of a micro-CT scan of sandstone")
    return 0


COMMAND = Command("samples", "Write the generated images of the tutorials.", _add_arguments, _run)
