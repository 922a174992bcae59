"""The images that benchmarks share. Large ones are made once, in ``benchmarks/.data``."""

from functools import cache
from pathlib import Path

import numpy as np
import tifffile

from napari_microprep.sample_data import ore_section

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
WORK = Path(__file__).with_name(".data")
FIELD = (3000, 4000)
MOSAIC = (32000, 64000)
TENTH = (10_119, 20_239)
"""A tenth of the mosaic's pixels, in its proportions."""


def tiled(image, shape):
    repeats = (-(-shape[0] // image.shape[0]), -(-shape[1] // image.shape[1]))
    return np.ascontiguousarray(np.tile(image, repeats)[: shape[0], : shape[1]])


@cache
def _ore_field():
    path = SHARED / "sem" / "delin_img.tif"
    return tifffile.imread(path) if path.exists() else ore_section((1024, 1024)).image


def ore(shape=(1024, 1024)):
    """A real back-scatter field, or else a generated one, repeated to `shape`."""
    return tiled(_ore_field(), shape)


def tissue(shape=FIELD):
    """The green channel of a real H&E field, or else the ore, repeated to `shape`."""
    path = SHARED / "histology" / "he_example1.tif"
    return tiled(tifffile.imread(path)[..., 1], shape) if path.exists() else ore(shape)


@cache
def micro_ct(side=256):
    """A real grey volume of 8 bits, or else a generated one, mirrored to fill a cube."""
    path = SHARED / "volumes" / "cement.tif"
    volume = tifffile.imread(path) if path.exists() else ore((1024, 256)).reshape(16, 128, 128)
    volume = volume[:side, :side, :side]
    return np.pad(volume, [(0, side - length) for length in volume.shape], "symmetric")


def mosaic_file(shape=MOSAIC):
    """The ore as an uncompressed, striped TIFF."""
    path = WORK / f"mosaic-{shape[1]}x{shape[0]}.tif"
    if not path.exists():
        WORK.mkdir(exist_ok=True)
        band = ore((1024, shape[1]))
        strips = (
            band[y % 1024 :][: min(16, shape[0] - y)].tobytes() for y in range(0, shape[0], 16)
        )
        partial = path.with_suffix(".partial")
        tifffile.imwrite(partial, strips, shape=shape, dtype="uint8", rowsperstrip=16, bigtiff=True)
        partial.rename(path)
    with path.open("rb") as file:  # into the page cache, so that no job waits for the disk
        while file.read(1 << 22):
            pass
    return path
