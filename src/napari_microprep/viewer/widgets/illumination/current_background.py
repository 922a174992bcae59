"""Which background is in use: its name, its thumbnail and, if wanted, its layer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QLabel

from napari_microprep.engine.execution.job import Cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.best_correction import Choice
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.parameter import background_for
from napari_microprep.viewer.base.controls import Rows, column, row, set_tooltip, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.widgets.illumination import thumbnails

QUICK_PIXELS, QUICK_PLANES = 1 << 25, 4
"""The background of a larger image or stack is not estimated until the user asks for something."""
_SECONDS_BEFORE_INTERRUPTING = 0.3


class InUse(Rows):
    """`chosen` gives the name and the background, or raises ValueError with what is missing."""

    def __init__(self, panel: Panel, chosen: Callable[[], tuple[str, Choice]]) -> None:
        super().__init__()
        self._panel, self._chosen = panel, chosen
        self.picture, self.caption = QLabel(), text_label()
        self.picture.setFixedSize(thumbnails.THUMBNAIL_SIDE + 14, thumbnails.THUMBNAIL_SIDE)
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.caption.setMinimumHeight(3 * self.caption.fontMetrics().lineSpacing() + 2)
        self.show_layer = QCheckBox("Show as a layer")
        set_tooltip(self.show_layer, "Lay the background over the image; it follows any change.")
        self.add(None, row(self.picture, column(self.caption, self.show_layer)))
        self.values: Array | None = None
        self.layer = thumbnails.BackgroundLayer(panel.viewer)
        self._asked = False
        self._worker, self._soon = Worker(self), Debouncer(self, self._request)
        self._worker.failed.connect(self._on_failure)
        self._worker.progressed.connect(self._on_progress)
        self.show_layer.toggled.connect(lambda _: self.refresh())
        panel.listen(panel.viewer.layers.events.removed, self._on_layer_removed)
        panel.listen(panel.viewer.dims.events.point, self._on_other_plane)
        panel.hidden.connect(lambda: self.show_layer.setChecked(False))

    def refresh(self, *, asked: bool = True) -> None:
        self._asked = asked
        self._soon.start(30)

    def _on_other_plane(self, _event: Any) -> None:
        if self.values is not None:
            self.refresh()

    def _on_layer_removed(self, event: Any) -> None:
        if event.value is self.layer.layer:
            self.show_layer.setChecked(False)

    def _request(self) -> None:
        panel, shown = self._panel, self.show_layer.isChecked()
        if not shown:
            self.layer.remove()
        if self._worker.seconds_running > _SECONDS_BEFORE_INTERRUPTING:
            self._worker.cancel()
        try:
            image, (name, choice) = panel.image(), self._chosen()
        except (ValueError, OSError) as error:
            self._worker.cancel()
            self._clear(str(error) if panel.layer is not None else "")
            return
        few = np.prod(image.raster.planes) <= QUICK_PLANES or not isinstance(choice, Estimator)
        if not (self._asked or shown or (few and np.prod(image.shape) <= QUICK_PIXELS)):
            self._worker.cancel()
            self._clear(f"In use: {name}")
            return
        layer, plane = panel.layer, current_plane(panel.viewer, panel.layer)

        def look() -> tuple[Array, Array | None, tuple[int, int]]:
            background = background_for(choice, image)
            own = background.layout.plane_for(Layout.of(image), plane)
            small = thumbnails.overview(background, thumbnails.THUMBNAIL_SIDE, own)
            large = thumbnails.overview(background, thumbnails.LAYER_SIDE, own) if shown else None
            return small, large, background.layout.size

        def show(found: tuple[Array, Array | None, tuple[int, int]]) -> None:
            self.values, large, size = found
            self.picture.setPixmap(thumbnails.thumbnail(self.values))
            low, high = np.fmin.reduce(self.values, None), np.fmax.reduce(self.values, None)
            use = (
                "Estimated for each image"
                if isinstance(choice, Estimator)
                else "Fixed for all images"
            )
            self.caption.setText(f"In use: {name}\n{use}\nFrom {low:.5g} to {high:.5g}")
            if large is not None and self.show_layer.isChecked() and layer is panel.layer:
                self.layer.show(large, size, layer)
            if self._asked and isinstance(choice, Estimator):
                self._pass_on_messages()

        self.caption.setText(f"In use: {name}\nEstimating…")
        self._worker.start(look, show)

    def _on_progress(self, label: str, done: int, total: int, _seconds: float) -> None:
        if total > 1 and self.caption.text().endswith("…"):
            name = self.caption.text().partition("\n")[0]
            self.caption.setText(f"{name}\n{label}, {done} of {total}…")

    def _pass_on_messages(self) -> None:
        """Unless running work or the preview has the status line, and says the same."""
        job, status = self._worker.job, self._panel.status
        if job is None or self._panel.worker.busy or status.text().startswith("Preview"):
            return
        if job.messages():
            status.say("\n".join(job.messages()), "warning" if job.all_warnings() else "info")
        elif status.level != "info":
            status.say(self._panel.hint)

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self._clear("No background.")
            self._panel.show_error(error)

    def _clear(self, text: str) -> None:
        self.values = None
        self.picture.clear()
        self.layer.remove()
        self.caption.setText(text)
