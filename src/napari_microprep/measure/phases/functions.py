"""The shares, labels and thresholds of phases, in Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import as_image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.measure.phases.areas import area_shares, weight_shares
from napari_microprep.measure.phases.auto_thresholds import NOTHING_TO_MEASURE, suggest
from napari_microprep.measure.phases.distribution import count_levels, pooled
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.labelling import LabelPhases
from napari_microprep.measure.phases.thresholds import MOST_PHASES
from napari_microprep.measure.scope import Channel, Scope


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
    remove_halos: bool | None = None,
    volume: bool | None = None,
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
    remove_halos
        Whether to give the blurred rim of each grain to the nearer of the phases on its two
        sides. By default that is done if the thresholds are automatic.
    volume
        Whether halos reach across the slices; by default, if Z is stated.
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
    Pixels outside the image take no part in removing halos. The share of the area of a random
    section estimates the share of the volume [1]_.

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
        remove_halos=remove_halos,
        volume=volume,
        roi=roi,
    )
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel, settings.volume)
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
    remove_halos: bool | None = None,
    volume: bool | None = None,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Number each pixel by its phase, from 1 for the darkest; 0 is not measured.

    Parameters
    ----------
    image, thresholds, levels, channel, whole_frame, remove_halos, volume, roi, rgb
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
    Pixels outside the image take no part in removing halos.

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
        remove_halos=remove_halos,
        volume=volume,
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
