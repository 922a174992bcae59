"""The figures of several images as one. Batches and reports pool nothing in any other way."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import PlainValidator

from napari_microprep.engine.tally import Tally

Pooling = Literal["sum", "weighted", "doublings", "percentile", "median", "cumulative", "none"]
_StoredTally = Annotated[Tally, PlainValidator(Tally.from_data)]


class Figure(NamedTuple):
    """One number that sums up an image, such as a phase's share, and how it pools over images.

    Attributes
    ----------
    pooling
        An amount is a "sum". A share or a mean is "weighted"; so is a number of "doublings",
        before its logarithm is taken. A "percentile" or a "median" is read from the tallies of all
        images. A "cumulative" share pools only with the other rows of its table.
    weight
        What a share or a mean is of; the amount that a cumulative share adds; or which percentile.
    """

    value: int | float | None
    pooling: Pooling = "none"
    weight: float = 1.0
    tally: _StoredTally | None = None

    @classmethod
    def ratio(cls, part: float, whole: float, unit: float = 1) -> Figure:
        """`part` over `whole`, each counted in `unit`, since fields may differ in magnification."""
        return cls(float(part / whole) if whole else None, "weighted", float(whole * unit))

    @property
    def is_known(self) -> bool:
        return self.value is not None and not math.isnan(self.value)


def pooled(figures: Iterable[Figure]) -> Figure:
    """The same figure of several images as one, as if they were one image."""
    if len(figures := list(figures)) == 1 and figures[0].pooling != "none":
        return figures[0]
    known = [(figure.value or 0, figure) for figure in figures if figure.is_known]
    pooling = known[0][1].pooling if known else "none"
    if pooling == "sum":
        return Figure(sum(value for value, _ in known), "sum")
    if pooling in ("percentile", "median"):
        return _from_tallies(known[0][1], figures)
    total = sum(figure.weight for _, figure in known)
    if pooling in ("none", "cumulative") or not total:
        return Figure(None, pooling, total * (pooling == "cumulative"))
    if pooling == "doublings":
        mean = math.log2(sum(2**value * figure.weight for value, figure in known) / total)
    else:
        mean = sum(value * figure.weight for value, figure in known) / total
    return Figure(mean, pooling, total)


def _from_tallies(first: Figure, figures: Sequence[Figure]) -> Figure:
    """It has no value if most of the images that have objects give none."""
    tallies = [figure.tally for figure in figures if figure.tally is not None]
    known, filled = sum(each.is_known for each in figures), sum(each.count > 0 for each in tallies)
    if len(tallies) < len(figures) or 2 * known < filled:
        return Figure(None)
    tally = Tally.of_all(tallies)
    value = tally.quantile(0.5) if first.pooling == "median" else tally.reaching(first.weight)
    return first._replace(value=value, tally=tally)
