"""What the window asks on opening: what the pages of a stack are, and what file names mean."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QApplication,
    QDialog,
    QDialogButtonBox,
    QLabel,
    QLineEdit,
    QMainWindow,
    QPushButton,
    QVBoxLayout,
)

from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.image import Image
from napari_microprep.filters.extent.axes import SetAxes
from napari_microprep.io.listing import files_in_set
from napari_microprep.io.reading import sets_in
from napari_microprep.io.sets.file_set import summary_of
from napari_microprep.io.sets.naming import some_of

_PAGES = {
    "slices": ("Slices of a volume", "Objects are found and measured in 3-D."),
    "times": ("Time points", "Each is measured by itself."),
    "channels": ("Channels", "Each is another stain or detector."),
    "separate": ("Separate pictures", "Each is measured by itself."),
}


class Question(QDialog):
    """Not modal: nothing waits for it."""

    def __init__(self, title: str, text: str) -> None:
        windows = (w for w in QApplication.topLevelWidgets() if isinstance(w, QMainWindow))
        super().__init__(next(windows, None))  # for its theme, and to close with it
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle(title)
        self.rows = QVBoxLayout(self)
        self.status = self.add_text(text)

    def add_text(self, text: str) -> QLabel:
        label = QLabel(text)
        label.setTextFormat(Qt.TextFormat.PlainText)
        label.setWordWrap(True)
        self.rows.addWidget(label)
        return label

    def add_open_button(self) -> QPushButton:
        buttons = QDialogButtonBox()
        button = buttons.addButton("Open", QDialogButtonBox.ButtonRole.AcceptRole)
        buttons.addButton("Close", QDialogButtonBox.ButtonRole.RejectRole)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        self.rows.addWidget(buttons)
        return button


class PagesDialog(Question):
    """`answer` is called with the step that says what the user chose."""

    def __init__(self, image: Image, answer: Callable[[SetAxes], None]) -> None:
        count = image.shape[image.axes.index("Z")]
        super().__init__(
            "What are the pages?", f"{image.name} does not say what its {count:,} pages are."
        )
        self.setMinimumWidth(320)
        self._answer, self.buttons = answer, {}
        for pages, (text, tip) in _PAGES.items():
            if (pages, True) not in (("times", "T" in image.axes), ("channels", "C" in image.axes)):
                self.buttons[pages] = button = QPushButton(text)
                button.setToolTip(tip)
                button.clicked.connect(partial(self._choose, pages))
                self.rows.addWidget(button)
        self.add_text("Until you choose, each page is measured by itself.")

    def _choose(self, pages: str, _checked: bool = False) -> None:
        try:
            self._answer(SetAxes.create(pages=pages))
        except ValueError as error:
            self.status.setText(str(error))
        else:
            self.accept()


class NamesDialog(Question):
    """A pattern to edit, and what it makes of the files. `open_as` is called with the pattern."""

    def __init__(self, folder: Path, pattern: str, open_as: Callable[[str], None]) -> None:
        super().__init__(
            f"The file names in {folder.name}",
            "Say what the changing parts of the names stand for: {Z} for slices, {C} for channels, "
            "{T} for time points, or a word such as {well} or {field} for separate images.",
        )
        self.setMinimumWidth(460)
        self._folder, self._open = folder, open_as
        with Job().active():
            files = files_in_set(folder)
        self.add_text(f"Files: {some_of([file.name for file in files], most=3)}")
        self.pattern = QLineEdit(pattern)
        self.rows.addWidget(self.pattern)
        self.result_text = self.add_text("")
        self.open_button = self.add_open_button()
        self.pattern.textChanged.connect(self._try)
        self._try()

    def _try(self, _text: str = "") -> None:
        try:
            with Job().active() as job:
                sets, _ = sets_in(self._folder, self.pattern.text())
        except (OSError, ValueError) as error:
            self.result_text.setText(str(error))
            self.open_button.setEnabled(False)
        else:
            self.result_text.setText("\n".join([f"This makes {summary_of(sets)}.", *job.notes]))
            self.open_button.setEnabled(True)

    def accept(self) -> None:
        try:
            self._open(self.pattern.text())
        except (OSError, ValueError) as error:
            self.result_text.setText(str(error))
        else:
            super().accept()
