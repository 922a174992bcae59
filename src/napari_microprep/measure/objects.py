"""The connected objects of one phase."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, union_mask
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Cell, LazyRows, Table
from napari_microprep.measure.merge_components import Linker, TileComponents
from napari_microprep.measure.phases import Thresholds, at_least, resolved, thresholds_parameter
from napari_microprep.measure.scope import Channel, Region, Scope, channel_parameter

COLUMNS = (
    *("plane", "region", "object", "y (px)", "x (px)", "pixels", "diameter (px)"),
    *("area (µm²)", "diameter (µm)", "touches edge"),
)
RECORD = np.dtype([("y", "f8"), ("x", "f8"), ("pixels", "i8"), ("touches_edge", "?")])

Found = dict[tuple[Plane, Region], list[Array]]
"""Blocks of `RECORD`s. Joining them would double the memory."""


class Objects(Measurement):
    """List the objects of one phase, each with its centre, area and equivalent diameter.

    The diameter is that of a circle of the same area. An object counts once however many tiles
    it spans; one that the edge of the image or of the ROI cuts short is marked. NaN and the data
    bar are left out. Each ROI, and each plane of a stack, is counted by itself. Of a colour
    image, one channel or the luminance is measured.
    """

    name: ClassVar[str] = "find_objects"

    thresholds: Thresholds = thresholds_parameter()
    phase: int = parameter(
        -1,
        ge=-1,
        help="The phase to count: 1 is the darkest, 2 the next, and -1 the brightest.",
    )
    min_area: int = parameter(
        1, ge=1, label="Least area", unit="px", help="Leave out objects of fewer pixels."
    )
    connectivity: Literal[4, 8] = parameter(
        8, advanced=True, help="8 joins pixels that touch at a corner; 4 does not."
    )
    channel: Channel = channel_parameter()

    @field_validator("connectivity", mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        return int(value) if isinstance(value, str) and value.isdecimal() else value

    @model_validator(mode="after")
    def _phase_exists(self) -> Self:
        if self.phase == 0:
            raise ValueError("phase must not be 0: phases are numbered from 1, the darkest")
        if self.thresholds != "auto":
            self._limits(self.thresholds)
        return self

    def _limits(self, thresholds: Sequence[float]) -> tuple[float | None, float | None]:
        phases = list(itertools.pairwise([None, *thresholds, None]))
        if self.phase > len(phases):
            raise ValueError(f"there is no phase {self.phase}: the thresholds make {len(phases)}")
        return phases[self.phase - 1 if self.phase > 0 else -1]

    def measure(self, image: Image) -> Table:
        scope = Scope(image, self.roi, self.channel)
        table = object_table(scope, self.find(scope, scope.parts))
        inform(f"Objects found: {len(table.rows):,}")
        return table

    def find(self, scope: Scope, regions: Sequence[Region]) -> Found:
        """The objects in each plane of each of `regions`."""
        limits = self._limits(resolved(self.thresholds, scope))
        shape = tile_shape(scope.raster)
        found: Found = {(p, region): [] for p in scope.raster.all_planes() for region in regions}
        for region in regions:
            bounds = region.bounds(scope.raster.bounds)
            boxes = list(bounds.split(*shape)) if bounds.area else []
            tiles = [(plane, box) for plane in scope.raster.all_planes() for box in boxes]
            task = partial(_pieces, limits, region, self.connectivity == 8)
            band = []
            results = scope.map(task, tiles, "Counting objects")
            for pieces, (plane, box) in zip(results, tiles, strict=True):
                if box == boxes[0]:
                    linker = Linker(bounds.shape[1], self.connectivity == 8)
                band.append(pieces)
                if box.x1 == bounds.x1:
                    found[plane, region].append(self._records(linker.add(band)))
                    band = []
                if box == boxes[-1]:
                    found[plane, region].append(self._records(linker.finish()))
        return found

    def _records(self, sums: Array) -> Array:
        area, sum_y, sum_x, on_rim, _ = sums[sums[:, 0] >= self.min_area].T
        records = np.empty(len(area), RECORD)
        records["y"], records["x"] = sum_y / area, sum_x / area
        records["pixels"], records["touches_edge"] = area, on_rim
        return records


def _pieces(
    limits: tuple[float | None, float | None],
    region: Region,
    diagonal: bool,
    raster: Raster,
    plane: Plane,
    box: Box,
) -> TileComponents:
    from napari_microprep.kernels.components import ON_RIM, components

    mask, rim = np.zeros(box.shape, bool), np.zeros((0, 0), bool)
    if region.bounds(box).area:
        mask = _phase_mask(raster.read(plane, box), *limits)
    if region.rois and not (around := union_mask(region.rois, box.grown(1, 1))).all():
        mask &= around[1:-1, 1:-1]
        rim = ~(around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:])
    pieces = TileComponents(*components(mask, rim, diagonal, box.y0, box.x0, raster.width))
    at_frame = box.y0 == 0, box.y1 == raster.height, box.x0 == 0, box.x1 == raster.width
    for side in itertools.compress(pieces[1:], at_frame):
        pieces.sums[side[side >= 0], ON_RIM] = 1
    return pieces


def _phase_mask(values: Array, low: float | None, high: float | None) -> Array:
    if low is None:
        mask = ~np.isnan(values) if values.dtype.kind == "f" else np.ones(values.shape, bool)
    else:
        mask = at_least(values, low)
    if high is not None:
        mask ^= at_least(values, high)
    return np.ascontiguousarray(mask)


def object_table(scope: Scope, found: Found) -> Table:
    """A row for each object."""
    groups = [
        (partial(_rows, (scope.plane_name(plane), region.name), scope.pixel_area), blocks)
        for (plane, region), blocks in found.items()
    ]
    return Table(COLUMNS, LazyRows.of_records(groups))


def _rows(
    place: tuple[Cell, Cell], pixel_area: float | None, records: Array, first: int
) -> Iterator[Sequence[Cell]]:
    for number, (y, x, pixels, cut) in enumerate(records.tolist(), start=first):
        diameter = math.sqrt(4 * pixels / math.pi)
        area = None if pixel_area is None else pixels * pixel_area
        across = None if pixel_area is None else diameter * math.sqrt(pixel_area)
        yield (*place, number, round(y, 4), round(x, 4), pixels, diameter, area, across, int(cut))


def find_objects(
    image: Any,
    thresholds: Sequence[float] | float | Literal["auto"],
    *,
    phase: int = -1,
    min_area: int = 1,
    connectivity: Literal[4, 8] = 8,
    channel: Channel = "luminance",
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> dict[str, Array]:
    """Measure the connected objects of one phase, without loading the whole image.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. Each plane of a stack is counted by itself.
    thresholds
        Rising grey levels that part the phases, as in `area_fractions`.
    phase
        The phase to count: 1 is the darkest, 2 the next, and -1 the brightest.
    min_area
        Leave out objects of fewer pixels.
    connectivity
        8 joins pixels that touch at a corner; 4 does not.
    channel
        What to measure of a colour image: "luminance", "red", "green" or "blue".
    roi
        Look only at the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    dict of arrays, with an entry per object
        "centre" (y, x, after the plane's indices in a stack), "area" and equivalent "diameter",
        all in pixels, and "touches_edge": whether the image or the ROI cuts the object short.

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
