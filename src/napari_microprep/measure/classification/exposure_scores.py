"""How well the phases explain the looks of a picture, under each of many trial exposures."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import Gaussians
from napari_microprep.measure.classification.exposure import Exposure, as_tint

_UNEXPLAINED = 1e-6
"""The likelihood of a look that fits no phase, which limits the pull of a new mineral."""
_USUAL_SHARES = 0.5
"""The weight of the examples' shares, beside 1 for those of the picture."""
_CHANGE_COST, _TINT_COST = 1.2, 4.0
"""What a doubling or a strong tint must add to the mean log-likelihood, roughly."""
_USUAL_NOISE = -1.2, 0.5
"""As logarithms. Within this, the roughness of flat places is evidence of the gain."""


def likelihoods(
    trials: Exposure, looks: Array, known: Gaussians, shares: Array
) -> tuple[Array, Array]:
    """Each trial's mean log-likelihood, and each look's chance of being of each Gaussian.

    The shares of the phases are fitted too, with a Dirichlet prior on the usual `shares`.
    """
    # Without a Jacobian, the best gain would squeeze the picture into one phase. That of the grey
    # alone is too weak for spreads that are wider than the phases are.
    jacobian = trials.gains.mean(1).astype(np.float32)[:, np.newaxis, np.newaxis] ** 1.5
    looks = at_usual_noise(trials, looks, known, shares)
    parts = np.exp(-0.5 * known.squared_distances(looks).clip(0, 60)) * jacobian
    phases, mix = parts @ known.weights + _UNEXPLAINED, shares[np.newaxis]
    for _ in range(4):
        found = mix * (phases / (phases @ mix[..., np.newaxis])).mean(1)
        mix = (found + _USUAL_SHARES * shares) / (1 + _USUAL_SHARES)
    density = phases @ mix[..., np.newaxis]
    scores = np.log(density).mean((1, 2)) + _USUAL_SHARES * np.log(mix / shares) @ shares
    return scores, parts * (mix @ known.weights.T)[:, np.newaxis] / density


def with_best_tint(trials: Exposure, looks: Array, known: Gaussians, chances: Array) -> Exposure:
    """A step of expectation-maximisation for what is added to the differences of the channels."""
    precision = known.spreads[:, 1:-1] ** -2
    weights, wanted = chances @ precision, chances @ (precision * known.means[:, 1:-1])
    pull = (wanted - weights * trials.of(looks)[..., 1:-1]).mean(1)
    step = pull / (weights.mean(1) + 8 * _TINT_COST)
    return trials._replace(offsets=trials.offsets + as_tint(step))


def cost(trials: Exposure, here: Array, usual: Array) -> Array:
    """What each trial loses of its score, since small changes are the common ones."""
    unit, gain = max(abs(usual[0]), 0.5), trials.gains.mean(1)
    change = abs(np.log(gain)) + abs(trials.offsets.mean(1)) / unit
    tint = (trials.of(here[np.newaxis])[:, 0, 1:-1] - gain[:, np.newaxis] * here[1:-1]) / unit
    return _CHANGE_COST * change.clip(0, 1) + (_TINT_COST * (tint**2).sum(1)).clip(0, 1)


def at_usual_noise(trials: Exposure, looks: Array, known: Gaussians, shares: Array) -> Array:
    """`looks` under each trial, with about as much noise in the flattest fifth as the phases have.

    A camera's own noise stays as the light falls, so all that a gain amplifies of it is forgiven.
    """
    order = np.argsort(known.means[:, -1])
    total = np.cumsum((known.parts() @ shares)[order])
    usual = known.means[order[np.searchsorted(total, total[-1] / 5)], -1]
    looks = trials.of(looks)
    logs = looks[..., -1]
    floor = logs[:, np.argsort(logs[0])[logs.shape[1] // 5], np.newaxis]
    excess = floor - usual
    amplified = excess.clip(0, np.log(trials.gains.mean(1, np.float32, keepdims=True)).clip(0))
    left = np.exp(2 * ((excess - amplified).clip(*_USUAL_NOISE) - excess))
    squares = np.exp(2 * logs)
    squares -= (1 - left) * np.minimum(squares, np.exp(2 * floor))
    return np.concatenate([looks[..., :-1], np.log(squares)[..., np.newaxis] / 2], -1)
