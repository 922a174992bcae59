"""Our widgets share one place in the window, as tabs.

napari stacks docks, which leaves each of three a few rows and pushes the window off the screen.
"""

from __future__ import annotations

import itertools

from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy, QTabBar, QWidget

from napari_microprep.viewer.base.worker import Debouncer, Worker

MOST_TABS = 4
"""More do not fit the dock. The one that was used longest ago is hidden, and keeps its settings."""
_STAYS = "stays_open"
_clock = itertools.count()


class Tab(QObject):
    """Makes `dock` a tab beside the other docks that have one."""

    covered = Signal()
    """Another tab was brought to the front."""
    uncovered = Signal()

    def __init__(self, dock: QDockWidget) -> None:
        super().__init__(dock)
        self._dock = dock
        self._behind = self._hidden = False
        self._used = next(_clock)
        # Not at once: napari has yet to put the dock in the window.
        self._soon = Debouncer(self, self.come_forward)
        self._soon.start(0)
        dock.visibilityChanged.connect(self._on_visibility)

    def come_forward(self) -> None:
        dock, window = self._dock, self._dock.parentWidget()
        if not isinstance(window, QMainWindow) or dock.widget() is None:
            return
        dock.setWindowTitle(dock.windowTitle().rsplit(" (", 1)[0])  # tabs have little room
        policy = dock.widget().sizePolicy()
        if policy.verticalPolicy() == QSizePolicy.Policy.Maximum:  # napari 0.9.0 keeps it short
            dock.widget().setSizePolicy(policy.horizontalPolicy(), QSizePolicy.Policy.Expanding)
        dock.show()
        if not (dock.isFloating() or window.tabifiedDockWidgets(dock)):
            for other in (tab._dock for tab in window.findChildren(Tab) if tab is not self):
                beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock)
                if beside and other.isVisible() and not other.isFloating():
                    window.tabifyDockWidget(other, dock)
                    break
        dock.raise_()
        self._make_room(window)
        self._soon.stop()  # showing the dock has asked for this again
        for bar in window.findChildren(QTabBar):
            if bar.parent() is window:  # scroll, instead of cutting three titles to "R…"
                bar.setElideMode(Qt.TextElideMode.ElideNone)

    def _make_room(self, window: QMainWindow) -> None:
        beside = window.tabifiedDockWidgets(self._dock)
        tabs = [tab for tab in window.findChildren(Tab) if tab._dock in beside]
        tabs = [tab for tab in tabs if not tab._dock.isHidden() and tab._dock.widget()]
        spare = [tab for tab in tabs if tab._can_go()]
        for tab in sorted(spare, key=lambda tab: tab._used)[: max(len(tabs) + 1 - MOST_TABS, 0)]:
            tab._dock.hide()
            tab._soon.stop()  # it has taken that for a wish to see it

    def _can_go(self) -> bool:
        is_working = any(worker.seconds_running > 1 for worker in self._dock.findChildren(Worker))
        return not (is_working or self._dock.widget().property(_STAYS))

    def _on_visibility(self, _visible: bool) -> None:
        was_behind, was_hidden = self._behind, self._hidden
        self._hidden = self._dock.isHidden()
        self._behind = self._dock.isVisible() and not in_front(self._dock)
        if not (self._behind or self._hidden):
            self._used = next(_clock)
        # napari's menu hides an open widget, but whoever asks for a covered one wants to see it.
        if (was_behind and self._hidden) or (was_hidden and not self._hidden):
            self._soon.start(0)
        elif self._behind:
            self.covered.emit()
        elif was_behind:
            self.uncovered.emit()


def stays_open(widget: QWidget) -> None:
    """Never hide the tab of `widget` to make room."""
    widget.setProperty(_STAYS, True)


def bring_up(widget: QWidget) -> None:
    """Show the tab of `widget`, in front of the others."""
    widget.parentWidget().findChild(Tab).come_forward()


def in_front(widget: QWidget) -> bool:
    """Whether `widget` is shown. Qt does not hide a covered tab, but moves it out of the window."""
    corner = widget.mapTo(widget.window(), widget.rect().bottomRight())
    return widget.isVisible() and corner.x() >= 0
