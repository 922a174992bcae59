"""Which pixels hold data. Every filter, estimate and measurement asks here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import counting_only
from napari_microprep.engine.raster import (
    Array,
    Derived,
    Plane,
    Raster,
    Region,
    has_alpha,
    samples_of,
)


@dataclass(frozen=True)
class Coverage:
    """What has been declared to be no data.

    Attributes
    ----------
    value
        A pixel is no data if all its colours have this value.
    gaps
        True where there is no data, for each plane or once for all. If it is given, `value` is
        not looked at: a filter may well give that value to a pixel that holds data.
    """

    value: int | float | None = None
    gaps: Raster | None = None

    def __bool__(self) -> bool:
        return self.value is not None or self.gaps is not None

    @property
    def worker_readable(self) -> bool:
        return self.gaps is None or self.gaps.worker_readable

    def prepare(self) -> None:
        if self.gaps is not None:
            self.gaps.prepare()

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        """What `declared` reads."""
        if self.gaps is not None:
            yield self.gaps, plane[: len(self.gaps.planes)], box

    def declared(self, pixels: Array, plane: Plane, box: Box) -> Array | None:
        """Which of `pixels`, read at `box`, are declared to be no data; None if none is."""
        if self.gaps is not None:
            with counting_only(Box(0, 0, 0, 0)):
                missing = self.gaps.read(plane[: len(self.gaps.planes)], box)
        elif self.value is not None:
            missing = reduce(np.logical_and, [part == self.value for part in _colours(pixels)])
        else:
            return None
        return missing if missing.any() else None

    def counted(self, pixels: Array, plane: Plane, box: Box) -> Array | None:
        """Which of `pixels` take part in estimates and measurements; None if all do.

        Those do not that are declared to be no data, are NaN, or have an alpha of 0.
        """
        reasons = [self.declared(pixels, plane, box)]
        if has_alpha(samples_of(pixels)):
            reasons.append(pixels[..., -1] == 0)
        if pixels.dtype.kind == "f" and np.isnan(pixels.min()):
            reasons += map(np.isnan, _colours(pixels))
        found = [reason for reason in reasons if reason is not None and reason.any()]
        return ~np.logical_or.reduce(found) if found else None


def _colours(pixels: Array) -> list[Array]:
    samples = samples_of(pixels)
    return [pixels[..., i] for i in range(samples - has_alpha(samples))] or [pixels]


class Covered(Derived):
    """Pixels computed from a region of `source` and from which of them hold data."""

    def cover(self, coverage: Coverage) -> None:
        self.coverage = coverage
        self.worker_readable = self.source.worker_readable and coverage.worker_readable

    def prepare(self) -> None:
        self.source.prepare()
        self.coverage.prepare()

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        yield from super().regions(plane, box)
        yield from self.coverage.regions(plane, self.needs(box))


class Gaps(Covered):
    """True where `source` is declared to be no data or, with `uncounted`, does not count."""

    def __init__(self, source: Raster, coverage: Coverage, *, uncounted: bool = False) -> None:
        super().__init__(source, samples=0, dtype=bool)
        self.cover(coverage)
        self.uncounted = uncounted

    def read(self, plane: Plane, box: Box) -> Array:
        pixels = self.source.read(plane, box)
        if self.uncounted:
            counted = self.coverage.counted(pixels, plane, box)
            missing = None if counted is None else ~counted
        else:
            missing = self.coverage.declared(pixels, plane, box)
        return np.zeros(box.shape, bool) if missing is None else missing


class WithNan(Covered):
    """`source` as floats, with NaN in the colours of each pixel that does not count."""

    def __init__(self, source: Raster, coverage: Coverage) -> None:
        super().__init__(source, dtype=np.result_type(source.dtype, np.float32))
        self.cover(coverage)

    def read(self, plane: Plane, box: Box) -> Array:
        pixels = self.source.read(plane, box)
        counted, values = self.coverage.counted(pixels, plane, box), pixels.astype(self.dtype)
        for colour in _colours(values) if counted is not None else ():
            np.copyto(colour, np.nan, where=np.logical_not(counted))  # type: ignore[arg-type]
        return values
