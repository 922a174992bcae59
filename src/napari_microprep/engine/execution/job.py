"""Progress, cancelling and messages for a piece of work, without passing them through calls."""

from __future__ import annotations

import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from napari_microprep.engine.box import Box


class Cancelled(Exception):
    """The user stopped the work."""


PixelCounts = dict[str, tuple[float, float]]

EXPECTED_ERRORS = (ValueError, OSError, MemoryError)
"""What bad input or a full machine raises: shown as one line, not as a traceback."""


def explain(error: BaseException) -> str:
    """An error as one plain line."""
    if isinstance(error, MemoryError):
        return f"not enough memory: {error}".removesuffix(": ")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) if isinstance(error, EXPECTED_ERRORS) else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class Messages:
    """What was noted and what was warned of while a result was made. They stay with it."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: Messages) -> Messages:
        return Messages(
            tuple(dict.fromkeys(self.notes + other.notes)),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )

    def __bool__(self) -> bool:
        return bool(self.notes or self.warnings)

    def __str__(self) -> str:
        return "; ".join([*(f"Warning: {text}" for text in self.warnings), *self.notes])

    def repeat(self) -> None:
        """Say them again, to whoever uses the result now."""
        for note in self.notes:
            inform(note)
        for warning in self.warnings:
            warn(warning)


@dataclass(eq=False)
class Job:
    """What the engine reports to, and obeys, inside ``with job.active():``.

    Attributes
    ----------
    on_progress
        Called with a pass's label, the tasks done and their total, on the thread that waits.
    on_notice
        Called with what cannot wait until the work is done; by default, a Python warning.
    workers
        Threads to use; by default one per core.
    client
        A ``distributed.Client``; by default the active one, if any.
    pixel_counts
        For each kind of event ("were clipped"), the pixels it hit and the pixels seen.
    choices
        The values that were chosen for "auto", by the name of their parameter.
    """

    on_progress: Callable[[str, int, int], None] | None = None
    workers: int | None = None
    client: Any = None
    stop: threading.Event = field(default_factory=threading.Event)
    on_notice: Callable[[str], None] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    pixel_counts: PixelCounts = field(default_factory=dict)
    choices: dict[str, Any] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @contextmanager
    def active(self) -> Iterator[Job]:
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)

    def child(self) -> Job:
        """A job that runs and stops like this one but keeps its own messages."""
        return Job(self.on_progress, self.workers, self.client, self.stop, self.on_notice)

    def cancel(self) -> None:
        self.stop.set()

    def count_pixels(self, event: str, hits: float, seen: float) -> None:
        with self._lock:
            earlier_hits, earlier_seen = self.pixel_counts.get(event, (0, 0))
            self.pixel_counts[event] = earlier_hits + hits, earlier_seen + seen

    def all_warnings(self) -> list[str]:
        return list(self.said().warnings)

    def said(self) -> Messages:
        """All that has been noted and warned of so far, each once, with the counts of pixels."""
        notes, warnings = list(self.notes), list(self.warnings)
        for event, (hits, seen) in self.pixel_counts.items():
            if hits:
                text = f"{100 * hits / seen:.3g} % of the pixels ({max(round(hits), 1):,}) {event}"
                (warnings if hits >= _SHARE_TO_WARN_OF * seen else notes).append(text)
        return Messages(tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(warnings)))

    def messages(self) -> list[str]:
        """Everything the user should read once the work is done."""
        said = self.said()
        return [*said.notes, *said.warnings]


_SHARE_TO_WARN_OF = 0.001
"""Of the pixels. What hits fewer, such as the clipping of a few hot ones, is only noted."""
_NOT_THE_USER = ("napari_microprep.", "contextlib")
_current: ContextVar[Job | None] = ContextVar("job", default=None)
_counted: ContextVar[Box | None] = ContextVar("counted", default=None)


def current_job() -> Job | None:
    """The innermost active job."""
    return _current.get()


def check_cancelled() -> None:
    """Raise `Cancelled` if the user has asked to stop."""
    job = _current.get()
    if job is not None and job.stop.is_set():
        raise Cancelled


def inform(message: str) -> None:
    """Tell the user what was decided for them: in the widget, on the terminal, or in the log."""
    if (job := _current.get()) is not None:
        job.notes.append(message)
    else:
        logging.getLogger("napari_microprep").info(message)


def chose(parameter: str, value: Any, message: str) -> None:
    """Report the `value`, as plain data, that stands for "auto". A saved result records it."""
    if (job := _current.get()) is not None:
        job.choices[parameter] = value
    inform(message)


def warn(message: str) -> None:
    """Caution the user: in the widget, on the terminal, or as a Python warning."""
    if (job := _current.get()) is not None:
        job.warnings.append(message)
    else:
        warnings.warn(message, UserWarning, stacklevel=_level_of_user())


def announce(message: str) -> None:
    """Tell the user now, not once the work is done."""
    if (job := _current.get()) is not None and job.on_notice is not None:
        job.on_notice(message)
    else:
        warnings.warn(message, UserWarning, stacklevel=_level_of_user())


def _level_of_user() -> int:
    """The `stacklevel` at which a warning names the user's own line."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        level, frame = level + 1, frame.f_back
    return level


@contextmanager
def counts_as_warnings() -> Iterator[None]:
    """Turn what the work reports into Python warnings, unless a job is already listening."""
    if _current.get() is not None:
        yield
        return
    with Job().active() as job:
        yield
    job.said().repeat()


@contextmanager
def listening() -> Iterator[Job]:
    """A job that hears what is said inside the block, and passes it on as if it were not there."""
    outer = _current.get()
    with (outer or Job()).child().active() as inner:
        yield inner
    if outer is None:
        inner.said().repeat()
        return
    outer.choices |= inner.choices
    outer.notes += inner.notes
    outer.warnings += inner.warnings
    for event, counts in inner.pixel_counts.items():
        outer.count_pixels(event, *counts)


@contextmanager
def without_counts() -> Iterator[Job]:
    """Run a preparatory pass, whose pixels will be read, and counted, again."""
    outer = _current.get()
    token = _counted.set(None)
    try:
        with (outer or Job()).child().active() as inner:
            yield inner
    finally:
        _counted.reset(token)
    if outer is not None:
        outer.choices |= inner.choices
    Messages(tuple(inner.notes), tuple(inner.warnings)).repeat()


@contextmanager
def counting_only(box: Box, moved_by: tuple[int, int] = (0, 0)) -> Iterator[Box]:
    """Limit pixel counts to what the end of the chain asked for, so that margins count once."""
    outer = _counted.get()
    counted = box if outer is None else outer.shifted(*moved_by) & box
    token = _counted.set(counted)
    try:
        yield counted
    finally:
        _counted.reset(token)
