"""Find the exposure of an image that has no marks, from the picture alone.

Trials of gain, offset and white balance are scored by how well the phases then explain the picture.
The network, which also sees texture and surroundings, has a say among the best of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import Gaussians, look_columns, per_feature
from napari_microprep.measure.classification.exposure import Exposure, as_channels, as_tint
from napari_microprep.measure.classification.exposure_scores import (
    at_usual_noise,
    cost,
    likelihoods,
    with_best_tint,
)
from napari_microprep.measure.classification.features import feature_kinds
from napari_microprep.measure.classification.model import PhaseModel

_BETWEEN_IMAGES = 0.055, 0.012, 0.4
"""How much a phase differs between images at one exposure, in the units of `per_feature`."""
_DIM_CREDIT = 2
"""For each e-fold of gain from 1.4 to 4. Or a dim, noisy picture is taken for one dark phase."""
_EVIDENCE = 0.03
"""By how much any change must raise the score."""
_SHORTLIST = 48
_SURENESS = 2
"""The weight of the network's mean log-probability, beside 1 for the log-likelihood."""
_RIVAL_SHARE = 0.3
"""A rival gives more than this share of the picture other phases than the best trial does."""
_CLEAR_LEAD = 0.2
"""Over a rival. With less, the call is close."""
_STRANGE_LEAD, _LIKENESS = 0.85, 1.5
"""The same for a model of few images, and how it falls with the share that is like its examples.

Such a model cannot know how phases vary, so the better of two poor fits proves little.
"""
_COARSE_LOOKS, _FINE_LOOKS, _JUDGED = 128, 400, 256


class Reading(NamedTuple):
    """An exposure; and if another fits about as well, the indices of the most disputed phases."""

    exposure: Exposure
    disputed: tuple[int, ...] = ()


def exposure_of_picture(model: PhaseModel, features: Array, black: Array) -> Reading:
    """The exposure under which `features` are most like the phases.

    A wide search decides which phase is which, and a narrow one then finds the values.
    `features` are of points in random order, and `black` are those of pixels that are 0.
    """
    count, shares = len(model.header.factors), model.shares
    columns, features = look_columns(count), features - black
    looks = features[:, columns]
    examples, known = (
        each._replace(means=each.means - black[columns]) for each in (model.examples, model.phases)
    )
    is_blank = not len(looks) or not np.ptp(looks[:, 0])
    # Other shares alone, such as a field of one phase, are no sign of another exposure.
    if is_blank or _share_like(examples, looks) >= 0.9:
        return Reading(Exposure(np.ones(count), np.zeros(count)))
    telling, looks = _telling(looks), looks[:_FINE_LOOKS]
    here, usual = telling.mean(0), known.mean(shares)
    trials, scores = _shortlist(telling, known, shares)
    seen = trials.of_features(features[:_JUDGED], feature_kinds(count)) + black
    chances = model.network.on_samples(seen)[1]
    scores += _SURENESS * np.log(chances.max(-1)).mean(1)

    best, phases = _best(scores), chances.argmax(-1)
    near = _near_trials(trials.rows(best), looks[:, 0].mean())
    narrow = likelihoods(near, looks, known, shares)[0] - 0.2 * cost(near, here, usual)
    exposure = near.rows(chosen := _best(narrow))

    differs = phases != phases[best]
    rivals = np.where(differs.mean(1) > _RIVAL_SHARE, scores, -np.inf)
    rival, needed = int(rivals.argmax()), _CLEAR_LEAD
    if not model.header.is_varied:
        quiet = at_usual_noise(near.rows(np.array([chosen])), looks, known, shares)[0]
        needed = max(needed, _STRANGE_LEAD - _LIKENESS * _share_like(examples, quiet))
    if scores[best] - rivals[rival] > needed:
        return Reading(exposure)
    pairs, counts = np.unique(phases[[best, rival]][:, differs[rival]], axis=1, return_counts=True)
    return Reading(exposure, tuple(pairs[:, counts.argmax()].tolist()))


def _share_like(examples: Gaussians, looks: Array) -> float:
    return float(np.mean(examples.squared_distances(looks).min(1) < 1))


def _shortlist(looks: Array, known: Gaussians, shares: Array) -> tuple[Exposure, Array]:
    """No change and the best trials of the wide search, with their scores."""
    count, here, usual = looks.shape[1] - 1, looks.mean(0), known.mean(shares)
    wide = known.with_least_spread(per_feature(count, *_BETWEEN_IMAGES))
    trials = _far_trials(here, usual)
    scores, chances = likelihoods(trials, looks, wide, shares)
    if count > 1:
        trials = with_best_tint(trials, looks, wide, chances)
        scores = likelihoods(trials, looks, wide, shares)[0]
    scores += _DIM_CREDIT * (np.log(trials.gains.mean(1)) - 0.35).clip(0, 1)
    scores -= cost(trials, here, usual)
    listed = np.union1d(0, np.argsort(-scores, kind="stable")[:_SHORTLIST])
    return trials.rows(listed), scores[listed]


def _best(scores: Array) -> int:
    return int(scores.argmax()) if scores.max() > scores[0] + _EVIDENCE else 0


def _telling(looks: Array) -> Array:
    """A sample that favours flat places and rare greys, as which phases there are tells most."""
    looks = looks[np.argsort(looks[:, 0], kind="stable")]
    bins = (looks[:, 0] - looks[0, 0]) // (looks[:, 0].std() / 3 + 1e-6)
    _, which, counts = np.unique(bins, return_inverse=True, return_counts=True)
    rarity, roughness = np.maximum(counts[which] / len(looks), 0.01) ** -0.7, np.exp(looks[:, -1])
    total = np.cumsum(rarity / (roughness + np.quantile(roughness, 0.25)))
    places = (np.arange(_COARSE_LOOKS) + 0.5) / _COARSE_LOOKS
    return looks[np.searchsorted(total, places * total[-1])]


def _far_trials(here: Array, usual: Array) -> Exposure:
    """No change first; then gains, offsets, and both. `here` and `usual` are mean looks."""
    ratio = usual[0] / here[0] if usual[0] * here[0] > 0 else 1
    centres = [1] if 0.5 < ratio < 2 else [1, ratio]
    pairs: list[tuple[float, float]] = [(1, 0)]
    pairs += [(c * 2 ** (n / 12), 0) for c in centres for n in range(-16, 17)]
    pairs += [(1, n / 32) for n in range(-24, 25)]
    pairs += [
        (gain, usual[0] - gain * here[0] + n / 24)
        for gain in 2 ** (np.array([-6, -4, -3, -2, -1, 1, 2, 3, 4, 6]) / 8)
        for n in range(-8, 9)
    ]
    gains, offsets = np.repeat(np.transpose(pairs)[..., np.newaxis], len(here) - 1, -1)
    ours, theirs = as_channels(here[:-1]), as_channels(usual[:-1])
    if min(*ours, *theirs) <= 0 or np.ptp(balance := theirs / ours / ratio) < 0.1:
        return Exposure(gains, offsets)
    # The mean colour is far off. Each trial is also made with it mended, in both ways.
    tinted = offsets + as_tint(usual[1:-1] - gains[:, :1] * here[1:-1])
    return Exposure(np.r_[gains, gains, gains * balance], np.r_[offsets, tinted, offsets])


def _near_trials(start: Exposure, grey: float) -> Exposure:
    """`start` first; then gains, offsets and both that take the mean `grey` about as far."""
    gain, offset = start.gains.mean(), start.offsets.mean()
    level, steps = gain * grey + offset, range(-8, 9)
    pairs = [(gain, offset), *((1, level - grey + n / 96) for n in steps)]
    pairs += [(2 ** (n / 32) * level / grey, 0) for n in steps if level * grey > 0]
    pairs += [
        (other, level - other * grey + n / 48)
        for other in gain * 2 ** (np.arange(-4, 5) / 8)
        for n in range(-2, 3)
    ]
    gains, offsets = np.transpose(pairs)[..., np.newaxis]
    return Exposure(start.gains * gains / gain, (start.offsets - offset) * gains / gain + offsets)
