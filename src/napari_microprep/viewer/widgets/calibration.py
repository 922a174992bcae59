"""Lines on the image that say how large a pixel is, and where the data bar starts."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from napari.layers import Shapes
from qtpy.QtWidgets import QLineEdit

from napari_microprep.filters.extent.steps import SetScale
from napari_microprep.viewer.base.controls import Rows, row, text_label
from napari_microprep.viewer.layers.convert import AUXILIARY
from napari_microprep.viewer.layers.geometry import to_pixels
from napari_microprep.viewer.layers.shapes import add_shapes_over

if TYPE_CHECKING:
    from napari_microprep.viewer.base.step_widget import StepWidget


class ScaleLine(Rows):
    """Fills in the field "pixel_size" from a line along a scale bar and the length of that bar."""

    def __init__(self, panel: StepWidget) -> None:
        super().__init__()
        self._panel = panel
        self.line: Shapes | None = None
        self.length, self.known = QLineEdit(), text_label()
        self.length.setPlaceholderText("Its length, such as 100 µm")
        self.draw = panel.button("Draw", self._draw, "Draw a line along the scale bar.")
        self.add("Scale bar", row(self.length, self.draw), "Or type the pixel size above.")
        self.add("", self.known)
        self.length.textChanged.connect(self._measure)

    def show_known(self) -> None:
        image = self._panel.image()
        source = f" ({image.pixel_size_source})" if image.pixel_size_source else ""
        size = " × ".join(f"{side:.6g}" for side in dict.fromkeys(image.pixel_size or ()))
        self.known.setText(f"Now: {size} µm{source}." if size else "Now: not known.")
        self._panel.form.set_values({"pixel_size": image.pixel_size})

    def _draw(self) -> None:
        panel = self._panel
        panel.image()
        panel.remove_helpers()
        self.line = add_shapes_over(panel.viewer, panel.layer, "Scale bar", metadata={**AUXILIARY})
        self.line.mode = "add_line"
        self.line.events.data.connect(self._measure)
        panel.add_helper(self.line)
        panel.status.say("Drag from one end of the scale bar to the other, and type its length.")

    def _measure(self, _event: Any = None) -> None:
        panel, line = self._panel, self.line
        if line is None or line not in panel.viewer.layers or not line.nshapes:
            return
        ends = to_pixels(line.data[-1][[0, -1]], line, panel.layer)
        if (pixels := math.dist(*ends)) < 2:  # a drag starts as a point
            return
        try:
            length = SetScale.create(pixel_size=self.length.text()).pixel_size[0]
        except ValueError:
            panel.form.set_values({"pixel_size": None})
            panel.status.say(f"The line is {pixels:.1f} px long. Type its length, such as 100 µm.")
            return
        panel.form.set_values({"pixel_size": (float(f"{length / pixels:.6g}"),) * 2})
        panel.status.say(f"{length:g} µm are {pixels:.1f} px. Press Apply to use this scale.")


class DataBarEdge:
    """A line at the top of the data bar, which follows the field "rows" and can be dragged."""

    def __init__(self, panel: StepWidget) -> None:
        self._panel = panel
        self.line: Shapes | None = None
        self._drawing = False
        self.suggest = panel.button("Suggest", self._suggest, "Look for a caption at the bottom.")
        self.show = panel.button("Drag its edge", self._show, "Show a line that you can move.")

    def follow(self) -> None:
        panel, line = self._panel, self.line
        if line is None or self._drawing or line not in panel.viewer.layers or panel.layer is None:
            return
        height, width = panel.image().raster.bounds.shape
        y, self._drawing = height - panel.rows.value - 0.5, True
        try:
            line.data = []
            line.add_lines([[(y, -0.5), (y, width - 0.5)]])
            line.mode, line.selected_data = "select", {0}
        finally:
            self._drawing = False

    def _show(self) -> None:
        panel = self._panel
        panel.image()
        if self.line is None or self.line not in panel.viewer.layers:
            options = {"metadata": {**AUXILIARY}}
            self.line = add_shapes_over(panel.viewer, panel.layer, "Data bar", **options)
            self.line.events.data.connect(self._on_drag)
            panel.add_helper(self.line)
        self.follow()
        panel.status.say("Drag the line to the top of the data bar, then press Apply.")

    def _on_drag(self, event: Any) -> None:
        panel, line = self._panel, self.line
        if self._drawing or line is None or not line.nshapes or str(event.action).endswith("ing"):
            return
        height = panel.image().raster.height
        edge = to_pixels(line.data[-1], line, panel.layer)[:, 0].mean() + 0.5
        self._drawing = True  # napari is still using the shape
        try:
            panel.rows.value = min(max(height - round(edge), 0), height - 1)
        finally:
            self._drawing = False

    def _suggest(self) -> None:
        from napari_microprep.io.metadata.data_bar import suggest_data_bar

        panel = self._panel
        image = panel.image().replace(data_bar=0)

        def use(rows: int) -> str:
            panel.form.set_values({"rows": rows} if rows else {})
            self._show()
            found = f"The last {rows} rows look like a data bar." if rows else "None was found."
            return f"{found} Drag the line if it is wrong, then press Apply."

        panel.run(lambda: suggest_data_bar(image), use)
