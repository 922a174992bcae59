"""Phases: the pixels between two thresholds, their labels and their share of the area."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, RoiLike
from napari_microprep.engine.sampling import Rescaled
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import Rois
from napari_microprep.engine.steps.step import ImageLike, Measurement, Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.engine.table import Figure, Table
from napari_microprep.filters.colour.channels import one_channel, single_channel, white_for
from napari_microprep.filters.objects.space import volume_parameter
from napari_microprep.measure.phases.areas import (
    PhaseAreas,
    area_shares,
    count_ids,
    count_phases,
    phases_of,
    weight_shares,
)
from napari_microprep.measure.phases.auto_thresholds import NOTHING_TO_MEASURE, suggest
from napari_microprep.measure.phases.distribution import count_levels, pooled
from napari_microprep.measure.phases.figures import lower_thresholds, modal_shares
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.measure.phases.thresholds import MOST_PHASES, PlaneThresholds, at_least
from napari_microprep.measure.scope import Channel, Scope

_MOST_HISTOGRAMS = 256


class Labelling(NamedTuple):
    """What `LabelPhases` finds out beforehand."""

    thresholds: PlaneThresholds
    padding: Raster | None
    white: Any
    has_halos: bool = False


class LabelPhases(GivingLabels, PhaseList, Step):
    """Give each pixel the number of its phase: 1 for the darkest, and so on up.

    A pixel that equals a threshold belongs to the brighter phase. No data, padding, the data bar
    and all that is outside the ROI get 0. The result keeps the phases' names, colours and
    densities, and which of them is the mounting medium.
    """

    name: ClassVar[str] = "label_phases"
    handles_gaps = True
    per_channel: ClassVar[bool] = False

    def __call__(self, image: Image) -> Image:
        grey = single_channel(image, self.channel)
        # A colour is picked tile by tile, so that a preview can run on a coarser level.
        return super().__call__(image if grey.raster.planes == image.raster.planes else grey)

    def searched(self) -> tuple[Roi, ...]:
        """Where automatic thresholds are found."""
        return self.roi

    def prepare(self, image: Image) -> Labelling:
        channel = self.channel if image.raster.samples else "luminance"  # chosen already
        scope = self.within(whole := Scope(image, self.searched(), channel))
        padding = None if scope.coverage is whole.coverage else scope.coverage.gaps
        return Labelling(self.thresholds_in(scope), padding, white_for(image, channel))

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def result_classes(self) -> tuple[LabelClass, ...]:
        return self.classes()

    def apply(self, tile: Tile, out: Array) -> None:
        self.number_ranges(tile, tile.pixels, tile.plane, out)
        self.merge_ranges(out)

    def number_ranges(self, tile: Tile, pixels: Array, plane: Plane, out: Array) -> Array:
        """Fill `out` with the range of each of `pixels` at the box of `tile`; return the greys."""
        thresholds, padding, white, _ = tile.state
        values = one_channel(pixels, self.channel, white)
        out[...] = 1
        for threshold in thresholds[plane]:
            out += at_least(values, threshold).view(np.uint8)
        if (counted := Coverage().counted(pixels, plane, tile.box)) is not None:
            out *= counted
        if padding is not None:
            padding = padding if tile.scale == (1, 1) else Rescaled([padding], tile.scale)
            out *= ~padding.read(plane, tile.box)
        return values

    def merge_ranges(self, numbers: Array) -> None:
        """Turn the numbers of ranges into those of their phases."""
        if len(set(self.names)) < len(self.names):
            numbers[...] = np.array([0, *(phase.id for phase in self.ranges())], np.uint8)[numbers]


class LabelsToMeasure(LabelPhases):
    """Labels that reach beyond the ROIs. Cutting each read to all of many ROIs would be slow."""

    measured_in: Rois = ()

    def searched(self) -> tuple[Roi, ...]:
        return self.measured_in or self.roi


def phase_map(image: Image, phases: PhaseList, *, beyond_rois: bool = False) -> Image:
    """The labels of the `phases` that a measurement of `image` has."""
    if beyond_rois and not image.labels:
        where = {"roi": None, "measured_in": phases.roi}
        return LabelsToMeasure.create(**phases.shared() | where)(image)
    if not image.labels:
        return LabelPhases.create(**phases.shared())(image)
    if not (phases.names or phases.colours or phases.densities):
        return image
    classes = image.classes or count_ids(Scope(image, phases.roi, phases.channel)).classes
    return image.replace(classes=phases.named(classes))


class AreaFractions(PhaseList, Measurement):
    """Measure each phase: its pixels, its share of the area, and its area in µm².

    Phase 1 is the darkest, and a pixel that equals a threshold belongs to the brighter phase.
    Of a label image, each id is a phase. With a mounting medium, fractions are of the other
    phases; with densities, there are weight fractions too. No data, padding and the data bar are
    left out. Each ROI has rows of its own, and so has each plane or volume.
    """

    name: ClassVar[str] = "area_fractions"

    volume: bool | None = volume_parameter()

    def measure(self, image: Image) -> Table:
        return self.count(Scope(image, self.roi, self.channel, self.volume)).table()

    def figures(self, table: Table) -> dict[str, Figure]:
        if len(set(table.column("phase"))) > MOST_PHASES:  # these are objects
            return {}
        return modal_shares(table) | (lower_thresholds(table) if self.thresholds == "auto" else {})

    def count(self, scope: Scope) -> PhaseAreas:
        """The pixels of each phase."""
        if scope.image.labels and self.thresholds == "auto":
            found = count_ids(scope, self.medium_among(scope.image.classes))
            areas = replace(found, ranges=self.named(found.ranges))
        else:
            areas = self._between_thresholds(self.within(scope))
        areas.note_missing_densities()
        return areas

    def _between_thresholds(self, scope: Scope) -> PhaseAreas:
        if scope.image.labels:
            warn(
                "this image holds labels, so the thresholds group their numbers and not grey "
                "levels: use auto to measure each label"
            )
        in_one_pass = self.thresholds == "auto" and len(scope.stacks()) <= _MOST_HISTOGRAMS
        distributions = count_levels(scope) if in_one_pass else None
        thresholds = self.thresholds_in(scope, distributions)
        counts = distributions and phases_of(distributions, thresholds)
        most = max(map(len, thresholds.values())) + 1
        if self.medium_among() not in (None, *range(1, most + 1)):
            raise ValueError(f"medium cannot be phase {self.medium}: auto found phases 1 to {most}")
        counts = counts or count_phases(scope, thresholds)
        return PhaseAreas(scope, self.ranges(most), counts, thresholds)


def area_fractions(
    image: Any,
    thresholds: Sequence[float] | float | Literal["auto"] = "auto",
    *,
    names: Sequence[str] = (),
    levels: Sequence[float] = (),
    colours: Sequence[str] = (),
    densities: Sequence[float | None] = (),
    medium: int | str | None = None,
    channel: Channel = "luminance",
    whole_frame: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> Array:
    """The share of the area, or of the volume, that each phase takes, from dark to bright.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. All planes of a stack count together. No
        data, transparent pixels, padding and the data bar do not count.
    thresholds
        Rising grey levels: phase k holds ``thresholds[k - 1] <= value < thresholds[k]``.
        "auto" finds them for each channel and time point; of a label image it counts each id.
    names, colours
        One for each range of grey. "auto" makes as many ranges, and those of one name are one
        phase.
    levels
        With "auto", the usual grey of each range. They tell which phases an image lacks.
    densities
        In g/cm³, one for each phase. If they are given, the result is the share of the weight.
    medium
        The number, from 1, or the name of the mounting medium. Its share is given as 0, and the
        others are shares of the rest.
    channel
        A channel of the file by its name; or of a colour image "luminance", a colour or a stain.
    whole_frame
        Whether to count what looks like padding round the picture.
    roi
        Count only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    ndarray
        A share for each phase, or for each id in rising order. They add up to 1.

    See Also
    --------
    suggest_thresholds, label_phases, liberation, numpy.digitize

    Notes
    -----
    Each pixel is judged by itself, so there is no border rule. The share of the area of a
    random section estimates the share of the volume [1]_.

    References
    ----------
    .. [1] A. Delesse, "Procédé mécanique pour déterminer la composition des roches", Annales
       des Mines 13, 379-388, 1848.

    Examples
    --------
    >>> image = np.array([[10, 40, 90, 200]], np.uint8)
    >>> area_fractions(image, [40, 170])
    array([0.25, 0.5 , 0.25])
    >>> area_fractions(image, [40, 170], medium=1, densities=[0, 2.5, 5])
    array([0. , 0.5, 0.5])
    """
    settings = AreaFractions.create(
        thresholds=thresholds,
        names=names,
        levels=levels,
        colours=colours,
        densities=densities,
        medium=medium,
        channel=channel,
        whole_frame=whole_frame,
        roi=roi,
    )
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    areas = settings.count(scope)
    if len({len(areas.counts[plane, scope.whole]) for plane in scope.planes}) > 1:
        raise ValueError(
            "auto found more phases in some channels or time points than in others, so they "
            "cannot be added: select one, or give the names or the thresholds"
        )
    pixels = areas.pixels(scope.planes, scope.whole)
    if not pixels.any():
        raise ValueError(NOTHING_TO_MEASURE)
    shares = area_shares(areas.classes, pixels)
    if not any(shares):
        raise ValueError("there is nothing to measure: every pixel is the mounting medium")
    if settings.densities and not any(shares := weight_shares(areas.classes, pixels)):
        raise ValueError("densities must be above 0 for every phase but the mounting medium")
    return np.array([share or 0.0 for share in shares])


def label_phases(
    image: ImageLike,
    thresholds: Sequence[float] | float | Literal["auto"],
    *,
    names: Sequence[str] = (),
    levels: Sequence[float] = (),
    colours: Sequence[str] = (),
    densities: Sequence[float | None] = (),
    medium: int | str | None = None,
    channel: Channel = "luminance",
    whole_frame: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Number each pixel by its phase, from 1 for the darkest; 0 is not measured.

    Parameters
    ----------
    image, thresholds, levels, channel, whole_frame, roi, rgb
        As in `area_fractions`.
    names, colours, densities
        One for each phase: any text, ``"#rrggbb"``, and g/cm³. Ranges of one name get the
        number of the first of them.
    medium
        The number or the name of the phase that is the mounting medium.

    Returns
    -------
    array or Image
        uint8, of the same kind as `image`. An `Image` keeps the names, colours, densities and
        medium, for measuring and saving.

    See Also
    --------
    area_fractions, liberation, read_phase_list, numpy.digitize

    Notes
    -----
    Each pixel is judged by itself, so there is no border rule.

    Examples
    --------
    >>> label_phases(np.array([[10, 40, np.nan, 200]]), [40, 170])
    array([[1, 2, 0, 3]], dtype=uint8)
    """
    step = LabelPhases.create(
        thresholds=thresholds,
        names=names,
        levels=levels,
        colours=colours,
        densities=densities,
        medium=medium,
        channel=channel,
        whole_frame=whole_frame,
        roi=roi,
    )
    return step.run(image, rgb)


def suggest_thresholds(
    image: Any,
    *,
    phases: int | None = None,
    channel: Channel = "luminance",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> tuple[float, ...]:
    """Thresholds that separate the phases of an image.

    They lie in the valleys of the histogram. Hot pixels, lettering and the remains of halos are
    not taken for phases. Objects of varied brightness on one ground are separated from it by
    Li's criterion [2]_, and phases with no valley between them by Otsu's [1]_. A warning says
    when the histogram has too few peaks.

    Parameters
    ----------
    image, channel, roi, rgb
        As in `area_fractions`. All planes are taken together, so select one channel and time
        point if they differ.
    phases
        How many phases there are; by default, as many as are found.

    Returns
    -------
    tuple of float
        The lowest grey level of each phase after the first.

    See Also
    --------
    area_fractions, histogram, skimage.filters.threshold_multiotsu

    Notes
    -----
    All pixels count alike, also those at the border.

    References
    ----------
    .. [1] N. Otsu, "A threshold selection method from gray-level histograms", IEEE Transactions
       on Systems, Man, and Cybernetics 9, 62-66, 1979.
    .. [2] C. H. Li and C. K. Lee, "Minimum cross entropy thresholding", Pattern Recognition 26,
       617-625, 1993.

    Examples
    --------
    >>> suggest_thresholds(np.array([[10, 10, 90, 200]], np.uint8))
    (50.0, 145.0)
    """
    if phases is not None and phases not in range(2, MOST_PHASES + 1):
        raise ValueError(f"phases must be a whole number from 2 to {MOST_PHASES}, not {phases!r}")
    settings = AreaFractions.create(channel=channel, roi=roi)
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel).specimen()
    whole = pooled(count_levels(scope), scope.whole)
    if scope.image.labels:
        warn("this image holds labels, whose numbers are not grey levels and need no thresholds")
    if len(scope.volumes()) > 1:
        warn(
            "these thresholds are for all channels and time points together: select one, or "
            "measure with thresholds='auto', which gives each its own"
        )
    found = suggest(scope, whole, None if phases is None else int(phases))
    found.said.repeat()
    return found.thresholds
