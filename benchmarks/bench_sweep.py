"""Every declared step and measurement, in each way and on each kind of image.

Each case differs from the plain one (a function, on a large image of 8 bits) in one respect, and
is timed beside its fastest peer. ``python -m benchmarks.bench_sweep [STEP ...] [CASE ...]`` lists
the rows, first those that lose the most time to a peer, and last those without one.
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

import cv2
import dask.array as da
import numpy as np

import napari_microprep as mp
from benchmarks import inputs
from benchmarks.harness import Figure, best_time
from benchmarks.peers import OTHER_RESULTS, PEERS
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
WITH_PEERS = PLAIN, "small", "16-bit", "floats", "disk", "dask"
CASES = *WITH_PEERS, "automatic", "ROI", "no-data", "labels", "command", "preview"
KINDS = INPUTS | {"to_grey": "colour"}
THRESHOLDS = 48, 105, 175
TOLD = {
    "thresholds": ",".join(map(str, THRESHOLDS)),
    "remove_halos": False,
    "split": False,
    "k": 10,
    "diameter": 12,
}
TOLD_TO = {"find_blobs": {"radius": 10, "threshold": 20}, "separate_stains": {"white": 255}}
SHARPENING = "0,-1,0;-1,5,-1;0,-1,0"
ELLIPSE = "ellipse:0,0,1400,1900"
CHUNK = 1024


class Row(NamedTuple):
    name: str
    case: str
    seconds: float
    plain: float
    peer: str = ""
    theirs: float = 0.0

    @property
    def ratio(self):
        return self.theirs / self.seconds

    def __str__(self):
        beside = f"{self.seconds / self.plain:7.2f} times the plain case"
        if self.peer:
            beside = f"{self.ratio:7.2f} times as fast as {self.peer}"
        return f"{self.name:28}{self.case:10}{1000 * self.seconds:9.2f} ms{beside}"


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
        smooth = mp.Image(mp.gaussian_blur(grey, 2))
        if kind == "phases":
            image = mp.label_phases(smooth, THRESHOLDS)
        else:
            image = mp.Image(np.asarray(smooth) < 70)
            image = mp.label(image) if kind == "labels" else image
        image = mp.Image(np.asarray(image)).replace(metadata=image.metadata)
    else:
        pixels = colours if kind == "colour" else grey
        if kind in ("stack", "frames"):
            pixels = np.stack(
                [np.roll(grey, 3 * i, 1) for i in range(2 if kind == "frames" else 10)]
            )
        if case in ("16-bit", "floats"):
            pixels = pixels * (np.uint16(257) if case == "16-bit" else np.float32(1))
        image = mp.Image(pixels, axes="TYX" if kind == "frames" else None)
    if case == "no-data":
        gaps = np.random.default_rng(0).random(grey.shape) < 0.01
        return image.replace(gaps=mp.Image(gaps).raster)
    if case == "dask":
        chunks = [CHUNK if axis in "YX" else -1 for axis in image.axes]
        return mp.Image(da.from_array(np.asarray(image), chunks)).replace(metadata=image.metadata)
    return image


def _told(declared):
    """What a peer must be told, where we would choose it or do more. "automatic" leaves it out."""
    fields = declared.parameters()
    told = {name: value for name, value in TOLD.items() if name in fields}
    return told | TOLD_TO.get(declared.name, {})


def _values(declared, case):
    values = required_values(declared.name) | ({"value": 1} if declared.name == "no_data" else {})
    values |= {"kernel": SHARPENING} if "kernel" in values else {}
    values |= {"disk": {"footprint": "disk:7"}, "ROI": {"roi": ELLIPSE}}.get(case, {})
    values |= {} if case == "automatic" else _told(declared)
    for name, field in declared.parameters().items() if case == "16-bit" else ():
        if name == "thresholds" or (presentation(field).unit == GREY_LEVELS and field.default != 1):
            with contextlib.suppress(ValueError):  # a word, such as auto
                numbers = str(values.get(name, field.default)).split(",")
                values[name] = ",".join(str(float(number) * 257) for number in numbers)
    return values


def _command(declared, image, values, folder):
    mp.write(image, source := folder / "in.ome.tif", overwrite=True)
    target = folder / ("out.ome.tif" if issubclass(declared, Step) else "out.csv")
    flags = {name.replace("_", "-"): value for name, value in values.items()}
    words = [f"--no-{flag}" if v is False else f"--{flag}={v}" for flag, v in flags.items()]
    line = [declared.name.replace("_", "-"), str(source), str(target), "--overwrite", *words]

    def run():
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
            if main(line):
                raise ValueError(said.getvalue())

    return run


def _applies(declared, kind, case):
    conditions = {
        **dict.fromkeys(["16-bit", "floats"], kind not in ("mask", "labels", "phases")),
        "disk": "footprint" in declared.parameters(),
        "automatic": _told(declared),
        "ROI": declared.takes_roi,
        "labels": kind == "grey",
        "preview": issubclass(declared, Step),
    }
    return conditions.get(case, True)


def _ours(step, image, case):
    if case == "preview":
        return lambda: Previewer().preview(image, [step], VIEW, (0,) * len(image.raster.planes))
    if not isinstance(step, Step):
        return partial(step.measure, image)
    return lambda: step(image).data.compute() if case == "dask" else np.asarray(step(image))


def _theirs(peer, step, image, case):
    """On a dask array, a peer goes chunk by chunk where a margin allows it, as in dask-image."""
    if case != "dask":
        return partial(peer, np.asarray(image), step)
    chunks = da.from_array(np.asarray(image), image.data.chunks)
    local = isinstance(step, Step) and not step.block_shape(image.content)
    if not (local and step(image).shape == image.shape and image.axes == "YX"):
        return lambda: peer(chunks.compute(), step)
    how = {"depth": step.margin(), "boundary": "none", "meta": np.empty((0, 0), step(image).dtype)}
    return lambda: chunks.map_overlap(lambda part: np.asarray(peer(part, step)), **how).compute()


def _time(job):
    return float(best_time(job, repeats=20, seconds=0.05))


def _row(declared, kind, case, folder, plain=None):
    """None if the case is refused. A first call compiles, so it never counts."""
    image, values = _image("labels" if case == "labels" else kind, case), _values(declared, case)
    try:
        step = declared.create(**values)
        job = _command(declared, image, values, folder) if case == "command" else None
        result = (job := job or _ours(step, image, case))()
    except ValueError:
        return None
    times = {}
    for name, peer in PEERS.get(declared.name, {}).items() if case in WITH_PEERS else ():
        with contextlib.suppress(cv2.error):  # not for this type
            answer = (theirs := _theirs(peer, step, image, case))()
            if isinstance(step, Step) and declared.name not in OTHER_RESULTS:
                assert _agree(result, answer), f"{declared.name}, {case}: {name} differs"
            times[name] = _time(theirs)
    seconds, fastest = _time(job), min(times.items(), key=lambda pair: pair[1], default=())
    return Row(declared.name, case, seconds, plain or seconds, *fastest)


def _agree(ours, theirs):
    """But for rounding, and for the rule at the image's edge."""
    ours, theirs = (np.asarray(each, np.float32) for each in (ours, theirs))
    return np.mean(np.abs(ours - theirs) <= 0.02 * np.abs(ours).max()) > 0.9


def _rows(declared, cases, folder):
    for kind in (KINDS.get(declared.name, "grey"), "labels", "phases", "colour", "stack"):
        if plain := _row(declared, kind, PLAIN, folder):
            break
    else:
        raise ValueError(f"{declared.name} takes none of the images")
    for case in cases:
        if _applies(declared, kind, case):
            yield plain if case == PLAIN else _row(declared, kind, case, folder, plain.seconds)


def sweep(words=()):
    """The rows of the steps and cases that `words` name, or of all; the worst first."""
    declarations = our_declarations()
    if unknown := set(words) - {*declarations, *CASES}:
        raise ValueError(f"neither a step nor one of the cases {', '.join(CASES)}: {unknown}")
    names, cases = ([w for w in known if w in words] or known for known in (declarations, CASES))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        rows = [row for name in names for row in _rows(declarations[name], cases, Path(folder))]
    return sorted(filter(None, rows), key=lambda row: (not row.peer, row.theirs - row.seconds))


def _summary(rows):
    if compared := [row for row in rows if row.peer]:
        lost = [row for row in compared if row.ratio < 1]
        text = f"median {statistics.median(row.ratio for row in compared):.2g} times as fast"
        text += f"; {len(lost)} of {len(compared)} lose"
        if lost:
            noticeably = sum(row.seconds > row.theirs + 0.001 for row in lost)
            text += f", {noticeably} by over 1 ms; {_worst(lost[0], lost[0].theirs)}"
        return text
    middle = statistics.median(row.seconds / row.plain for row in rows)
    worst = max(rows, key=lambda row: row.seconds - row.plain)
    return f"median {middle:.2g} times the plain case; {_worst(worst, worst.plain)}"


def _worst(row, reference):
    return f"worst `{row.name}`, {1000 * row.seconds:.1f} ms for {1000 * reference:.1f}"


def run():
    rows = sweep()
    for case in CASES:
        yield Figure(f"Sweep: {case}", _summary([row for row in rows if row.case == case]))
    alone = [row for row in rows if row.case == PLAIN and not row.peer]
    slow = ", ".join(f"`{r.name}` {1000 * r.seconds:.0f} ms" for r in alone if r.seconds > 0.001)
    quick = sum(row.seconds <= 0.001 for row in alone)
    yield Figure("Sweep: without a peer", f"{slow}; {quick} more take under 1 ms")


if __name__ == "__main__":
    print(*sweep(sys.argv[1:]), sep="\n")
