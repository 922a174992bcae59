"""The choice of the regions to work in. It is the document's, so all widgets show the same."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels, Layer, Shapes
from qtpy.QtWidgets import QInputDialog, QMenu, QPushButton

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.roi import Roi
from napari_microprep.viewer.base.controls import (
    Rows,
    ask_to_open,
    ask_to_save,
    combo_box,
    proposed_path,
    row,
    set_tooltip,
)
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.compat.docking import in_front
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.layers.convert import holds_pixels
from napari_microprep.viewer.layers.shapes import (
    add_shapes_over,
    holds_shapes,
    is_unclaimed,
    rename,
    rois_of,
)
from napari_microprep.workflow.regions import Regions

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

_GEOJSON = "GeoJSON (*.geojson *.json)"
_READ_AT_ONCE = 1 << 24
"""A mask of more pixels than this is read in the background."""
_HOW_TO_DRAW = "Drag on the image to draw. Other shapes are in the layer controls."


class RoiChoice(Editor):
    """The field "roi". Its value is a Shapes or Labels layer, or None for the whole image.

    `changed` also fires when the regions in that layer change.
    """

    def __init__(self, panel: Panel, *, can_crop: bool = True) -> None:
        super().__init__(rows := Rows(), name="roi")
        self._panel, self._rows, self._can_crop = panel, rows, can_crop
        self._following = False
        self._seen: object = None
        self.shapes = LayerChoice(panel, self._can_be_roi, nothing="Whole image")
        self.draw = panel.button("Draw", self._draw, "Draw ROIs on the image.", waits=False)
        self.more = self._menu_button()
        self.mode = combo_box(["Filter inside it", "Crop to it"])
        tip = "Rectangles, ellipses and polygons, or a mask. All widgets use the same ROI."
        rows.add("ROI", row(self.shapes, self.draw, self.more), tip)
        self.more.parentWidget().layout().setStretch(0, 1)
        rows.add("", self.mode, "Leave the rest unchanged, or keep only the box around the ROI.")
        self.shapes.changed.connect(self._on_choice)
        self.mode.currentIndexChanged.connect(self.announce)
        self._soon = Debouncer(self, self._adopt_active_layer)
        panel.listen(panel.viewer.layers.selection.events.active, self._look_soon)
        panel.revealed.connect(self._look_soon)
        panel.document_changed.connect(self._follow_document)
        self._follow_document()

    def get_value(self) -> Layer | None:
        return self.shapes.layer

    def set_value(self, value: Layer | None) -> None:
        self._use(None if value is None else unwrapped(value))

    @property
    def crops(self) -> bool:
        return self._can_crop and self.shapes.layer is not None and self.mode.currentIndex() == 1

    def rois(self) -> tuple[Roi, ...]:
        """The regions in the pixels of the panel's input; none stands for the whole image."""
        panel = self._panel
        return () if panel.layer is None else panel.shown.roi.rois_on(panel.image())

    def offer_crop(self, offered: bool) -> None:
        self._can_crop = offered
        self._rows.show_row(self.mode, offered and self.shapes.layer is not None)

    def _menu_button(self) -> QPushButton:
        button = QPushButton("…")
        set_tooltip(button, "Name, open and save ROIs.")
        button.setStyleSheet("QPushButton::menu-indicator { width: 0; }")
        button.setMenu(menu := QMenu(button))
        self.actions = {
            text: menu.addAction(text, partial(self._reported, action))
            for text, action in (
                ("Name the selected ROI…", self._rename),
                ("Open GeoJSON…", self._open),
                ("Save as GeoJSON…", self._save),
            )
        }
        return button

    def _reported(self, action: Callable[[], None]) -> None:
        with self._panel.reporting():
            action()

    def _can_be_roi(self, layer: Layer) -> bool:
        panel = self._panel
        if (owner := panel.workspace.owner_of(layer)) is not None:
            is_ours = owner.picture_of(panel.layer) is not None
            if layer is owner.roi.layer or not is_ours:
                return is_ours or holds_pixels(layer)
        return holds_shapes(layer) or (isinstance(layer, Labels) and holds_pixels(layer))

    def _follow_document(self) -> None:
        panel = self._panel
        chosen = None if panel.layer is None else panel.shown.roi.chosen
        self._following = True
        try:
            self.shapes.refresh()
            self.shapes.choose(chosen)
        finally:
            self._following = False
        self.offer_crop(self._can_crop)
        now = id(chosen), () if panel.layer is None else panel.document.rois_on(panel.image())
        if now != self._seen:
            self._seen = now
            self.announce()

    def _on_choice(self) -> None:
        panel, layer = self._panel, self.shapes.layer
        is_choice = not (
            self._following or self.shapes.is_refreshing or panel.workspace.is_changing
        )
        if is_choice and panel.layer is not None:
            self._reported(partial(self._use, layer))
            self._follow_document()

    def _use(self, layer: Layer | None) -> None:
        panel = self._panel
        panel.leave(layer)
        roi = panel.shown.roi
        is_foreign = isinstance(layer, Labels) and panel.shown.result_in(layer) is None
        if is_foreign and layer is not None and np.prod(layer.level_shapes[0]) > _READ_AT_ONCE:
            panel.run(roi.mask_reader(layer), partial(roi.choose, layer))
        else:
            roi.choose(layer)

    def _look_soon(self, _event: Any = None) -> None:
        self._soon.start(0)

    def _adopt_active_layer(self) -> None:
        """Shapes from napari's own button are the ROI, unless they might be meant otherwise."""
        active = self._panel.viewer.layers.selection.active
        if self.shapes.layer is None and is_unclaimed(active):
            choices = self._panel.layer_choices
            if [c for c in choices if in_front(c.native) and c.accepts(active)] == [self.shapes]:
                self.shapes.choose(active)

    def _draw(self) -> None:
        self._panel.shown.roi.draw()
        self._panel.status.say(_HOW_TO_DRAW)

    def _rename(self) -> None:
        shapes: Any = self._panel.shown.roi.layer
        is_shapes = isinstance(shapes, Shapes)
        selected = (shapes.selected_data or range(shapes.nshapes)) if is_shapes else ()
        if len(selected) != 1:
            raise ValueError("Select one ROI first, with the arrow in the layer controls.")
        name, agreed = QInputDialog.getText(self.native, "Name the ROI", "Its name in tables:")
        if agreed:
            rename(shapes, next(iter(selected)), name)

    def _open(self) -> None:
        from napari_microprep.io.geojson import read_rois

        panel = self._panel
        document = panel.document

        def use(rois: tuple[Roi, ...]) -> str:
            document.set_regions(Regions(rois))
            return f"Opened {len(rois):,} ROIs. Undo in the Recipe widget brings back earlier ones."

        def read(path: Path) -> tuple[Roi, ...]:
            rois, content = read_rois(path), document.source.content
            if outside := sum(not (roi.bounds & content).area for roi in rois):
                warn(f"{outside:,} of them lie outside the image: is the file of this image?")
            return rois

        if path := ask_to_open(self, "Open ROIs", _GEOJSON):
            panel.run(partial(read, path), use)

    def _save(self) -> None:
        from napari_microprep.io.geojson import write_rois

        document = self._panel.document
        source, rois = document.source, document.rois_on(document.source) or document.regions.drawn
        if not rois:
            raise ValueError("There is no ROI to save: draw one first.")
        start = proposed_path(source.path, f"{source.name}.geojson")
        if path := ask_to_save(self, "Save the ROIs", start, _GEOJSON):
            save = partial(write_rois, rois, path, overwrite=True)
            self._panel.run(save, lambda _: f"Saved {path.name}.", saving=path.name)


class ShapesChoice(Editor):
    """Shapes that only one widget uses, such as regions to compare. Its value is their layer."""

    def __init__(self, panel: Panel, *, label: str, nothing: str) -> None:
        super().__init__(rows := Rows())
        self._panel, self._title, self._nothing = panel, label, nothing
        self.shapes = LayerChoice(panel, self._is_usable, nothing=nothing)
        self.draw = panel.button("Draw", self._draw, "Add a Shapes layer to draw in.")
        rows.add(label, row(self.shapes, self.draw), "Rectangles, ellipses and polygons.")
        self.draw.parentWidget().layout().setStretch(0, 1)
        self.shapes.changed.connect(self.announce)
        self.shapes.edited.connect(self.announce)
        panel.input_changed.connect(self.shapes.refresh)

    def get_value(self) -> Layer | None:
        return self.shapes.layer

    def set_value(self, value: Layer | None) -> None:
        self.shapes.value = value

    def rois(self) -> tuple[Roi, ...]:
        """The regions in the pixels of the panel's input; none if no layer is chosen."""
        if self.shapes.layer is None or self._panel.layer is None:
            return ()
        if rois := rois_of(self.shapes.layer, self._panel.layer):
            return rois
        raise ValueError(
            f"The layer “{self.shapes.layer.name}” is empty: draw a rectangle, ellipse or "
            f"polygon in it, or choose “{self._nothing}”."
        )

    def _is_usable(self, layer: Layer) -> bool:
        owner = self._panel.workspace.owner_of(layer)
        return holds_shapes(layer) and (owner is None or bool(owner.picture_of(self._panel.layer)))

    def _draw(self) -> None:
        panel = self._panel
        panel.image()
        panel.add_helper(shapes := add_shapes_over(panel.viewer, panel.layer, self._title))
        self.shapes.choose(shapes)
        panel.status.say(_HOW_TO_DRAW)
