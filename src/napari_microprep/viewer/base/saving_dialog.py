"""Progress and Cancel for a save that napari waits for."""

from __future__ import annotations

import threading
from collections.abc import Callable

from napari.utils.notifications import show_warning
from qtpy.QtCore import QEventLoop, QThread, QTimer
from qtpy.QtWidgets import QApplication, QDialog, QMainWindow, QVBoxLayout

from napari_microprep.engine.execution.job import Cancelled
from napari_microprep.viewer.base.controls import text_label
from napari_microprep.viewer.base.status import Status
from napari_microprep.viewer.base.worker import Worker

_QUIET_MILLISECONDS = 300
"""A save that ends sooner shows no dialog."""


def save_behind_dialog(name: str, save: Callable[[], None]) -> None:
    """Run `save` in the background, and return, or raise what it raised, once it has ended."""
    application = QApplication.instance()
    if application is None or QThread.currentThread() != application.thread():
        save()
        return
    dialog = SavingDialog(name)
    try:
        error = dialog.wait_for(save)
    finally:
        # The job would keep the error, and through its traceback the viewer, alive.
        job, dialog.worker.job = dialog.worker.job, None
        dialog.deleteLater()
    if isinstance(error, Cancelled):
        raise OSError(f"saving {name} was cancelled") from None
    if error is not None:
        raise error
    for caution in job.all_warnings() if job else ():
        show_warning(caution)


class SavingDialog(QDialog):
    """Modal, so that the layer cannot be edited while it is being saved."""

    def __init__(self, name: str) -> None:
        windows = (w for w in QApplication.topLevelWidgets() if isinstance(w, QMainWindow))
        super().__init__(QApplication.activeWindow() or next(windows, None))  # for its theme
        self.setWindowTitle("Saving")
        self.setModal(True)
        self.setMinimumWidth(380)
        self.status = Status()
        self.status.show_progress("Writing", 0, 0, 0)
        self.status.cancel.clicked.connect(self.reject)
        self.worker = Worker(self)
        self.worker.progressed.connect(self.status.show_progress)
        heading = text_label()
        heading.setText(f"Saving {name}")
        layout = QVBoxLayout(self)
        layout.addWidget(heading)
        layout.addWidget(self.status)

    def wait_for(self, save: Callable[[], None]) -> BaseException | None:
        """Keep the window drawn until `save` has ended; return its error, if any."""
        errors: list[BaseException] = []
        saved = threading.Event()

        def work() -> None:
            save()
            saved.set()

        loop, patience = QEventLoop(self), QTimer(self)
        patience.setSingleShot(True)
        patience.timeout.connect(loop.quit)
        self.worker.failed.connect(errors.append)
        self.worker.idle.connect(loop.quit)
        self.worker.start(work, lambda _: None)
        patience.start(_QUIET_MILLISECONDS)
        loop.exec(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
        patience.stop()
        if self.worker.busy:
            self.show()
            loop.exec()
            self.hide()
        if self.worker.busy:  # the application is quitting, which ends every loop
            self.worker.cancel()
            return Cancelled()
        return None if saved.is_set() else errors.pop()  # a late Cancel changes nothing

    def reject(self) -> None:
        """Cancel, Escape and the close button: stay up until the work has tidied up."""
        self.status.cancel.setEnabled(False)
        self.worker.cancel()
