"""Liberation, grain sizes and association of a map of phases, in Python."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.declaration import did_you_mean
from napari_microprep.engine.steps.step import ImageLike, same_kind
from napari_microprep.engine.table import Table
from napari_microprep.measure.liberation.grades import ParticleGrades
from napari_microprep.measure.liberation.measurements import (
    Association,
    GrainSizes,
    Liberation,
    LiberationBySize,
    ParticleMeasurement,
    Particles,
    SizeDistribution,
)

_USUAL_PHASES = 48
_ONLY_IF_KNOWN = ("plane", "area (µm²)", "volume (µm³)")


def liberation(
    phases: Any,
    *,
    background: int | str | None = None,
    by: Literal["phase", "size", "particle"] = "phase",
    liberated: float = 0.9,
    sieves: Sequence[float] = (),
    drop_edge: bool = False,
    split: bool = False,
    min_area: int = 1,
    connectivity: Literal[4, 8, 6, 18, 26] = 8,
    remove_halos: bool | None = None,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """How much of each phase is in particles of its own, and how much is locked with others.

    A particle is a connected piece of all that is not the mounting medium. Its grade in a phase
    is the share of its area that the phase takes. The image is read once, tile by tile.

    Parameters
    ----------
    phases
        The result of `label_phases`, or any labels in which each id is a phase and 0 was not
        measured. Each plane or volume has rows of its own.
    background
        The id or name of the mounting medium, which may be 0. By default the phase that is
        marked as the medium, or else 1.
    by
        A row for each "phase"; for each phase and "size" class of particles; or for each
        "particle", with its grade in every phase.
    liberated
        The grade from which a phase counts as liberated.
    sieves
        The limits of the size classes, in µm if the pixel size is known. By default they double.
    drop_edge
        Whether to leave out the particles that the edge cuts. Size classes always do.
    split
        Whether to cut touching particles apart first, as `split_touching` does.
    min_area
        Leave out particles of fewer pixels.
    connectivity
        8 joins pixels that touch at a corner; 4 does not. In a volume they stand for 26 and 6.
    remove_halos
        Whether to give the blurred rims of grains to the nearer phase first. By default that is
        done: by the greys of an `Image` that comes straight from `label_phases`, or else where a
        thin rim of a middle id lies between all lower and higher ones.
    volume
        Whether the slices are one volume; by default, if Z is stated. The columns then say
        "volume" and "voxels" for "area" and "pixels".
    roi
        Look only inside these regions, all together.

    Returns
    -------
    dict of arrays
        Columns that ``pandas.DataFrame`` takes. "liberated fraction" and the ten columns such as
        "fraction at grade 80-90 %" are shares of the phase's area, and NaN if it has none. A
        grade on a limit is in the higher class. "area fraction" is the phase's modal share.

    See Also
    --------
    label_phases, grain_sizes, association, particle_grades

    Notes
    -----
    The edge is that of the image, of the ROI, and of pixels without data.

    A cut through a locked particle may show only one of its phases, so the figures of a
    section overstate the liberation in the volume [1]_.

    References
    ----------
    .. [1] R. P. King, "Modeling and Simulation of Mineral Processing Systems", chapter 3,
       Butterworth-Heinemann, 2001.

    Examples
    --------
    >>> phases = np.ones((3, 9), np.uint8)
    >>> phases[1] = 1, 3, 3, 3, 1, 2, 2, 3, 1
    >>> table = liberation(phases, background=1)
    >>> table["phase"], table["liberated fraction"]
    (array([2, 3]), array([0.  , 0.75]))
    """
    options: dict[str, tuple[type[ParticleMeasurement], dict[str, Any]]] = {
        "phase": (Liberation, {"liberated": liberated, "drop_edge": drop_edge}),
        "size": (LiberationBySize, {"liberated": liberated, "sieves": sieves}),
        "particle": (Particles, {}),
    }
    if by not in options:
        raise ValueError(f"by cannot be {by!r}; {did_you_mean(str(by), options)}")
    if len(sieves) and by != "size":
        raise ValueError("sieves need by='size'")
    kind, own = options[by]
    common = {"split": split, "min_area": min_area, "connectivity": connectivity, "roi": roi}
    common |= {"remove_halos": remove_halos, "volume": volume}
    table = _measured(kind, phases, background, **own, **common)
    if by == "particle" and drop_edge:
        return {name: column[table["touches edge"] == 0] for name, column in table.items()}
    return table


def grain_sizes(
    phases: Any,
    *,
    background: int | str | None = None,
    cumulative: bool = False,
    split: bool = False,
    min_area: int = 1,
    connectivity: Literal[4, 8, 6, 18, 26] = 8,
    remove_halos: bool | None = None,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """The sizes of the grains of each phase, and of the particles that they make up.

    A grain is a connected piece of one phase. Its size is the diameter of a circle of its area,
    or of a ball of its volume.

    Parameters
    ----------
    phases, split, connectivity, remove_halos, volume, roi
        As in `liberation`.
    background
        The id or name of the mounting medium. If none is given or marked, the image is taken
        for solid rock, which has grains but no particles.
    cumulative
        Whether to give the whole distribution, with a row for each size class.
    min_area
        Leave out grains and particles of fewer pixels.

    Returns
    -------
    dict of arrays
        A row for each phase and one for the particles, with D10, D50, P80 and D90 by area and
        by number: the smallest size at or below which that share lies. Sizes are in µm if the
        pixel size is known, as "size unit" says. "mean intercept" is the mean chord along the
        axes, and "ASTM grain size number" is G of ASTM E112, for a section with a scale.

    See Also
    --------
    liberation, measure_objects, skimage.measure.regionprops_table

    Notes
    -----
    What the edge of the image, of the ROI or of no data cuts is left out. Large grains are cut
    more often, so the others are then weighted by how seldom their box fits in the frame [1]_.
    The sizes in a section have no stereological correction.

    References
    ----------
    .. [1] R. E. Miles, "On the elimination of edge effects in planar sampling", in Stochastic
       Geometry, 228-247, Wiley, 1974.

    Examples
    --------
    >>> phases = np.pad([[2, 2, 2, 1, 2]], 1, constant_values=1)
    >>> table = grain_sizes(phases, background=1)
    >>> table["of"].tolist(), table["count"], table["P80 by area"].round(2)
    (['grains', 'particles'], array([2, 2]), array([1.95, 1.95]))
    """
    kind = SizeDistribution if cumulative else GrainSizes
    common = {"split": split, "min_area": min_area, "connectivity": connectivity, "roi": roi}
    common |= {"remove_halos": remove_halos, "volume": volume}
    return _measured(kind, phases, background, **common)


def association(
    phases: Any,
    *,
    background: int | str | None = None,
    split: bool = False,
    remove_halos: bool | None = None,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """Which phase borders which: the share of each phase's boundary that it has with each other.

    Parameters
    ----------
    phases, background, split, remove_halos, volume, roi
        As in `grain_sizes`. The boundary with the mounting medium is free surface, and so is a
        cut between particles that were split.

    Returns
    -------
    dict of arrays
        A row for each "phase" and "neighbour", with the "boundary length" and the
        "boundary fraction".

    See Also
    --------
    liberation

    Notes
    -----
    Lengths are counted along the sides of pixels, so a diagonal boundary counts 1.4 times its
    true length. That cancels in the fractions if boundaries run in all directions. The edge of
    the image, of the ROI or of no data is no boundary.

    Examples
    --------
    >>> table = association(np.pad([[2, 3]], 1, constant_values=1), background=1)
    >>> table["phase"], table["neighbour"], table["boundary fraction"]
    (array([2, 2, 3, 3]), array([3, 1, 2, 1]), array([0.25, 0.75, 0.25, 0.75]))
    """
    return _measured(
        Association,
        phases,
        background,
        split=split,
        remove_halos=remove_halos,
        volume=volume,
        roi=roi,
    )


def particle_grades(
    phases: ImageLike,
    phase: int | str,
    *,
    background: int | str | None = None,
    split: bool = False,
    connectivity: Literal[4, 8, 6, 18, 26] = 8,
    remove_halos: bool | None = None,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> ImageLike:
    """Label each particle by its grade in one phase.

    Parameters
    ----------
    phases, background, split, connectivity, remove_halos, volume, roi
        As in `liberation`.
    phase
        The id or name of the phase.

    Returns
    -------
    array or Image
        uint8, of the same kind as `phases`: 1 for a grade below 10 %, up to 10 for 90 % or more;
        11 for particles without the phase; and 0 elsewhere. An `Image` has names and colours.

    See Also
    --------
    liberation

    Notes
    -----
    A particle that the edge cuts is graded by the part of it that is seen.

    Examples
    --------
    >>> particle_grades(np.array([[3, 1, 2, 3, 1, 2]]), 3)
    array([[10,  0,  6,  6,  0, 11]], dtype=uint8)
    """
    image = as_phases(phases)
    step = ParticleGrades.create(
        phase=id_of(image, phase),
        medium=id_of(image, background),
        split=split,
        connectivity=connectivity,
        remove_halos=remove_halos,
        volume=volume,
        roi=roi,
    )
    result: ImageLike = same_kind(step(image), phases)
    return result


def as_phases(phases: Any) -> Image:
    """Labels of any whole numbers, or of a mask: 0 and 1."""
    image = as_image(phases, False)
    if image.dtype.kind not in "biu" or image.raster.samples:
        raise ValueError("phases must be whole numbers, one for each pixel: use label_phases first")
    if image.dtype.kind != "b":
        return image.replace(labels=True)
    ids = Mapped(partial(np.asarray, dtype=np.uint8), [image.raster], np.uint8)
    return image.with_values(ids, labels=True, classes=(LabelClass(0, "Ground", medium=True),))


def id_of(image: Image, phase: int | str | None) -> int | None:
    """Of a phase that may be given by its name."""
    if not isinstance(phase, str):
        return phase
    ids = {each.name: each.id for each in image.classes if each.name}
    if phase not in ids:
        hint = did_you_mean(phase, ids) if ids else "these phases have no names, so give its id"
        raise ValueError(f"no phase is called {phase!r}; {hint}")
    return ids[phase]


def _measured(
    kind: type[ParticleMeasurement], phases: Any, background: int | str | None, **values: Any
) -> dict[str, Array]:
    image = as_phases(phases)
    measurement = kind.create(medium=id_of(image, background), **values)
    survey = measurement.survey(image, pooled=True)
    if len(survey.phases) > _USUAL_PHASES and not image.classes:
        warn(
            f"there are {len(survey.phases)} phases: if these numbers are grey levels or "
            "objects, use label_phases first"
        )
    return as_columns(measurement.table(survey))


def as_columns(table: Table) -> dict[str, Array]:
    """An array for each column, with NaN for what is not known."""
    columns = list(zip(*table.rows, strict=True)) or [()] * len(table.columns)
    return {
        name: np.array([np.nan if cell is None else cell for cell in cells])
        for name, cells in zip(table.columns, columns, strict=True)
        if name not in _ONLY_IF_KNOWN or any(cell is not None for cell in cells)
    }
