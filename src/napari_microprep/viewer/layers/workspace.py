"""The documents of one viewer. They outlive the widgets, and go with their last layer."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari import Viewer
from napari.layers import Layer
from napari.utils.notifications import show_warning

from napari_microprep.engine.execution.job import EXPECTED_ERRORS, explain
from napari_microprep.engine.image import Image
from napari_microprep.filters.extent.axes import SetAxes
from napari_microprep.filters.extent.steps import SetScale
from napari_microprep.io.writing import check_apart
from napari_microprep.viewer.layers.binding import DOCUMENT_KEY, holds_pixels
from napari_microprep.viewer.layers.convert import (
    Appearance,
    channel_layers,
    channel_of,
    image_key,
    image_of,
)
from napari_microprep.viewer.layers.document_layers import DocumentLayers
from napari_microprep.viewer.layers.events import edit_emitters
from napari_microprep.viewer.layers.pictures import Picture
from napari_microprep.workflow.document import Document

_workspaces: weakref.WeakKeyDictionary[Viewer, Workspace] = weakref.WeakKeyDictionary()


def workspace_of(viewer: Viewer) -> Workspace:
    """The one workspace of `viewer`."""
    if viewer not in _workspaces:
        _workspaces[viewer] = Workspace(viewer)
    return _workspaces[viewer]


def layers_showing(layer: Layer | None) -> DocumentLayers | None:
    """Those of the document that `layer` is part of, if it has one yet."""
    documents = (each for workspace in _workspaces.values() for each in workspace.documents)
    return next((each for each in documents if each.picture_of(layer)), None)


def check_not_in_use(target: Path) -> None:
    """Refuse to save onto a file that any layer, or the recipe of any layer, is read from."""
    read: list[Path | Image] = []
    for workspace in _workspaces.values():
        layers = [layer for layer in workspace.viewer.layers if holds_pixels(layer)]
        read += map(image_of, layers)
        read += (Path(layer.source.path) for layer in layers if layer.source.path)
        for shown in workspace.documents:
            read.append(shown.document.source)
            read += (path for entry in shown.document.entries for path in entry.declaration.files())
    check_apart(read, target)


class Workspace:
    """Follows what the user does to layers, and keeps each image's overlays to that image."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = weakref.ref(viewer)
        self.documents: list[DocumentLayers] = []
        self.moved: list[DocumentLayers] = []
        """Those whose scale has just changed."""
        self.is_changing = False
        self._hidden: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._edited_by_hand: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._orphans: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._focused: weakref.ref[DocumentLayers] | None = None
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._on_removed)
        for layer in viewer.layers:
            self._watch(layer)

    @property
    def viewer(self) -> Viewer:
        return self._viewer()

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Layers come, go and move meanwhile by our doing, not by the user's."""
        was_changing, self.is_changing = self.is_changing, True
        planes = self.viewer.dims.current_step[:-2]
        try:
            yield
            while self.moved:
                (shown := self.moved.pop()).roi.displace()
                shown.roi.refresh()
                self.viewer.reset_view()
                if len(planes) == self.viewer.dims.ndim - 2:  # napari keeps the place, in µm
                    self.viewer.dims.set_current_step(range(len(planes)), planes)
        finally:
            self.is_changing = was_changing

    def document_of(self, layer: Layer) -> DocumentLayers:
        """The one that `layer` is part of; a new one if it is an image that we have not met."""
        return layers_showing(layer) or self._start(layer)

    def owner_of(self, layer: Layer) -> DocumentLayers | None:
        """The document whose ROIs or other helper `layer` is."""
        owners = (d for d in self.documents if layer in d.helpers or layer is d.roi.layer)
        return next(owners, None)

    def focus(self, shown: DocumentLayers) -> None:
        """Show the overlays of this image, and hide those of all others."""
        shown.roi.refresh()
        if self._focused is not None and self._focused() is shown:
            return
        self._focused = weakref.ref(shown)
        own = [layer for layer in shown.overlays() if layer in self.viewer.layers]
        for layer in [*own, *shown.layers]:
            if layer in self._hidden:
                self._hidden.discard(layer)
                layer.visible = True
        for layer in (each for other in self.documents for each in other.overlays()):
            if layer.visible and layer not in own and layer is not shown.roi.layer:
                self._hidden.add(layer)
                layer.visible = False
        if any(layer.visible for layer in own):
            shown.bring_forward()

    def _start(self, layer: Layer) -> DocumentLayers:
        source, layers = image_of(layer), channel_layers(self.viewer.layers, layer)
        if layer in self._edited_by_hand:  # no recipe leads to these pixels
            source = source.replace(steps=(), choices={}, path=None, provenance=None)
        document = Document(source.replace(document=None))
        try:
            document.restore()
        except EXPECTED_ERRORS as error:
            show_warning(f"The ROIs and phases of {source.name} were not opened: {explain(error)}")
        picture = Picture((), document.source, Appearance.of(layer, layers), layers)
        self.documents.append(shown := DocumentLayers(self, document, [picture]))
        return shown

    def _watch(self, layer: Layer) -> None:
        for emitter in edit_emitters(layer):
            emitter.connect(self._on_edit, position="first")
        layer.events.name.connect(self._on_renamed)

    def _on_inserted(self, event: Any) -> None:
        layer = event.value
        self._watch(layer)
        for shown in self.documents:  # the channels of a file arrive one by one
            source = shown.pictures[0]
            if layer not in source.layers and image_key(layer) in map(image_key, source.layers):
                source.layers = sorted([*source.layers, layer], key=lambda e: channel_of(e) or 0)

    def _on_removed(self, event: Any) -> None:
        for shown in list(self.documents):
            if event.value in shown.layers:
                self._release(shown, event.value)
            if shown.layers:
                shown.roi.on_removed(event.value)

    def _release(self, shown: DocumentLayers, layer: Layer) -> None:
        shown.release(layer)
        if not shown.layers:
            self.documents.remove(shown)
            shown.document.results.forget()
            self._orphans |= shown.helpers

    def remove_orphans(self) -> None:
        """Remove the helpers of images that are gone. Not for use inside a layer event."""
        for layer in [layer for layer in self._orphans if layer in self.viewer.layers]:
            self.viewer.layers.remove(layer)

    def _on_edit(self, event: Any) -> None:
        layer = event.source
        if self.is_changing or (shown := layers_showing(layer)) is None:
            return
        is_source = layer in shown.pictures[0].layers
        if event.type not in ("data", "paint"):
            if is_source:
                self._on_source_moved(shown, layer)
            shown.roi.displace()
        elif is_source and len(shown.pictures[0].layers) == 1:
            self._on_source_edited(shown, layer)
        else:
            self._edited_by_hand.add(layer)
            layer.metadata.pop(DOCUMENT_KEY, None)
            shown.document.results.forget()
            self._release(shown, layer)

    def _on_renamed(self, event: Any) -> None:
        """The recipe calls a result what the user calls its layer."""
        layer = event.source
        if self.is_changing or (shown := layers_showing(layer)) is None or shown.pending:
            return
        picture, stage = shown.picture_of(layer), shown.stage_of(layer)
        if stage and picture is not None and len(picture.layers) == 1:
            shown.document.rename(stage, layer.name)

    def _on_source_edited(self, shown: DocumentLayers, layer: Layer) -> None:
        known, fresh = shown.document.source, image_of(layer)
        if (fresh.shape, fresh.dtype) == (known.shape, known.dtype):
            fresh = known.replace(raster=fresh.raster, levels=fresh.levels, gaps=fresh.gaps)
        steps = shown.document.history.steps
        shown.document.set_source(fresh.replace(path=None, document=None))
        if shown.document.history.steps != steps:
            show_warning(f"The recipe does not fit the new “{layer.name}”, so it is switched off.")

    def _on_source_moved(self, shown: DocumentLayers, layer: Layer) -> None:
        """A scale that is typed into napari is part of the recipe, like one that is set here."""
        document, fresh = shown.document, image_of(layer)
        known = shown.pictures[0].image
        is_scaled = fresh.pixel_size != known.pixel_size
        z_step = fresh.spacing.get("Z") if fresh.spacing != known.spacing else None
        is_in_recipe = document.source.path or document.find(SetScale) or document.find(SetAxes)
        if is_in_recipe and (fresh.pixel_size or not is_scaled):
            if is_scaled:
                document.add([SetScale.create(pixel_size=fresh.pixel_size)])
            if z_step:
                document.add([SetAxes.create(z_step=z_step)])
        elif is_scaled or z_step:
            names = ("pixel_size", "pixel_size_source", "spacing", "position")
            document.set_source(document.source.replace(**{n: getattr(fresh, n) for n in names}))
