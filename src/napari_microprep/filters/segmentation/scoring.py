"""Choose among overlapping outlines, and tell objects from the rest.

Two scores do that, each the log of the odds that an outline is right. The first looks at one
outline. The second also compares it with the typical object of the whole image. Their weights
are in weights.json, which benchmarks/fit_segment.py writes.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.segmentation.candidates import Candidates

WEIGHTS = Path(__file__).with_name("weights.json")

_NUMBERS = "area score strength height clearance crowding size fall spokes"
OUTLINE = np.dtype(
    [("centre", "f8", 2), ("corners", "f2", (32, 2)), *((name, "f4") for name in _NUMBERS.split())]
)
"""An outline that has won its place. Its strength and height are logarithms to base 2."""

_LOWEST_SCORE = -3
_OVERLAP = 0.25
_CROWDING_REACH = 1.2
"""In diameters."""
_VISIBLE, _CERTAIN = 4, 7
"""Deviations of the noise: for any object, and for those that say what is typical. Noise alone
does not reach the second even in a gigapixel, so it gives no objects."""
_FAINTEST = -4.5
"""Octaves below the typical strength."""
_CHANCE_POWER, _STRENGTH_POWER = 4, 0.75
"""How much an outline says about what is typical: a few clear objects outweigh a texture."""
_TEXTURE_SCORE, _DOUBTFUL_SCORE = 0.15, 0.35
"""Typical first scores. Blurred noise has about 0, and the labelled images at least 0.5."""
_BINS_PER_OCTAVE, _OCTAVES = 8, 128


def score(features: Mapping[str, Array], weights: Mapping[str, Any]) -> Array:
    """A weighted sum of the features, and of the tanh of some further weighted sums."""
    values = np.stack([features[name] for name in weights["inputs"]], axis=1, dtype=np.float32)
    matrix = np.array(list(weights["inputs"].values()), np.float32)
    sums = values @ matrix + np.float32(weights["offsets"])
    total: Array = sums[:, 0] + np.tanh(sums[:, 1:]) @ np.array(weights["outputs"], np.float32)
    return total


@cache
def fitted(name: str) -> Any:
    """The weights of the score "outline" or "object"."""
    return json.loads(WEIGHTS.read_text("utf-8"))[name]


def winners(
    found: Candidates, scores: Array, shape: tuple[int, ...], diameter: float, contrast: Any
) -> tuple[Array, Array]:
    """The best outlines that hardly overlap and have this `contrast`, and their rows in `found`."""
    from napari_microprep.kernels.polygons import compete

    order = np.argsort(-scores - 0.2 * np.log(found.strength), kind="stable")
    possible = (scores > _LOWEST_SCORE) & (found.clearance >= _VISIBLE)
    order = order[(possible & (found.contrast > contrast))[order]]
    centres = np.ascontiguousarray(found.ellipses[:, :2])
    rows = np.flatnonzero(compete(found.outlines, centres, order, *shape, _OVERLAP))
    records = np.empty(len(rows), OUTLINE)
    records["centre"], records["corners"] = centres[rows], found.outlines[rows]
    records["area"], records["score"] = found.ellipses[rows, 5], scores[rows]
    records["strength"], records["clearance"] = np.log2(found.strength[rows]), found.clearance[rows]
    records["height"] = np.log2(found.height[rows])
    records["crowding"] = _crowding(centres[rows], scores[rows], _CROWDING_REACH * diameter)
    for field, name in (("size", "size"), ("fall", "fall over noise"), ("spokes", "spokes")):
        records[field] = found.features[name][rows]
    return records, rows


def _crowding(centres: Array, scores: Array, reach: float) -> Array:
    """How closely better outlines stand around each: it may be only the space between them."""
    from scipy.spatial import KDTree

    pairs = KDTree(centres).query_pairs(reach, output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    nearness = 1 - np.hypot(*(centres[own] - centres[other]).T) / reach
    weights = nearness * _chance(scores[other]) * _chance(2 * (scores[other] - scores[own]))
    return np.sqrt(np.bincount(own, weights, len(centres)))


def _chance(scores: Array) -> Array:
    chance: Array = 0.5 + 0.5 * np.tanh(scores / 2)
    return chance


def tally(records: Array, strength: str = "strength") -> Array:
    """Sums for `Typical.of`, by the field `strength`. Those of several tiles are added."""
    certain = records[records["clearance"] >= _CERTAIN]
    strengths = certain[strength].astype(float).clip(-_OCTAVES, _OCTAVES - 1)
    weights = _chance(certain["score"]) ** _CHANCE_POWER * 2 ** (strengths * _STRENGTH_POWER)
    bins = ((strengths + _OCTAVES) * _BINS_PER_OCTAVE).astype(int)
    parts = weights, weights * certain["score"], weights * certain["size"]
    count = 2 * _OCTAVES * _BINS_PER_OCTAVE
    return np.array([np.bincount(bins, part, count) for part in parts], float)


@dataclass(frozen=True)
class Typical:
    """The strength, first score and size of the convincing objects of an image."""

    strength: float
    score: float
    size: float

    @classmethod
    def of(cls, sums: Array) -> Typical | None:
        """None if nothing stands out from the noise."""
        if not (total := sums[0].sum()):
            return None
        rising = sums[0].cumsum()
        middle = int(np.searchsorted(rising, total / 2))
        place = middle + 1 - (rising[middle] - total / 2) / sums[0, middle]
        return cls(place / _BINS_PER_OCTAVE - _OCTAVES, *(sums[1:].sum(1) / total))

    @property
    def is_doubtful(self) -> bool:
        """Whether the outlines fit so badly that they may be only a texture."""
        return self.score < _DOUBTFUL_SCORE

    def is_texture(self, sensitivity: float) -> bool:
        """Whether they fit so badly that none is an object."""
        return self.score < _TEXTURE_SCORE - 8 * max(sensitivity - 0.5, 0)

    def features(self, records: Array) -> dict[str, Array]:
        """What the second score is made from."""
        relative = (records["strength"] - self.strength).clip(_FAINTEST, 0.7)
        return {
            "first score": records["score"],
            "typical score": np.full(len(records), self.score),
            "relative strength": relative,
            "faintness": np.minimum(relative + 1.5, 0) ** 2,
            "size": records["size"],
            "fall over noise": records["fall"],
            "spokes": records["spokes"],
            "crowding": records["crowding"],
            "crowding by spokes": records["crowding"] * records["spokes"],
            "crowding by typical score": records["crowding"] * self.score,
        }

    def accepts(self, records: Array, sensitivity: float, weights: Any = None) -> Array:
        """Which of `records` are objects. A higher `sensitivity` only ever adds some."""
        scores = score(self.features(records), weights or fitted("object"))
        bright_enough = records["strength"] - self.strength > _FAINTEST
        accepted: Array = bright_enough & (scores > -0.4 - 6 * (sensitivity - 0.5))
        return accepted & (not self.is_texture(sensitivity))
