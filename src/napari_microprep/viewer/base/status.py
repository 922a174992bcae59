"""The foot of every widget: a message, and progress with Cancel."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any, NamedTuple

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QProgressBar,
    QPushButton,
    QTextBrowser,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from napari_microprep.viewer.base.controls import SPACING, row, set_tooltip, text_label

# Both read well on the dark and on the light theme.
COLOURS = {"error": "#e5484d", "warning": "#c98200"}
_TALLEST = 200
_MOST_LINES_SHOWN = 3
_MOST_REMEMBERED = 100


class _Line(NamedTuple):
    text: str
    level: str

    def marked_up(self) -> str:
        text, colour = html.escape(self.text), COLOURS.get(self.level)
        return f'<span style="color: {colour}">{text}</span>' if colour else text


class Status(QWidget):
    """The current `message`, with the `earlier` ones a click away; `cancel` is the button."""

    def __init__(self) -> None:
        super().__init__()
        self.message = text_label()
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.message.setTextFormat(Qt.TextFormat.RichText)
        self.earlier, self.history = QToolButton(), QTextBrowser()
        self.earlier.setText("…")
        self.earlier.setCheckable(True)
        set_tooltip(self.earlier, "Show all messages, the newest first.")
        self.earlier.toggled.connect(self._show_history)
        self.history.setFixedHeight(150)
        self._current: list[_Line] = []
        self._said: list[_Line] = []
        self.bar = QProgressBar()
        self.cancel = QPushButton("Cancel")
        self._progress = row(self.bar, self.cancel)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(SPACING)
        layout.addWidget(self._progress)
        layout.addWidget(self.history)
        layout.addWidget(foot := row(self.message, self.earlier))
        foot.layout().setStretch(0, 1)
        foot.layout().setAlignment(self.earlier, Qt.AlignmentFlag.AlignBottom)
        for hidden in (self._progress, self.history, self.earlier):
            hidden.hide()

    @property
    def level(self) -> str:
        """The gravest of the current message."""
        levels = {line.level for line in self._current}
        return next((level for level in COLOURS if level in levels), "info")

    def text(self) -> str:
        """All of the current message."""
        return "\n".join(line.text for line in self._current)

    def say(self, text: str, level: str = "info") -> None:
        """Show `text`; `level` is "info", "warning" or "error"."""
        self._tell(_lines([text], level))

    def report(self, outcome: str, notes: Iterable[str], warnings: Iterable[str]) -> None:
        """Show what a piece of work gave, and then what it warned of and noted."""
        self._tell([*_lines([outcome]), *_lines(warnings, "warning"), *_lines(notes)])

    def _tell(self, lines: list[_Line]) -> None:
        lines = list(dict.fromkeys(lines))
        kept = [line for line in self._said if line not in lines]
        self._said = [*lines, *kept][:_MOST_REMEMBERED]
        self._show(lines)

    def _show(self, lines: list[_Line]) -> None:
        self._current = lines
        first = [line for line in lines if line.level != "info" or line is lines[0]]
        chosen = [*first, *(line for line in lines if line not in first)][:_MOST_LINES_SHOWN]
        self.message.setText("<br>".join(line.marked_up() for line in lines if line in chosen))
        left = len(lines) - len(chosen)
        self.earlier.setText(f"{left} more" if left else "…")
        self.earlier.setVisible(len(self._said) > len(chosen))
        self._show_history()

    def _show_history(self) -> None:
        if self.earlier.isChecked():
            self.history.setHtml("<br>".join(line.marked_up() for line in self._said))
        self.history.setVisible(self.earlier.isChecked())
        self._make_room()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._make_room()

    def _make_room(self) -> None:
        """A dock does not ask a wrapped label how tall it is, and would cut a long message."""
        self.message.ensurePolished()
        self.message.setMinimumHeight(0)
        needed = self.message.heightForWidth(self.width())  # -1 without text
        self.message.setMinimumHeight(min(max(needed, 0), _TALLEST))
        self.layout().invalidate()
        self.updateGeometry()

    def show_progress(self, label: str, done: int, total: int, seconds: float) -> None:
        self._progress.show()
        self.bar.setRange(0, max(total, 1))  # a bar without an end would be animated
        self.bar.setTextVisible(total > 1)
        self.bar.setValue(done)
        text = f"{label or 'Working'}…"
        if 0 < done < total and seconds > 1:
            text += f" about {duration(seconds * (total - done) / done)} left"
        elif seconds > 2:
            text += f" {duration(seconds)} so far"
        self._show(_lines([text]))

    def hide_progress(self) -> None:
        self._progress.hide()
        self._make_room()


def _lines(texts: Iterable[str], level: str = "info") -> list[_Line]:
    return [_Line(_as_sentence(line), level) for text in texts for line in text.splitlines()]


def _as_sentence(line: str) -> str:
    """Messages are worded for a terminal. A file's name at the start keeps its case."""
    if line.split(" ")[0].isalpha():
        line = line[0].upper() + line[1:]
    return f"{line}." if line[-1:].isalnum() else line


def duration(seconds: float) -> str:
    """A length of time in plain words."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
