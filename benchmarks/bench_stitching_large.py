"""Thousands of tiles, from a folder to OME-Zarr. ``MICROPREP_TILES`` says how many."""

import math
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import napari_microprep as mp
from benchmarks.harness import Figure, whole_process
from benchmarks.inputs import WORK
from napari_microprep.sample_data import ore_section

COUNT = int(os.environ.get("MICROPREP_TILES", "2000"))
SIDE, STEP, PERIOD, OPEN_FILES = 1024, 922, 2560, 64
STITCH = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_NOFILE, ({OPEN_FILES}, {OPEN_FILES}))
from napari_microprep.cli.main import main
sys.exit(main(["stitch", "--quiet", *sys.argv[1:]]))
"""
FIRST_PICTURE = """
import os, sys
from napari_microprep.display.overview import Overview
from napari_microprep.mosaic.grids import Hints
from napari_microprep.mosaic.stitching import Stitcher, find_groups
stitcher = Stitcher.open(*find_groups(sys.argv[1], None, Hints()), Hints(), preview=True)
draft = Overview(stitcher.mosaic(None).image()).draft(())
draft.sketched.wait()
os._exit(0 if draft.arrays[-1].any() else 1)
"""


def tile_folder(count):
    """With jitter, a vignette and gains. Returns the folder and the size of the true mosaic."""
    rows = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    rng = np.random.default_rng(0)
    cells = np.array(list(np.ndindex(rows, count // rows)))
    corners = STEP * cells + rng.integers(0, 12, cells.shape)
    folder = WORK / f"tiles-{count}"
    if not folder.exists():
        (partial := folder.with_suffix(".partial")).mkdir(parents=True, exist_ok=True)
        scene = np.pad(ore_section((PERIOD, PERIOD), vignette=0).image, (0, SIDE), mode="wrap")
        squares = np.linspace(-1, 1, SIDE, dtype=np.float32) ** 2
        field = 1 - 0.15 * np.add.outer(squares, squares)
        for (row, column), (y, x) in zip(cells, corners % PERIOD, strict=True):
            lit = scene[y : y + SIDE, x : x + SIDE] * field * rng.uniform(0.95, 1.05)
            tifffile.imwrite(partial / f"r{row}_c{column}.tif", lit.astype(np.uint8))
        partial.rename(folder)
    return folder, tuple(np.ptp(corners, axis=0) + SIDE)


def run():
    for count in (max(COUNT // 10, 4), COUNT):
        folder, shape = tile_folder(count)
        with tempfile.TemporaryDirectory(dir=WORK) as scratch:
            out = Path(scratch, "mosaic.ome.zarr")
            seconds, memory = whole_process(sys.executable, "-c", STITCH, folder, out)
            assert mp.read(out).shape == shape
        yield Figure(
            f"Stitch {count:,} tiles of {SIDE} x {SIDE} to OME-Zarr, in {OPEN_FILES} open files",
            f"{seconds:.0f} s, {1000 * seconds / count:.0f} ms a tile, {memory:.0f} MB",
        )
    seconds, _ = whole_process(sys.executable, "-c", FIRST_PICTURE, folder)
    yield Figure(f"First picture of {COUNT:,} tiles, whole process", f"{seconds:.1f} s")
