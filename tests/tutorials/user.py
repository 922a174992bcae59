"""A reader who follows a tutorial, and knows the window only by the words that it shows."""

import csv
import re
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
from qtpy import QtWidgets as W
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest

from docs.pictures.common import screenshot, settle
from napari_microprep.viewer.compat.docking import bring_up

DOCS = Path(__file__).parents[2] / "docs"
LEFT, NONE = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton


class User:
    """Each label that it uses must be in bold on the page, so that neither can change alone."""

    def __init__(self, viewer, topic, *, takes_pictures=False):
        self.viewer, self.topic, self.takes_pictures = viewer, topic, takes_pictures
        self.page = (DOCS / f"tutorial-{topic}.md").read_text(encoding="utf-8")
        self.widgets, self.widget = {}, None

    def open_file(self, path):
        self.viewer.open(path, plugin="napari-microprep")

    def open_widget(self, name):
        self._read(f"Plugins > Microprep > {name}")
        _, self.widget = self.viewer.window.add_plugin_dock_widget("napari-microprep", name)
        self.widgets[name] = self.widget
        self._wait()

    def follow(self, stage):
        """Click a stage of the job in Start, which opens its widget."""
        self._read(stage)
        start = self.widgets["Start"]
        bring_up(start.native)
        next(each for each in start.stages if each.text().endswith(stage)).click()
        self.widget = start.result
        self.widgets[self.widget.native.parentWidget().windowTitle().split(" (")[0]] = self.widget
        self._wait()

    def go_back_to(self, name):
        self._read(name)
        self.widget = self.widgets[name]
        bring_up(self.widget.native)
        self._wait()

    def close_widgets(self):
        for widget in self.widgets.values():
            widget.close()
            widget.wait()

    def press(self, label, *, beside=None, entry=None, path=None):
        """Click a button or a tick box, or an `entry` of its menu. A file dialog gives `path`."""
        button = self._one(W.QAbstractButton, beside, lambda each: each.text() == label)
        self._read(label)
        with ExitStack() as dialogs:
            for name, answer in (
                ("getSaveFileName", (str(path), "")),
                ("getExistingDirectory", str(path)),
            ):
                dialogs.enter_context(patch.object(W.QFileDialog, name, return_value=answer))
            if entry:
                self._read(entry)
                next(each for each in button.menu().actions() if each.text() == entry).trigger()
            else:
                button.click()
            self._wait()

    def choose(self, label, entry):
        box = self._one(W.QComboBox, label)
        self._read(entry)
        index = [box.itemText(i) for i in range(box.count())].index(entry)
        box.setCurrentIndex(index)
        box.activated.emit(index)
        self._wait()

    def open_tab(self, label):
        self._read(label)
        bar = self._one(W.QTabBar)
        index = [bar.tabText(i) for i in range(bar.count())].index(label)
        QTest.mouseClick(bar, LEFT, pos=bar.tabRect(index).center())
        self._wait()

    def type(self, label, text):
        self._enter(self._one(W.QLineEdit, label), text)

    def type_in_table(self, row, heading, text):
        self._read(heading)
        view = self._table(heading)
        index = view.model().index(row, _headings(view).index(heading))
        view.setCurrentIndex(index)
        view.edit(index)
        self._enter(view.indexWidget(index), text)

    def click_row(self, heading, row):
        view = self._table(heading)
        view.scrollTo(index := view.model().index(row, 0))
        QTest.mouseClick(view.viewport(), LEFT, pos=view.visualRect(index).center())
        self._wait()

    def drag(self, start, end):
        """With the mouse, from one pixel (y, x) of the image to another."""
        canvas, camera = self.viewer.window._qt_viewer.canvas.native, self.viewer.scene.camera
        middle = canvas.height() / 2, canvas.width() / 2
        kinds = QEvent.Type.MouseButtonPress, *[QEvent.Type.MouseMove] * 3
        for kind, place in zip(
            (*kinds, QEvent.Type.MouseButtonRelease),
            (*np.linspace(start, end, len(kinds)), end),
            strict=True,
        ):
            world = self.widget.layer.data_to_world(place)
            y, x = np.subtract(world, camera.center[-2:]) * camera.zoom + middle
            button = NONE if kind == QEvent.Type.MouseMove else LEFT
            held = NONE if kind == QEvent.Type.MouseButtonRelease else LEFT
            at, keys = QPointF(x, y), Qt.KeyboardModifier.NoModifier
            event = QMouseEvent(kind, at, canvas.mapToGlobal(at), button, held, keys)
            W.QApplication.sendEvent(canvas, event)
            QTest.qWait(50)  # napari drops moves that follow each other too quickly
        self._wait()

    def table(self, heading):
        """The cells of the widget's table that has `heading`, by column."""
        model = (view := self._table(heading)).model()
        return {
            name: [model.index(row, column).data() for row in range(model.rowCount())]
            for column, name in enumerate(_headings(view))
        }

    def expected(self, heading):
        """The numbers under `heading` in a table of the page."""
        for table in re.findall(r"(?:^ *\|.*\n)+", self.page, re.MULTILINE):
            headings, _, *rows = (re.findall(r"\| *(.*?) *(?=\|)", r) for r in table.splitlines())
            if heading in headings:
                return numbers(row[headings.index(heading)] for row in rows)
        raise AssertionError(f"the page has no column {heading!r}")

    def picture(self, name):
        name = f"tutorial-{self.topic}-{name}"
        assert f"(images/{name}.png)" in self.page
        if self.takes_pictures:
            screenshot(name, self.viewer, self.widget)

    def _read(self, label):
        bold = re.findall(r"\*\*(.+?)\*\*", " ".join(self.page.split()))
        assert label in bold, f"the page does not mention {label!r}"

    def _enter(self, field, text):
        assert f"`{text}`" in self.page
        field.selectAll()
        QTest.keyClicks(field, text)
        QTest.keyClick(field, Qt.Key.Key_Return)
        self._wait()

    def _one(self, kind, beside=None, fits=lambda _: True):
        """The one control of `kind` that can be used, in the row with the label `beside`."""
        places = [self.widget.native]
        if beside:
            self._read(beside)
            caption = self._one(W.QLabel, fits=lambda each: each.text() == beside)
            places = _fields_of(caption)
        found = [e for p in places for e in (p, *p.findChildren(kind)) if isinstance(e, kind)]
        found = [each for each in found if each.isVisible() and each.isEnabled() and fits(each)]
        assert len(found) == 1, f"{len(found)} of {kind.__name__}; {self.widget.status.text()}"
        return found[0]

    def _table(self, heading):
        return self._one(W.QTableView, fits=lambda view: heading in _headings(view))

    def _wait(self):
        """No step of a tutorial may end in a warning."""
        settle(self.widget)
        assert self.widget.status.level == "info", self.widget.status.text()


def _fields_of(caption):
    """What stands beside `caption`, and below that if the next row has an empty label."""
    form, role = caption.parentWidget().layout(), W.QFormLayout.ItemRole
    row, _ = form.getWidgetPosition(caption)
    below = form.itemAt(row + 1, role.LabelRole)
    rows = (row, row + 1) if below and not below.widget().text() else (row,)
    return [form.itemAt(each, role.FieldRole).widget() for each in rows]


def _headings(view):
    model = view.model()
    return [model.headerData(i, Qt.Orientation.Horizontal) for i in range(model.columnCount())]


def numbers(cells):
    return [float(cell.replace(",", "")) for cell in cells]


def spreadsheet(path):
    """The cells of a CSV file, by column."""
    headings, *rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
    return dict(zip(headings, zip(*rows, strict=True), strict=True))
