"""The pores of a solid: how much of them is connected or closed, and how wide they are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table
from napari_microprep.engine.tally import Tally
from napari_microprep.filters.objects.space import Space
from napari_microprep.filters.objects.steps import LocalThickness, Neighbours, neighbours_parameter
from napari_microprep.measure.liberation.functions import as_columns, as_phases, id_of
from napari_microprep.measure.liberation.phase_map import particle_mask
from napari_microprep.measure.liberation.pieces import AREA, STARTS, STOPS
from napari_microprep.measure.liberation.survey import PhaseSurvey, Rules, Tallies
from napari_microprep.measure.liberation.tables import PERCENTILES, percentiles
from napari_microprep.measure.phases.areas import classes_of, count_ids, counts_zero
from napari_microprep.measure.phases.figures import amount_of, named_rows, shares_of
from napari_microprep.measure.phases.labelling import phase_map
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.measure.pooling import FigureRow
from napari_microprep.measure.scope import Scope

POROSITIES = ("total porosity", "connected porosity", "closed porosity", "edge porosity")
_PORE, _SOLID = 1, 2


class PoreMeasurement(PhaseList, Measurement):
    """A table of one phase within all the others. The image is grey, or a map of phases."""

    phase: int | None = parameter(
        None,
        ge=0,
        label="Pores",
        help="The number of the phase of the pores; by default the first.",
    )

    def pores_in(self, image: Image, volume: bool | None) -> tuple[LabelClass, Scope]:
        """The phase, and a map of pore and solid. A medium round the specimen is neither."""
        phases = phase_map(image, self, beyond_rois=True)
        scope = Scope(phases, self.roi, self.channel if image.labels else "luminance")
        scope = self.within(scope)
        known, number = [each.id for each in phases.classes], self.phase
        present = known
        if not known or number not in (None, *known):
            present = [each.id for each in count_ids(scope).classes]
        if number is None:
            number = min(present)
        elif number not in present:
            raise ValueError(f"there is no phase {number}: choose from {str(present[:9])[1:-1]}")
        marked = [each.id for each in phases.classes if each.medium]
        given = self.medium_among(image.classes) if image.labels else None
        outside = marked if given is None else [given]
        outside += [0] * (not counts_zero(phases))
        ids = Mapped(partial(_pore_or_solid, number, outside), [scope.raster], np.uint8)
        both = scope.specimen_image().with_values(ids, classes=())
        (phase,) = classes_of(phases.classes or [LabelClass(0, "Phase 0")], [number])
        if self.phase is None:
            chose("phase", number, f"The first phase ({phase.name}) was taken for the pores.")
        return phase, Scope(both, self.roi, "luminance", volume)


def _pore_or_solid(pores: int, outside: Sequence[int], ids: Array) -> Array:
    is_pore = ids == pores
    kinds: Array = _SOLID - is_pore.view(np.uint8)
    for number in set(outside) - {pores}:
        kinds *= ids != number
    return kinds


class Porosity(PoreMeasurement):
    """Give the porosity: in all, connected and closed.

    Connected pores join two opposite faces of the volume, or sides of the section. Closed ones
    touch none. The rest are open to the edge, but lead nowhere.
    """

    name: ClassVar[str] = "porosity"

    connectivity: Neighbours = neighbours_parameter()

    def measure(self, image: Image) -> Table:
        return self.table(image)

    def table(self, image: Image, *, pooled: bool = False) -> Table:
        """With `pooled`, only of all ROIs together."""
        phase, scope = self.pores_in(
            image, Space.of(image, self.volume, self.connectivity).is_volume
        )
        regions = [scope.whole] if pooled else scope.regions
        rules = Rules(self.connectivity, keep_cut=True)
        survey = PhaseSurvey.of(scope, regions, _SOLID, None, rules)
        axes = "ZYX" if scope.is_volume else "YX"

        def row(tallies: Tallies) -> FigureRow:
            blocks = [block[:, : AREA + 1] for block in tallies.records]
            cut = np.concatenate([np.zeros((0, AREA + 1), np.int64), *blocks])
            reaches = cut[:, STARTS + STOPS] == tallies.extent
            spans = (reaches[:, STARTS] & reaches[:, STOPS])[:, -len(axes) :]
            pores, total = tallies.pixels[_PORE], tallies.pixels.total()
            is_open, connected = cut[:, AREA].sum(), cut[spans.any(axis=1), AREA].sum()
            parts = pores, connected, pores - is_open, is_open - connected, *(cut[:, AREA] @ spans)
            shares = (scope.share(part, total) for part in parts)
            return phase.id, phase.name, *shares, *scope.area_cells(total)

        along = [f"porosity connected along {axis}" for axis in axes]
        columns = ("phase", "name", *POROSITIES, *along, "pixels", "area (µm²)")
        return scope.table(columns, ((*at, [row(own)]) for at, own in survey.tallies.items()))

    def figures(self, table: Table) -> dict[str, Figure]:
        found: dict[str, Figure] = {}
        for kind in ("total", "connected", "closed"):
            found |= shares_of(table, f"{kind} pore share", f"{kind} porosity")
        return found


class ThicknessDistribution(PoreMeasurement):
    """Give the distribution of the local thickness of a phase, such as the sizes of pores.

    The thickness at a point is the diameter of the largest ball, or in a section disc, that lies
    in the phase and holds the point. It gives sizes to pores that are all connected.
    """

    name: ClassVar[str] = "thickness_distribution"

    def measure(self, image: Image) -> Table:
        phase, scope = self.pores_in(image, self.volume)
        mask = particle_mask(scope, _SOLID).replace(gaps=None)  # no ball may lie in the padding
        widths = Scope(LocalThickness.create(volume=scope.is_volume)(mask), self.roi, "luminance")
        counts = {(plane, r): Counter[float]() for plane in scope.planes for r in scope.regions}
        for plane, region, found in widths.summarise(_distinct, "Counting the widths"):
            counts[plane, region].update(found)
        pixel = scope.sides[-1] if scope.sides else 1

        def rows(parts: Iterator[Counter[float]]) -> Iterator[FigureRow]:
            rounded = Counter[float]()
            for part in parts:
                for width, count in part.items():
                    rounded[float(f"{width * pixel:.3g}")] += count
            below, total = 0, rounded.total()
            for width, count in sorted(rounded.items()):
                below += count
                share = Figure(below / total, "cumulative", scope.amount(count) or count)
                yield phase.id, phase.name, width, scope.unit, *scope.area_cells(count), share

        groups = (
            (planes[0], region, rows(counts[plane, region] for plane in planes))
            for planes in scope.stacks()
            for region in scope.regions
        )
        amounts = ("pixels", "area (µm²)", "cumulative area fraction")
        return scope.table(("phase", "name", "thickness", "size unit", *amounts), groups)

    def figures(self, table: Table) -> dict[str, Figure]:
        groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for name, row, _ in named_rows(table):
            groups.setdefault((name, row["size unit"]), []).append(row)
        found = {}
        for (name, unit), rows in groups.items():
            widths = Tally.of(*np.transpose([(row["thickness"], amount_of(row)) for row in rows]))
            mean = Figure(widths.mean, "weighted", widths.count)
            median = Figure(widths.reaching(50), "percentile", 50, widths)
            found[f"{name}: mean thickness ({unit})"] = mean
            found[f"{name}: median thickness ({unit})"] = median
        return found


def _distinct(widths: Array) -> dict[float, int]:
    values, counts = np.unique(widths[widths > 0], return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def thickness_summary(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The "mean" and the `PERCENTILES` of some rows of a distribution of thickness."""
    widths, amounts = np.array(sorted((row["thickness"], amount_of(row)) for row in rows)).T
    found = dict(zip(PERCENTILES, percentiles(widths, amounts), strict=True))
    return {"mean": float(np.average(widths, weights=amounts)), **found}


def porosity(
    phases: Any,
    pores: int | str,
    *,
    connectivity: Literal[4, 8, 6, 18, 26] = 8,
    whole_frame: bool = False,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """The share that the pores take: in all, connected and closed.

    Parameters
    ----------
    phases
        The result of `label_phases`, a mask, or any labels in which each id is a phase. A phase
        that is marked as the mounting medium lies outside the specimen, unless it is the pores.
    pores
        The id or name of the phase of the pores; of a mask, True or False.
    connectivity, volume, roi
        As in `liberation`.
    whole_frame
        Whether to count what looks like padding round the specimen.

    Returns
    -------
    dict of arrays
        A row for each volume or plane. The "total porosity" is the sum of the "connected
        porosity", which joins two opposite faces, the "closed porosity", which touches no face,
        and the "edge porosity". Further columns give what is connected along each axis.

    See Also
    --------
    thickness_distribution, grain_sizes

    Examples
    --------
    >>> solid = np.ones((5, 4, 5), np.uint8)
    >>> solid[:, 1, 1] = solid[2, 2, 3] = 0
    >>> table = porosity(solid, 0, volume=True)
    >>> table["connected porosity"], table["closed porosity"]
    (array([0.05]), array([0.01]))
    """
    image, settings = _settings(phases, pores, volume, roi)
    measurement = Porosity.create(connectivity=connectivity, whole_frame=whole_frame, **settings)
    return as_columns(measurement.table(image, pooled=True))


def thickness_distribution(
    phases: Any,
    phase: int | str,
    *,
    whole_frame: bool = False,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """How much of a phase has each local thickness, such as the sizes of connected pores.

    Parameters
    ----------
    phases, whole_frame, volume, roi
        As in `porosity`.
    phase
        The id or name of the phase; of a mask, True or False.

    Returns
    -------
    dict of arrays
        A row for each "thickness", to three digits and in µm if the scale is known, with the
        share of the phase that is no thicker.

    See Also
    --------
    local_thickness, porosity

    Examples
    --------
    >>> mask = np.pad(np.ones((3, 3), bool), 2)
    >>> int(thickness_distribution(mask, True)["pixels"].sum())
    9
    """
    image, settings = _settings(phases, phase, volume, roi)
    measurement = ThicknessDistribution.create(whole_frame=whole_frame, **settings)
    columns = as_columns(measurement.measure(image))
    regions = columns["region"]
    return {name: cells[regions == regions[-1:]] for name, cells in columns.items()}


def _settings(
    phases: Any, phase: int | str, volume: bool | None, roi: RoiLike
) -> tuple[Image, dict[str, Any]]:
    image = as_phases(phases)
    if as_image(phases, False).dtype.kind == "b":
        image = image.replace(classes=[LabelClass(0, "Ground"), LabelClass(1)])  # with no medium
    number = phase if isinstance(phase, str) else int(phase)
    return image, {"phase": id_of(image, number), "volume": volume, "roi": roi}
