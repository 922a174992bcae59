"""What the user should know about the input before trusting a number from it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from napari_microprep.viewer.base.controls import row, text_label
from napari_microprep.viewer.layers.convert import can_reopen, remarks
from napari_microprep.viewer.reader import reopen

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

_PENDING = "The recipe has changes that the layers do not show yet."


class Notice:
    """A row below the choice of the image, which is only there when it has something to say."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self.text = text_label()
        self.text.setStyleSheet("color: #c98200;")
        self.reopen = panel.button("Reopen", self._reopen, "Open the file with our reader.")
        self.update = panel.button("Update", panel.catch_up, "Compute the changes.", waits=False)
        self._row = row(self.text, self.reopen, self.update)
        self._row.layout().setStretch(0, 1)
        panel.body.add(None, self._row)
        panel.body.show_row(self._row, False)

    def refresh(self) -> None:
        panel, layer = self._panel, self._panel.layer
        lines = [] if layer is None else remarks(layer)
        behind = layer is not None and panel.applies_changes and panel.shown.pending
        behind = behind and not panel.shown.computing
        self.text.setText("\n".join([*lines, *[_PENDING] * behind]))
        self.reopen.setVisible(layer is not None and can_reopen(layer))
        self.update.setVisible(behind)
        panel.body.show_row(self._row, bool(self.text.text()))

    def _reopen(self) -> None:
        panel = self._panel
        recipe = panel.document.recipe()
        panel.use_layer(reopen(panel.viewer, panel.layer)[0])
        if recipe.entries or recipe.regions.rois:
            panel.document.open(recipe)
