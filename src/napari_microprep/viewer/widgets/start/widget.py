"""The Start widget."""

from __future__ import annotations

import threading
from functools import partial
from typing import Any, ClassVar

from napari import Viewer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QLineEdit, QListWidget, QListWidgetItem, QPushButton

from napari_microprep.filters.extent.axes import SetAxes
from napari_microprep.viewer.base.controls import Rows, ask_for_folder, ask_to_open, combo_box, row
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.compat.docking import stays_open
from napari_microprep.viewer.rehearsal import rehearse_soon
from napari_microprep.viewer.widgets.start.facts import ImageFacts
from napari_microprep.viewer.widgets.start.jobs import JOBS
from napari_microprep.viewer.widgets.start.places import PLUGIN, open_step
from napari_microprep.viewer.widgets.start.search import search
from napari_microprep.workflow.catalogue import problems

DONE = "✓"
_NAME = Qt.ItemDataRole.UserRole


class StartWidget(Panel):
    """Check the image, choose a job, and follow its stages; or search for any step."""

    hint: ClassVar[str] = "Check the scale, choose a job, and click its stages from the top."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        stays_open(self.native)
        threading.Thread(target=rehearse_soon, daemon=True).start()
        self.facts, self.job, self._stage_rows = ImageFacts(self), combo_box(list(JOBS)), Rows()
        self.stages: list[QPushButton] = []
        for index in range(max(map(len, JOBS.values()))):
            button = self.button("", partial(self._open_stage, index), waits=False)
            button.setStyleSheet("text-align: left;")
            self.stages.append(button)
            self._stage_rows.add(None, button)
        self.search, self.found = QLineEdit(), QListWidget()
        self.search.setPlaceholderText("such as blur, or Analyze Particles")
        self.search.setClearButtonEnabled(True)
        self.found.setWordWrap(True)
        self.found.setSpacing(3)
        self.found.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        file = self.button("Open a file…", self._open_file, waits=False)
        tip = "Slices, channels or a plate. For tiles, choose the job Tiles."
        self.actions_area.add(
            None, row(file, self.button("Open a folder…", self._open_folder, tip))
        )
        self.body.add(None, self.facts)
        self.body.add(None, QLabel())
        self.body.add("Job", self.job, "A stage is ticked once it is in the recipe.")
        self.body.add(None, self._stage_rows)
        self.body.add(None, QLabel())
        self.body.add("Find a step", self.search, "By our name, or by Fiji's or scikit-image's.")
        self.body.add(None, self.found)
        self.job.currentIndexChanged.connect(self._show_stages)
        self.search.textChanged.connect(self._on_search)
        self.search.returnPressed.connect(lambda: self._open_found(self.found.item(0)))
        self.found.itemClicked.connect(self._open_found)
        self.document_changed.connect(self._show_stages)
        self._on_search("")
        self.on_input_changed()

    def apply(self) -> None:
        """Open the first stage that is not done."""
        stages, done = JOBS[self.job.currentText()], self._done()
        self._open_stage(next((i for i, each in enumerate(stages) if not each.is_done(done)), -1))

    def on_input_changed(self) -> None:
        self.body.show_row(self.facts, self.layer is not None)
        if self.layer is not None:
            self.facts.show_image(self.image(), self.document.find(SetAxes))
        self._show_stages()

    def _open_file(self) -> None:
        if path := ask_to_open(self, "Open an image", "All files (*)"):
            self.viewer.open(path, plugin=PLUGIN)

    def _open_folder(self) -> None:
        if path := ask_for_folder(self, "Open a folder as one image"):
            self.viewer.open(path, plugin=PLUGIN)

    def _done(self) -> dict[str, Any]:
        if self.layer is None:
            return {}
        from napari_microprep.mosaic.raster import MosaicRaster

        names = {e.declaration.name: e.declaration for e in self.document.entries if e.enabled}
        source = self.document.source
        return names | ({"stitch": source} if isinstance(source.raster, MosaicRaster) else {})

    def _show_stages(self, _index: int = 0) -> None:
        stages, done = JOBS[self.job.currentText()], self._done()
        for index, button in enumerate(self.stages):
            self._stage_rows.show_row(button, index < len(stages))
            if index < len(stages):
                mark = DONE if stages[index].is_done(done) else f"{index + 1}."
                button.setText(f" {mark} {stages[index].text}")

    def _open_stage(self, index: int) -> None:
        step = JOBS[self.job.currentText()][index].step
        path = None if self.layer is None else self.document.source.path
        self.result = widget = open_step(self.viewer, step)
        if step == "find_tissue":
            widget.find_tissue()
        if step == "stitch" and path is not None and not widget.tiles.value:
            widget.tiles.value = str(path if path.is_dir() else path.parent)

    def _on_search(self, text: str) -> None:
        self.found.clear()
        is_searching = bool(text.strip())
        for each in search(text) if is_searching else ():
            known_as = f" ({each.known_as})" if each.known_as else ""
            item = QListWidgetItem(f"{each.title}{known_as}: {each.summary}", self.found)
            item.setData(_NAME, each.name)
        self.body.show_row(self.found, bool(self.found.count()))
        self.body.show_row(self._stage_rows, not is_searching)
        if is_searching:
            outcome = "Click one to open it." if self.found.count() else "No step has that name."
            self.status.report(outcome, (), problems())
        else:
            self._say_hint()

    def _open_found(self, item: QListWidgetItem | None) -> None:
        if item is not None:
            name = item.data(_NAME)
            with self.reporting():
                self.result = open_step(self.viewer, name)
