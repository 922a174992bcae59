"""How each phase looks, as a few Gaussians: to match another exposure, and to notice novelty.

A look is a pixel of the second level: its channels, and the logarithm of its roughness.
"""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.measure.classification.features import (
    GRID,
    LEAST_ENERGY,
    feature_kinds,
    pyramid,
)
from napari_microprep.measure.classification.view import Scaling

_GAUSSIANS = 4
_LEAST_SPREAD, _LEAST_ROUGHNESS = 0.025, 0.2
"""How much one phase varies anyway: as a share of the range of greys, and as a logarithm."""
_WHOLE_AREA = 1_200_000
_PATCH = 256
_UNEXPLAINED = 3e-4
"""The likelihood of a look that fits no phase, so that a new mineral does not pull the exposure."""
_EVIDENCE = 0.03
"""By how much the mean log-likelihood must rise for the exposure to be changed."""
_RIVAL = 0.3
"""A second exposure whose mean log-likelihood is within this of the best makes it doubtful."""
_NOVEL = 4
"""In standard deviations."""


def look_columns(channels: int) -> list[int]:
    """Which of a sample's features are its look."""
    kinds = feature_kinds(channels)
    second = np.flatnonzero(kinds.level == 1)
    return [*second[:channels], second[kinds.is_logarithm[second]][0]]


class Gaussians(NamedTuple):
    """Their means and standard deviations, and the density that each adds to each phase."""

    means: Array
    spreads: Array
    weights: Array

    @classmethod
    def of(cls, looks: Array, phases: Array, count: int) -> Gaussians:
        """Each phase is split at the median of its widest feature, and its parts again."""
        found, least = [], np.array([*[_LEAST_SPREAD] * (looks.shape[1] - 1), _LEAST_ROUGHNESS])
        for phase in range(count):
            own = looks[phases == phase]
            parts = [own] if len(own) else []
            while 0 < len(parts) < min(_GAUSSIANS, len(own) // 20):
                parts = [half for part in parts for half in _halves(part, least)]
            for part in parts:
                spread = np.hypot(part.std(0), least)
                density = len(part) / len(own) / np.prod(spread / least)
                found.append((part.mean(0), spread, density * (np.arange(count) == phase)))
        return cls(*(np.array(each, np.float32) for each in zip(*found, strict=True)))

    def squared_distances(self, looks: Array) -> Array:
        inverse = 1 / self.spreads**2
        cross = looks @ (self.means * inverse).T
        return looks**2 @ inverse.T - 2 * cross + (self.means**2 * inverse).sum(1)


def _halves(looks: Array, unit: Array) -> list[Array]:
    order = np.argsort(looks[:, np.argmax(looks.std(0) / unit)], kind="stable")
    return np.array_split(looks[order], 2)


def spread_patches(image: Image, planes: list[Plane], ratio: float = 1) -> list[tuple[Plane, Box]]:
    """Small planes whole; else patches that are spread evenly over them."""
    bounds, side = image.raster.bounds, round(_PATCH * max(ratio, 1))
    if bounds.area <= _WHOLE_AREA:
        boxes, count = [bounds], min(len(planes), _WHOLE_AREA // bounds.area, 16)
    else:
        rows, columns = (
            sorted({max(int((i + 0.5) * n / 4) - side // 2, 0) // GRID * GRID for i in range(4)})
            for n in bounds.shape
        )
        boxes = [Box(y, x, y + side, x + side) & bounds for y in rows for x in columns]
        count = len(boxes)
    chosen = [planes[(2 * i + 1) * len(planes) // (2 * count)] for i in range(count)]
    return [(plane, boxes[i % len(boxes)]) for i, plane in enumerate(chosen)]


def fingerprint(image: Image, planes: list[Plane]) -> int:
    """Tells an image that examples were drawn on from every other."""
    plane, box = spread_patches(image, planes)[0]
    return zlib.crc32(image.raster.read(plane, box).tobytes(), len(planes) + box.area)


def looks_of(image: Image, planes: list[Plane], view: Scaling) -> list[Array]:
    """Patches of looks, as rows, columns and features. They are NaN where there is no data."""
    count = len(view.factors)

    def read(place: tuple[Plane, Box]) -> Array:
        values, ours, counted = view.read(image, *place)
        level = pyramid(values, 2).levels[1]
        looks = np.moveaxis(level[[*range(count), -4]], 0, -1)
        if counted is not None:
            rows, columns = np.nonzero(~counted)
            y, x = view.places(rows + place[1].y0, columns + place[1].x0, ours)
            looks[y // 4, x // 4] = np.nan
        return looks

    places = spread_patches(image, planes, max(view.ratio))
    return list(map_tasks(read, places, label="Sampling"))


def exposed(looks: Array, gain: float, offset: float, black: Array) -> Array:
    """`looks` after a gain, which leaves the look `black` as it is, and an offset."""
    changed = (looks - black) * np.float32(gain) + black
    changed[..., 0] += offset
    roughness = np.maximum(np.exp(looks[..., -1]) - LEAST_ENERGY, 0)
    changed[..., -1] = np.log(roughness * gain + LEAST_ENERGY)
    return changed


class Exposure(NamedTuple):
    """What to multiply by or to add; its score, a mean log-likelihood; and if another is near."""

    gain: float = 1
    offset: float = 0
    score: float = -np.inf
    has_rival: bool = False


def best_exposure(
    patches: list[Array], examples: Gaussians, known: Gaussians, shares: Array, black: Array
) -> Exposure:
    """The gain or the offset under which `patches` look most like the phases.

    Only grey images get an offset, as the brightness of an electron microscope is one.
    """
    looks = np.concatenate([patch.reshape(-1, patch.shape[-1]) for patch in patches])
    looks = looks[~np.isnan(looks[:, 0])]
    if not len(looks):
        return Exposure()
    looks = looks[np.random.default_rng(0).integers(len(looks), size=500)]
    channels = looks.shape[1] - 1

    def likelihood(gain: float, offset: float, kept: float, by: Gaussians = known) -> float:
        """With the shares of the phases fitted, but for a part that is `kept` as it was."""
        distances = by.squared_distances(exposed(looks, gain, offset, black))
        densities = np.exp(-0.5 * distances.clip(0, 100)) @ by.weights
        densities, mix = densities * gain + _UNEXPLAINED, shares
        for _ in range(5):
            fitted = mix * (densities.T @ (1 / (densities @ mix))) / len(looks)
            mix = kept * shares + (1 - kept) * fitted
        return float(np.log(densities @ mix).mean())

    usual = float(_mean_look(known, shares)[0] - black[0])
    here = float(looks[:, 0].mean() - black[0])
    centres = [1, usual / here] if usual * here > 0 and not 0.5 < usual / here < 2 else [1]
    trials = [(centre * 2 ** (step / 16), 0.0) for centre in centres for step in range(-24, 25)]
    trials += [(1, step / 64) for step in range(-48, 49)] if channels == 1 else []

    def score(trial: tuple[float, float]) -> float:
        change = abs(np.log(trial[0])) + abs(trial[1]) / max(abs(usual), 0.5)
        return likelihood(*trial, kept=0.9) - 0.8 * min(change, 1)

    scores = np.array([score(trial) for trial in trials])
    gain, offset = trials[scores.argmax()]
    peaks = np.sort(scores[1:-1][(scores[1:-1] > scores[:-2]) & (scores[1:-1] > scores[2:])])
    has_rival = channels > 1 and len(peaks) > 1 and peaks[-1] - peaks[-2] < _RIVAL
    near = [step / 8 for step in range(-4, 5)]
    finer = [(1.0, offset + n / 64) if offset else (gain * 2 ** (n / 16), 0.0) for n in near]
    best = max(finer, key=lambda trial: likelihood(trial[0], trial[1], kept=0.9))
    # Other shares alone, such as a field of one phase, are no sign of another exposure.
    is_needed = likelihood(*best, 0, examples) > likelihood(1, 0, 0, examples) + _EVIDENCE
    is_needed &= np.mean(examples.squared_distances(looks).min(1) < 1) < 0.9
    best = best if is_needed and score(best) > score((1, 0)) + _EVIDENCE else (1, 0)
    return Exposure(best[0], best[1], score(best), has_rival)


def _mean_look(known: Gaussians, shares: Array) -> Array:
    parts = known.weights * known.spreads.prod(1, keepdims=True)
    return known.means.T @ (parts / np.maximum(parts.sum(0), 1e-30)) @ shares


def white_balance(patches: list[Array], known: Gaussians, shares: Array, black: Array) -> Array:
    """A factor for each colour that gives `patches` the mean hue of the examples' images."""

    def colours(look: Array) -> Array:
        grey, *differences = (look - black)[:-1]
        return 1 + np.array([-sum(differences), *differences]) / grey

    looks = np.concatenate([patch.reshape(-1, len(black)) for patch in patches])
    return colours(_mean_look(known, shares)) / colours(np.nanmean(looks, axis=0))


def novel_share(patches: list[Array], examples: Gaussians) -> float:
    """The share of the data that is far from every example, apart from thin borders."""
    from scipy import ndimage

    novel = seen = 0
    for patch in patches:
        distances = examples.squared_distances(patch.reshape(-1, patch.shape[-1]))
        is_far = (distances.min(1) > _NOVEL**2).reshape(patch.shape[:2])
        novel += int(ndimage.binary_opening(is_far, np.ones((4, 4))).sum())
        seen += int(np.isfinite(patch[..., 0]).sum())
    return novel / max(seen, 1)
