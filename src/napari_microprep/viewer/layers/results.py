"""Apply: edit the document of a widget's input, compute the result, and show it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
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
    *,
    name: str | None = None,
) -> None:
    """Add `steps` to the document, at the panel's input. A failure or Cancel changes nothing.

    `options` are for the result's layer. With a `name`, that is a layer of its own.
    """
    shown, stage, layer = panel.shown, panel.stage, panel.layer
    trial, was_labels = shown.document.copy(), shown.document.stages[stage].labels
    trial.add(steps, stage, name=name)

    def show(prepared: Prepared) -> str:
        count, made = len(shown.pictures), shown.document.add(steps, stage, name=name)
        new, picture = shown.show(prepared), shown.pictures[made]
        result: Any = picture.counterpart(layer) if picture.layers else panel.layer
        if picture in new:
            is_overlay = picture.labels and not was_labels
            panel.viewer.layers.selection.active = result
            panel.use_layer(layer if is_overlay and layer in shown.layers else result)
        panel.result = result
        if then is not None:
            then(result)
        if picture not in new:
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
    twin = panel.shown.fork()
    for later in reversed(range(panel.stage + 1, len(twin.document.stages))):
        twin.document.discard(later)
    if steps:
        twin.document.add(steps)

    def show(prepared: Prepared) -> str:
        panel.workspace.documents.append(twin)
        panel.result = result = twin.show(prepared)[-1].layers[0]
        if then is not None:
            then(result)
        return f"Added “{result.name}”."

    _run(panel, twin, twin.prepare(twin.document, options or {}), show)


def show_changes(panel: Panel, then: Callable[[], object] | None = None) -> None:
    """Compute the changes of the panel's document that its layers do not show yet.

    Changes that cannot be computed would stop every widget that waits for them, so they are
    undone. Only the Recipe widget, which does not wait, keeps them to be corrected.
    """
    shown = panel.shown
    document, history = shown.document, shown.document.history
    compute, refused = shown.prepare(document, {}), list[ValueError]()
    undos = _undos_to_what_is_shown(shown) if panel.applies_changes else 0

    def work() -> Prepared:
        try:
            return compute()
        except ValueError as error:
            if not undos:
                raise
            refused.append(error)
            raise ValueError(f"{str(error).rstrip('.')}. The change was undone.") from error

    def show(prepared: Prepared) -> str:
        if shown.layers:
            shown.show(prepared)
        if then is not None:
            then()
        steps = shown.pictures[-1].steps
        return f"Updated: {in_short(steps)}." if steps else "Back to the original."

    def undo() -> None:
        for _ in range(undos if refused and document.history is history else 0):
            document.undo()

    _run(panel, shown, work, show, undo)


def _undos_to_what_is_shown(shown: DocumentLayers) -> int:
    """0 if no undoing leads there."""
    trial, wanted = shown.document.copy(), [picture.steps for picture in shown.pictures]
    with suppress(ValueError):
        for count in range(len(trial.history.past) + 1):
            if [stage.steps for stage in trial.stages] == wanted:
                return count
            trial.undo()
    return 0


def _run(
    panel: Panel,
    shown: DocumentLayers,
    work: Callable[[], Prepared],
    show: Callable[..., str],
    finally_: Callable[[], None] = lambda: None,
) -> None:
    panel.run(work, show, outlives_input=True)
    shown.computing += 1

    def ended() -> None:
        panel.worker.idle.disconnect(ended)
        shown.computing -= 1
        finally_()

    panel.worker.idle.connect(ended)
