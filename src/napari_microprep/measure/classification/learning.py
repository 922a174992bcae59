"""From samples of the marks to a model.

The network is fitted to the marks first. It then practises: it classifies patches of the images,
the result is smoothed along their edges, and it is fitted to that as well (self-training). This
carries what the strokes show out to the borders of the regions, where nobody draws.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import (
    ALIKE,
    Gaussians,
    look_columns,
    per_feature,
)
from napari_microprep.measure.classification.features import feature_kinds
from napari_microprep.measure.classification.gathering import Patch
from napari_microprep.measure.classification.lessons import lessons_of
from napari_microprep.measure.classification.model import Header, PhaseModel, Samples
from napari_microprep.measure.classification.network import RADIUS, Network, Variation, fitted
from napari_microprep.measure.classification.practice import Practice
from napari_microprep.measure.classification.tints import Tints

_UNMARKED_WEIGHT, _PRACTICE_WEIGHT = 0.12, 0.7
"""Of `_first_guesses` and of the later ones, beside 1 for the marks."""
_PRACTICE_RADII = (7, 7, 7, 3, 3)
_JITTER = 0.04, 0.1
"""Of the exposure, with examples on one image and on several."""
_TINT_JITTER = 0.004
"""About a grey level of 255, by which the white balance differs anyway."""
_BALANCE = 0.1
_FEW_MARKS = 20
_MISTAKEN = 0.3
"""The share of a phase's own examples that may be taken for another before it is reported."""


def learnt(header: Header, samples: Samples, patches: list[Patch]) -> PhaseModel:
    """The model of `samples`. It practises on `patches`, and on what was kept of earlier ones."""
    rng, ids = np.random.default_rng(0), np.array([each.id for each in header.classes])
    count, columns = len(ids), look_columns(len(header.factors))
    marked = samples.rows(samples.weights > 0)
    marks, index, weights, is_own, examples = lessons_of(marked, ids, len(header.factors), rng)
    practice = Practice(samples.rows(samples.weights == 0), patches, ids, rng)
    others, stands_for = practice.features, practice.stands_for
    both = np.concatenate([marks[is_own], others[:: max(len(others) // is_own.sum(), 1)]])
    mean, spread = both.mean(0), both.std(0) + np.float32(1e-3)
    standard = (np.concatenate([marks, others]) - mean) / spread
    within = np.sqrt(np.mean([marks[is_own & (index == k)].var(0) for k in range(count)], 0))
    variation = _variation(header, mean, spread, within / spread)
    targets = np.eye(count, dtype=np.float32)[index]
    everything = targets, weights
    if len(header.sources) > 1:  # one image tells a phase's variety badly
        own = standard[: len(marks)][is_own]
        guesses = _first_guesses(examples, others[:, columns], own, index[is_own])
        theirs = _UNMARKED_WEIGHT * stands_for / stands_for.sum()
        everything = np.concatenate([targets, guesses]), np.append(weights, theirs)
    network = Network.random(len(mean), count, rng)
    network = fitted(network, standard, *everything, variation, rng, steps=800, rate=0.02)
    damping, found = 0.02 * float(spread[0]) ** 2, np.empty(0, int)
    variation = variation._replace(noise=0.5 * variation.noise)
    tints = Tints(examples, others)
    for turn, radius in enumerate(_PRACTICE_RADII if len(others) else (), 1):
        is_last = turn == len(_PRACTICE_RADII)
        guesses = practice.guesses(network.for_raw(mean, spread), radius, damping, is_last)
        guesses = tints.heeded(guesses)
        found = guesses.argmax(1)
        # Strokes make rare phases seem common.
        theirs = (stands_for @ guesses)[found] ** _BALANCE * stands_for
        theirs *= _PRACTICE_WEIGHT / theirs.sum()
        everything = np.concatenate([targets, guesses]), np.append(weights, theirs)
        network = fitted(network, standard, *everything, variation, rng, steps=140, rate=0.01)
    network = network.for_raw(mean, spread)
    doubts = _doubts(header.classes, index[is_own], network.on_samples(marks[is_own])[1].argmax(1))
    for doubt in doubts:
        warn(doubt)
    looks = np.concatenate([marks[is_own][:, columns], others[:, columns].repeat(stands_for, 0)])
    phases = np.append(index[is_own], found.repeat(stands_for))
    shares = np.bincount(found, stands_for, count) + 0.01 * stands_for.sum() + 1
    is_worn = tints.are_worn(lambda radius: practice.guesses(network, radius, damping, False))
    learned = {
        "damping": damping,
        "radius": 1 if is_worn else RADIUS,
        "warnings": tuple(doubts),
        "is_varied": _is_varied(marked),
    }
    return PhaseModel(
        header.model_copy(update=learned),
        network,
        marked.joined(practice.to_keep(found)),
        examples,
        Gaussians.of(looks, phases, count),
        (shares / shares.sum()).astype(np.float32),
    )


def _is_varied(marked: Samples) -> bool:
    """Whether three images have marks of several phases. Those of one tell only the exposure."""
    pairs = np.unique(np.stack([marked.sources, marked.ids]), axis=1)
    return int(np.count_nonzero(np.bincount(pairs[0]) > 1)) >= 3


def _first_guesses(examples: Gaussians, looks: Array, marks: Array, index: Array) -> Array:
    """Each phase's chance at unmarked `looks`: by the look alone, and in doubt by its variety.

    A phase whose marks vary much has more regions that nobody marked.
    """
    spreads = [np.hypot(marks[index == k].std(0), 0.05) for k in range(index.max() + 1)]
    wide = examples.with_least_spread(per_feature(looks.shape[1] - 1, *ALIKE))
    chances = np.exp(2 * np.log(spreads).mean(1) - 0.5 * wide.nearest(looks)[1].clip(0, 60))
    return chances / chances.sum(1, keepdims=True)


def _variation(header: Header, mean: Array, spread: Array, within: Array) -> Variation:
    kinds, jitter = feature_kinds(len(header.factors)), _JITTER[len(header.sources) > 1]
    # A camera's pedestal can put black far below the picture, where a gain would be an offset.
    black = max(float(np.mean(header.shifts)), -1) * kinds.is_brightness
    shift = np.where(kinds.is_logarithm, 0.8, mean - black) / spread
    offset = kinds.is_brightness * (len(header.factors) == 1) * (mean[0] - black[0]) / spread
    noise, gain = 0.2 * 1.4**kinds.level * within, jitter * ~kinds.is_logarithm
    place = np.arange(len(mean)) - kinds.starts[kinds.level]  # within its level
    tints = [(place == n) * _TINT_JITTER / spread for n in range(1, len(header.factors))]
    shifts, looks = np.array([jitter * shift, jitter * offset, *tints]), np.zeros_like(spread)
    looks[look_columns(len(header.factors))] = 1 / per_feature(len(header.factors), *ALIKE)
    parts = noise, gain, shifts, spread * kinds.is_logarithm, spread * looks
    return Variation(kinds.level, *(part.astype(np.float32) for part in parts))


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
