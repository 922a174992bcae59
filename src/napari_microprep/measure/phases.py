"""Phases: the pixels between two thresholds, their labels and their share of the area."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from napari_microprep.engine.execution.job import inform, without_counts
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.parameters import GREY_LEVELS, CommaSeparated, parameter
from napari_microprep.engine.steps.step import ImageLike, Measurement, Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.engine.table import Cell, Table
from napari_microprep.measure import peaks
from napari_microprep.measure.distribution import Distributions, comparable, count_levels, pooled
from napari_microprep.measure.scope import Channel, Region, Scope, channel_parameter, one_channel

MOST_PHASES = 255
COLUMNS = (
    *("plane", "region", "phase", "name", "from", "below"),
    *("pixels", "area fraction", "area (µm²)"),
)

_CACHED_BYTES = 1 << 19

PhaseCounts = dict[tuple[Plane, Region], Array]


def _as_thresholds(value: Any) -> tuple[float, ...] | Literal["auto"]:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    try:
        items = value.split(",") if isinstance(value, str) else np.atleast_1d(value).tolist()
        numbers = tuple(float(item) for item in items)
    except (TypeError, ValueError, OverflowError):
        given = repr(value)[:60]
        raise ValueError(f"thresholds must be numbers, or 'auto', not {given}") from None
    if not 0 < len(numbers) < MOST_PHASES or not all(map(math.isfinite, numbers)):
        raise ValueError(f"thresholds must be 1 to {MOST_PHASES - 1} finite numbers")
    if any(low >= high for low, high in pairwise(numbers)):
        raise ValueError(f"thresholds must rise from each to the next, unlike {listed(numbers)}")
    return numbers


Thresholds = Annotated[
    tuple[float, ...] | Literal["auto"],
    PlainValidator(_as_thresholds),
    PlainSerializer(lambda value: value if value == "auto" else list(value)),
]


def thresholds_parameter() -> Any:
    """The declaration of a `Thresholds` field."""
    return parameter(
        "auto",
        unit=GREY_LEVELS,
        help="The lowest grey level of each phase after the first, such as 40,78,170; "
        "or auto, for the valleys of the histogram.",
    )


def listed(thresholds: Iterable[float]) -> str:
    """Thresholds as a user would type them."""
    return ", ".join(f"{value:.10g}" for value in thresholds)


def resolved(thresholds: Thresholds, scope: Scope) -> tuple[float, ...]:
    """`thresholds` as numbers; "auto" costs a pass over the image."""
    if thresholds != "auto":
        return thresholds
    with without_counts():
        return _suggested(count_levels(scope), scope)


def _suggested(distributions: Distributions, scope: Scope) -> tuple[float, ...]:
    thresholds = peaks.suggest_thresholds(pooled(distributions, scope.whole))
    inform(f"Thresholds: {listed(thresholds)}")
    return thresholds


def at_least(values: Array, threshold: float) -> Array:
    """Where `values` reach `threshold`, compared in their own type, which is much faster."""
    if values.dtype.kind in "iu":
        return values >= math.ceil(threshold)
    return values >= comparable([threshold], values.dtype)[0]


class LabelPhases(Step):
    """Give each pixel the number of its phase: 1 for the darkest, and so on up.

    A pixel that equals a threshold belongs to the brighter phase. NaN, the data bar and all that
    is outside the ROI get 0. Of a colour image, one channel or the luminance decides.
    """

    name: ClassVar[str] = "label_phases"
    handles_gaps = True
    per_channel: ClassVar[bool] = False

    thresholds: Thresholds = thresholds_parameter()
    channel: Channel = channel_parameter()

    def prepare(self, image: Image) -> tuple[float, ...]:
        return resolved(self.thresholds, Scope(image, self.roi, self.channel))

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def result_samples(self, samples: int) -> int:
        return 0

    def gives_labels(self) -> bool:
        return True

    def apply(self, tile: Tile, out: Array) -> None:
        values = one_channel(tile.pixels, self.channel)
        out[...] = ~np.isnan(values) if values.dtype.kind == "f" else 1
        for threshold in tile.state:
            out += at_least(values, threshold).view(np.uint8)

    def pass_through(self, pixels: Array, out: Array) -> None:
        out[...] = 0


class AreaFractions(Measurement):
    """Measure each phase: its pixels, its share of the area, and its area in µm².

    Phase 1 is the darkest, and a pixel that equals a threshold belongs to the brighter phase.
    NaN and the data bar are left out. Each ROI, and each plane of a stack, has rows of its own.
    Of a colour image, one channel or the luminance is measured.
    """

    name: ClassVar[str] = "area_fractions"

    thresholds: Thresholds = thresholds_parameter()
    names: Annotated[tuple[str, ...], CommaSeparated] = parameter(
        (), help="A name for each phase, from dark to bright, such as resin,quartz,pyrite."
    )
    channel: Channel = channel_parameter()

    @model_validator(mode="after")
    def _one_name_each(self) -> Self:
        if self.names and self.thresholds == "auto":
            raise ValueError("names need thresholds as numbers: auto may find other phases")
        if self.names and len(self.names) != len(self.thresholds) + 1:
            raise ValueError(
                f"names must be {len(self.thresholds) + 1}, one for each phase, "
                f"not {len(self.names)}"
            )
        return self

    def measure(self, image: Image) -> Table:
        scope = Scope(image, self.roi, self.channel)
        return phase_table(scope, *self.count(scope), self.names)

    def count(self, scope: Scope) -> tuple[tuple[float, ...], PhaseCounts]:
        """The thresholds as numbers, and the pixels of each phase."""
        if self.thresholds != "auto":
            return self.thresholds, count_phases(scope, self.thresholds)
        distributions = count_levels(scope)
        thresholds = _suggested(distributions, scope)
        counts = phases_of(distributions, thresholds)
        return thresholds, counts or count_phases(scope, thresholds)


def phases_of(distributions: Distributions, thresholds: Sequence[float]) -> PhaseCounts | None:
    """The pixels of each phase, if the histograms tell them exactly."""
    counts = {}
    for key, distribution in distributions.items():
        if (between := distribution.between(thresholds)) is None:
            return None
        counts[key] = between
    return counts


def count_phases(scope: Scope, thresholds: Sequence[float]) -> PhaseCounts:
    """The pixels of each phase in each plane and region, in one pass."""
    counts = {
        (plane, region): np.zeros(len(thresholds) + 1, np.int64)
        for plane in scope.raster.all_planes()
        for region in scope.regions
    }
    for plane, region, part in scope.summarise(partial(_count, thresholds), "Measuring phases"):
        counts[plane, region] += part
    return counts


def _count(thresholds: Sequence[float], values: Array) -> Array:
    known = values.size - (np.count_nonzero(np.isnan(values)) if values.dtype.kind == "f" else 0)
    parts = np.array_split(values, values.nbytes // _CACHED_BYTES + 1)
    reaching = np.sum([[np.count_nonzero(at_least(p, t)) for t in thresholds] for p in parts], 0)
    return -np.diff([known, *reaching, 0])


def phase_table(
    scope: Scope, thresholds: Sequence[float], counts: PhaseCounts, names: Sequence[str] = ()
) -> Table:
    """A row for each phase of each plane and region."""
    limits = list(pairwise([None, *(int(t) if t == int(t) else t for t in thresholds), None]))
    names = names or [f"Phase {number}" for number in range(1, len(limits) + 1)]
    rows: list[Sequence[Cell]] = []
    for (plane, region), phases in counts.items():
        total = int(phases.sum())
        for index, pixels in enumerate(phases.tolist()):
            phase = scope.plane_name(plane), region.name, index + 1, names[index], *limits[index]
            area = None if scope.pixel_area is None else pixels * scope.pixel_area
            rows.append((*phase, pixels, pixels / total if total else None, area))
    return Table(COLUMNS, rows)


def area_fractions(
    image: Any,
    thresholds: Sequence[float] | float | Literal["auto"],
    *,
    channel: Channel = "luminance",
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> Array:
    """The share of the area that each phase takes, from dark to bright.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. All planes of a stack count together; NaN
        and the data bar do not count.
    thresholds
        Rising grey levels: phase k holds ``thresholds[k - 1] <= value < thresholds[k]``.
    channel
        What to measure of a colour image: "luminance", "red", "green" or "blue".
    roi
        Count only the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> area_fractions(np.array([[10, 40, 90, 200]], np.uint8), [40, 170])
    array([0.25, 0.5 , 0.25])
    """
    settings = AreaFractions.create(thresholds=thresholds, channel=channel, roi=roi)
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    _, counts = settings.count(scope)
    pixels = np.sum([counts[plane, scope.whole] for plane in scope.raster.all_planes()], axis=0)
    if not pixels.any():
        raise ValueError("there is nothing to measure: every pixel is NaN")
    return pixels / pixels.sum()


def label_phases(
    image: ImageLike,
    thresholds: Sequence[float] | float | Literal["auto"],
    *,
    channel: Channel = "luminance",
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Number each pixel by its phase, from 1 for the darkest; 0 is not measured.

    The parameters are those of `area_fractions`. The result is uint8, and of the same kind as
    `image`.

    Examples
    --------
    >>> label_phases(np.array([[10, 40, np.nan, 200]]), [40, 170])
    array([[1, 2, 0, 3]], dtype=uint8)
    """
    return LabelPhases.create(thresholds=thresholds, channel=channel, roi=roi).run(image, rgb)


def suggest_thresholds(
    image: Any,
    *,
    phases: int | None = None,
    channel: Channel = "luminance",
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> tuple[float, ...]:
    """Thresholds in the valleys of the histogram: for all its peaks, or for so many `phases`.

    The other parameters are those of `area_fractions`.

    Examples
    --------
    >>> suggest_thresholds(np.array([[10, 10, 90, 200]], np.uint8))
    (50.0, 145.0)
    """
    if phases is not None and phases not in range(2, MOST_PHASES + 1):
        raise ValueError(f"phases must be a whole number from 2 to {MOST_PHASES}, not {phases!r}")
    settings = AreaFractions.create(channel=channel, roi=roi)
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    whole = pooled(count_levels(scope), scope.whole)
    return peaks.suggest_thresholds(whole, None if phases is None else int(phases))
