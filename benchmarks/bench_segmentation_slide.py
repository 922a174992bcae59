"""From a slide's file to labels and a table, on threads and on a cluster of two local processes.

The size is a setting, such as ``MICROPREP_GIGAPIXELS=2``. A quarter of it is run too, to show how
the time grows. The cluster is given that quarter.
"""

import os
import tempfile
import zlib
from pathlib import Path

import tifffile
from distributed import LocalCluster

from benchmarks.bench_segmentation import section
from benchmarks.harness import MICROPREP, Figure, whole_process
from benchmarks.inputs import WORK

GIGAPIXELS = float(os.environ.get("MICROPREP_GIGAPIXELS", "0.06"))
TILE = 496


def slide(path, gigapixels):
    """One H&E field, repeated as the tiles of a TIFF. Returns the number of pixels."""
    across = max(round((gigapixels * 1e9) ** 0.5 / TILE), 1)
    tile, side = zlib.compress(section().pixels[:TILE, :TILE].tobytes(), 1), across * TILE
    options = {"dtype": "uint8", "tile": (TILE, TILE), "compression": "zlib", "bigtiff": True}
    tifffile.imwrite(path, (tile for _ in range(across**2)), shape=(side, side, 3), **options)
    return side**2


def job(gigapixels, *flags):
    """The pixels, the objects, the seconds and the peak megabytes of the command."""
    WORK.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=WORK) as name:
        recipe, image, out = (Path(name, part) for part in ("recipe.yaml", "slide.tif", "out"))
        step = f"segment: {{diameter: {section().diameter}}}"
        recipe.write_text(f"version: 1\nsteps:\n  - {step}\n  - measure_objects\n")
        pixels = slide(image, gigapixels)
        seconds, memory = whole_process(MICROPREP, "run", recipe, image, "--out", out, *flags)
        with max(out.rglob("*.csv"), key=lambda path: path.stat().st_size).open("rb") as table:
            return pixels, sum(1 for _ in table) - 1, seconds, memory


def row(where, pixels, objects, seconds, memory):
    """One run as a figure."""
    return Figure(
        f"Segment and measure {pixels / 1e6:,.0f} megapixels of H&E, file to labels and CSV{where}",
        f"{objects:,} objects, {seconds:.0f} s ({1e9 * seconds / pixels:.0f} ns a pixel), "
        f"{memory:,.0f} MB",
    )


def run():
    """Yield the rows of this topic."""
    job(0)  # compiles the kernels
    yield row("", *(quarter := job(GIGAPIXELS / 4)))
    yield row("", *job(GIGAPIXELS))
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        shared = job(GIGAPIXELS / 4, "--scheduler", cluster.scheduler_address)
    assert shared[1] == quarter[1], "the cluster found other objects"
    yield row(", on a cluster (the client's memory)", *shared)
