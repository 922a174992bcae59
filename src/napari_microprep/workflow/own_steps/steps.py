"""The steps that call a user's function: tile by tile, on whole planes, or to find objects."""

from __future__ import annotations

import inspect
import math
from typing import Any, ClassVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster, cell_side
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import Cancelled, explain, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster, has_alpha
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.objects.labelling import Labelled
from napari_microprep.io.storage.scratch import kept
from napari_microprep.workflow.own_steps.trials import margin_fault, texture


class Calling(Step):
    """What the three share. `step_function` is what the decorator returned."""

    step_function: ClassVar[Any]
    handles_gaps: ClassVar[bool] = True
    on_labels = "ids"

    def __reduce__(self) -> tuple[Any, ...]:
        return self.step_function.rebuilt, (dict(self),)  # the class has no name to be imported by

    def stated_margin(self) -> int:
        """What the author says that the function needs."""
        margin = self.step_function.margin or 0
        if callable(margin):
            margin = margin(**{name: getattr(self, name) for name in _arguments_of(margin, self)})
        if not 0 <= margin < math.inf:
            raise ValueError(f"the margin of {self.name} must be 0 or more, not {margin}")
        return math.ceil(margin)

    def call(self, pixels: Array) -> Array:
        """The function's result. It gets a copy, since many write to their input."""
        values = {name: getattr(self, name) for name in self.parameters()}
        try:
            result = np.asarray(self.step_function.function(np.array(pixels), **values))
        except (Cancelled, MemoryError):
            raise
        except Exception as error:
            raise ValueError(f"the step {self.name} failed: {explain(error)}") from error
        if result.shape != pixels.shape[:2] or result.dtype.kind not in "biuf":
            raise ValueError(
                f"the step {self.name} must return real numbers of shape {pixels.shape[:2]}, "
                f"and gave {result.dtype} of shape {result.shape}"
            )
        return result

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        if self.step_function.dtype is not None:
            return np.dtype(self.step_function.dtype)
        side = max(2 * self.stated_margin() + 1, 32)
        found: np.dtype[Any] = self.step_function.remembered(
            (self, dtype), lambda: self.call(texture(side, dtype)).dtype
        )
        return found

    def store(self, result: Array, out: Array, missing: Array | None) -> None:
        """Put `result` into `out`, with no data still no data."""
        fits = np.can_cast(result.dtype, out.dtype)
        out[...] = result if fits else as_dtype(result.astype(np.float64), out.dtype)
        if missing is not None:
            out[missing] = np.nan if out.dtype.kind == "f" else 0

    def display_range(self) -> Any:
        return "own"


class OnTiles(Calling):
    """A function with a margin, which fuses with the steps around it."""

    def margin(self) -> tuple[int, int]:
        # No data within the margin is filled in from as far away again.
        return (2 * self.stated_margin(),) * 2

    def seam_fault(self, dtype: np.dtype[Any]) -> str | None:
        """What is wrong with the margin, for pixels of this type."""
        fault: str | None = self.step_function.remembered(
            (self, dtype, "margin"),
            lambda: margin_fault(self.name, self.call, self.stated_margin(), dtype),
        )
        return fault

    def prepare(self, image: Image) -> None:
        if fault := self.seam_fault(image.dtype):
            warn(fault)

    def apply(self, tile: Tile, out: Array) -> None:
        pixels, missing = _filled(tile.pixels, tile.gaps)
        box = tile.target.grown(*(self.stated_margin(),) * 2) & tile.box
        result = self.call(pixels[box.within(tile.box).slices])
        missing = None if missing is None else missing[tile.window.slices]
        self.store(result[tile.target.within(box).slices], out, missing)


class OnPlanes(Calling, GlobalStep):
    """A function without a margin, which gets each plane whole."""

    def prepare(self, image: Image) -> Raster:
        return _Planes(self, image)


class FindingObjects(GivingLabels, Calling, GlobalStep):
    """A function that returns the ids of objects, which are then numbered over the whole plane."""

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint32)

    def prepare(self, image: Image) -> Raster:
        return Labelled(kept(_Objects(self, image)))


class _Planes(CellRaster):
    def __init__(self, step: Calling, image: Image) -> None:
        source = image.raster
        dtype, side = step.result_dtype(source.dtype), max(source.bounds.shape)
        super().__init__(source, dtype, side=side, samples=source.samples)
        self._step, self._source, self._coverage = step, source, image.coverage

    def solve(self, plane: Plane, cell: Box) -> Array:
        pixels, out = self.fetch(self._source, plane, cell), self.empty(cell)
        gaps = self._coverage.declared(pixels, plane, cell)
        for index in [np.s_[..., c] for c in range(self.colours)] if self.samples else [...]:
            values, missing = _filled(pixels[index], gaps)
            self._step.store(self._step.call(values), out[index], missing)
        if has_alpha(self.samples):
            out[..., -1] = pixels[..., -1]
        return out


class _Objects(CellRaster):
    """Each object as the cell that holds its centre found it, under an id that no other has."""

    def __init__(self, step: Calling, image: Image) -> None:
        bounds, whole = image.raster.bounds, step.step_function.margin is None
        side = max(bounds.shape) if whole else cell_side(bounds)
        super().__init__(image.raster, np.int64, side=side)
        self._step, self._source, self._coverage = step, image.raster, image.coverage
        self._margin = (step.stated_margin(),) * 2

    def solve(self, plane: Plane, cell: Box) -> Array:
        from scipy import ndimage
        from skimage.segmentation import relabel_sequential

        box = cell.grown(*self._margin) & self.bounds
        pixels = self.fetch(self._source, plane, box)
        pixels, missing = _filled(pixels, self._coverage.declared(pixels, plane, box))
        ids = self._step.call(pixels)
        if ids.dtype.kind not in "iu":
            raise ValueError(f"the step {self._step.name} must return whole ids, not {ids.dtype}")
        ids = relabel_sequential(ids if missing is None else ids * ~missing)[0]
        own, inner = np.zeros(int(ids.max()) + 1, np.uint32), cell.within(box)
        for number, (rows, columns) in enumerate(ndimage.find_objects(ids), 1):
            found = Box(rows.start, columns.start, rows.stop, columns.stop)
            y, x = (found.y0 + found.y1) // 2, (found.x0 + found.x1) // 2
            if inner.y0 <= y < inner.y1 and inner.x0 <= x < inner.x1:
                self._check_whole(found.shifted(box.y0, box.x0), box)
                own[number] = number
        return own[ids]

    def _check_whole(self, found: Box, seen: Box) -> None:
        around = found.grown(1, 1) & self.bounds
        if around & seen != around:
            raise ValueError(
                f"the step {self._step.name} found an object of {max(found.shape)} pixels or "
                f"more, which a margin of {self._margin[0]} cuts: give it a wider margin"
            )

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        out[...] = 0
        for cell in self.cells(box.grown(*self._margin) & self.bounds):
            seen = cell.grown(*self._margin) & self.bounds
            ids = self.solved(plane, cell)[0][(box & seen).within(seen).slices]
            number = cell.y0 // self.side * self.width + cell.x0 // self.side
            target = out[(box & seen).within(box).slices]
            np.copyto(target, ids + np.int64(number << 32), where=ids > 0)


def _filled(pixels: Array, gaps: Array | None) -> tuple[Array, Array | None]:
    """`pixels` with the nearest data in place of no data, which few functions can leave out."""
    if pixels.dtype.kind == "f":
        unknown: Any = np.isnan(np.atleast_3d(pixels)).any(-1)
        gaps = unknown if gaps is None else gaps | unknown
    if gaps is None or not gaps.any():
        return pixels, None
    if gaps.all():
        return np.zeros_like(pixels), gaps
    from scipy import ndimage

    nearest = ndimage.distance_transform_cdt(gaps, return_distances=False, return_indices=True)
    return pixels[tuple(nearest)], gaps


def _arguments_of(margin: Any, step: Step) -> list[str]:
    asked = inspect.signature(margin).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in asked.values())
    return [name for name in step.parameters() if takes_all or name in asked]
