"""Samples that the user moves, adds and deletes, under a grid that marks the empty cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from napari.layers import Layer, Points, Shapes

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.grid_polynomial import Grid, Polynomial
from napari_microprep.filters.illumination.estimators.placement import place_samples
from napari_microprep.filters.illumination.estimators.samples import (
    cell_of,
    pieces_of,
    point_sample,
)
from napari_microprep.viewer.base.controls import combo_box, row
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.editors.basic import NumberEditor
from napari_microprep.viewer.layers.convert import AUXILIARY
from napari_microprep.viewer.layers.geometry import current_plane, placed_over, to_pixels
from napari_microprep.viewer.layers.shapes import add_shapes_over, holds_shapes, rois_of
from napari_microprep.viewer.widgets.illumination.pages import KindPage, labelled_pair

MOST_CELLS = 24
"""More shapes than this, squared, make napari slow."""
_SAMPLE_COLOUR, _GRID_COLOUR, _EMPTY_COLOUR = "#3fe07a", "#2f9be0", "#e5484d55"


class SamplePage(KindPage):
    """The grid, the layers that hold the samples, and the surface through them."""

    title, kinds = "Samples", (Grid, Polynomial)
    explanation = "For objects on a plain background. Red cells have no sample."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.cells = [NumberEditor(integer=True, limits={"ge": 1, "le": MOST_CELLS}) for _ in "YX"]
        self.boxes = LayerChoice(panel, holds_shapes, nothing="None")
        self.points = LayerChoice(panel, lambda it: isinstance(it, Points), nothing="None")
        self.surface = combo_box(["Bicubic grid", "Bicubic polynomial"])
        self.place_button = panel.button("Place", self.place, "Put a box on likely background.")
        self.points_button = panel.button("Draw", self._add_points, "Add a Points layer.")
        self.add("Grid", labelled_pair(self, self.cells, ("↕", "↔"), 8), "Rows and columns.")
        self.add("Boxes", row(self.boxes, self.place_button), "Move, add and delete them.")
        self.add("Points", row(self.points, self.points_button), "Each samples 5 x 5 pixels.")
        self.add("Surface", self.surface, "A polynomial takes samples anywhere, and is stiffer.")
        self.overlay: Shapes | None = None
        self.empty_cells: list[tuple[int, int]] = []
        self._active = False
        self._placed: tuple[Roi, ...] = ()
        self._given: tuple[Roi, ...] | None = None
        """The samples of a step that was loaded, until they are drawn."""
        self._worker, self._soon = Worker(self), Debouncer(self, self._redraw)
        self._worker.failed.connect(panel.show_error)
        self.surface.currentIndexChanged.connect(lambda _: self.changed.emit())
        for editor in self.cells:
            editor.changed.connect(self._place_unless_edited)
        for choice in (self.boxes, self.points):
            choice.changed.connect(lambda: self.changed.emit())
            choice.edited.connect(lambda: self.changed.emit())
        self.changed.connect(lambda: self._soon.start(30))
        panel.closed.connect(partial(self.set_active, False))

    @property
    def grid(self) -> tuple[int, int]:
        return self.cells[0].value, self.cells[1].value

    def samples(self) -> tuple[Roi, ...]:
        """The boxes and the points, in the pixels of the input."""
        layer, boxes, points = self.panel.layer, self.boxes.layer, self.points.layer
        if layer is None:
            return ()
        places = () if points is None else to_pixels(points.data, points, layer)
        return (
            *(() if boxes is None else rois_of(boxes, layer)),
            *(point_sample(*p) for p in places),
        )

    def draft(self) -> Estimator:
        kind = Polynomial if self.surface.currentIndex() else Grid
        samples = self.samples() if self._drawn() else self._given
        # Samples that nobody has touched are placed anew on each image of a batch.
        untouched = bool(samples) and samples == self._placed
        return kind.create(grid=self.grid, samples=None if untouched else samples)

    def load(self, estimator: Grid | Polynomial) -> None:
        if estimator.samples != self.draft().samples:  # type: ignore[attr-defined]
            self.boxes.choose(None)
            self.points.choose(None)
        self._given = estimator.samples
        self.surface.setCurrentIndex(int(isinstance(estimator, Polynomial)))
        for editor, count in zip(self.cells, estimator.grid, strict=True):
            editor.set_value(count)

    def forget(self) -> None:
        """Drop the samples of a loaded step, which belong to its image."""
        self._given = None

    def _drawn(self) -> bool:
        return self.boxes.layer is not None or self.points.layer is not None

    def set_active(self, active: bool) -> None:
        for layer in (self.boxes.layer, self.points.layer):
            if layer is not None and active != self._active:
                layer.visible = active
        self._active = active
        self._soon.start(0)
        if not active:
            self._worker.cancel()
        elif not self._drawn() and self._given and self.panel.layer is not None:
            self._show_samples(self.panel.layer, self._given)
            self._placed, self._given = (), None
        elif not self._drawn():
            self._place_unless_edited()

    def place(self) -> None:
        """Replace the boxes by one in each cell, on likely background."""
        image, layer = self.panel.image(), self.panel.layer
        find = partial(place_samples, image, self.grid, current_plane(self.panel.viewer, layer))
        self._worker.start(find, partial(self._show_samples, layer))

    def _place_unless_edited(self) -> None:
        with self.panel.reporting():
            is_wanted = self._active and self.panel.layer is not None and not self._given
            if is_wanted and self.samples() in ((), self._placed):
                self.place()

    def _show_samples(self, layer: Layer, samples: Sequence[Roi]) -> None:
        if layer is not self.panel.layer:
            return
        self._redraw()  # first, so that the grid lies beneath
        shapes = self.boxes.layer
        if shapes is None or shapes.ndim != 2 or self.samples() not in ((), self._placed):
            # What the user drew or moved is theirs, and stays.
            style = {"edge_color": _SAMPLE_COLOUR, "face_color": _SAMPLE_COLOUR + "55"}
            shapes = add_shapes_over(self.panel.viewer, layer, "Samples", **style)
            self.panel.add_helper(shapes)
        outlines = [_moved(np.array(sample.vertices), layer, shapes) for sample in samples]
        shapes.data = []
        if samples:
            shapes.add(outlines, shape_type=[_shape_type(sample) for sample in samples])
        shapes.mode = "select"
        self.boxes.choose(shapes)
        self._placed = self.samples()
        self.panel.status.say("Drag any green box that is not on the background, or delete it.")

    def _add_points(self) -> None:
        size = max(min(self.panel.image().content.shape) / 60, 5)
        style = {"face_color": _SAMPLE_COLOUR, "size": size, **placed_over(self.panel.layer)}
        points = self.panel.viewer.add_points(name="Sample points", ndim=2, **style)
        points.mode = "add"
        self.panel.add_helper(points)
        self.points.choose(points)
        self.panel.status.say("Click on the background to add samples.")

    def _redraw(self) -> None:
        layers = self.panel.viewer.layers
        if self.overlay is not None and self.overlay not in layers:
            self.overlay = None
        if not self._active or self.panel.layer is None:
            if self.overlay is not None:
                layers.remove(self.overlay)
            self.overlay = None
            return
        with self.panel.reporting():
            bounds = self.panel.image().content
            pending = self._worker.busy or not self._drawn()
            marks = self.surface.currentIndex() == 0 and not pending
            self.empty_cells = _empty_cells(self.samples(), bounds, self.grid) if marks else []
            self._draw_grid(bounds)

    def _draw_grid(self, bounds: Box) -> None:
        viewer, layer = self.panel.viewer, self.panel.layer
        if self.overlay is None:
            active = viewer.layers.selection.active
            style = {"edge_color": _GRID_COLOUR, "face_color": _EMPTY_COLOUR}
            self.overlay = add_shapes_over(viewer, layer, "Grid", metadata=dict(AUXILIARY), **style)
            self.overlay.current_edge_width /= 2
            self.overlay.editable = False
            if active is not None:
                viewer.layers.selection.active = active
        ys, xs = (
            np.linspace(0, n, k + 1) - 0.5 for n, k in zip(bounds.shape, self.grid, strict=True)
        )
        lines = [[(y, xs[0]), (y, xs[-1])] for y in ys] + [[(ys[0], x), (ys[-1], x)] for x in xs]
        cells = [[(ys[i], xs[j]), (ys[i + 1], xs[j + 1])] for i, j in self.empty_cells]
        shapes = _moved(np.reshape(lines + cells, (-1, 2)), layer, self.overlay).reshape(-1, 2, 2)
        self.overlay.data = []
        self.overlay.add(
            list(shapes), shape_type=["line"] * len(lines) + ["rectangle"] * len(cells)
        )


def _shape_type(sample: Roi) -> str:
    return sample.kind if len(sample.vertices) == 4 else "polygon"


def _moved(points: Array, source: Layer, target: Layer) -> Array:
    """(y, x) `points` in the pixels of `source`, which may be a stack, in those of `target`."""
    return to_pixels(np.pad(points, ((0, 0), (source.ndim - 2, 0))), source, target)


def _empty_cells(
    samples: Sequence[Roi], bounds: Box, grid: tuple[int, int]
) -> list[tuple[int, int]]:
    """From the geometry alone, so that it keeps up with the mouse."""
    boxes = np.array([box for _, box in pieces_of(samples, bounds, grid)]).reshape(-1, 2, 2)
    ys, xs = (boxes.mean(axis=1) - 0.5).T
    empty = np.ones(grid, bool)
    empty[cell_of(ys, bounds.y1, grid[0]), cell_of(xs, bounds.x1, grid[1])] = False
    return [(int(i), int(j)) for i, j in np.argwhere(empty)]
