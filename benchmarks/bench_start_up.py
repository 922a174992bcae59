"""What the command costs before it does any work."""

import sys
import tempfile
from pathlib import Path

import tifffile

from benchmarks.harness import MICROPREP, Figure, whole_process
from benchmarks.inputs import ore

LIBRARIES = "numpy, pydantic.main, tifffile, imagecodecs, numba"


def run():
    help_time, bare = _alternately([MICROPREP, "--help"], _importing("numpy"))
    yield Figure("`microprep --help` over `import numpy`", _ratio(help_time, bare))
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(source := Path(folder, "in.tif"), ore())
        delineate = MICROPREP, "delineate", source, Path(folder, "out.tif"), "--overwrite"
        cold, _ = whole_process("env", f"NUMBA_CACHE_DIR={folder}", *delineate)
        times = _alternately(delineate, _importing(LIBRARIES))
    job = "`microprep delineate`, 1024 x 1024"
    yield Figure(f"{job}, over importing {LIBRARIES}", _ratio(*times))
    yield Figure(f"{job}, the first time, which compiles its kernel", f"{cold:.1f} s")


def _importing(libraries):
    return [sys.executable, "-c", f"import {libraries}"]


def _alternately(*commands):
    rounds = [[whole_process(*command)[0] for command in commands] for _ in range(3)]
    return list(map(min, zip(*rounds, strict=True)))


def _ratio(ours, bare):
    return f"{ours / bare:.2f} ({1000 * ours:.0f} ms and {1000 * bare:.0f} ms)"
