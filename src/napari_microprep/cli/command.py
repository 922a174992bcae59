"""What a command is, and the options that several share."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_microprep.cli.terminal import progress_bar, tell
from napari_microprep.engine.execution import cluster
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step


@dataclass(frozen=True)
class Command:
    """A word after ``microprep``. `run` may return an exit status; its imports stay inside it."""

    name: str
    help: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace], int | None]


def add_running_options(parser: argparse.ArgumentParser) -> None:
    """The options that `running` reads, and ``--overwrite``."""
    group = parser.add_argument_group("running")
    group.add_argument("--overwrite", action="store_true", help="replace existing results")
    group.add_argument(
        "--workers", type=_positive, metavar="N", help="threads (default: one per core)"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask cluster")
    group.add_argument("--quiet", action="store_true", help="print only warnings and errors")


_READING = {
    "series": ("N", "index from 0, or name, of the image in a file that holds several"),
    "names": ("PATTERN", "what the names of a set of files say, as in '{well}_s{field}_w{C}.tif'"),
    "channel": ("NAME", "use only the channel of this name or index"),
    "pixel_size": ("LENGTH", "such as 0.5um, if the file gives none or a wrong one"),
    "nodata": ("VALUE", "the value of pixels that hold no data"),
    "data_bar": ("ROWS", "height of the data bar, if the file's is wrong"),
}


def add_reading_options(parser: argparse.ArgumentParser, *, taken: Container[str] = ()) -> None:
    """The options that `read_input` reads, except those `taken` by a step's own parameters."""
    group = parser.add_argument_group("reading")
    for name, (metavar, text) in _READING.items():
        if name not in taken:
            group.add_argument("--" + name.replace("_", "-"), metavar=metavar, help=text)
        elif name == "names":  # there, --names is that of the phases
            group.add_argument("--file-names", dest=name, metavar=metavar, help=text)
        else:
            parser.set_defaults(**{name: None})


def reading_steps(options: argparse.Namespace) -> list[Step]:
    """The steps that the reading options ask for."""
    from napari_microprep.filters.extent import steps

    wishes: list[tuple[type[Step], str, str | None]] = [
        (steps.Select, "c", options.channel),
        (steps.SetScale, "pixel_size", options.pixel_size),
        (steps.NoData, "value", options.nodata),
        (steps.DataBar, "rows", options.data_bar),
    ]
    return [kind.create(**{name: value}) for kind, name, value in wishes if value is not None]


def series_of(options: argparse.Namespace) -> int | str | None:
    """What ``--series`` asks for: an index or a name."""
    return int(options.series) if (options.series or "").isdecimal() else options.series


def read_input(path: str | Path, options: argparse.Namespace) -> Image:
    """The image at `path`, as the reading options say."""
    from napari_microprep.io.reading import open_image

    look_for_bar = options.data_bar is None
    image = open_image(path, series_of(options), names=options.names, look_for_bar=look_for_bar)
    for step in reading_steps(options):
        image = step(image)
    return image


def add_writing_options(parser: argparse.ArgumentParser) -> None:
    """The options that `writing_options` reads."""
    from napari_microprep.io.writing import COMPRESSIONS

    group = parser.add_argument_group("writing")
    group.add_argument("--compression", choices=COMPRESSIONS, help="all are lossless")
    group.add_argument("--no-pyramid", action="store_true", help="no coarser copies, however large")


def writing_options(options: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for ``write``, without ``overwrite``."""
    chosen: dict[str, Any] = {"pyramid": False} if options.no_pyramid else {}
    if options.compression:
        chosen["compression"] = options.compression
    return chosen


@contextmanager
def running(options: argparse.Namespace) -> Iterator[Job]:
    """A job with a progress bar, on the chosen threads or cluster; prints its messages after."""
    with ExitStack() as stack:
        job = Job(workers=options.workers, on_notice=tell)
        if options.scheduler:
            # What goes wrong is said in one line, so dask's tracebacks would only repeat it.
            stack.enter_context(_silenced("distributed", "tornado"))
            job.client = stack.enter_context(cluster.connect(options.scheduler))
        if not options.quiet:
            job.on_progress = stack.enter_context(progress_bar())
        with job.active():
            yield job
    for note in () if options.quiet else job.said().notes:
        tell(note)
    for caution in job.all_warnings():
        tell(f"warning: {caution}")


@contextmanager
def _silenced(*libraries: str) -> Iterator[None]:
    with suppress(ImportError):
        import distributed  # noqa: F401 (it sets the levels of its logs when imported)
    levels = {name: logging.getLogger(name).level for name in libraries}
    try:
        for name in levels:
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)
