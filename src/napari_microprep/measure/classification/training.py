"""From marked pixels to a model.

The network is fitted to the marks first. It then practises: it classifies patches of the images,
the result is smoothed along their edges, and it is fitted to that as well (self-training). This
carries what the strokes show out to the borders of the regions, where nobody draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import label_colours
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import (
    Gaussians,
    fingerprint,
    look_columns,
    spread_patches,
)
from napari_microprep.measure.classification.features import feature_kinds, in_even_surroundings
from napari_microprep.measure.classification.fitting import channel_order
from napari_microprep.measure.classification.gathering import (
    Patch,
    cells_of,
    gathered,
    marked_values,
)
from napari_microprep.measure.classification.marks import Shape
from napari_microprep.measure.classification.model import ExampleImage, Header, PhaseModel, Samples
from napari_microprep.measure.classification.network import Network, Variation, fitted
from napari_microprep.measure.classification.view import (
    Scaling,
    channel_count,
    channels_together,
    rescaling,
)

_SMALL_WEIGHT = 0.3
"""Of the marks as they would look at half the size: strokes miss the small and thin structures."""
_EVEN_WEIGHT = 0.05
_PRACTICE_POINTS = 8000
_PRACTICE_RADII = (7, 7, 7, 7, 7, 3)
_JITTER = 0.04, 0.08
_BALANCE = 0.3
_FEW_MARKS = 20
_MISTAKEN = 0.3
"""The share of a phase's own examples that may be taken for another before it is reported."""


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
    if earlier is not None and (rows := np.isin(earlier.samples.ids, ids)).any():
        header, samples = earlier.header, Samples(*(each[rows] for each in earlier.samples))
    patches: list[Patch] = []
    unusable: set[int] = set()
    for image in marked:
        if len(image.marks):
            header, samples, found = _with_image(header, samples, image, unusable)
            patches += found
    for each in classes:
        if samples is None or each.id not in samples.ids:
            cause = "lie on no data" if each.id in unusable else "mark no pixel of their own"
            raise ValueError(f"the examples of {each.name} {cause}: draw on the phase itself")
    if len(classes) < 2:
        raise ValueError(
            "examples of at least two phases are needed: also mark what is not that phase"
        )
    assert header is not None
    assert samples is not None
    index = np.searchsorted(ids, samples.ids)
    return _learnt(header.model_copy(update={"classes": classes}), samples, index, patches)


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
    samples = Samples(*(values[np.isin(samples.sources, kept)] for values in samples))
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
    gain = _gain(header, samples, values, ids)
    ratio = rescaling(image.pixel_size, header.pixel_size)
    view = Scaling(gain * np.array(header.factors), np.array(header.shifts), ratio)
    own, small, patches = gathered(image, view, cells)
    new = Samples(
        np.concatenate([own, small]).astype(np.float16),
        np.tile(ids, 2).astype(np.uint32),
        np.repeat(np.array([1, _SMALL_WEIGHT], np.float16), len(ids)),
        np.full(2 * len(ids), len(header.sources), np.uint16),
    )
    source = ExampleImage(
        given.name, fingerprint(image, image.raster.all_planes()), gain, marked.shapes
    )
    header = header.model_copy(update={"sources": (*header.sources, source)})
    if samples is not None:
        new = Samples(*map(np.concatenate, zip(samples, new, strict=True)))
    return header, new, patches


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


def _gain(header: Header, samples: Samples | None, values: Array, ids: Array) -> float:
    """What makes the marks of a further image as bright as earlier ones of the same phases."""
    if samples is None:
        return 1.0
    black, greys = np.mean(header.shifts), (values * header.factors).mean(1)
    shared = np.intersect1d(ids, samples.ids)
    here = np.array([greys[ids == each].mean() for each in shared])
    there = [samples.features[samples.ids == each, 0].mean(dtype=float) - black for each in shared]
    gain = float(here @ there / (here @ here)) if here.any() else 1.0
    return gain if gain > 0 else 1.0


def _learnt(header: Header, samples: Samples, index: Array, patches: list[Patch]) -> PhaseModel:
    rng, count = np.random.default_rng(0), len(header.classes)
    marks, is_own = samples.features.astype(np.float32), samples.weights == 1
    # Or the middle of a grain that is larger than any in the examples would be a guess.
    even = in_even_surroundings(marks[is_own], len(header.factors))
    weights = np.append(samples.weights, np.full(len(even), _EVEN_WEIGHT))
    marks, index = np.concatenate([marks, even]), np.append(index, index[is_own])
    is_own = weights == 1
    points = [_random_points(patch, patches, rng) for patch in patches]
    others = np.concatenate(
        [marks[:0]]
        + [
            patch.features.at(y + patch.part.y0, x + patch.part.x0)
            for patch, (y, x) in zip(patches, points, strict=True)
        ]
    )
    both = np.concatenate([marks[is_own], others[:: max(len(others) // is_own.sum(), 1)]])
    mean, spread = both.mean(0), both.std(0) + np.float32(1e-3)
    standard = (np.concatenate([marks, others]) - mean) / spread
    within = np.sqrt(np.mean([marks[is_own & (index == k)].var(0) for k in range(count)], 0))
    variation = _variation(header, mean, spread, within / spread)
    targets = np.eye(count, dtype=np.float32)[index]
    weights = weights / np.bincount(index, weights)[index] / count
    start = Network.random(len(mean), count, rng)
    network = fitted(
        start, standard[: len(marks)], targets, weights, variation, rng, steps=300, rate=0.02
    )
    damping, found = 0.02 * float(spread[0]) ** 2, np.empty(0, int)
    variation = variation._replace(noise=0.7 * variation.noise)
    for radius in _PRACTICE_RADII if len(others) else ():
        guesses = _guesses(network.for_raw(mean, spread), patches, points, radius, damping)
        found = guesses.argmax(1)
        theirs = guesses.mean(0)[found] ** _BALANCE  # strokes make rare phases seem common
        everything = np.concatenate([targets, guesses]), np.append(weights, theirs / theirs.sum())
        network = fitted(network, standard, *everything, variation, rng, steps=100, rate=0.01)
    network = network.for_raw(mean, spread)
    doubts = _doubts(header.classes, index[is_own], network.on_samples(marks[is_own])[1].argmax(1))
    for doubt in doubts:
        warn(doubt)
    columns = look_columns(len(header.factors))
    looks = np.concatenate([marks[is_own], others])[:, columns]
    phases = np.append(index[is_own], found)
    shares = np.bincount(found, minlength=count) + 0.01 * len(found) + 1
    return PhaseModel(
        header.model_copy(update={"damping": damping, "warnings": tuple(doubts)}),
        network,
        samples,
        Gaussians.of(looks[: is_own.sum()], index[is_own], count),
        Gaussians.of(looks, phases, count),
        (shares / shares.sum()).astype(np.float32),
    )


def _random_points(patch: Patch, patches: list[Patch], rng: np.random.Generator) -> Array:
    count = _PRACTICE_POINTS * patch.part.area // sum(each.part.area for each in patches)
    points = rng.integers(patch.part.shape, size=(count, 2)).T
    return points if patch.counted is None else points[:, patch.counted[*points]]


def _variation(header: Header, mean: Array, spread: Array, within: Array) -> Variation:
    kinds, jitter = feature_kinds(len(header.factors)), _JITTER[len(header.sources) > 1]
    # A camera's pedestal can put black far below the picture, where a gain would be an offset.
    black = max(float(np.mean(header.shifts)), -1) * kinds.is_brightness
    shift = np.where(kinds.is_logarithm, 0.8, mean - black) / spread
    offset = kinds.is_brightness * (len(header.factors) == 1) * (mean[0] - black[0]) / spread
    noise, gain = 0.2 * 1.4**kinds.level * within, jitter * ~kinds.is_logarithm
    parts = noise, gain, jitter * shift, jitter * offset, spread * kinds.is_logarithm
    return Variation(kinds.level, *(part.astype(np.float32) for part in parts))


def _guesses(
    network: Network, patches: list[Patch], points: list[Array], radius: int, damping: float
) -> Array:
    """The smoothed probabilities at the points, made nearly certain."""
    parts = []
    for patch, (y, x) in zip(patches, points, strict=True):
        slopes, intercepts = network.smoothed(patch.features, patch.part, radius, damping)
        grey = patch.features.levels[0][0][patch.part.slices][y, x]
        parts.append((slopes[:, y, x] * grey + intercepts[:, y, x]).T)
    guesses = np.concatenate(parts).clip(1e-3, 1) ** 8
    return guesses / guesses.sum(1, keepdims=True)


def _doubts(classes: Sequence[LabelClass], marked: Array, found: Array) -> list[str]:
    doubts, pairs = [], set()
    for index, phase in enumerate(classes):
        taken = np.bincount(found[marked == index], minlength=len(classes))
        total, taken[index] = taken.sum(), 0
        other = int(taken.argmax())
        if total < _FEW_MARKS:
            doubts.append(f"Only {total} pixels are marked as {phase.name}: mark more of it")
        elif taken.sum() > _MISTAKEN * total and (other, index) not in pairs:
            pairs.add((index, other))
            doubts.append(
                f"The examples of {phase.name} and {classes[other].name} contradict each other, "
                "or look alike: correct them, or make them one phase"
            )
    return doubts
