"""The list of the images in a file, from which the user opens some."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from qtpy.QtWidgets import QLineEdit, QListWidget

from napari_microprep.io.formats.base import Series
from napari_microprep.viewer.opening_dialogs import Question


class SeriesDialog(Question):
    """`open_series` is called with each chosen index."""

    def __init__(
        self, file_name: str, listed: Sequence[Series], open_series: Callable[[int], None]
    ) -> None:
        super().__init__(f"Images in {file_name}", "Choose one or more images.")
        self.resize(440, 380)
        self._listed, self._open = listed, open_series
        self.search = QLineEdit()
        self.search.setPlaceholderText("Filter by name")
        self.search.textChanged.connect(self._filter)
        self.list = QListWidget()
        self.list.setSelectionMode(QListWidget.SelectionMode.ExtendedSelection)
        self.list.addItems([_describe(each) for each in listed])
        self.list.setCurrentRow(next(row for row, each in enumerate(listed) if each.is_default))
        self.list.itemDoubleClicked.connect(self.accept)
        self.rows.addWidget(self.search)
        self.rows.addWidget(self.list)
        self.add_open_button()

    def _filter(self, text: str) -> None:
        for item in map(self.list.item, range(self.list.count())):
            item.setHidden(text.casefold() not in item.text().casefold())

    def accept(self) -> None:
        items = (item for item in self.list.selectedItems() if not item.isHidden())
        rows = sorted(map(self.list.row, items))
        try:
            for row in rows:
                self._open(self._listed[row].index)
                self.list.item(row).setSelected(False)
        except (OSError, ValueError) as error:
            self.status.setText(str(error))
        else:
            if rows:
                super().accept()


def _describe(series: Series) -> str:
    details = [" × ".join(map(str, series.shape or ())), series.kind * (series.kind != "image")]
    known = ", ".join(filter(None, details))
    return f"{series.name}   ({known})" if known else series.name
