"""The layer in which the ROIs of a document are shown and edited."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.image import Image
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.roi import MaskRoi, Roi
from napari_microprep.engine.sampling import Strided
from napari_microprep.viewer.layers.convert import AUXILIARY, channel_name, shown_image
from napari_microprep.viewer.layers.events import edit_emitters
from napari_microprep.viewer.layers.geometry import placed_over
from napari_microprep.viewer.layers.shapes import (
    add_shapes_over,
    claim,
    is_stained,
    named_rois_of,
    show_names,
    show_rois,
)
from napari_microprep.workflow.regions import Regions, moved

if TYPE_CHECKING:
    from napari_microprep.viewer.layers.document_layers import DocumentLayers

_LONGEST_MASK_SIDE = 4096


class RoiLayer:
    """Keeps `layer`, which holds shapes or a mask, and the document's ROIs alike.

    A mask that is a result of the same document is a ROI by its name, and not by its pixels.
    """

    def __init__(self, owner: DocumentLayers) -> None:
        self._owner = owner
        self.layer: Layer | None = None
        self._held: tuple[Roi, ...] | None = ()
        """What the layer shows; None if it must be drawn again."""
        self._painted = self._drawing = False

    @property
    def chosen(self) -> Layer | None:
        return self.layer if self._owner.document.regions.chosen else None

    def rois_on(self, image: Image) -> tuple[Roi, ...]:
        """The regions to work in; none stands for the whole image."""
        self._read_paint()
        if self.chosen is not None and not self._owner.document.regions.rois:
            how = "draw a rectangle, ellipse or polygon in"
            raise ValueError(
                f"The layer “{self.chosen.name}” is empty: "
                f"{how if isinstance(self.chosen, Shapes) else 'paint in'} it, "
                "or choose “Whole image”."
            )
        return self._owner.document.rois_on(image)

    def choose(self, layer: Layer | None, rois: tuple[Roi, ...] | None = None) -> None:
        """Use what `layer` holds, or the whole image. `rois` saves reading the layer."""
        document = self._owner.document
        if layer is None or layer is self.layer:
            document.set_regions(replace(document.regions, chosen=layer is not None))
        else:
            rois = self._read(layer) if rois is None else rois
            if isinstance(layer, Shapes):
                claim(self._owner.viewer, layer)
            self._watch(layer, rois)
            document.set_regions(Regions(rois))
        if isinstance(self.layer, Shapes):
            self.layer.visible = layer is not None
        self._owner.announce()

    def draw(self) -> Shapes:
        """Get ready for the user to draw one more ROI."""
        self.refresh()
        viewer = self._owner.viewer
        is_shapes = isinstance(self.layer, Shapes)
        shapes: Shapes = self.layer if is_shapes else self._new_shapes()
        self.choose(shapes)
        self._owner.bring_forward()
        viewer.layers.selection.active, shapes.mode = shapes, "add_rectangle"
        return shapes

    def discard(self) -> None:
        """Remove a Shapes layer and its ROIs, as after a crop to them."""
        if isinstance(self.layer, Shapes):
            self._owner.viewer.layers.remove(self.layer)
        else:
            self.choose(None)

    def on_removed(self, layer: Layer) -> None:
        if layer is self.layer:
            self._watch(None, ())
            self._owner.document.set_regions(Regions())
            self._owner.announce()

    def on_replaced(self, old: Layer) -> None:
        """The ROI was taken from a result that has changed: `refresh` finds its new layer."""
        if old is self.layer:
            self._watch(None, None)

    def displace(self) -> None:
        """The image has moved under the ROIs, which must follow it."""
        if isinstance(self.layer, Shapes) and self._owner.layers:
            self._held = None
            self._owner.announce()

    def refresh(self) -> None:
        """Draw the document's ROIs, if they have changed in another way than by the layer."""
        self._read_paint()
        regions, layers = self._owner.document.regions, self._owner.viewer.layers
        if regions.rois == self._held or not self._owner.layers:
            return
        if results := [roi for roi in regions.rois if isinstance(roi, ResultRoi)]:
            self._follow_result(results[0], regions.rois)
            return
        self._drawing, active = True, layers.selection.active
        try:
            self._redraw(regions)
        finally:
            self._drawing = False
        if active in layers:
            layers.selection.active = active
        self._owner.announce()

    def mask_reader(self, layer: Layer) -> Any:
        """A function for any thread that gives the ROI which the Labels `layer` marks."""
        mask, owner = shown_image(layer), self._owner
        alike = [p.image for p in owner.pictures if p.image.raster.bounds == mask.raster.bounds]
        if not alike:
            raise ValueError(f"“{layer.name}” has another size than the image, so it is no ROI.")
        under, source = alike[0], owner.document.source

        def read() -> tuple[Roi, ...]:
            try:
                return moved([Roi.from_mask(mask).named(mask.name)], under, source)
            except ValueError as error:
                if "is empty" not in str(error):
                    raise
                return ()

        return read

    def _follow_result(self, roi: ResultRoi, rois: tuple[Roi, ...]) -> None:
        owner, old = self._owner, self.layer
        stages = [stage.name for stage in owner.document.stages]
        layer = owner.layer_of(stages.index(roi.name)) if roi.name in stages else None
        self._watch(layer, None if layer is None else rois)  # it may be still to come
        if layer is not old:
            if old is not None and old in owner.helpers:
                owner.viewer.layers.remove(old)
            owner.announce()

    def _read(self, layer: Layer) -> tuple[Roi, ...]:
        owner = self._owner
        if isinstance(layer, Labels) and (index := owner.result_in(layer)) is not None:
            stage = owner.document.stages[index]
            roi = ResultRoi.of(Reference(stage.name, channel_name(layer, stage.image)))
            roi.bound(stage.image, stage.image)  # refuses phases without a medium
            return (roi,)
        if not isinstance(layer, Shapes):
            return self.mask_reader(layer)()
        anchor, image = self._owner.anchor()
        return moved(named_rois_of(layer, anchor), image, self._owner.document.source)

    def _redraw(self, regions: Regions) -> None:
        owner, old = self._owner, self.layer
        anchor, image = owner.anchor()
        outlines = [roi for roi in regions.rois if not isinstance(roi, MaskRoi)]
        masks = [roi for roi in regions.rois if isinstance(roi, MaskRoi)]
        if masks and not outlines:
            self._watch(self._new_mask(masks[0]), regions.rois)
        elif outlines or isinstance(old, Shapes):
            shapes = old if isinstance(old, Shapes) else self._new_shapes()
            show_rois(shapes, moved(outlines, owner.document.source, image), anchor)
            shapes.visible, shapes.mode = regions.chosen, "select"
            self._watch(shapes, regions.rois)
        else:
            self._watch(None, ())
        if old is not None and old is not self.layer and old in owner.helpers:
            owner.viewer.layers.remove(old)

    def _new_shapes(self) -> Shapes:
        shapes = add_shapes_over(self._owner.viewer, self._owner.anchor()[0], "ROI")
        self._owner.own(shapes)
        return shapes

    def _new_mask(self, roi: MaskRoi) -> Labels:
        anchor, image = self._owner.anchor()
        source = self._owner.document.source
        step = math.ceil(max(roi.pixels.bounds.shape) / _LONGEST_MASK_SIDE)
        reduced = Strided(roi.pixels, step)
        corner = source.origin[0] - image.origin[0], source.origin[1] - image.origin[1]
        layer = self._owner.viewer.add_labels(
            compute(reduced).reshape(-1, *reduced.bounds.shape).any(axis=0).astype(np.uint8),
            name=(roi.name or "ROI") + " (all planes)" * (not roi.is_flat),
            opacity=0.4,
            metadata=dict(AUXILIARY),
            **placed_over(anchor, corner, (step, step)),
        )
        layer.editable = step == 1 and roi.is_flat
        self._owner.own(layer)
        return layer

    def _watch(self, layer: Layer | None, rois: tuple[Roi, ...] | None) -> None:
        for emitter in _emitters(self.layer):
            emitter.disconnect(self._on_edit)
        self.layer, self._held, self._painted = layer, rois, False
        for emitter in _emitters(layer):
            emitter.connect(self._on_edit)
        if isinstance(layer, Shapes):
            self._name(layer)

    def _name(self, shapes: Shapes) -> None:
        drawing, self._drawing = self._drawing, True
        try:
            show_names(shapes, on_light=any(map(is_stained, self._owner.layers)))
        finally:
            self._drawing = drawing

    def _on_edit(self, event: Any) -> None:
        under_way = str(getattr(event, "action", "")).endswith("ing")
        if (
            self._drawing
            or under_way
            or self._owner.workspace.is_changing
            or not self._owner.layers
        ):
            return
        if isinstance(self.layer, Shapes):
            if event.type == "features" and len(self.layer.features) != self.layer.nshapes:
                return
            self._name(self.layer)
            self._take(self._read(self.layer))
        else:  # napari says so before it paints
            self._painted = True
            self._owner.announce()

    def _read_paint(self) -> None:
        if self._painted and self.layer is not None:
            self._painted = False
            self._take(self._read(self.layer))

    def _take(self, rois: tuple[Roi, ...]) -> None:
        document, self._held = self._owner.document, rois
        document.set_regions(replace(document.regions, rois=rois))


def _emitters(layer: Layer | None) -> list[Any]:
    return [*edit_emitters(layer), *([layer.events.features] if isinstance(layer, Shapes) else [])]
