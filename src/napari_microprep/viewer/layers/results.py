"""Apply: edit the document of a widget's input, compute the result, and show it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from napari.layers import Layer

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.viewer.layers.document_layers import (
    DocumentLayers,
    Prepared,
    in_short,
)
from napari_microprep.viewer.layers.events import changed
from napari_microprep.viewer.layers.workspace import layers_showing
from napari_microprep.workflow.document import Document

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

__all__ = ["apply_beside", "apply_steps", "changed", "document_of", "in_short", "show_changes"]

Then = Callable[[Layer], object]
"""Called with the layer of a result, once it is shown."""


def document_of(layer: Layer | None) -> Document | None:
    """The document that `layer` is part of, if a widget has had it as its input."""
    return shown.document if (shown := layers_showing(layer)) else None


def apply_steps(
    panel: Panel,
    steps: Sequence[Declaration],
    options: dict[str, Any] | None = None,
    then: Then | None = None,
) -> None:
    """Add `steps` to the document, at the panel's input. A failure or Cancel changes nothing.

    `options` are for the result's layer.
    """
    shown, stage, layer = panel.shown, panel.stage, panel.layer
    trial = shown.document.copy()
    trial.add(steps, stage)

    def show(prepared: Prepared) -> str:
        count, before = len(shown.pictures), shown.pictures[min(stage, len(shown.pictures) - 1)]
        if shown.document.copy().add(steps, stage):
            shown.fork(take_from=stage + 1)  # the earlier result stays, with a recipe of its own
            count = stage + 1
        shown.document.add(steps, stage)
        new = shown.show(prepared)
        result: Any = new[0].counterpart(layer) if new else panel.layer
        is_overlay = bool(new) and new[0].labels and not before.labels
        if new:
            panel.viewer.layers.selection.active = result
            panel.use_layer(layer if is_overlay and layer in shown.layers else result)
        panel.result = result
        if then is not None:
            then(result)
        if not new:
            return f"Added to the recipe: {in_short(steps)}."
        if len(shown.pictures) > count:
            return f"Added “{result.name}”."
        return f"Updated “{result.name}”: {in_short(new[-1].steps)}."

    _run(panel, shown, shown.prepare(trial, options or {}), show)


def apply_beside(
    panel: Panel,
    steps: Sequence[Declaration],
    options: dict[str, Any] | None = None,
    then: Then | None = None,
) -> None:
    """Show what `steps` make of the panel's input as a result with a recipe of its own."""
    shown = panel.shown
    twin = shown.fork()
    shown.workspace.documents.remove(twin)  # until it has a layer
    document = twin.document
    kept = document.entries[: document.stages[panel.stage].stop]
    document.edit(document.history.with_entries(kept))
    if steps:
        document.add(steps)

    def show(prepared: Prepared) -> str:
        shown.workspace.documents.append(twin)
        panel.result = result = twin.show(prepared)[-1].layers[0]
        if then is not None:
            then(result)
        return f"Added “{result.name}”."

    _run(panel, twin, twin.prepare(twin.document, options or {}), show)


def show_changes(panel: Panel, then: Callable[[], object] | None = None) -> None:
    """Compute the changes of the panel's document that its layers do not show yet."""
    shown = panel.shown

    def show(prepared: Prepared) -> str:
        if shown.layers:
            shown.show(prepared)
        if then is not None:
            then()
        steps = shown.pictures[-1].steps
        return f"Updated: {in_short(steps)}." if steps else "Back to the original."

    _run(panel, shown, shown.prepare(shown.document, {}), show)


def _run(
    panel: Panel, shown: DocumentLayers, work: Callable[[], Prepared], show: Callable[..., str]
) -> None:
    panel.run(work, show, outlives_input=True)
    shown.computing += 1

    def ended() -> None:
        panel.worker.idle.disconnect(ended)
        shown.computing -= 1

    panel.worker.idle.connect(ended)
