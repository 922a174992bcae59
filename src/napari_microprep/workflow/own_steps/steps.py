"""The steps that call a user's function: tile by tile, on whole planes, or to find objects."""

from __future__ import annotations

import inspect
import math
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic.fields import FieldInfo

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster, cell_side
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import Cancelled, explain, warn
from napari_microprep.engine.execution.tiling import compute_region
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster, has_alpha
from napari_microprep.engine.roi import union_mask
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.workflow.own_steps.objects import Finder, FoundObjects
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

    numbered: Literal["by plane"] = "by plane"
    """It stands in the record, so that equal ids in two slices are never taken for one object."""

    @classmethod
    def parameters(cls) -> dict[str, FieldInfo]:
        return {name: field for name, field in super().parameters().items() if name != "numbered"}

    def __call__(self, image: Image) -> Image:
        result = super().__call__(image)
        result.raster.worker_readable = False  # workers find the objects; they are kept here
        return result

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint32)

    def prepare(self, image: Image) -> Raster:
        source, coverage = image.raster, image.coverage
        side = max(source.bounds.shape)
        side = side if self.step_function.margin is None else cell_side(source.bounds)
        cells = list(source.bounds.split(side, side))
        if self.roi:
            cells = [cell for cell in cells if union_mask(self.roi, cell, None).any()] or cells[:1]
        finder = Finder(
            self.name, partial(self._ids, source, coverage), source, self.stated_margin()
        )
        readable = source.worker_readable and coverage.worker_readable
        return FoundObjects(finder, cells, worker_readable=readable)

    def _ids(self, source: Raster, coverage: Coverage, plane: Plane, box: Box) -> Array:
        pixels = compute_region(source, plane, box)
        pixels, missing = _filled(pixels, coverage.declared(pixels, plane, box))
        ids = self.call(pixels)
        if ids.dtype.kind not in "iu":
            raise ValueError(f"the step {self.name} must return whole ids, not {ids.dtype}")
        return ids.clip(min=0) if missing is None else ids.clip(min=0) * ~missing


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
