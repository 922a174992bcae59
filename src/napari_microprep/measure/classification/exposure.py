"""Take an image to the exposure of the examples: by its own marks, or from the picture alone.

An exposure is a gain and an offset. The brightness of an electron microscope is an offset, and the
tone curve of a colour camera turns much of a longer exposure or a warmer lamp into one. All values
here are scaled as the model's are, but with 0 for black.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import Gaussians, per_feature
from napari_microprep.measure.classification.features import LEAST_ENERGY

_BETWEEN_IMAGES = 0.055, 0.012, 0.4
"""How much a phase differs between images at one exposure, in the units of `per_feature`."""
_UNEXPLAINED = 1e-6
"""The likelihood of a look that fits no phase, which limits the pull of a new mineral."""
_USUAL_SHARES = 0.5
"""The weight of the examples' shares, beside 1 for those of the picture."""
_CHANGE_COST, _TINT_COST = 1.2, 4.0
"""What a doubling or a strong tint must add to the mean log-likelihood, roughly."""
_EVIDENCE = 0.03
"""By how much any change must raise the score."""
_RIVAL = 0.3
"""Another reading of the picture whose score is within this of the best makes it doubtful."""
_COARSE_LOOKS, _FINE_LOOKS = 128, 400


class Exposure(NamedTuple):
    """What to multiply each channel by, and then to add. Several trials have a row each."""

    gains: Array
    offsets: Array

    def of(self, looks: Array) -> Array:
        """`looks` under this exposure."""
        gains, offsets = (each[..., np.newaxis, :].astype(np.float32) for each in self)
        channels = as_channels(looks[..., :-1]) * gains + offsets
        grey = channels.mean(-1, keepdims=True)
        roughness = np.maximum(np.exp(looks[..., -1:]) - LEAST_ENERGY, 0)
        roughness = np.log(roughness * gains.mean(-1, keepdims=True) + LEAST_ENERGY)
        return np.concatenate([grey, channels[..., 1:] - grey, roughness], -1)


def as_channels(features: Array) -> Array:
    """The channels, from their mean and the differences from it of all but the first."""
    return features[..., :1] + _tint(features[..., 1:])


def _tint(differences: Array) -> Array:
    return np.concatenate([-differences.sum(-1, keepdims=True), differences], -1)


def exposure_of_marks(
    values: Array, ids: Array, earlier: Array, earlier_ids: Array
) -> tuple[float, Array]:
    """The gain and the offsets that make marks like `earlier` ones of the same phases.

    Quantiles are matched, and a varied phase counts for less. Where the marks show little
    contrast, the change is shared between the gain and the offset.
    """
    shared = np.intersect1d(ids, earlier_ids)
    if not len(shared):
        return 1.0, np.zeros(values.shape[1])
    ours, theirs = ([v[i == k] for k in shared] for v, i in ((values, ids), (earlier, earlier_ids)))
    x, y = (
        np.array([np.percentile(each.mean(1), [10, 30, 50, 70, 90]) for each in phases])
        for phases in (ours, theirs)
    )
    gain = (x * y).sum() / (x * x).sum() if (x * y).sum() > 0 else 1.0
    gain **= 0.5 if 1 / 3 < gain < 3 else 1  # more than that is a change of units
    weights = 1 / ((gain * x).var(1) / 2 + y.var(1) / 2 + 0.03**2)
    x_contrast, y_contrast = (
        weights @ ((each - np.average(each.mean(1), weights=weights)) ** 2).mean(1) + 5
        for each in (gain * x, y)
    )
    gain *= np.sqrt(y_contrast / x_contrast)
    left = [np.median(b, 0) - gain * np.median(a, 0) for a, b in zip(ours, theirs, strict=True)]
    return float(gain), np.average(left, 0, weights)


def exposure_of_picture(
    looks: Array, examples: Gaussians, known: Gaussians, shares: Array
) -> tuple[Exposure, bool]:
    """The exposure under which `looks` are most like the phases, and whether it has a rival.

    A wide search decides which phase is which, and a narrow one then finds the values. A rival
    fits about as well, and takes much of the picture for other phases.
    """
    count = looks.shape[1] - 1
    # Other shares alone, such as a field of one phase, are no sign of another exposure.
    if not len(looks) or np.mean(examples.squared_distances(looks).min(1) < 1) >= 0.9:
        return Exposure(np.ones(count), np.zeros(count)), False
    wide, telling = known.with_least_spread(per_feature(count, *_BETWEEN_IMAGES)), _telling(looks)
    here, usual = telling.mean(0), known.mean(shares)
    trials = _far_trials(here, usual)
    scores, chances = _fit(trials, telling, wide, shares)
    if count > 1:
        trials = _with_best_tint(trials, telling, wide, chances)
        scores, chances = _fit(trials, telling, wide, shares)
    scores -= _cost(trials, here, usual)
    best, phases = _best(scores), (chances @ (known.weights > 0)).argmax(-1)
    differs = (phases != phases[best]).mean(1) > 0.4
    has_rival = bool((scores[differs] > scores[best] - _RIVAL).any())

    looks = looks[:: len(looks) // _FINE_LOOKS + 1]
    trials = _near_trials(Exposure(trials.gains[best], trials.offsets[best]), looks[:, 0].mean())
    best = _best(_fit(trials, looks, known, shares)[0] - 0.2 * _cost(trials, here, usual))
    return Exposure(trials.gains[best], trials.offsets[best]), has_rival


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
    tinted = offsets + _tint(usual[1:-1] - gains[:, :1] * here[1:-1])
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


def _fit(trials: Exposure, looks: Array, known: Gaussians, shares: Array) -> tuple[Array, Array]:
    """Each trial's mean log-likelihood, and each look's chance of being of each Gaussian.

    The shares of the phases are fitted too, with a Dirichlet prior on the usual `shares`.
    """
    # Without a Jacobian, the best gain would squeeze the picture into one phase. That of the grey
    # alone is too weak for spreads that are wider than the phases are.
    jacobian = trials.gains.mean(1).astype(np.float32)[:, np.newaxis, np.newaxis] ** 1.5
    parts = np.exp(-0.5 * known.squared_distances(trials.of(looks)).clip(0, 60)) * jacobian
    phases, mix = parts @ known.weights + _UNEXPLAINED, shares[np.newaxis]
    for _ in range(4):
        found = mix * (phases / (phases @ mix[..., np.newaxis])).mean(1)
        mix = (found + _USUAL_SHARES * shares) / (1 + _USUAL_SHARES)
    density = phases @ mix[..., np.newaxis]
    scores = np.log(density).mean((1, 2)) + _USUAL_SHARES * np.log(mix / shares) @ shares
    return scores, parts * (mix @ known.weights.T)[:, np.newaxis] / density


def _with_best_tint(trials: Exposure, looks: Array, known: Gaussians, chances: Array) -> Exposure:
    """A step of expectation-maximisation for what is added to the differences of the channels."""
    precision = known.spreads[:, 1:-1] ** -2
    weights, wanted = chances @ precision, chances @ (precision * known.means[:, 1:-1])
    pull = (wanted - weights * trials.of(looks)[..., 1:-1]).mean(1)
    step = pull / (weights.mean(1) + 8 * _TINT_COST)
    return trials._replace(offsets=trials.offsets + _tint(step))


def _cost(trials: Exposure, here: Array, usual: Array) -> Array:
    """What each trial loses of its score, since small changes are the common ones."""
    unit, gain = max(abs(usual[0]), 0.5), trials.gains.mean(1)
    change = abs(np.log(gain)) + abs(trials.offsets.mean(1)) / unit
    tint = (trials.of(here[np.newaxis])[:, 0, 1:-1] - gain[:, np.newaxis] * here[1:-1]) / unit
    return _CHANGE_COST * change.clip(0, 1) + (_TINT_COST * (tint**2).sum(1)).clip(0, 1)
