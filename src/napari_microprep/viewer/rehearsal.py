"""Run the usual jobs on tiny samples, so that their kernels are compiled before anyone waits.

The window starts this in a process of its own: in a thread it would hold numba's one lock.
"""

from __future__ import annotations

import atexit
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from napari_microprep._version import __version__


@cache
def rehearse_soon() -> None:
    """Start the rehearsal at the lowest priority, unless one has ended before."""
    with suppress(OSError, RuntimeError, psutil.Error):  # it only saves time
        if not _stamp().exists():
            quiet = subprocess.DEVNULL
            process = psutil.Popen([sys.executable, "-m", __name__], stdout=quiet, stderr=quiet)
            atexit.register(_stop, process)
            process.nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))


def _stop(process: psutil.Popen) -> None:
    with suppress(psutil.Error):
        process.terminate()


def _stamp() -> Path:
    import numba

    from napari_microprep.kernels.compiling import cache_folder

    return cache_folder() / f"rehearsed-{__version__}-{numba.__version__}"


def jobs(folder: Path) -> Iterator[Callable[[], object]]:
    """What the tutorials do, the commonest first."""
    import numpy as np

    import napari_microprep as mp
    from napari_microprep import sample_nuclei
    from napari_microprep.mosaic.sample_tiles import write_ore_tiles
    from napari_microprep.sample_data import ore_section

    def nuclei(image: mp.Image) -> None:
        mp.measure_objects(mp.segment(image, diameter=18), intensity=image)

    def phases(image: mp.Image) -> None:
        found = mp.label_phases(image, "auto", medium=1)
        for measure in (mp.area_fractions, mp.grain_sizes, mp.liberation):
            measure(found)

    ore, slide = ore_section((256, 256)), sample_nuclei.stained_section((128, 128)).image
    cells = mp.Image(sample_nuclei.fluorescent_field((128, 128)).image, axes="CYX")
    volume = mp.Image(np.stack([ore.image[:64, :64]] * 16), axes="ZYX")
    part = mp.Roi.ellipse(0, 0, 99, 99)
    yield lambda: nuclei(mp.Image(slide))
    yield lambda: np.asarray(mp.delineate(mp.correct_illumination(ore.image)))
    yield lambda: phases(mp.Image(ore.image))
    yield lambda: mp.classify_phases(ore.image, mp.train_phases(ore.image, ore.phases + 1))
    yield lambda: nuclei(mp.correct_illumination(cells))
    yield lambda: mp.find_tissue(slide)
    yield lambda: (mp.segment(slide, diameter=18, roi=part), mp.delineate(ore.image, roi=part))
    yield lambda: np.asarray(mp.stitch(list(write_ore_tiles(folder, (2, 3), (192, 256)))))
    yield lambda: mp.median(mp.gaussian_blur(ore.image, 2), "square:3")
    yield lambda: mp.porosity(mp.label_phases(volume, [48]), 1)
    yield lambda: mp.thickness_distribution(mp.label_phases(volume, [48]), 1)


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        for job in jobs(Path(name)):
            job()
    _stamp().touch()
