"""Quick estimates from patches of a large image, with the interval that they can be trusted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.measure.phases.distribution import comparable
from napari_microprep.measure.scope import Region, Scope

CONFIDENCE = 0.99

_KEPT_OF_A_PATCH = 512


@dataclass(frozen=True)
class Sample:
    """For each plane and region: some sorted values of each patch, and the patch's size."""

    patches: dict[tuple[Plane, Region], list[tuple[Array, int]]]

    @classmethod
    def of(cls, scope: Scope) -> Sample:
        """From the same patches as ``scope.sampled()`` reads."""
        patches: dict[tuple[Plane, Region], list[tuple[Array, int]]] = {}
        for plane, region, patch in scope.sampled().summarise(_thinned, "Sampling"):
            if patch[1]:
                patches.setdefault((plane, region), []).append(patch)
        return cls(patches)

    def intervals(
        self,
        planes: Sequence[Plane],
        region: Region,
        thresholds: Sequence[float],
        ranges: Sequence[LabelClass],
    ) -> Array:
        """The lowest and highest share of each phase of `ranges` but the medium, at `CONFIDENCE`.

        Neighbouring pixels are alike, so the patches are what was sampled. Their spread gives an
        effective sample size for Wilson's interval (Korn and Graubard 1998).
        """
        from scipy.special import stdtrit

        counts = np.zeros((0, len(thresholds) + 1))
        if patches := [each for plane in planes for each in self.patches.get((plane, region), ())]:
            cuts = comparable(thresholds, patches[0][0].dtype)
            below = np.array([size * np.searchsorted(v, cuts) / len(v) for v, size in patches])
            counts = np.diff(below, prepend=0, append=[[size] for _, size in patches])
        phases = dict.fromkeys(ranges)
        counts = counts @ [[own == each and not own.medium for each in phases] for own in ranges]
        sizes = counts.sum(axis=1, keepdims=True)
        if (count := np.count_nonzero(sizes)) < 2:
            return np.tile([0.0, 1.0], (counts.shape[1], 1))
        shares = counts.sum(axis=0) / sizes.sum()
        variances = ((counts - shares * sizes) ** 2).sum(axis=0) / sizes.sum() ** 2
        variances *= count / (count - 1)
        effective = np.full(len(shares), float(count))
        np.divide(shares * (1 - shares), variances, out=effective, where=variances > 1e-15)
        pull = stdtrit(count - 1, (1 + CONFIDENCE) / 2) ** 2 / effective
        middle = (shares + pull / 2) / (1 + pull)
        half = np.sqrt(pull * shares * (1 - shares) + pull**2 / 4) / (1 + pull)
        bounds: Array = np.stack([middle - half, middle + half], axis=1).clip(0, 1)
        return bounds


def _thinned(values: Array) -> tuple[Array, int]:
    step = max(len(values) // _KEPT_OF_A_PATCH, 1)
    return np.sort(values)[step // 2 :: step].copy(), len(values)
