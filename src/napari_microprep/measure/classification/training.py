"""From marked images to the samples of a model, at the exposure of the first image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import label_colours
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import (
    fingerprint,
    spread_patches,
)
from napari_microprep.measure.classification.exposure import as_channels, exposure_of_marks
from napari_microprep.measure.classification.fitting import channel_order
from napari_microprep.measure.classification.gathering import (
    Patch,
    cells_of,
    gathered,
    marked_values,
)
from napari_microprep.measure.classification.learning import learnt
from napari_microprep.measure.classification.marks import Shape
from napari_microprep.measure.classification.model import ExampleImage, Header, PhaseModel, Samples
from napari_microprep.measure.classification.view import (
    Scaling,
    channel_count,
    channels_together,
    rescaling,
)

_SMALL_WEIGHT = 0.8
"""Of the marks as they would look at half the size: strokes miss the small and thin structures."""


class Marked(NamedTuple):
    """An image, its marks, and the shapes that those came from."""

    image: Image
    marks: Array
    shapes: tuple[Shape, ...] = ()


def train(
    marked: Sequence[Marked], classes: Sequence[LabelClass], earlier: PhaseModel | None = None
) -> PhaseModel:
    """A model of `classes`. It keeps the examples of an `earlier` one."""
    classes = _completed(classes)
    ids = [each.id for each in classes]
    header, samples = None, None
    if earlier is not None and earlier.samples.marked_ids() & set(ids):
        header, samples = earlier.header, earlier.samples.rows(np.isin(earlier.samples.ids, ids))
    patches: list[Patch] = []
    unusable: set[int] = set()
    for image in marked:
        if len(image.marks):
            header, samples, found = _with_image(header, samples, image, unusable)
            patches += found
    for each in classes:
        if samples is None or each.id not in samples.marked_ids():
            cause = "lie on no data" if each.id in unusable else "mark no pixel of their own"
            raise ValueError(f"the examples of {each.name} {cause}: draw on the phase itself")
    if len(classes) < 2:
        raise ValueError(
            "examples of at least two phases are needed: also mark what is not that phase"
        )
    assert header is not None
    assert samples is not None
    return learnt(header.model_copy(update={"classes": classes}), samples, patches)


def _completed(classes: Sequence[LabelClass]) -> tuple[LabelClass, ...]:
    ordered = sorted(classes, key=lambda each: each.id)
    colours = label_colours(ordered, [each.id for each in ordered])
    named = tuple(
        replace(each, name=each.name or f"Phase {each.id}", colour=colour)
        for each, colour in zip(ordered, colours, strict=True)
    )
    if len({each.name for each in named}) < len(named):
        raise ValueError("two phases have the same name: mark all of one phase with one number")
    return named


def apart_from(model: PhaseModel, image: Image) -> tuple[PhaseModel | None, tuple[Shape, ...]]:
    """`model` with only its examples of other images, and the shapes that it has of `image`."""
    header, samples = model.header, model.samples
    image = channels_together(image.without_data_bar(), channel_order(header, image))
    mark = fingerprint(image, image.raster.all_planes())
    own = [each for each in header.sources if each.fingerprint == mark and each.shapes]
    if not own:
        return model, ()
    kept = [index for index, each in enumerate(header.sources) if each not in own]
    samples = samples.rows(np.isin(samples.sources, kept))
    samples = samples._replace(sources=np.searchsorted(kept, samples.sources).astype(np.uint16))
    header = header.model_copy(update={"sources": tuple(header.sources[i] for i in kept)})
    return replace(model, header=header, samples=samples) if kept else None, own[-1].shapes


def _with_image(
    header: Header | None, samples: Samples | None, marked: Marked, unusable: set[int]
) -> tuple[Header | None, Samples | None, list[Patch]]:
    given, marks = marked.image.without_data_bar(), marked.marks
    count = channel_count(given)
    image = channels_together(given, channel_order(header, given) if header else [*range(count)])
    image.raster.prepare()
    image.coverage.prepare()
    cells = cells_of(image, marks[marks["y"] < image.raster.height])
    read = marked_values(image, cells)
    lost = [marks[marks["y"] >= image.raster.height]]
    lost += [cell[2][~has_data] for cell, (has_data, _) in zip(cells, read, strict=True)]
    if len(lost_ids := np.concatenate(lost)["id"]):
        unusable.update(lost_ids.tolist())
        inform("The examples that lie on no data, or on the data bar, were left out")
    cells = [(*c[:2], c[2][kept]) for c, (kept, _) in zip(cells, read, strict=True) if kept.any()]
    if not cells:
        return header, samples, []
    ids = np.concatenate([cell[2]["id"] for cell in cells])
    values = np.concatenate([each[:, :count] for _, each in read])
    header = header or _first_header(given, image, values)
    gain, offsets = _exposure(header, samples, values, ids)
    ratio = rescaling(image.pixel_size, header.pixel_size)
    view = Scaling(np.array(header.factors), np.array(header.shifts), ratio).exposed(gain, offsets)
    own, small, patches = gathered(image, view, cells)
    index = len(header.sources)
    new = Samples.of(own, ids, 1, index).joined(Samples.of(small, ids, _SMALL_WEIGHT, index))
    mark = fingerprint(image, image.raster.all_planes())
    source = ExampleImage(given.name, mark, gain, marked.shapes, tuple(offsets.tolist()))
    header = header.model_copy(update={"sources": (*header.sources, source)})
    patches = [patch._replace(source=index) for patch in patches]
    return header, new if samples is None else samples.joined(new), patches


def _first_header(given: Image, image: Image, marked: Array) -> Header:
    """The first image says what the channels are, and which values are dark and bright."""
    count, raster = marked.shape[1], image.with_nan().raster
    places = spread_patches(image, raster.all_planes())
    patches = [np.atleast_3d(raster.read(*place))[::4, ::4, :count] for place in places]
    values = np.concatenate([marked, *(patch.reshape(-1, count) for patch in patches)])
    values = values[np.isfinite(values).all(1)]
    is_colour = count > 1 and "C" not in given.axes
    low, high = np.percentile(values, [0.5, 99.5], axis=None if is_colour else 0)
    low, span = np.broadcast_arrays(low, np.where(high > low, high - low, 1), marked[0])[:2]
    return Header.model_construct(
        classes=(),
        channels=given.channels if "C" in given.axes else None,
        is_colour=is_colour,
        pixel_size=given.pixel_size,
        factors=tuple((1 / span).tolist()),
        shifts=tuple((-low / span).tolist()),
        damping=1.0,
        sources=(),
        warnings=(),
    )


def _exposure(
    header: Header, samples: Samples | None, values: Array, ids: Array
) -> tuple[float, Array]:
    """What makes the marks of a further image like earlier ones of the same phases."""
    count = len(header.factors)
    if samples is None:
        return 1.0, np.zeros(count)
    is_own = samples.weights == 1
    earlier = as_channels(samples.features[is_own, :count].astype(float)) - header.shifts
    return exposure_of_marks(values * header.factors, ids, earlier, samples.ids[is_own])
