"""The foot of every widget: a message, and progress with Cancel."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QProgressBar, QPushButton, QVBoxLayout, QWidget

from napari_microprep.viewer.base.controls import SPACING, row, text_label

# Both read well on the dark and on the light theme.
_COLOURS = {"error": "#e5484d", "warning": "#c98200"}
_TALLEST = 200


class Status(QWidget):
    """`message` holds the text; `cancel` is the button."""

    def __init__(self) -> None:
        super().__init__()
        self.message = text_label()
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.bar = QProgressBar()
        self.cancel = QPushButton("Cancel")
        self._progress = row(self.bar, self.cancel)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(SPACING)
        layout.addWidget(self._progress)
        layout.addWidget(self.message)
        self._progress.hide()
        self.level = "info"

    def text(self) -> str:
        return self.message.text()

    def say(self, text: str, level: str = "info") -> None:
        """Show `text`; `level` is "info", "warning" or "error"."""
        if level != self.level:
            self.message.setStyleSheet(f"color: {_COLOURS[level]};" if level in _COLOURS else "")
        self.level = level
        self.message.setText("\n".join(map(_as_sentence, text.splitlines())))
        self._make_room()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._make_room()

    def _make_room(self) -> None:
        """A dock does not ask a wrapped label how tall it is, and would cut a long message."""
        self.message.ensurePolished()  # a new colour comes with a style of its own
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
        self.say(text)

    def hide_progress(self) -> None:
        self._progress.hide()
        self._make_room()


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
