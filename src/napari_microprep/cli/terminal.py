"""Messages and the progress bar. Names are printed as text, never as markup or control codes."""

from __future__ import annotations

import codecs
import io
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

SECONDS_BEFORE_BAR = 0.4
_SPELLINGS = {"µ": "u", "²": "^2", "³": "^3", "×": "x", "±": "+-", "≤": "<=", "≥": ">="}


def printable(text: str, stream: TextIO) -> str:
    """`text` on one line, with whatever `stream` would obey or choke on escaped."""
    line = "".join(c if c.isprintable() or c == "\xa0" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)


def allow_any_character() -> None:
    """Help has characters such as µ, which the code page of a pipe on Windows may lack."""

    def spelt_out(error: Any) -> tuple[str, int]:
        character = error.object[error.start]
        return _SPELLINGS.get(character) or ascii(character)[1:-1], error.start + 1

    codecs.register_error("microprep", spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="microprep")


def say(text: str) -> None:
    """Print a line of a command's result."""
    print(printable(text, sys.stdout))


def tell(text: str) -> None:
    """Print a line beside the result, where a pipe will not take it for data."""
    print(printable(text, sys.stderr), file=sys.stderr)


def show_error(text: str) -> None:
    """Print an error."""
    tell(f"microprep: error: {text}")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A callback for `Job.on_progress`. Quick work shows no bar, and so never imports rich."""
    started = time.monotonic()
    bar: Any = None
    with ExitStack() as stack:

        def update(label: str, done: int, total: int) -> None:
            nonlocal bar
            if bar is None:
                if time.monotonic() - started < SECONDS_BEFORE_BAR or not sys.stderr.isatty():
                    return
                bar = stack.enter_context(_rich_bar())
                bar.add_task("")
            change = bar.update if done else bar.reset  # a new pass has its own time left
            text = printable(label, sys.stderr)
            change(bar.task_ids[0], description=text, completed=done, total=total)

        yield update


def _rich_bar() -> Any:
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
