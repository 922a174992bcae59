"""The editor of a convolution kernel: a few usual ones, rows of numbers to type, and load."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QSignalBlocker
from qtpy.QtGui import QFontDatabase
from qtpy.QtWidgets import QPlainTextEdit

from napari_microprep.filters.convolution.weights import as_weights, kernel_text
from napari_microprep.viewer.base.controls import ask_to_open, column, combo_box, row
from napari_microprep.viewer.editors.footprint import TEXT_FILES, FileEditor

_USUAL = {
    "blur": "1 2 1; 2 4 2; 1 2 1",
    "mean": "1 1 1; 1 1 1; 1 1 1",
    "sharpen": "0 -1 0; -1 5 -1; 0 -1 0",
    "Laplacian": "0 1 0; 1 -4 1; 0 1 0",
    "Sobel, across": "1 0 -1; 2 0 -2; 1 0 -1",
    "Sobel, down": "1 2 1; 0 0 0; -1 -2 -1",
}
_OWN = "your own"


class KernelEditor(FileEditor):
    """Its value is the text as typed."""

    def __init__(self) -> None:
        super().__init__()
        self.usual = combo_box([*_USUAL, _OWN])
        self.text = QPlainTextEdit()
        self.text.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.text.setLineWrapMode(QPlainTextEdit.LineWrapMode.NoWrap)
        self.text.setPlaceholderText("One row of weights on each line")
        self.text.setTabChangesFocus(True)
        self.text.setFixedHeight(110)
        self.text.setStyleSheet("QPlainTextEdit { background: rgba(128, 128, 128, 60); }")
        self.load_button = self.button("Open…", self._load, "Read a text file of weights.")
        self.parts.addWidget(column(row(self.usual, self.load_button), self.text, self.problem))
        self.usual.currentTextChanged.connect(self._on_usual)
        self.text.textChanged.connect(self._on_text)
        self._on_usual(self.usual.currentText())

    def get_value(self) -> str:
        return self.text.toPlainText() + "\n"  # never to be taken for a file's name

    def set_value(self, value: Any) -> None:
        self.text.setPlainText(kernel_text(as_weights(value)))

    def _on_usual(self, name: str) -> None:
        if name in _USUAL:
            self.set_value(_USUAL[name])

    def _on_text(self) -> None:
        names = {kernel_text(as_weights(text)): name for name, text in _USUAL.items()}
        with QSignalBlocker(self.usual):
            self.usual.setCurrentText(names.get(self.text.toPlainText(), _OWN))
        self.announce()

    def _load(self) -> None:
        if path := ask_to_open(self, "Open a kernel", TEXT_FILES):
            self.set_value(path)
