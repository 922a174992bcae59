"""The labels of `segment`: outlines are found once, and painted wherever they are read."""

from __future__ import annotations

import math
import tempfile
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.metadata import Metadata
from napari_microprep.engine.raster import Array, Plane, Raster, has_alpha
from napari_microprep.engine.roi import Roi, union_bounds, union_mask
from napari_microprep.filters.segmentation.candidates import LONGEST_RADIUS
from napari_microprep.filters.segmentation.scoring import OUTLINE, Typical, tally
from napari_microprep.filters.segmentation.search import Search, centre_pixels
from napari_microprep.io.storage import scratch

MEMORY_BYTES = 32 << 20
"""Outlines beyond this go to a file in the scratch folder."""
_DOUBTFUL_RATIO = 1.8

Kept = Array | tuple[int, int]


class _Store:
    """Arrays of outlines, in memory while they are few. A copy in another process has no file."""

    def __init__(self) -> None:
        self._bytes, self._lock = 0, threading.Lock()
        self._file: IO[bytes] | None = None

    def __reduce__(self) -> Any:
        return _Store, ()

    def put(self, records: Array) -> Kept:
        self._bytes += records.nbytes
        if self._bytes <= MEMORY_BYTES or not len(records):
            return records
        if self._file is None:
            scratch.folder().mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=scratch.folder())  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        start = self._file.seek(0, 2)
        self._file.write(records.tobytes())
        return start, records.nbytes

    def get(self, kept: Kept) -> Array | None:
        if isinstance(kept, np.ndarray):
            return kept
        if self._file is None:
            return None
        with self._lock:
            self._file.seek(kept[0])
            return np.frombuffer(self._file.read(kept[1]), OUTLINE)


@dataclass(frozen=True)
class _Cell:
    box: Box
    kept: Kept
    typical: Typical | None = None
    first_id: int = 1


class Segmented(Raster):
    """Labels from 1 in each plane, cell by cell. Making it searches the whole image, or `rois`."""

    def __init__(
        self, search: Search, image: Image, sensitivity: float, rois: tuple[Roi, ...]
    ) -> None:
        super().__init__(search.raster.shape, np.uint32, has_samples=False)
        self._search, self._sensitivity, self._rois = search, sensitivity, rois
        self._store = _Store()
        self._cells: dict[tuple[Plane, int, int], _Cell] = {}
        # The engine blanks what is declared to be no data, but not NaN or clear pixels.
        self._blanks = image.dtype.kind == "f" or has_alpha(image.raster.samples)
        found, groups = _Store(), volumes(image.metadata, search.raster)
        cells, sums = self._searched(found, groups)
        for name, planes in groups.items():
            typical = Typical.of(sums[name])
            count = sum(self._keep(found, plane, cells[plane], typical) for plane in planes)
            _report(f" in {name}" if name else "", count, typical, search.diameter, sensitivity)

    def _searched(
        self, store: _Store, groups: dict[str, list[Plane]]
    ) -> tuple[dict[Plane, list[_Cell]], dict[str, Array]]:
        search, side = self._search, self._search.cell_side
        boxes = list(self.bounds.split(side, side))
        sums = {name: tally(np.empty(0, OUTLINE)) for name in groups}
        if self._rois and len(boxes) > 1:
            boxes = [part for box in boxes if (part := union_bounds(self._rois, box)).area]
            # Or a ROI without objects would take its own debris for typical.
            sums = {name: tally(sampled(search, planes)) for name, planes in groups.items()}
        names = {plane: name for name, planes in groups.items() for plane in planes}
        places = [(plane, box) for plane in names for box in boxes]
        cells: dict[Plane, list[_Cell]] = {plane: [] for plane in names}
        results = map_tasks(
            search.outlines, places, label="Outlining", worker_readable=search.worker_readable
        )
        for records, (plane, box) in zip(results, places, strict=True):
            sums[names[plane]] += tally(records)
            cells[plane].append(_Cell(box, store.put(records)))
        return cells, sums

    def _keep(
        self, found: _Store, plane: Plane, cells: list[_Cell], typical: Typical | None
    ) -> int:
        count, side = 0, self._search.cell_side
        for cell in cells:
            cell = replace(cell, typical=typical, first_id=count + 1)
            records = self._objects(found.get(cell.kept), plane, cell)
            key = plane, cell.box.y0 // side, cell.box.x0 // side
            self._cells[key] = replace(cell, kept=self._store.put(records))
            count += len(records)
        if count > np.iinfo(np.uint32).max:
            raise ValueError(f"{count:,} objects are too many for one plane: segment it in parts")
        return count

    def _objects(self, records: Array | None, plane: Plane, cell: _Cell) -> Array:
        if cell.typical is None:
            return np.empty(0, OUTLINE)
        if records is None:
            records = self._search.outlines((plane, cell.box))
        return centred_in(records[cell.typical.accepts(records, self._sensitivity)], self._rois)

    def read(self, plane: Plane, box: Box) -> Array:
        reach, side = (
            math.ceil(1.1 * LONGEST_RADIUS * self._search.diameter),
            self._search.cell_side,
        )
        around = box.grown(reach, reach) & self.bounds
        parts, ids = [np.empty(0, OUTLINE)], [np.empty(0, int)]
        for part in around.split(side, side):
            if (cell := self._cells.get((plane, part.y0 // side, part.x0 // side))) is None:
                continue
            if (records := self._store.get(cell.kept)) is None:
                records = self._objects(None, plane, cell)
            pixels = centre_pixels(records)
            near = np.flatnonzero(((around[:2] <= pixels) & (pixels < around[2:])).all(1))
            parts.append(records[near])
            ids.append(near + cell.first_id)
        search = self._search
        labels = search.painted(np.concatenate(parts), np.concatenate(ids), box)
        if self._blanks:
            counted = search.coverage.counted(search.raster.read(plane, box), plane, box)
            labels *= True if counted is None else counted
        return labels


def centred_in(records: Array, rois: Sequence[Roi]) -> Array:
    """The outlines whose centres are in any of `rois`; without any, all."""
    if not (rois and len(records)):
        return records
    pixels, inside = centre_pixels(records), np.zeros(len(records), bool)
    for box in Box(*pixels.min(0).tolist(), *(pixels.max(0) + 1).tolist()).split(2048, 2048):
        here = ((box[:2] <= pixels) & (pixels < box[2:])).all(1)
        if here.any():
            inside[here] = union_mask(rois, box)[tuple((pixels[here] - box[:2]).T)]
    kept: Array = records[inside]
    return kept


def sampled(search: Search, planes: list[Plane]) -> Array:
    """The outlines in a few patches of `planes`."""
    task = partial(search.outlines, rough=True)
    return np.concatenate(list(map_tasks(task, search.patches(planes), label="Sampling")))


def volumes(metadata: Metadata, raster: Raster) -> dict[str, list[Plane]]:
    """The planes of each channel and time point, by a name for messages; "" if there is one."""
    groups: dict[str, list[Plane]] = {}
    for plane in raster.all_planes():
        indices = zip(metadata.axes, plane, raster.planes, strict=False)
        name = " ".join(f"{axis}={i}" for axis, i, count in indices if axis != "Z" and count > 1)
        groups.setdefault(name, []).append(plane)
    return groups


def _report(
    where: str, count: int, typical: Typical | None, diameter: float, sensitivity: float
) -> None:
    if typical is None:
        inform(f"No objects{where}: nothing of this size stands out from the noise")
        return
    if typical.is_texture(sensitivity):
        inform(
            f"No objects{where}: there is only a texture at this size. If that is wrong, check "
            "the diameter, the polarity and the channel, or raise the sensitivity"
        )
        return
    inform(f"Objects outlined{where}: {count:,}")
    ratio = math.exp(typical.size / 2)
    if count and typical.is_doubtful:
        warn(
            f"The objects{where} have no clear outlines: check the diameter, the polarity and "
            "the channel, and look at the result"
        )
    elif count and not 1 / _DOUBTFUL_RATIO < ratio < _DOUBTFUL_RATIO:
        warn(
            f"The objects{where} are about {ratio * diameter:.0f} pixels across, and not "
            f"{diameter:g}: check the diameter and the polarity"
        )
