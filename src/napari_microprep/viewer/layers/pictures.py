"""A computed stage of a document with its layers: what they are called, and which they hide."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from napari.layers import Layer
from qtpy.QtCore import QTimer

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step
from napari_microprep.io.storage import scratch
from napari_microprep.viewer.layers.convert import Appearance, channel_of
from napari_microprep.viewer.layers.overlays import shows_through
from napari_microprep.workflow.stages import holds_objects


@dataclass(eq=False)
class Picture:
    """A computed stage, and its layers: one for each channel, or none if they were deleted."""

    steps: tuple[Step, ...]
    image: Image
    appearance: Appearance | None = None
    layers: list[Layer] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    """What we called the layers, to tell whether the user has renamed one."""

    @property
    def labels(self) -> bool:
        return holds_objects(self.image)

    def counterpart(self, layer: Layer | None) -> Layer:
        """The layer that shows the same channel as `layer` of another picture; else the first."""
        same = (each for each in self.layers if channel_of(each) == channel_of(layer))
        return next(same, self.layers[0])


def layers_to_hide(pictures: Sequence[Picture]) -> list[Layer]:
    """Those that would show through a picture that is made from them, or through a later image."""
    shown = [picture for picture in pictures if picture.layers]
    pairs = [*pairwise(picture for picture in shown if not picture.labels)]
    for index, above in enumerate(shown):
        sources = [each for each in shown[:index] if above.steps[: len(each.steps)] == each.steps]
        pairs += [(sources[-1], above)] if sources else []
    return [
        layer
        for below, above in pairs
        for layer in shows_through(below.layers, below.image, above.layers, above.image)
    ]


def free_soon(image: Image) -> None:
    """A removed layer refers to itself, so its gigabytes would wait for the collector.

    Collecting holds the window for a fifth of a second, so it is left out if they have gone.
    """
    if isinstance(image.raster, scratch.ScratchRaster):
        raster = weakref.ref(image.raster)
        QTimer.singleShot(500, lambda: raster() is None or gc.collect())


def what_was_done(steps: Sequence[Step]) -> str:
    """For the name of a layer."""
    steps = [step for step in steps if not step.calibrates] or steps
    makes_labels = [step for step in steps if step.gives_labels()]
    if len(steps) == 1 or (makes_labels and steps[-1] is makes_labels[0]):
        return steps[-1].title.lower()
    return f"{'labels, ' * bool(makes_labels)}{len(steps)} steps"
