"""Ask before the window closes while something is being saved."""

from __future__ import annotations

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QMessageBox, QWidget


class QuitGuard(QObject):
    """Watches the window of `widget` from `start` to `stop`."""

    def __init__(self, widget: QWidget) -> None:
        super().__init__(widget)
        self._widget, self._what = widget, ""
        self._window: QWidget | None = None

    def start(self, what: str) -> None:
        window = self._widget
        while window.parentWidget() is not None:  # a floating dock is a window too
            window = window.parentWidget()
        if window is not self._widget:
            self._what, self._window = what, window
            window.installEventFilter(self)

    def stop(self) -> None:
        if self._window is not None:
            self._window.removeEventFilter(self)
            self._window = None

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Close and not self._may_quit():
            event.ignore()
            return True
        return False

    def _may_quit(self) -> bool:
        box = QMessageBox(QMessageBox.Icon.Warning, "A save is running", "", parent=self._window)
        box.setTextFormat(box.textFormat().PlainText)
        box.setText(f"{self._what} is still being saved. If you quit now, that work is lost.")
        box.setDefaultButton(box.addButton("Keep saving", QMessageBox.ButtonRole.RejectRole))
        quit_button = box.addButton("Quit anyway", QMessageBox.ButtonRole.DestructiveRole)
        box.exec()
        box.deleteLater()
        return box.clickedButton() is quit_button
