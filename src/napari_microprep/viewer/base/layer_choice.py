"""A drop-down list of layers that keeps up with the viewer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from napari.layers import Layer
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QComboBox

from napari_microprep.viewer.base.controls import keep_narrow
from napari_microprep.viewer.layers import results

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel


class LayerChoice(QComboBox):
    """Lists the layers that `accepts` lets through, after the entry `nothing` if there is one."""

    changed = Signal()
    """Another layer was chosen."""
    edited = Signal()
    """The chosen layer's data or place changed."""

    def __init__(
        self, panel: Panel, accepts: Callable[[Layer], bool], *, nothing: str | None = None
    ) -> None:
        super().__init__()
        keep_narrow(self)
        self.layer: Layer | None = None
        self._layers, self.accepts, self._nothing = panel.viewer.layers, accepts, nothing
        self._choices: list[Layer | None] = []
        events = self._layers.events
        for emitter in (events.inserted, events.removed, events.reordered, events.renamed):
            panel.listen(emitter, self._refresh)
        panel.listen(results.replaced, self._on_replaced)
        panel.closed.connect(self._release)
        self.currentIndexChanged.connect(self._on_index)
        self._refresh()

    def choose(self, layer: Layer | None) -> None:
        if layer in self._choices:
            self.setCurrentIndex(self._choices.index(layer))

    def rename_nothing(self, text: str) -> None:
        self._nothing = text
        self._refresh()

    def _on_replaced(self, event: Any) -> None:
        if event.old is self.layer:
            self.choose(event.new)

    def _refresh(self, _event: Any = None) -> None:
        self._choices = [None] if self._nothing else []
        self._choices += [layer for layer in reversed(self._layers) if self.accepts(layer)]
        with QSignalBlocker(self):
            self.clear()
            self.addItems([self._nothing if c is None else c.name for c in self._choices])
            self.setCurrentIndex(
                self._choices.index(self.layer) if self.layer in self._choices else 0
            )
        self._on_index()

    def _on_index(self, _index: int = 0) -> None:
        layer = self._choices[self.currentIndex()] if self._choices else None
        if layer is not self.layer:
            self._release()
            self.layer = layer
            for emitter in self._edit_emitters():
                emitter.connect(self._on_edit)
            self.changed.emit()

    def _release(self) -> None:
        for emitter in self._edit_emitters():
            emitter.disconnect(self._on_edit)
        self.layer = None

    def _edit_emitters(self) -> list[Any]:
        if self.layer is None:
            return []
        names = ("data", "paint", "scale", "translate", "rotate", "affine", "units")
        return [self.layer.events[name] for name in names if name in self.layer.events]

    def _on_edit(self, _event: Any = None) -> None:
        self.edited.emit()
