"""One progress bar for a whole batch, on which each file counts by its size."""

from __future__ import annotations

from collections.abc import Callable, Sequence

_TICKS = 10_000
_LONGEST_PREPARATION = 16
"""A pass of up to this many tasks, such as sampling, does not move the bar."""


class Progress:
    """`sizes` are those of the files. The bar says `verb`, and then "3 of 20"."""

    def __init__(
        self, report: Callable[[str, int, int], None] | None, sizes: Sequence[int], verb: str
    ) -> None:
        self._report, self._verb = report, verb
        self._sizes = [size + 1 for size in sizes]
        self._total, self._count, self._done, self._shown = sum(self._sizes), 0, 0, 0
        self._followed: int | None = None
        self._show(0)

    def follow(self, index: int) -> None:
        """Let the passes over one file, which now runs by itself, move the bar."""
        self._followed = index

    def within_image(self, label: str, done: int, total: int) -> None:
        if self._report and len(self._sizes) == 1:
            self._report(label, done, total)
        elif self._followed is not None and total > _LONGEST_PREPARATION:
            self._show(self._done + self._sizes[self._followed] * done / total)

    def advance(self, index: int) -> None:
        self._done += self._sizes[index]
        self._count += 1
        self._show(self._done)

    def _show(self, amount: float) -> None:
        if self._report and self._sizes:
            self._shown = max(self._shown, int(_TICKS * amount / self._total), int(amount > 0))
            number = min(self._count + 1, len(self._sizes))
            self._report(f"{self._verb} {number} of {len(self._sizes)}", self._shown, _TICKS)
