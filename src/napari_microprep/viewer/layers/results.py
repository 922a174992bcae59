"""Result layers. Each keeps its chain of steps, and a further step replaces the layer."""

from __future__ import annotations

import gc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakSet

from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils.events import EventEmitter
from qtpy.QtCore import QTimer

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.io.storage import scratch
from napari_microprep.viewer.layers.appearance import LayerStyle
from napari_microprep.viewer.layers.convert import (
    above_pixels,
    holds_pixels,
    layer_data,
    sampled_range,
)
from napari_microprep.viewer.layers.geometry import placed_like, with_axes
from napari_microprep.workflow.history import History

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel


@dataclass(frozen=True)
class Lineage:
    """What a result layer was made from.

    Attributes
    ----------
    original, look
        The image that the chain starts from, and how its layer was drawn.
    history
        The chain, with its undo and redo.
    """

    original: Image
    look: LayerStyle
    history: History


_lineages: WeakKeyDictionary[Layer, Lineage] = WeakKeyDictionary()
_on_disk: WeakSet[Layer] = WeakSet()

changed = EventEmitter(type_name="changed")
"""Fires when a result appears, is accepted, or gains a measurement."""
replaced = EventEmitter(type_name="replaced")
"""Fires with `old` and `new` while both are in the viewer, so that a choice of one can move on."""


def is_result(layer: Layer | None) -> bool:
    """Whether `layer` came from an Apply and has not been accepted yet."""
    return layer is not None and layer in _lineages


def lineage_of(panel: Panel) -> Lineage:
    """That of the panel's input; an empty chain if the input is an original."""
    image = panel.image()
    return _lineages.get(panel.layer) or Lineage(image, LayerStyle.of(panel.layer), History())


def history_of(layer: Layer | None) -> History:
    """The chain behind `layer`; empty unless it `is_result`."""
    return _lineages[layer].history if is_result(layer) else History()


def accept(layer: Layer) -> None:
    """Make `layer` an original: the next Apply leaves it alone and starts a new chain."""
    _lineages.pop(layer, None)
    changed()


def apply_steps(
    panel: Panel, steps: Sequence[Declaration], options: dict[str, Any] | None = None
) -> None:
    """Add `steps` to the chain of the panel's input, and show the result when it is computed."""
    if any(isinstance(step, Step) and step.gives_labels() for step in steps):
        # Labels are drawn over the image that they describe, which must therefore stay.
        apply_beside(panel, steps, options)
    else:
        apply_history(panel, lineage_of(panel).history.appended(steps), options)


def apply_beside(
    panel: Panel, steps: Sequence[Declaration], options: dict[str, Any] | None = None
) -> None:
    """Start a new chain from the panel's input, which stays even if it is a result."""
    start = Lineage(panel.image(), LayerStyle.of(panel.layer), History())
    _compute(panel, start, History().appended(steps), options, replacing=False)


def apply_history(panel: Panel, history: History, options: dict[str, Any] | None = None) -> None:
    """Compute the result of another chain from the original of the panel's input."""
    _compute(panel, lineage_of(panel), history, options, replacing=is_result(panel.layer))


def undo(panel: Panel) -> None:
    """Go back to the last chain of the panel's input that gave other pixels."""
    history = earlier = lineage_of(panel).history
    while earlier.past and earlier.steps == history.steps:
        earlier = earlier.undone()
    apply_history(panel, earlier)


def note_measurement(layer: Layer | None, measurement: Declaration) -> None:
    """End the chain of a result with `measurement`, so that its recipe repeats that too."""
    if layer is None or (lineage := _lineages.get(layer)) is None:
        return
    history, last = lineage.history, len(lineage.history.entries) - 1
    repeats = last >= 0 and history.entries[last].declaration.name == measurement.name
    history = history.edited(last, measurement) if repeats else history.appended([measurement])
    _lineages[layer] = replace(lineage, history=history)
    changed()


def _compute(
    panel: Panel,
    lineage: Lineage,
    history: History,
    options: dict[str, Any] | None,
    *,
    replacing: bool,
) -> None:
    layer, shown = panel.layer, panel.image()
    assert layer is not None  # or there would be no image
    done, steps = lineage.history.steps, history.steps
    # What is on screen is exact, so a longer chain may go on from it.
    extends = steps[: len(done)] == done
    image, look = (shown, LayerStyle.of(layer)) if extends else (lineage.original, lineage.look)
    remaining = steps[len(done) :] if extends else steps

    def compute() -> tuple[Image, LayerStyle, Any]:
        result = image
        for step in remaining:
            result = step(result)
        if result.raster is not image.raster:
            scratch.check_room(result)
            result = scratch.store(result)
        after = look.after(remaining, result.dtype, lambda: sampled_range(result))
        return result, after, layer_data(result, labels=after.labels)

    def show(outcome: tuple[Image, LayerStyle, Any]) -> str:
        result, after, (data, basics, kind) = outcome
        shift = result.origin[0] - shown.origin[0], result.origin[1] - shown.origin[1]
        place = with_axes(placed_like(layer, shift), result.axes.removesuffix("S"))
        name = _name(lineage, history, layer if replacing else None)
        chosen = {**basics, **place, **after.options, "name": name, **(options or {})}
        new = Layer.create(data, chosen, kind)
        _lineages[new] = replace(lineage, history=history)
        if isinstance(result.raster, scratch.ScratchRaster):
            _on_disk.add(new)
            panel.viewer.layers.events.removed.connect(_free_scratch)
        _put(panel.viewer, new, layer, replacing=replacing)
        new.name = chosen["name"]
        if after.labels and look.labels and not replacing:
            layer.visible = False  # it would show wherever the result is 0
        overlays = after.labels and not look.labels and not replacing
        panel.use_layer(layer if overlays else new)
        changed()
        chain = in_short(steps) or "as the original"
        return f"Updated “{new.name}”: {chain}." if replacing else f"Added “{new.name}”."

    panel.run(compute, show)


def _free_scratch(event: Any) -> None:
    """A removed layer refers to itself, so its gigabytes would wait for the collector."""
    if event.value in _on_disk:
        QTimer.singleShot(500, gc.collect)


def in_short(steps: Sequence[Declaration]) -> str:
    """Such as "Delineate → Erosion × 3"."""
    runs = ((title, len(list(run))) for title, run in groupby(step.title for step in steps))
    return " → ".join(title if count == 1 else f"{title} × {count}" for title, count in runs)


def _name(lineage: Lineage, history: History, earlier: Layer | None) -> str:
    """The original's name and what was done, unless the user has renamed the result."""
    if earlier is not None and not earlier.name.startswith(_name(lineage, lineage.history, None)):
        return earlier.name
    steps = history.steps
    what = steps[0].title.lower() if len(steps) == 1 else f"{len(steps) or 'no'} steps"
    return f"{lineage.original.name} ({what})"


def _put(viewer: Viewer, new: Layer, source: Layer, *, replacing: bool) -> None:
    """Above the pixels that would hide it, but beneath shapes and points."""
    layers = viewer.layers
    if replacing:
        beneath = [layer for layer in layers if layer is source or _is_opaque(layer)]
        layers.insert(layers.index(beneath[-1]) + 1, new)
        replaced(old=source, new=new)
        layers.remove(source)
    else:
        layers.insert(above_pixels(viewer), new)
    layers.selection.active = new


def _is_opaque(layer: Layer) -> bool:
    covers = layer.visible and layer.opacity == 1 and layer.blending not in ("additive", "minimum")
    return bool(covers and holds_pixels(layer) and not isinstance(layer, Labels))
