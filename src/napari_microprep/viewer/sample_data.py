"""The entries under File > Open Sample: a generated image for each job."""

from __future__ import annotations

import atexit
import shutil
import tempfile
from pathlib import Path
from typing import Any

from napari_microprep import sample_data, sample_nuclei, sample_volume
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.viewer.layers.to_layers import LayerData, layers_of


def ore_section() -> list[LayerData]:
    """A generated ore section, above its true phases (1 to 4), which are hidden."""
    section = sample_data.ore_section()
    image = Image(section.image, pixel_size=sample_data.PIXEL_SIZE).replace(name="ore")
    truth = Image(section.phases + 1, pixel_size=sample_data.PIXEL_SIZE).replace(name="true phases")
    ((data, options, kind),) = layers_of(truth, labels=True)
    return [(data, {**options, "visible": False}, kind), *layers_of(image)]


def ore_mosaic() -> list[LayerData]:
    """Two gigapixels of the same ore, generated as they are looked at."""
    return layers_of(sample_data.ore_mosaic())


def stained_slide() -> list[LayerData]:
    """Nuclei in haematoxylin and eosin."""
    return _nuclei("slide", sample_nuclei.stained_section().image)


def ki67_field() -> list[LayerData]:
    """Blue nuclei, of which a quarter are brown."""
    return _nuclei("Ki-67", sample_nuclei.ki67_field().image)


def cells() -> list[LayerData]:
    """A fluorescence field of two channels."""
    pixels = sample_nuclei.fluorescent_field().image
    return _nuclei("cells", pixels, axes="CYX", channels=("DAPI", "marker"))


def nuclear_volume() -> list[LayerData]:
    """A confocal stack."""
    pixels = sample_nuclei.nuclear_volume().image
    return _nuclei("nuclei", pixels, axes="ZYX", spacing={"Z": sample_nuclei.Z_STEP})


def rock_volume() -> list[LayerData]:
    """A micro-CT scan of porous rock."""
    return layers_of(sample_volume.sandstone().image.replace(name="sandstone"))


def ore_tiles() -> list[LayerData]:
    """The first of a folder of overlapping tiles. The job "Tiles" finds the others beside it."""
    from napari_microprep.io.reading import read
    from napari_microprep.mosaic.sample_tiles import write_ore_tiles

    atexit.register(shutil.rmtree, home := tempfile.mkdtemp(), ignore_errors=True)
    return layers_of(read(next(iter(write_ore_tiles(Path(home, "ore tiles"))))))


def _nuclei(name: str, pixels: Array, **known: Any) -> list[LayerData]:
    return layers_of(Image(pixels, pixel_size=sample_nuclei.PIXEL_SIZE, **known).replace(name=name))
