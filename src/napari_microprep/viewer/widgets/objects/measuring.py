"""The fields that say what is measured of the objects, and the measurements that they stand for."""

from __future__ import annotations

from typing import Any

from napari_microprep.engine.image import Image
from napari_microprep.engine.roi import Roi
from napari_microprep.measure.objects.classes import Rules
from napari_microprep.measure.objects.measurements import (
    ClassifyObjects,
    CountObjects,
    MeasureObjects,
    ObjectMeasurement,
)
from napari_microprep.viewer.base.controls import Rows, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.editors.basic import SuggestionEditor
from napari_microprep.viewer.editors.form import Form


class Measuring(Rows):
    """The image of the intensities, the width of a ring, and the spots."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        editors = {"spot_channel": SuggestionEditor(lambda image: image.channels or ())}
        self.form = Form(MeasureObjects, panel=panel, editors=editors, exclude=["volume"])
        self._loaded: MeasureObjects | None = None
        self.form.spot_channel.box.lineEdit().setPlaceholderText("no channel")
        self.add(None, text_label("All channels are measured, unless Intensity names a layer."))
        self.add(None, self.form)
        self.form.spot_channel.changed.connect(self._show_radius)
        self._show_radius()

    def _show_radius(self) -> None:
        self.form.table.show_row(self.form.spot_radius, bool(self.form.spot_channel.value))

    def adapt(self, image: Image, span: float) -> None:
        self.form.adapt(image, span)
        if not image.labels and self.form.spot_channel.value not in (image.channels or ()):
            with self.form.changed.blocked():
                self.form.spot_channel.value = None

    def follow(self, settings: MeasureObjects) -> None:
        """Show what has changed in the document since the last call. A chosen layer stays."""
        earlier, self._loaded = dict(self._loaded or ()), settings
        changed = {name: value for name, value in settings if earlier.get(name, ...) != value}
        shown = self.form.values()
        with self.form.changed.blocked():
            self.form.set_values({n: v for n, v in changed.items() if n in shown and shown[n] != v})

    def reset(self, *, with_layers: bool) -> None:
        """For another image. Labels from elsewhere have no intensities but the layer chosen."""
        self._loaded, layers = None, {"intensity": None, "spots": None} if with_layers else {}
        with self.form.changed.blocked():
            self.form.set_values({"ring": 0, "spot_channel": None, **layers})

    def intensity(self) -> Any:
        return self.form.intensity.parameter()

    def measurements(
        self, rois: tuple[Roi, ...], volume: bool | None, classes: Rules
    ) -> list[ObjectMeasurement]:
        """One for the table of objects, and one for the counts."""
        where = {"roi": rois, "volume": volume}
        values = self.form.values() | where
        values["spot_channel"] = values["spot_channel"] or None
        if classes:
            return [
                kind.create(**values, classes=classes) for kind in (ClassifyObjects, CountObjects)
            ]
        return [MeasureObjects.create(**values), CountObjects.create(**where)]
