"""A folder of small fields, whole process."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.harness import MICROPREP, Speed, whole_process
from benchmarks.inputs import ore

COUNT = 200
LOOP = """
import pathlib, sys
from benchmarks.vips_delineation import delineate_file
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    delineate_file(path, pathlib.Path(sys.argv[2], path.name), 40)
"""


def run():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fields, theirs, recipe = folder / "fields", folder / "theirs", folder / "recipe.yaml"
        fields.mkdir()
        theirs.mkdir()
        field = ore()
        for index in range(COUNT):
            tifffile.imwrite(fields / f"{index}.tif", np.roll(field, 5 * index, axis=1))
        recipe.write_text("version: 1\nsteps:\n  - delineate: {threshold: 40}\n")

        def ours(*flags):
            shutil.rmtree(folder / "ours", ignore_errors=True)
            return whole_process(MICROPREP, "run", recipe, fields, "--out", folder / "ours", *flags)

        plain, memory = min(ours("--compression", "none") for _ in range(2))
        loop, loop_memory = min(
            whole_process(sys.executable, "-c", LOOP, fields, theirs) for _ in range(2)
        )
        assert np.array_equal(
            *(tifffile.imread(folder / side / "7.tif") for side in ("ours", "theirs"))
        )
    job = f"Batch: `delineate` {COUNT} files of 1024 x 1024, uncompressed"
    yield Speed(job, plain, "libvips, in one loop", loop, peak_mb=memory, peer_peak_mb=loop_memory)
