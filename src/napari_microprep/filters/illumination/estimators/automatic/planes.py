"""Make the planes of one image agree: one method for each channel, and one lens for all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.dim_ground import (
    Witnesses,
    if_common,
    shading_of,
)


class PlaneFit(NamedTuple):
    """What one colour of one plane shows of its light.

    Attributes
    ----------
    nodes
        The background to use. It is flat unless the light `is_shown`.
    guess, error
        The logarithm of the best guess at the nodes, shown or not, and its likely error.
    entropy
        Of the logarithms of the patches, once corrected.
    offset
        The camera offset that the objects prove, or 0.
    witnesses
        What bright objects on a dim ground show, unless the fit has settled the matter.
    added
        The nodes of what adds to the light, if the ground is shaded unlike the objects.
    """

    nodes: Array
    guess: Array
    error: float
    is_shown: bool
    is_haze: bool
    has_data: bool = True
    entropy: float = 0.0
    repeats: bool = False
    offset: float = 0.0
    witnesses: Witnesses | None = None
    added: Array | None = None
    is_borrowed: bool = False

    @property
    def is_shading(self) -> bool:
        return self.is_shown and not self.is_haze


def with_light_of_objects(fits: Sequence[PlaneFit]) -> list[PlaneFit]:
    """If a channel shows bright objects on a dim ground, all its planes decide together."""
    if not (witnesses := if_common([fit.witnesses for fit in fits])):
        return list(fits)
    if (shading := shading_of(witnesses)) is None:
        return [fit._replace(is_haze=True) if fit.witnesses else fit for fit in fits]

    def shaded(fit: PlaneFit) -> PlaneFit:
        if fit.is_shown and shading.is_near(fit.nodes):
            return fit._replace(is_haze=False)
        if not shading.is_proven:
            return fit._replace(is_haze=True, error=shading.size)
        nodes, added = shading.split(fit.nodes, is_fitted=fit.is_shown)
        return fit._replace(
            nodes=nodes,
            guess=np.log(nodes),
            error=shading.error,
            is_shown=True,
            is_haze=False,
            offset=0.0,
            added=added,
        )

    return list(map(shaded, fits))


def with_one_method(fits: Sequence[PlaneFit]) -> list[PlaneFit]:
    """The planes and colours of a channel vote, or objects would flicker from frame to frame."""
    voters = [fit for fit in fits if fit.is_shown] or [fit for fit in fits if fit.nodes.min() > 0]
    votes = [fit.is_haze for fit in voters]
    return [fit._replace(is_haze=2 * sum(votes) >= len(votes)) for fit in fits]


def with_borrowed_light(channels: Sequence[Sequence[PlaneFit]]) -> list[list[PlaneFit]]:
    """Planes that cannot tell their shading take the surest of their channel, or of another."""
    everything = [fit for fits in channels for fit in fits]
    result = []
    for fits in channels:
        own = [fit for fit in fits if fit.is_shading]
        lenders = own or [fit for fit in everything if fit.is_shading]
        lender = min(lenders, key=lambda fit: fit.error, default=None)
        changed = [_borrowing(fit, lender) if lender else fit for fit in fits]
        result.append(changed if own else with_one_method(changed))
    return result


def _borrowing(fit: PlaneFit, lender: PlaneFit) -> PlaneFit:
    """With the lender's light, if its own guess allows that, and is nearer to it than to flat."""
    apart = np.std(fit.guess - lender.guess)
    if fit.is_shading or not apart < min(2 * math.hypot(fit.error, lender.error), fit.guess.std()):
        return fit
    nodes = lender.nodes * (fit.nodes.mean() / lender.nodes.mean())
    return fit._replace(
        nodes=nodes, error=lender.error, is_shown=True, is_haze=False, is_borrowed=True
    )
