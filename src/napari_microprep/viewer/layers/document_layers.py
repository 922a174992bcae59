"""The layers that show one document: its source, its results and its ROIs."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils.notifications import show_info
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_microprep.engine.image import Image
from napari_microprep.engine.reference import unused_name
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.viewer.layers import events
from napari_microprep.viewer.layers.appearance import LayerStyle
from napari_microprep.viewer.layers.binding import DOCUMENT_KEY, is_auxiliary
from napari_microprep.viewer.layers.convert import (
    Appearance,
    LayerData,
    channel_of,
    layers_of,
    put_layers,
    recalibrate,
)
from napari_microprep.viewer.layers.geometry import moving_along
from napari_microprep.viewer.layers.overlays import bring_forward, step_options
from napari_microprep.viewer.layers.pictures import (
    Picture,
    free_soon,
    layers_to_hide,
    what_was_done,
)
from napari_microprep.viewer.layers.refilling import can_refill, refill
from napari_microprep.viewer.layers.roi_layer import RoiLayer
from napari_microprep.workflow.document import Document
from napari_microprep.workflow.stages import Stage
from napari_microprep.workflow.wiring import names_in

if TYPE_CHECKING:
    from napari_microprep.viewer.layers.workspace import Workspace


Prepared = list[tuple[Stage, Image, list[LayerData] | None]]


class DocumentLayers:
    """`pictures` catch up with `document` by `prepare`, in the background, and then `show`.

    Attributes
    ----------
    helpers
        Layers that belong to this image, and are hidden while another is worked on.
    previewed
        Whether a preview stands in for the pending changes, which then need not be computed yet.
    """

    changed = Signal()

    def __init__(self, workspace: Workspace, document: Document, pictures: list[Picture]) -> None:
        self.workspace, self.document, self.pictures = workspace, document, pictures
        self.roi = RoiLayer(self)
        self.helpers: weakref.WeakSet[Layer] = weakref.WeakSet()
        self.previewed = False
        self.computing = 0
        self._covered: list[Layer] = []
        self._source = document.source
        self._earlier: list[Picture] = []
        """The pictures that `show` is replacing."""
        document.listeners.append(self.announce)

    @property
    def viewer(self) -> Viewer:
        return self.workspace.viewer

    @property
    def layers(self) -> list[Layer]:
        return [layer for picture in self.pictures for layer in picture.layers]

    @property
    def pending(self) -> bool:
        """Whether the document has changes that the layers do not show yet."""
        return self._steps_differ() or self.document.source is not self._source

    def _steps_differ(self) -> bool:
        return [s.steps for s in self.document.stages] != [p.steps for p in self.pictures]

    def picture_of(self, layer: Layer | None) -> Picture | None:
        return next((p for p in [*self.pictures, *self._earlier] if layer in p.layers), None)

    def stage_of(self, layer: Layer | None) -> int:
        """The index among the document's stages of the one that `layer` shows."""
        if (picture := self.picture_of(layer)) is None:
            return len(self.document.stages) - 1
        return self._stage_of(picture)

    def layer_of(self, stage: int) -> Layer | None:
        """A layer that shows `stage`, or what that was before the pending changes."""
        showing = (p for p in self.pictures if p.layers and self._stage_of(p) == stage)
        return next((picture.layers[0] for picture in showing), None)

    def _stage_of(self, picture: Picture) -> int:
        index = (self.pictures if picture in self.pictures else self._earlier).index(picture)
        same = (i for i, stage in enumerate(self.document.stages) if stage.steps == picture.steps)
        return index and (next(same, 0) or self.document.stage_like(index, picture.labels))

    def anchor(self) -> tuple[Layer, Image]:
        """A layer that says where the image lies, and the picture that it shows."""
        return next((p.layers[0], p.image) for p in reversed(self.pictures) if p.layers)

    def source_style(self, layer: Layer | None) -> LayerStyle:
        """How the source draws the channel that `layer` shows."""
        source = self.pictures[0]
        look = (
            Appearance.of(source.layers[0], source.layers) if source.layers else source.appearance
        )
        assert look is not None
        return look.styles.get(channel_of(layer)) or next(iter(look.styles.values()))

    def own(self, layer: Layer) -> None:
        """Say that `layer`, such as the points of a count, belongs to this image."""
        self.helpers.add(layer)

    def bring_forward(self) -> None:
        """Raise the layers above those of any other image that covers them."""
        drawn = [layer for layer in self.overlays() if not isinstance(layer, Labels)]
        bring_forward(self.viewer, self.layers, drawn)

    def announce(self) -> None:
        if len(self.pictures) == 1 and self.pending and not self._steps_differ():
            # The source was edited, and there is nothing to compute from it.
            self._source, self.pictures[0].image = (
                self.document.source,
                self.document.stages[0].image,
            )
        if not self.pending:
            for index, picture in enumerate(self.pictures):
                notes = self.document.notes(index)
                for layer in picture.layers:
                    if notes or DOCUMENT_KEY in layer.metadata:
                        layer.metadata[DOCUMENT_KEY] = notes
        self.changed.emit()
        events.changed()

    def prepare(self, document: Document, options: dict[str, Any]) -> Callable[[], Prepared]:
        """A function for any thread that computes what `show` needs to show `document`.

        `options` are for the layers of the first stage that has changed.
        """
        stages, results, sources = document.stages, document.results, self.pictures[0].layers
        title = sources[0].name if len(sources) == 1 else document.source.name
        for picture in self.pictures:
            if picture.layers:
                picture.appearance = Appearance.of(picture.layers[0], picture.layers)
        looks = [(picture.steps, picture.appearance) for picture in self.pictures]
        shown = [picture.image for picture in self.pictures if picture.layers]
        named = names_in(document.entries)
        unshown = [picture.image for picture in self.pictures if not picture.layers]

        def work() -> Prepared:
            images, chosen = results.compute(stages), options
            prepared: Prepared = [(stages[0], images[0], None)]
            for stage, image in zip(stages[1:], images[1:], strict=True):
                known = shown if stage is stages[-1] else shown + unshown
                if stage.end == stage.start or any(image is other for other in known):
                    prepared.append((stage, image, None))
                    continue
                starts = [pair for pair in looks if stage.steps[: len(pair[0])] == pair[0]]
                done, like = max(starts, key=lambda pair: len(pair[0]), default=((), looks[0][1]))
                own = stage.steps[len(stages[stage.parent or 0].steps) :]
                name = f"{title} ({stage.name if stage.name in named else what_was_done(own)})"
                made = layers_of(image, like=like, steps=stage.steps[len(done) :], name=name)
                for _, each, _ in made:
                    each |= step_options(own) | chosen
                prepared.append((stage, image, made))
                chosen = {}
            return prepared

        return work

    def show(self, prepared: Prepared) -> list[Picture]:
        """Put in the layers that are new and remove those that are outdated; return the new."""
        layers, earlier = self.viewer.layers, self.pictures
        active, new = layers.selection.active, []
        outdated = [p for p in earlier[1:] if not any(p.image is i for _, i, _ in prepared[1:])]
        with self.workspace.changing(), self._replacing_pictures():
            self._show_source(*prepared[0][:2])
            successors: dict[Picture, Picture] = {}
            for stage, image, made in prepared[1:]:
                same = [p for p in earlier[1:] if p.image is image and p not in self.pictures]
                picture = same[0] if same else Picture(stage.steps, image)
                self.pictures.append(picture)
                if made is not None and not picture.layers:
                    alike = (p for p in outdated if p.labels == picture.labels)
                    old = next((p for p in alike if p not in successors), None)
                    self._add_layers(picture, made, old)
                    successors |= {old: picture} if old else {}
                    new.append(picture)
            stages, images, _ = zip(*prepared, strict=True)
            for dropped in self.document.results.keep(stages, images):
                free_soon(dropped)
            for old in outdated:
                active = self._retire(old, successors.get(old), active)
            for picture in new:
                for layer, name in zip(picture.layers, picture.names, strict=True):
                    layer.name = name if layer.name.startswith(name) else layer.name
            source = self.pictures[0]
            if new and new[0] is self.pictures[1] and new[0].labels == source.labels:
                for layer in source.layers:
                    events.filtered(old=layer, new=(heir := new[0].counterpart(layer)))
                    active = heir if active is layer else active
            self.cover_sources()
            if new:
                self.bring_forward()
            layers.selection.active = active if active in layers else None
        self.announce()
        return new

    @contextmanager
    def _replacing_pictures(self) -> Iterator[None]:
        self._earlier, self.pictures = self.pictures, self.pictures[:1]
        try:
            yield
        finally:
            self._earlier = []

    def cover_sources(self) -> None:
        """Hide the layers that would show through their result, or be added onto it."""
        wanted = layers_to_hide(self.pictures)
        for layer in self._covered:
            layer.visible = layer.visible or layer not in wanted
        self._covered = [layer for layer in self._covered if layer in wanted]
        for layer in wanted:
            if layer.visible and layer not in self._covered:
                layer.visible = False
                self._covered.append(layer)

    def fork(self) -> DocumentLayers:
        """A copy of the document that goes its own way. It has no layers yet."""
        document = self.document.copy()
        document.results = document.results.copy()
        pictures = [Picture(p.steps, p.image, p.appearance) for p in self.pictures]
        for ours, theirs in zip(self.pictures, pictures, strict=True):
            if ours.layers:
                theirs.appearance = Appearance.of(ours.layers[0], ours.layers)
        twin = DocumentLayers(self.workspace, document, pictures)
        twin._source = self._source
        return twin

    def result_in(self, layer: Layer) -> int | None:
        """The stage whose result `layer` shows; None if it shows another image.

        A copy that was kept from this document comes back into it, with its steps.
        """
        if self.picture_of(layer) is not None:
            return self.stage_of(layer)
        document, others = self.document, self.workspace.documents
        twin = next((each for each in others if each.picture_of(layer)), None)
        if twin is None or twin.document.source is not document.source:
            return None
        picture = twin.pictures[-1]
        steps = picture.steps[len(twin.pictures[0].steps) :]
        known = [stage.steps[len(document.stages[0].steps) :] for stage in document.stages]
        if steps in known:
            return known.index(steps)
        if self.pending or twin.layers != picture.layers or any(s.references() for s in steps):
            return None
        stage = document.add(steps, 0, name=unused_name("kept", [s.name for s in document.stages]))
        self.pictures += [Picture(s.steps, s.image) for s in document.stages[len(known) : stage]]
        self.pictures.append(picture)
        others.remove(twin)
        self.announce()
        return stage

    def release(self, layer: Layer) -> None:
        """`layer` no longer shows its picture. Steps that nothing else needs go with it."""
        picture = self.picture_of(layer)
        assert picture is not None
        index = picture.layers.index(layer)
        del picture.layers[index], picture.names[index : index + 1]
        free_soon(picture.image)
        if picture.layers or not self.layers:
            return
        self.cover_sources()
        trial, gone = self.document.copy(), list[Declaration]()
        stage = self._stage_of(picture)
        unshown = {self._stage_of(each): each for each in self.pictures if not each.layers}
        while stage and stage in unshown and not trial.is_needed(stage):
            found = trial.stages[stage]
            gone[:0] = [entry.declaration for entry in trial.entries[found.start : found.stop]]
            self.pictures.remove(unshown[stage])
            trial.discard(stage)
            stage = found.parent or 0
        if gone:
            self.document.edit(self.document.history.with_entries(*trial.history.present))
            self.document.results.forget(self.document.stages)
            text = f"Without “{layer.name}”, the recipe no longer has {in_short(gone)}."
            QTimer.singleShot(0, partial(_say_if_open, weakref.ref(self), text))

    def _show_source(self, stage: Stage, image: Image) -> None:
        source = self.pictures[0]
        if stage.steps != source.steps or stage.source is not self._source:
            self._source = stage.source
            moves = (image.pixel_size, image.spacing) != (
                source.image.pixel_size,
                source.image.spacing,
            )
            recalibrates = stage.steps != source.steps
            source.steps, source.image = stage.steps, image
            if recalibrates and source.layers:
                with moving_along(self._companions(), source.layers[0]):
                    recalibrate(source.layers, image)
            if moves and source.layers:
                self.viewer.canvas.overlays.scale_bar.visible = image.pixel_size is not None
                self.workspace.moved.append(self)

    def _companions(self) -> list[Layer]:
        """The layers that lie on the source. napari warns if even one is left in other units."""
        layers = [layer for picture in self._earlier[1:] for layer in picture.layers]
        for other in self.workspace.documents:
            if other is not self and other.document.source is self.document.source:
                layers += other.layers
        previews = (layer for layer in self.viewer.layers if is_auxiliary(layer))
        layers += [layer for layer in previews if self.workspace.owner_of(layer) is None]
        return [*layers, *self.helpers, *filter(None, [self.roi.layer])]

    def _add_layers(self, picture: Picture, made: list[LayerData], old: Picture | None) -> None:
        picture.names = [options["name"] for _, options, _ in made]
        if old is not None and can_refill(old.layers, made):
            picture.layers = list(old.layers)
            for layer, name, each in zip(old.layers, old.names, made, strict=True):
                refill(layer, each)
                layer.visible = layer.visible or (len(made) == 1 and layer not in self._covered)
                if layer.name.startswith(name):  # else the user has renamed it
                    layer.name = each[1]["name"]
            return
        picture.layers = put_layers(self.viewer, made)
        if old is not None and len(old.layers) == len(made):
            for before, name, after in zip(old.layers, old.names, picture.layers, strict=True):
                if not before.name.startswith(name):  # the user has renamed it
                    chosen, before.name = before.name, name
                    after.name = chosen
                if len(made) > 1:
                    after.visible = before.visible or before in self._covered

    def _retire(self, old: Picture, successor: Picture | None, active: Layer | None) -> Any:
        """Remove the layers of `old`. Returns the layer that stands for `active` afterwards."""
        shown = [picture for picture in self.pictures if picture.layers]
        alike = [picture for picture in shown if picture.labels == old.labels]
        heirs = successor or next(reversed(alike or shown), None)
        for layer in old.layers:
            self.roi.on_replaced(layer)
            if heirs is not None:
                events.replaced(old=layer, new=(heir := heirs.counterpart(layer)))
                active = heir if active is layer else active
            if layer not in self.layers:
                self.viewer.layers.remove(layer)
        if any(layer not in self.layers for layer in old.layers):
            free_soon(old.image)
        return active

    def overlays(self) -> list[Layer]:
        """The layers that would be drawn over another image."""
        results = [layer for picture in self.pictures[1:] for layer in picture.layers]
        roi = (
            [] if self.roi.layer is None or isinstance(self.roi.layer, Labels) else [self.roi.layer]
        )
        over_source = any(not isinstance(layer, Labels) for layer in self.layers)
        labels = [layer for layer in results if isinstance(layer, Labels) and over_source]
        return list(dict.fromkeys([*self.helpers, *roi, *labels]))


def _say_if_open(shown: weakref.ref[DocumentLayers], text: str) -> None:
    """Whoever deletes all the layers of an image need not hear of each."""
    if (alive := shown()) is not None and alive.layers:
        show_info(f"{text} Undo in the Recipe widget brings that back.")


def in_short(steps: Sequence[Declaration]) -> str:
    """Such as "Delineate → Erosion × 3"."""
    runs = ((title, len(list(run))) for title, run in groupby(step.title for step in steps))
    return " → ".join(title if count == 1 else f"{title} × {count}" for title, count in runs)
