"""What the command costs before it does any work."""

import sys
import tempfile
from pathlib import Path

import tifffile

from benchmarks.bench_segmentation import section
from benchmarks.harness import MICROPREP, Figure, whole_process
from benchmarks.inputs import ore

LIBRARIES = "numpy, pydantic.main, tifffile, imagecodecs, numba"


def run():
    help_time, bare = _alternately([MICROPREP, "--help"], _importing("numpy"))
    yield Figure("`microprep --help` over `import numpy`", _ratio(help_time, bare))
    with tempfile.TemporaryDirectory() as name:
        folder, diameter = Path(name), section().diameter
        tifffile.imwrite(field := folder / "ore.tif", ore((512, 512)))
        tifffile.imwrite(nuclei := folder / "nuclei.tif", section().pixels[:512, :512])
        image, table = folder / "out.tif", folder / "out.csv"
        for command, *words in (
            ("delineate", field, image),
            ("correct-illumination", field, image),
            ("segment", nuclei, image, "--diameter", diameter),
            ("liberation", field, table, "--thresholds", "48,105,175", "--medium", 1),
        ):
            cache = "env", f"NUMBA_CACHE_DIR={folder / command}"
            line = *cache, MICROPREP, command, *words, "--overwrite", "--quiet"
            cold, _ = whole_process(*line)
            warm = _ratio(*_alternately(line, _importing(LIBRARIES)))
            job = f"`microprep {command}`"
            yield Figure(job, f"{warm}; the first time, which compiles, {cold:.1f} s")


def _importing(libraries):
    return [sys.executable, "-c", f"import {libraries}"]


def _alternately(*commands):
    rounds = [[whole_process(*command)[0] for command in commands] for _ in range(3)]
    return list(map(min, zip(*rounds, strict=True)))


def _ratio(ours, bare):
    return f"{ours / bare:.2f} ({1000 * ours:.0f} ms and {1000 * bare:.0f} ms)"
