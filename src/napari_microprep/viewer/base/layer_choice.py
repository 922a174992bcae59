"""A drop-down list of layers that keeps up with the viewer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from napari.layers import Layer
from psygnal import Signal
from qtpy.QtCore import QSignalBlocker

from napari_microprep.viewer.base.controls import combo_box
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.layers.events import edit_emitters, replaced

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel


class LayerChoice(Editor):
    """Lists the layers that `accepts` lets through, after the entry `nothing` if there is one.

    Its value is `layer`, and `box` is the Qt widget. While it `is_refreshing`, a change comes from
    the list of layers and not from a choice.
    """

    edited = Signal()
    """The chosen layer's data or place changed."""

    def __init__(
        self,
        panel: Panel,
        accepts: Callable[[Layer], bool],
        *,
        nothing: str | None = None,
        name: str = "",
    ) -> None:
        box = combo_box()
        super().__init__(box, name=name)
        self.box = box
        self.layer: Layer | None = None
        self._panel, self._layers, self.accepts = panel, panel.viewer.layers, accepts
        self._nothing = nothing
        self.is_refreshing = False
        self._choices: list[Layer | None] = []
        events = self._layers.events
        for emitter in (events.inserted, events.removed, events.reordered, events.renamed):
            panel.listen(emitter, self.refresh)
        panel.listen(replaced, self._on_replaced)
        panel.closed.connect(self._release)
        panel.layer_choices.append(self)
        self.box.currentIndexChanged.connect(self._on_index)
        self.refresh()

    def get_value(self) -> Layer | None:
        return self.layer

    def set_value(self, value: Layer | None) -> None:
        layer = None if value is None else unwrapped(value)
        if layer not in self._choices:
            raise ValueError(f"{getattr(layer, 'name', layer)!r} cannot be chosen here")
        self.choose(layer)

    def choose(self, layer: Layer | None) -> None:
        """Choose `layer`, if it is in the list."""
        if layer in self._choices:
            self.box.setCurrentIndex(self._choices.index(layer))

    def rename_nothing(self, text: str) -> None:
        self._nothing = text
        self.refresh()

    def retire(self) -> None:
        """Call this before deleting the field from a widget that stays open."""
        self._panel.stop_listening(self.refresh, self._on_replaced)
        self._panel.layer_choices.remove(self)
        self._release()

    def refresh(self, _event: Any = None) -> None:
        self._choices = [None] if self._nothing else []
        self._choices += [layer for layer in reversed(self._layers) if self.accepts(layer)]
        with QSignalBlocker(self.box):
            self.box.clear()
            self.box.addItems([self._nothing if c is None else c.name for c in self._choices])
            self.box.setCurrentIndex(
                self._choices.index(self.layer) if self.layer in self._choices else 0
            )
        was_refreshing, self.is_refreshing = self.is_refreshing, True
        try:
            self._on_index()
        finally:
            self.is_refreshing = was_refreshing

    def _on_replaced(self, event: Any) -> None:
        if event.old is self.layer:
            self.refresh()
            self.choose(event.new)

    def _on_index(self, _index: int = 0) -> None:
        layer = self._choices[self.box.currentIndex()] if self._choices else None
        if layer is not self.layer:
            self._unwatch()
            self.layer = layer
            for emitter in edit_emitters(layer):
                emitter.connect(self._on_edit)
            self.announce()

    def _unwatch(self) -> None:
        for emitter in edit_emitters(self.layer):
            emitter.disconnect(self._on_edit)

    def _release(self) -> None:
        self._unwatch()
        self.layer, self._choices = None, []

    def _on_edit(self, _event: Any = None) -> None:
        self.edited.emit()
