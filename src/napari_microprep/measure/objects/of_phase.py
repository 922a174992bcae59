"""The connected objects of one phase."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import RoiLike, union_mask
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Figure, LazyRows, Row, RowMaker, Table
from napari_microprep.filters.objects.seams import Block, SeamJoiner, TileSums
from napari_microprep.filters.objects.steps import Neighbours, neighbours_parameter
from napari_microprep.measure.objects.survey import Survey
from napari_microprep.measure.objects.table import keyed_rows
from napari_microprep.measure.phases.thresholds import (
    Thresholds,
    at_least,
    plane_thresholds,
    thresholds_parameter,
)
from napari_microprep.measure.scope import Channel, Region, Scope, channel_parameter

COLUMNS = (
    *("plane", "region", "object", "y (px)", "x (px)", "pixels", "diameter (px)"),
    *("area (µm²)", "diameter (µm)", "touches edge"),
)
RECORD = np.dtype([("y", "f8"), ("x", "f8"), ("pixels", "i8"), ("touches_edge", "?")])
_SIDES = np.s_[0], np.s_[:, 0], np.s_[-1], np.s_[:, -1]

Limits = tuple[float | None, float | None]
Found = dict[tuple[Plane, Region], list[Array]]
"""Blocks of `RECORD`s. Joining them would double the memory."""


class Objects(Measurement):
    """List the objects of one phase, each with its centre, area and equivalent diameter.

    The diameter is that of a circle of the same area. An object counts once however many tiles
    it spans; one that the edge of the image, of the ROI or of the data cuts short is marked.
    Pixels without data and the data bar are left out. Each ROI, and each plane of a stack, is
    counted by itself. Of a colour image, one channel or the luminance is measured. In labels, each
    id is an object and the thresholds are not used. Labelled phases need no thresholds.
    """

    name: ClassVar[str] = "find_objects"

    thresholds: Thresholds = thresholds_parameter()
    phase: int = parameter(
        -1,
        ge=-1,
        help="The phase to count: 1 is the darkest, 2 the next, and -1 the brightest.",
    )
    min_area: int = parameter(
        1, ge=1, label="Minimum area", unit="px", help="Leave out objects of fewer pixels."
    )
    connectivity: Neighbours = neighbours_parameter()
    channel: Channel = channel_parameter()

    @model_validator(mode="after")
    def _phase_exists(self) -> Self:
        if self.phase == 0:
            raise ValueError("phase must not be 0: phases are numbered from 1, the darkest")
        if self.thresholds != "auto":
            self._limits(self.thresholds)
        return self

    def _limits(self, thresholds: Sequence[float]) -> Limits:
        phases = list(itertools.pairwise([None, *thresholds, None]))
        if self.phase > len(phases):
            raise ValueError(f"there is no phase {self.phase}: the thresholds make {len(phases)}")
        return phases[self.phase - 1 if self.phase > 0 else -1]

    def measure(self, image: Image) -> Table:
        scope = Scope(image, self.roi, self.channel)
        table = object_table(scope, self.find(scope, scope.parts))
        inform(f"Objects found: {len(table.rows):,}")
        return table

    def figures(self, table: Table) -> dict[str, Figure]:
        counts = Counter(key for key, _ in keyed_rows(table)) or {"": 0}
        return {f"{key}objects found": Figure(count, "sum") for key, count in counts.items()}

    def find(self, scope: Scope, regions: Sequence[Region]) -> Found:
        """The objects in each plane of each of `regions`."""
        from napari_microprep.kernels.components import LAST_PIXEL

        if scope.image.labels and not scope.image.classes:
            return self._by_id(scope, regions)
        limits, shape = self._plane_limits(scope), tile_shape(scope.raster)
        found: Found = {(plane, region): [] for plane in scope.planes for region in regions}
        for region in regions:
            bounds = region.bounds(scope.raster.bounds)
            boxes = list(bounds.split(*shape)) if bounds.area else []
            tiles = [(plane, box) for plane in scope.planes for box in boxes]
            task = partial(_pieces, limits, scope.coverage, region, self.connectivity, bounds)
            results = scope.map(task, tiles, "Counting objects")
            for pieces, (plane, box) in zip(results, tiles, strict=True):
                if box == boxes[0]:
                    joiner = SeamJoiner(Block(bounds), self.connectivity, highest=[LAST_PIXEL])
                found[plane, region].append(self._records(joiner.add(pieces)))
        return found

    def _plane_limits(self, scope: Scope) -> dict[Plane, Limits]:
        """The values that belong to the phase. The ids of labelled phases are their numbers."""
        if not (scope.image.labels and self.thresholds == "auto"):
            found = plane_thresholds(self.thresholds, scope)
            return {plane: self._limits(thresholds) for plane, thresholds in found.items()}
        ids = [known.id for known in scope.image.classes]
        wanted = max(ids) if self.phase < 0 else self.phase
        if wanted not in ids:
            raise ValueError(f"there is no phase {wanted}: the labels have {sorted(ids)}")
        return dict.fromkeys(scope.planes, (wanted, wanted + 1))

    def _by_id(self, scope: Scope, regions: Sequence[Region]) -> Found:
        survey = Survey(scope.image, None, list(regions))
        found: Found = {}
        for field in survey.fields:
            blocks = found[field.plane, field.region] = [np.empty(0, RECORD)]
            for ids in field.ranges():
                columns = survey.columns(field, ids)
                names = "centroid-0", "centroid-1", "area", "touches_edge"
                records = np.rec.fromarrays([columns[name] for name in names], dtype=RECORD)
                blocks.append(np.asarray(records)[columns["area"] >= self.min_area])
        return found

    def _records(self, sums: Array) -> Array:
        """In the order of their last pixels, which is the same for any tiling."""
        sums = sums[sums[:, 0] >= self.min_area]
        area, _, sum_y, sum_x, on_rim, _ = sums[np.argsort(sums[:, -1])].T
        records = np.empty(len(area), RECORD)
        records["y"], records["x"] = sum_y / area, sum_x / area
        records["pixels"], records["touches_edge"] = area, on_rim > 0
        return records


def _pieces(
    limits: dict[Plane, Limits],
    coverage: Coverage,
    region: Region,
    connectivity: int,
    whole: Box,
    raster: Raster,
    plane: Plane,
    box: Box,
) -> TileSums:
    from napari_microprep.kernels.components import component_sums, pieces_of

    mask, rim, wider = np.zeros(box.shape, bool), np.zeros(box.shape, bool), box.grown(1, 1)
    around = union_mask(region.rois, wider) if region.rois else None
    if region.bounds(box).area:
        read = wider & raster.bounds if coverage or raster.dtype.kind == "f" else box
        values = raster.read(plane, read)
        mask = _phase_mask(values[box.within(read).slices], *limits[plane])
        if (counted := coverage.counted(values, plane, read)) is not None:
            around = np.ones(wider.shape, bool) if around is None else around
            around[read.within(wider).slices] &= counted
    if around is not None and not around.all():
        mask &= around[1:-1, 1:-1]
        rim = ~(around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:])
    for side, own, frame in zip(_SIDES, box, raster.bounds, strict=True):
        rim[side] |= own == frame
    pieces = pieces_of(mask, connectivity)
    sums = component_sums(pieces, rim[np.newaxis], (0, box.y0, box.x0), (1, *raster.bounds.shape))
    return TileSums.of(pieces, sums, Block(box), Block(whole))


def _phase_mask(values: Array, low: float | None, high: float | None) -> Array:
    mask = np.ones(values.shape, bool) if low is None else at_least(values, low)
    if high is not None:
        mask ^= at_least(values, high)
    return np.ascontiguousarray(mask)


def object_table(scope: Scope, found: Found) -> Table:
    """A row for each object."""

    def maker(plane: Plane, region: Region) -> RowMaker:
        place = scope.plane_name(plane), region.name
        return partial(_rows, place, scope.plane_cells(plane), scope.pixel_area)

    groups = [(maker(*key), blocks) for key, blocks in found.items()]
    return Table((*COLUMNS, *scope.plane_columns), LazyRows.of_records(groups))


def _rows(
    place: Row, plane: Row, pixel_area: float | None, records: Array, first: int
) -> Iterator[Row]:
    for number, (y, x, pixels, cut) in enumerate(records.tolist(), start=first):
        diameter = math.sqrt(4 * pixels / math.pi)
        area = None if pixel_area is None else pixels * pixel_area
        across = None if pixel_area is None else diameter * math.sqrt(pixel_area)
        centre = round(y, 4), round(x, 4)
        yield (*place, number, *centre, pixels, diameter, area, across, int(cut), *plane)


def find_objects(
    image: Any,
    thresholds: Sequence[float] | float | Literal["auto"],
    *,
    phase: int = -1,
    min_area: int = 1,
    connectivity: Literal[4, 8] = 8,
    channel: Channel = "luminance",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> dict[str, Array]:
    """Measure the connected objects of one phase, without loading the whole image.

    An object ends at the edge of the image and where there is no data. In an `Image` of labels,
    each id is an object, and `thresholds` are not used.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. Each plane of a stack is counted by itself.
    thresholds
        Rising grey levels that separate the phases, as in `area_fractions`.
    phase
        The phase to count: 1 is the darkest, 2 the next, and -1 the brightest.
    min_area
        Leave out objects of fewer pixels.
    connectivity
        8 joins pixels that touch at a corner; 4 does not.
    channel
        What to measure of an image with channels, such as "luminance", "red" or a name.
    roi
        Look only at the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    dict of arrays, with an entry per object
        "centre" (y, x, after the plane's indices in a stack), "area" and equivalent "diameter",
        all in pixels, and "touches_edge": whether an edge cuts the object short.

    See Also
    --------
    measure_objects : Gives shapes and intensities too, from labels.
    skimage.measure.label, skimage.measure.regionprops_table

    Examples
    --------
    >>> found = find_objects(np.array([[9, 9, 0, 9]]), [5])
    >>> found["area"], found["centre"].tolist()
    (array([2, 1]), [[0.0, 0.5], [0.0, 3.0]])
    """
    settings = Objects.create(
        thresholds=thresholds,
        phase=phase,
        min_area=min_area,
        connectivity=connectivity,
        channel=channel,
        roi=roi,
    )
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    found = settings.find(scope, [scope.whole])
    area, touches_edge = (
        np.concatenate([block[field] for blocks in found.values() for block in blocks])
        for field in ("pixels", "touches_edge")
    )
    return {
        "centre": centres(found),
        "area": area,
        "diameter": np.sqrt(4 / math.pi * area),
        "touches_edge": touches_edge,
    }


def centres(found: Found) -> Array:
    """A row for each record: the indices of its plane, then y and x."""
    return np.concatenate(
        [
            np.column_stack([np.tile(plane, (len(block), 1)), block["y"], block["x"]])
            for (plane, _), blocks in found.items()
            for block in blocks
        ]
    )
