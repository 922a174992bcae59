"""Phases: the pixels between two thresholds, their labels and their share of the area."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import ImageLike, Measurement, Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.engine.table import Figure, Table
from napari_microprep.filters.colour.channels import one_channel, single_channel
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
from napari_microprep.measure.phases.figures import modal_shares
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.measure.phases.thresholds import (
    MOST_PHASES,
    PlaneThresholds,
    at_least,
    plane_thresholds,
)
from napari_microprep.measure.scope import Channel, Scope


class LabelPhases(PhaseList, Step):
    """Give each pixel the number of its phase: 1 for the darkest, and so on up.

    A pixel that equals a threshold belongs to the brighter phase. No data, the data bar and all
    that is outside the ROI get 0. The result keeps the phases' names, colours and densities, and
    which of them is the mounting medium.
    """

    name: ClassVar[str] = "label_phases"
    handles_gaps = True
    per_channel: ClassVar[bool] = False

    def __call__(self, image: Image) -> Image:
        grey = single_channel(image, self.channel)
        # A colour is picked tile by tile, so that a preview can run on a coarser level.
        return super().__call__(image if grey.raster.planes == image.raster.planes else grey)

    def prepare(self, image: Image) -> PlaneThresholds:
        channel = self.channel if image.raster.samples else "luminance"  # chosen already
        return plane_thresholds(self.thresholds, Scope(image, self.roi, channel))

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def result_samples(self, samples: int) -> int:
        return 0

    def gives_labels(self) -> bool:
        return True

    def result_classes(self) -> tuple[LabelClass, ...]:
        return self.classes()

    def apply(self, tile: Tile, out: Array) -> None:
        values = one_channel(tile.pixels, self.channel)
        out[...] = 1
        for threshold in tile.state[tile.plane]:
            out += at_least(values, threshold).view(np.uint8)
        if (counted := Coverage().counted(tile.pixels, tile.plane, tile.box)) is not None:
            out *= counted

    def pass_through(self, pixels: Array, out: Array) -> None:
        out[...] = 0


class AreaFractions(PhaseList, Measurement):
    """Measure each phase: its pixels, its share of the area, and its area in µm².

    Phase 1 is the darkest, and a pixel that equals a threshold belongs to the brighter phase.
    Of a label image, each id is a phase. With a mounting medium, fractions are of the other
    phases; with densities, there are weight fractions too. No data and the data bar are left
    out. Each ROI, and each plane of a stack, has rows of its own.
    """

    name: ClassVar[str] = "area_fractions"

    def to_data(self, files: Files | None = None) -> dict[str, Any]:
        return {"thresholds": None, "names": []} | super().to_data(files)

    def measure(self, image: Image) -> Table:
        return self.count(Scope(image, self.roi, self.channel)).table()

    def figures(self, table: Table) -> dict[str, Figure]:
        has_phases = len(set(table.column("phase"))) <= MOST_PHASES  # and not objects
        return modal_shares(table) if has_phases else {}

    def count(self, scope: Scope) -> PhaseAreas:
        """The pixels of each phase."""
        if scope.image.labels and self.thresholds == "auto":
            areas = count_ids(scope, self.medium)
        else:
            areas = self._between_thresholds(scope)
        areas.warn_of_missing_densities()
        return areas

    def _between_thresholds(self, scope: Scope) -> PhaseAreas:
        if scope.image.labels:
            warn(
                "this image holds labels, so the thresholds group their numbers and not grey "
                "levels: use auto to measure each label"
            )
        distributions = count_levels(scope) if self.thresholds == "auto" else None
        thresholds = plane_thresholds(self.thresholds, scope, distributions)
        counts = distributions and phases_of(distributions, thresholds)
        most = max(map(len, thresholds.values())) + 1
        if self.medium not in (None, *range(1, most + 1)):
            raise ValueError(f"medium cannot be phase {self.medium}: auto found phases 1 to {most}")
        counts = counts or count_phases(scope, thresholds)
        return PhaseAreas(scope, self.classes(most), counts, thresholds)


def area_fractions(
    image: Any,
    thresholds: Sequence[float] | float | Literal["auto"] = "auto",
    *,
    names: Sequence[str] = (),
    colours: Sequence[str] = (),
    densities: Sequence[float | None] = (),
    medium: int | str | None = None,
    channel: Channel = "luminance",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> Array:
    """The share of the area that each phase takes, from dark to bright.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. All planes of a stack count together. No
        data, transparent pixels and the data bar do not count.
    thresholds
        Rising grey levels: phase k holds ``thresholds[k - 1] <= value < thresholds[k]``.
        "auto" finds them for each channel and time point; of a label image it counts each id.
    names, colours
        One for each phase, as in `label_phases`. They do not change the result.
    densities
        In g/cm³, one for each phase. If they are given, the result is the share of the weight.
    medium
        The number, from 1, or the name of the mounting medium. Its share is given as 0, and the
        others are shares of the rest.
    channel
        A channel of the file by its name; or of a colour image "luminance", a colour or a stain.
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
        colours=colours,
        densities=densities,
        medium=medium,
        channel=channel,
        roi=roi,
    )
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    areas = settings.count(scope)
    counts = [areas.counts[plane, scope.whole] for plane in scope.planes]
    if len({len(each) for each in counts}) > 1:
        warn(
            "auto found more phases in some planes than in others, so their sum mixes different "
            "phases: select one channel and time point, or give the thresholds"
        )
    pixels = np.sum([np.pad(each, (0, len(areas.classes) - len(each))) for each in counts], axis=0)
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
    colours: Sequence[str] = (),
    densities: Sequence[float | None] = (),
    medium: int | str | None = None,
    channel: Channel = "luminance",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Number each pixel by its phase, from 1 for the darkest; 0 is not measured.

    Parameters
    ----------
    image, thresholds, channel, roi, rgb
        As in `area_fractions`.
    names, colours, densities
        One for each phase: any text, ``"#rrggbb"``, and g/cm³.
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
        colours=colours,
        densities=densities,
        medium=medium,
        channel=channel,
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
    when the result is doubtful.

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
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    whole = pooled(count_levels(scope), scope.whole)
    if scope.image.labels:
        warn("this image holds labels, whose numbers are not grey levels and need no thresholds")
    if len(scope.volumes()) > 1:
        warn(
            "these thresholds are for all channels and time points together: select one, or "
            "measure with thresholds='auto', which gives each its own"
        )
    return suggest(scope, whole, None if phases is None else int(phases)).reported()
