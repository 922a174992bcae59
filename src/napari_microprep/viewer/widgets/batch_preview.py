"""Thumbnails of one image of a batch, before and after the recipe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QSizePolicy

from napari_microprep.display.contact_sheet import as_rgb
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Cancelled, explain
from napari_microprep.engine.label_colours import as_bytes, label_colours
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.viewer.base.controls import Rows, row, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Worker
from napari_microprep.viewer.layers.convert import value_range
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.plan import Item
from napari_microprep.workflow.chain import Chain
from napari_microprep.workflow.recipe import Recipe

_SIZE = 150, 124
_LONGEST_SIDE = 2048
_FIELDS_FOR_A_SHARED_BACKGROUND = 16


class BatchPreview(Rows):
    """Shows the whole of a field, or the middle of a mosaic."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.before, self.after = QLabel(), QLabel()
        self.caption = text_label()
        self.caption.setAlignment(Qt.AlignmentFlag.AlignHCenter)
        for picture in (self.before, self.after):
            picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
            picture.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            picture.setFixedHeight(_SIZE[1])
        self._pictures = row(self.before, self.after)
        self.add(None, self._pictures)
        self.add(None, self.caption)
        self._worker = Worker(self)
        self._worker.failed.connect(self._on_failure)
        self._shared: tuple[object, tuple[Recipe, backgrounds.Sharing]] | None = None

    def show_item(
        self, item: Item | None, recipe: Recipe, sharing: backgrounds.Sharing, batch: Sequence[Item]
    ) -> None:
        self._worker.cancel()
        self.show_row(self._pictures, item is not None)
        self.caption.setWordWrap(False)
        self.caption.setText("Working…" if item else "")
        if item is not None:
            self._worker.start(partial(self._render, item, recipe, sharing, batch), self._show)

    def _render(
        self, item: Item, recipe: Recipe, sharing: backgrounds.Sharing, batch: Sequence[Item]
    ) -> tuple[Array, Array, str]:
        some = batch[:: -(-len(batch) // _FIELDS_FOR_A_SHARED_BACKGROUND)]
        if sharing != "each":
            recipe, sharing = self._with_shared_background(recipe, sharing, some)
        chain = Chain(image := item.read(recipe), recipe.entries)
        result, steps = chain.result(), chain.steps_to()
        rows, columns = result.raster.bounds.shape
        y, x = (max(length - _LONGEST_SIDE, 0) // 2 for length in (rows, columns))
        view = Box(y, x, rows - y, columns - x).shifted(*result.origin)
        sizes = zip(image.axes, image.raster.planes, strict=False)
        middle = tuple(0 if axis == "C" else length // 2 for axis, length in sizes)
        preview = Previewer().preview(image, steps, view, middle)
        assert preview is not None
        limits = value_range(preview.before)
        same_scale = all(s.display_range() == "same" and not s.gives_labels() for s in steps)
        if result.labels:
            ids, places = np.unique(preview.after, return_inverse=True)
            colours = as_bytes(label_colours(result.classes, ids.tolist()))
            after = colours[places.reshape(preview.after.shape)]
        else:
            after = as_rgb(preview.after, limits if same_scale else value_range(preview.after))
        exact = preview.exact and (sharing == "each" or len(some) == len(batch))
        notes = [*["the middle"] * bool(y or x), *["approximate"] * (not exact)]
        caption = f"Before and after ({', '.join(notes)})" if notes else "Before and after"
        return as_rgb(preview.before, limits), after, caption

    def _with_shared_background(
        self, recipe: Recipe, sharing: backgrounds.Sharing, items: Sequence[Item]
    ) -> tuple[Recipe, backgrounds.Sharing]:
        key = recipe, sharing, items
        if self._shared is None or self._shared[0] != key:
            if sharing == "auto":
                recipe, sharing = backgrounds.settled(recipe, [items])
            own = list(map(replace, items))
            if sharing != "each" and (found := backgrounds.shared_background(recipe, sharing, own)):
                recipe = backgrounds.with_background(recipe, found)
            self._shared = key, (recipe, sharing)
        return self._shared[1]

    def _show(self, rendered: tuple[Array, Array, str]) -> None:
        before, after, caption = rendered
        self.before.setPixmap(_thumbnail(before))
        self.after.setPixmap(_thumbnail(after))
        self.caption.setText(caption)

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self.show_row(self._pictures, False)
            self.caption.setWordWrap(True)
            self.caption.setText(explain(error))


def _thumbnail(rgb: Array) -> QPixmap:
    rgb = np.ascontiguousarray(rgb)
    picture = QImage(
        rgb.data, rgb.shape[1], rgb.shape[0], rgb.strides[0], QImage.Format.Format_RGB888
    )
    smooth = Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
    return QPixmap.fromImage(picture.scaled(*_SIZE, *smooth).copy())
