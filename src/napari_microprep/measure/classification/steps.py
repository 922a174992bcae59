"""The step that gives each pixel the phase that a model finds."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, PrivateAttr

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import Files, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.colour.channels import single_channel
from napari_microprep.measure.classification import view
from napari_microprep.measure.classification.arena import arena
from napari_microprep.measure.classification.features import pyramid
from napari_microprep.measure.classification.fitting import ExposureChoice, channel_order, views_for
from napari_microprep.measure.classification.model import SUFFIX, PhaseModel
from napari_microprep.measure.padding import find_padding

_LARGEST_PART = 1280
"""The side of what is classified at once, which takes 50 bytes for each pixel."""


class _Seeing(NamedTuple):
    views: dict[Plane, view.Scaling]
    padding: Raster | None


def _as_model(value: Any, info: Any) -> PhaseModel:
    if isinstance(value, PhaseModel):
        return value
    if isinstance(value, Mapping) and isinstance(value.get("embedded"), str):
        return PhaseModel.from_text(value["embedded"])
    if isinstance(value, str | os.PathLike):
        return PhaseModel.load(Files.of(info).find(os.fspath(value)))
    raise ValueError("give a model from train_phases, or the file that it was saved in")


def _as_data(model: PhaseModel, info: Any) -> Any:
    if (keep := Files.of(info).keep) is not None:
        return keep(SUFFIX, lambda path: model.save(path, overwrite=True))
    return {"embedded": model.to_text()} if model.path is None else str(model.path)


class ClassifyPhases(GivingLabels, Step):
    """Give each pixel the phase whose examples it is most like, in colour and in texture.

    The model comes from the widget "Phases by example" or from `train_phases`. Another exposure
    and another pixel size are allowed for. No data, padding, the data bar and all that is outside
    the ROI get 0. The slices of a volume are classified one by one.
    """

    name: ClassVar[str] = "classify_phases"
    handles_gaps = True
    per_channel: ClassVar[bool] = False
    least_lead: ClassVar[float] = -1
    """A pixel whose phase leads the next by less probability gets the id after the last."""

    model: Annotated[PhaseModel, PlainValidator(_as_model), PlainSerializer(_as_data)] = parameter(
        help="What was learnt from the examples: a .phasemodel file."
    )
    exposure: ExposureChoice = parameter(
        "auto",
        help="auto finds it from the picture, and asks if a model of one or two images cannot "
        "tell; same takes that of the first examples; likeliest never asks.",
    )
    _margin: tuple[int, int] = PrivateAttr((0, 0))

    def __call__(self, image: Image) -> Image:
        self.validate_for(image)
        together = view.channels_together(image, channel_order(self.model.header, image))
        return super().__call__(together).replace(intensities=image)

    def fitted(self, image: Image) -> Self:
        ratio = view.rescaling(image.pixel_size, self.model.header.pixel_size)
        twin = self.model_copy()
        twin._margin = view.margin(ratio)
        return twin

    def margin(self) -> tuple[int, int]:
        return self._margin

    def prepare(self, image: Image) -> _Seeing:
        header = self.model.header
        is_picture = header.is_colour or len(header.factors) == 1
        padding = find_padding(single_channel(image, "luminance")) if is_picture else None
        views = views_for(self.model, image, padding, self.exposure)
        return _Seeing(views, padding)

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.min_scalar_type(self.result_classes()[-1].id)

    def result_classes(self) -> tuple[LabelClass, ...]:
        return self.model.header.classes

    def apply(self, tile: Tile, out: Array) -> None:
        gaps, padding = tile.gaps, tile.state.padding
        if padding is not None and tile.scale == (1, 1):
            gaps = padding.read(tile.plane, tile.box)
        counted = view.counted_in(tile.pixels, gaps, tile.box)
        found = np.empty(out.shape, np.uint8)
        sides = (math.ceil(n / math.ceil(n / _LARGEST_PART)) for n in out.shape)
        for part in Box(0, 0, *out.shape).split(*sides):
            check_cancelled()
            found[part.slices] = self._indices(tile, counted, part.shifted(*tile.target[:2]))
        ids = [each.id for each in self.result_classes()]
        if ids == list(range(1, len(ids) + 1)):
            np.add(found, 1, out=out)
        else:
            out[...] = np.array(ids, out.dtype)[found]
        if counted is not None:
            out *= counted[tile.window.slices]

    def _indices(self, tile: Tile, counted: Array | None, target: Box) -> Array:
        seen: view.Scaling = tile.state.views[tile.plane]
        model, around = self.model, target.grown(*self._margin) & tile.box
        inside = around.within(tile.box).slices
        counted = None if counted is None or counted[inside].all() else counted[inside]
        with arena() as empty:
            planes, ours = seen.planes(tile.pixels[inside], counted, around, empty)
            y, x = seen.places(np.r_[target.slices[0]], np.r_[target.slices[1]], ours)
            box = Box(int(y[0]), int(x[0]), int(y[-1]) + 1, int(x[-1]) + 1)
            features = pyramid(planes, empty=empty)
            found = model.network.phases(
                features, box, model.header.radius, model.header.damping, self.least_lead, empty
            )
        return found if seen.ratio == (1, 1) else found[np.ix_(y - y[0], x - x[0])]


class WithDoubt(ClassifyPhases):
    """For the preview: as `ClassifyPhases`, with one more class where it is unsure."""

    least_lead: ClassVar[float] = 0.4

    def result_classes(self) -> tuple[LabelClass, ...]:
        classes = self.model.header.classes
        return *classes, LabelClass(classes[-1].id + 1, "Unsure", "#ffffff")
