"""The connected objects of one phase."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Cell, LazyRows, Table
from napari_microprep.filters.objects.seams import Block, SeamJoiner, TileSums
from napari_microprep.filters.objects.space import Space, volume_parameter
from napari_microprep.filters.objects.steps import Neighbours, neighbours_parameter
from napari_microprep.measure.objects.figures import counts_by_key
from napari_microprep.measure.objects.intensities import Pairing
from napari_microprep.measure.objects.reading import Reader
from napari_microprep.measure.objects.sources import as_labels, read_counted
from napari_microprep.measure.objects.survey import ObjectSurvey
from napari_microprep.measure.objects.tiles import blocks_of
from napari_microprep.measure.phases.thresholds import (
    Thresholds,
    at_least,
    plane_thresholds,
    thresholds_parameter,
)
from napari_microprep.measure.scope import Channel, Region, Scope, channel_parameter

LABEL = "Counting objects"
RECORD = np.dtype([*((axis, "f8") for axis in "zyx"), ("pixels", "i8"), ("touches_edge", "?")])

Limits = tuple[float | None, float | None]
Found = dict[tuple[Plane, Region], list[Array]]
"""Blocks of `RECORD`s. Joining them would double the memory."""


class Objects(Measurement):
    """List the objects of one phase, each with its centre, area and equivalent diameter.

    The diameter is that of a circle or ball of the same size. An object counts once however many
    tiles it spans; one that the edge of the image, of the ROI or of the data cuts short is marked.
    No data, padding and the data bar are left out. Each ROI, and each plane or volume, is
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
    volume: bool | None = volume_parameter()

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

    def space(self, scope: Scope) -> Space:
        return Space.of(scope.image, self.volume, self.connectivity)

    def measure(self, image: Image) -> Table:
        scope = Scope(image, self.roi, self.channel).specimen()
        table = object_table(scope, self.space(scope), self.find(scope, scope.parts))
        inform(f"Objects found: {len(table.rows):,}")
        return table

    def figures(self, table: Table) -> dict[str, Figure]:
        counts = counts_by_key(table) or {"": 0}
        return {f"{key}objects found": Figure(count, "sum") for key, count in counts.items()}

    def find(self, scope: Scope, regions: Sequence[Region]) -> Found:
        """The objects in each plane or volume of each of `regions`."""
        from napari_microprep.kernels.components import LAST_PIXEL

        space = self.space(scope)
        if scope.image.labels and not scope.image.classes:
            return self._by_id(scope, space, regions)
        limits, planes = self._plane_limits(scope), space.planes(scope.raster)
        image = Image(scope.raster).replace(nodata=scope.coverage.value, gaps=scope.coverage.gaps)
        image.raster.prepare()
        image.coverage.prepare()
        remote = image.raster.worker_readable and image.coverage.worker_readable
        found: Found = {(plane, region): [] for plane in planes for region in regions}
        for region in regions:
            whole = space.whole(image.raster, region.bounds(image.content))
            blocks = (
                blocks_of(whole) if space.is_volume else whole.split(1, *tile_shape(image.raster))
            )
            tiles = [(plane, block) for plane in planes for block in blocks]
            task = partial(_pieces, image, space, limits, region, self.connectivity, whole)
            results = map_tasks(task, tiles, label=LABEL, worker_readable=remote, brief=True)
            for pieces, (plane, block) in zip(results, tiles, strict=True):
                if block is blocks[0]:
                    joiner = SeamJoiner(whole, self.connectivity, highest=[LAST_PIXEL])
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

    def _by_id(self, scope: Scope, space: Space, regions: Sequence[Region]) -> Found:
        labels = as_labels(scope.image, self.roi, space.is_volume)
        reader = Reader(labels, space, Pairing(labels, None, space), self.roi)
        survey, found = ObjectSurvey(labels, reader, None), Found()
        survey.read(regions)
        centre = [f"centroid-{i}" for i in range(2 + space.is_volume)]
        for objects in survey.fields:
            blocks = found[objects.plane, objects.region] = [np.empty(0, RECORD)]
            for columns in survey.blocks(objects):
                records = np.zeros(len(columns["label"]), RECORD)
                names = *centre, survey.size_name, "touches_edge"
                for field, name in zip(reversed(RECORD.names or ()), names[::-1], strict=False):
                    records[field] = columns[name]
                blocks.append(records[records["pixels"] >= self.min_area])
        return found

    def _records(self, sums: Array) -> Array:
        """In the order of their last pixels, which in a plane is the same for any tiling."""
        sums = sums[sums[:, 0] >= self.min_area]
        size, *moments, on_rim, _ = sums[np.argsort(sums[:, -1])].T
        centre = [moment / size for moment in moments]
        return np.asarray(np.rec.fromarrays([*centre, size, on_rim > 0], dtype=RECORD))


def _pieces(
    image: Image,
    space: Space,
    limits: dict[Plane, Limits],
    region: Region,
    connectivity: int,
    whole: Block,
    tile: tuple[Plane, Block],
) -> TileSums:
    from napari_microprep.kernels.components import component_sums, pieces_of

    (plane, block), everything = tile, space.whole(image.raster)
    wider = block.grown(int(space.is_volume), 1, 1)
    inner, mask, rim = block.index_in(wider), *np.zeros((2, *block.shape), bool)
    known = None
    if region.rois:  # beyond the first and the last slice, it goes on as in these
        depths = np.clip(wider.slices, 0, len(everything.slices) - 1).tolist()
        known = region.slab(wider.box, [space.first(plane, z) for z in depths]).copy()
    if region.bounds(block.box).area:
        read = wider & everything if image.coverage or image.dtype.kind == "f" else block
        values, counted = read_counted(image, space, plane, read)
        mask = _phase_mask(values[block.index_in(read)], *limits[plane])
        if counted is not None:
            known = np.ones(wider.shape, bool) if known is None else known
            known[read.index_in(wider)] &= counted
    in_image = block.index_in(everything)
    for axis, step in itertools.product(range(not space.is_volume, 3), (-1, 1)):
        if known is not None:
            beside = slice(inner[axis].start + step, inner[axis].stop + step)
            rim |= ~known[(*inner[:axis], beside, *inner[axis + 1 :])]
        if in_image[axis].start == 0 if step < 0 else in_image[axis].stop == everything.shape[axis]:
            rim.swapaxes(0, axis)[0 if step < 0 else -1] = True
    pieces = pieces_of(mask if known is None else mask & known[inner], connectivity)
    sums = component_sums(pieces, rim, (block.slices[0], *block.box[:2]), everything.shape)
    return TileSums.of(pieces, sums, block, whole)


def _phase_mask(values: Array, low: float | None, high: float | None) -> Array:
    mask = np.ones(values.shape, bool) if low is None else at_least(values, low)
    if high is not None:
        mask ^= at_least(values, high)
    return np.ascontiguousarray(mask)


def object_table(scope: Scope, space: Space, found: Found) -> Table:
    """A row for each object."""
    size, depth = scope.image.pixel_size, scope.image.spacing.get("Z") if space.is_volume else 1
    pixel = size[0] * size[1] * depth if size and depth else np.nan
    pairing = Pairing(scope.image, None, space)

    def columns(plane: Plane, region: Region, records: Array, first: int) -> dict[str, Any]:
        place, pixels = pairing.place(plane), records["pixels"]
        indices = (f"{axis}={index}" for axis, index in place.items() if axis != "channel")
        amounts = ("voxels", "volume (µm³)") if space.is_volume else ("pixels", "area (µm²)")
        return {
            "plane": (" ".join(indices) or None) if space.is_volume else scope.plane_name(plane),
            "region": region.name,
            "object": np.arange(first, first + len(records)),
            **{f"{axis} (px)": records[axis].round(4) for axis in "zyx"[not space.is_volume :]},
            amounts[0]: pixels,
            "diameter (px)": _diameters(pixels, space),
            amounts[1]: pixels * pixel,
            "diameter (µm)": _diameters(pixels * pixel, Space(space.z)),
            "touches edge": records["touches_edge"],
            **place,
        }

    def cells(*arguments: Any) -> list[Array | Cell]:
        return list(columns(*arguments).values())

    parts = [
        (len(block), partial(cells, *key, block, first))
        for key, blocks in found.items()
        for block, first in zip(
            blocks, itertools.accumulate(map(len, blocks), initial=1), strict=False
        )
    ]
    names = columns(pairing.planes[0], scope.whole, np.empty(0, RECORD), 1)
    return Table(tuple(names), LazyRows.of_columns(parts))


def _diameters(sizes: Array, space: Space) -> Array:
    if space.is_volume:
        return np.asarray(np.cbrt(6 / math.pi * math.prod(space.voxel) * sizes))
    return np.asarray(np.sqrt(4 * sizes / math.pi))


def find_objects(
    image: Any,
    thresholds: Sequence[float] | float | Literal["auto"],
    *,
    phase: int = -1,
    min_area: int = 1,
    connectivity: int = 8,
    channel: Channel = "luminance",
    volume: bool | None = None,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> dict[str, Array]:
    """Measure the connected objects of one phase, without loading the whole image.

    An object ends at the edge of the image and where there is no data. In an `Image` of labels,
    each id is an object, and `thresholds` are not used.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. Each plane or volume is counted by itself.
    thresholds
        Rising grey levels that separate the phases, as in `area_fractions`.
    phase
        The phase to count: 1 is the darkest, 2 the next, and -1 the brightest.
    min_area
        Leave out objects of fewer pixels.
    connectivity
        8 joins pixels that touch at a corner; 4 does not. In a volume those are 26 and 6.
    channel
        What to measure of an image with channels, such as "luminance", "red" or a name.
    volume
        Whether objects go on across the slices. By default, if Z is stated.
    roi
        Look only at the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    dict of arrays, with an entry per object
        "centre" (y, x, after the plane's indices in a stack), "area" or "volume", and equivalent
        "diameter", all in pixels, and "touches_edge": whether an edge cuts the object short.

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
        volume=volume,
        roi=roi,
    )
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel).specimen()
    found, space = settings.find(scope, [scope.whole]), settings.space(scope)
    area, touches_edge = (
        np.concatenate([block[field] for blocks in found.values() for block in blocks])
        for field in ("pixels", "touches_edge")
    )
    return {
        "centre": centres(found, space.z),
        "volume" if space.is_volume else "area": area,
        "diameter": _diameters(area, space),
        "touches_edge": touches_edge,
    }


def centres(found: Found, z: int | None = None) -> Array:
    """A row for each record: the indices of its plane, then y and x. Axis `z` gets its own z."""
    rows = []
    for (plane, _), blocks in found.items():
        for block in blocks:
            indices = [block["z"] if axis == z else index for axis, index in enumerate(plane)]
            rows.append(np.column_stack(np.broadcast_arrays(*indices, block["y"], block["x"])))
    return np.concatenate(rows)
