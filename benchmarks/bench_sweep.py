"""Every declared step and measurement, in each way and on each kind of image.

Each case differs from the plain one (a function, on a large image of 8 bits) in one respect.
``python -m benchmarks.bench_sweep [NAME ...]`` lists all rows, the worst first.
"""

import contextlib
import io
import statistics
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np

import napari_microprep as mp
from benchmarks import inputs
from benchmarks.harness import Figure, best_time
from napari_microprep.cli.main import main
from napari_microprep.engine.box import Box
from napari_microprep.engine.steps.parameters import GREY_LEVELS, presentation
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.engine.steps.step import Step
from napari_microprep.workflow.catalogue import our_declarations
from tests.workflow.every_step import INPUTS, required_values

LARGE, SMALL = (1500, 2000), (256, 256)
VIEW = Box(0, 0, 1080, 1920)
PLAIN = "plain"
CASES = (
    *(PLAIN, "small", "16 bits", "floats", "ROI", "no data", "labels"),
    *("dask", "command", "preview"),
)
LEAST = 0.005
"""Seconds. Nobody notices less, so a plain case counts as taking at least this long."""


class Row(NamedTuple):
    name: str
    case: str
    seconds: float
    slowdown: float


@cache
def _colours():
    """A real slide that no default was chosen on, or else generated pixels."""
    path = inputs.SHARED / "histology" / "CMU-1-Small-Region.svs"
    if not path.exists():
        return np.dstack([inputs.tissue(LARGE)] * 3)
    return np.ascontiguousarray(np.asarray(mp.read(path))[800 : 800 + LARGE[0], : LARGE[1], :3])


@cache
def _image(kind, case):
    colours = _colours()[: SMALL[0], 900 : 900 + SMALL[1]] if case == "small" else _colours()
    grey = np.maximum(colours[..., 1], 1)
    if kind in ("mask", "labels", "phases"):
        if case in ("16 bits", "floats"):
            return None
        smooth = mp.Image(mp.gaussian_blur(grey, 2))
        if kind == "phases":
            image = mp.label_phases(smooth, [48, 105, 175])
        else:
            image = mp.Image(np.asarray(smooth) < 70)
            image = mp.label(image) if kind == "labels" else image
        image = mp.Image(np.asarray(image)).replace(metadata=image.metadata)
    else:
        pixels = {"colour": colours, "stack": np.stack([grey, grey[::-1]])}.get(kind, grey)
        if case in ("16 bits", "floats"):
            pixels = pixels * (np.uint16(257) if case == "16 bits" else np.float32(1))
        image = mp.Image(pixels)
    if case == "no data":
        gaps = np.random.default_rng(0).random(grey.shape) < 0.01
        return image.replace(gaps=mp.Image(gaps).raster)
    if case == "dask":
        chunks = [1024 if axis in "YX" else -1 for axis in image.axes]
        return mp.Image(da.from_array(np.asarray(image), chunks)).replace(metadata=image.metadata)
    return image


def _values(declared, case):
    values = required_values(declared.name) | ({"value": 1} if declared.name == "no_data" else {})
    for name, field in declared.parameters().items():
        value = values.get(name, field.default)
        if case == "16 bits" and presentation(field).unit == GREY_LEVELS:
            with contextlib.suppress(ValueError):  # a word, such as auto
                values[name] = ",".join(str(float(n) * 257) for n in str(value).split(","))
    return values | ({"roi": "ellipse:0,0,1400,1900"} if case == "ROI" else {})


def _command(declared, image, values, folder):
    mp.write(image, source := folder / "in.ome.tif", overwrite=True)
    target = folder / ("out.ome.tif" if issubclass(declared, Step) else "out.csv")
    words = [word for name, value in values.items() for word in (f"--{name}", str(value))]
    words = [word.replace("_", "-") if word.startswith("--") else word for word in words]
    line = [declared.name.replace("_", "-"), str(source), str(target), "--overwrite", *words]

    def run():
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
            if main(line):
                raise ValueError(said.getvalue())

    return run


def _job(declared, kind, case, folder):
    """A function that does the job, or None where the case does not apply."""
    image, is_step = (
        _image("labels" if case == "labels" else kind, case),
        issubclass(declared, Step),
    )
    if image is None or (case == "ROI" and not declared.takes_roi):
        return None
    values = _values(declared, case)
    step = declared.create(**values)
    if case == "command":
        return _command(declared, image, values, folder)
    if case == "preview":
        plane = (0,) * len(image.raster.planes)
        return (lambda: Previewer().preview(image, [step], VIEW, plane)) if is_step else None
    if not is_step:
        return partial(step.measure, image)
    return lambda: step(image).data.compute() if case == "dask" else np.asarray(step(image))


def _timed(declared, kind, case, folder):
    """None if it is refused. The first call compiles, so it never counts."""
    try:
        if (job := _job(declared, kind, case, folder)) is None:
            return None
        job()
    except ValueError:
        return None
    return float(best_time(job, repeats=3, seconds=0.05))


def _rows(declared, folder):
    for kind in (INPUTS.get(declared.name, "grey"), "labels", "phases", "colour", "stack"):
        if plain := _timed(declared, kind, PLAIN, folder):
            break
    else:
        print(f"{declared.name} takes none of the images", file=sys.stderr)
        return
    for case in CASES:
        if case != "labels" or kind == "grey":
            seconds = plain if case == PLAIN else _timed(declared, kind, case, folder)
            if seconds:
                yield Row(declared.name, case, seconds, seconds / max(plain, LEAST))


def sweep(names=()):
    """All rows, the worst first: by the time that a user waits."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        chosen = [kind for name, kind in our_declarations().items() if not names or name in names]
        rows = [row for declared in chosen for row in _rows(declared, Path(folder))]
    return sorted(rows, key=lambda row: -row.seconds)


def run():
    rows = sweep()
    for case in CASES:
        found = [row for row in rows if row.case == case]
        worst, middle = found[0], statistics.median(row.seconds for row in found)
        text = (
            f"median {1000 * middle:.3g} ms; slowest `{worst.name}`, {1000 * worst.seconds:.0f} ms"
        )
        if case not in (PLAIN, "small"):
            most = max(found, key=lambda row: row.slowdown)
            text += f"; most slowed `{most.name}`, {most.slowdown:.1f} times"
        yield Figure(f"Sweep of {len(found)} steps and measurements: {case}", text)


if __name__ == "__main__":
    for row in sweep(sys.argv[1:]):
        print(f"{row.name:28}{row.case:10}{1000 * row.seconds:9.1f} ms{row.slowdown:8.1f} x plain")
