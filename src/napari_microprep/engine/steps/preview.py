"""Compute just the visible part of a chain, on a coarser level when that part is large."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from napari_microprep.engine.box import Box
from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.execution.tiling import compute_region
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.sampling import Rescaled, Strided
from napari_microprep.engine.steps.filtered import Filtered
from napari_microprep.engine.steps.step import Step

EXACT_AREA = 9_000_000
"""A view of up to this many pixels, a 4K screen at 100 %, is computed at full resolution."""
COARSE_AREA = 4_000_000


@dataclass(frozen=True)
class Preview:
    """The result of a chain within a view.

    Attributes
    ----------
    before, after
        The same pixels of the input and of the result.
    corner, scale
        Where the centre of the first pixel lies in the input, and the step between pixels.
    content_rows
        How many of the rows lie above the data bar.
    exact
        Whether `after` equals that part of the final result.
    """

    before: Array
    after: Array
    corner: tuple[float, float]
    scale: tuple[float, float]
    content_rows: int
    exact: bool


class Previewer:
    """Keeps what steps have prepared, so that panning does not prepare them again."""

    def __init__(self) -> None:
        self._image: Image | None = None
        self._links: list[_Link] = []

    def preview(
        self, image: Image, steps: Sequence[Step], view: Box, plane: Plane = ()
    ) -> Preview | None:
        """The part of the result under `view`, a box in `image`; None if there is none."""
        links = self._chain(image, steps)
        result = links[-1].result if links else image
        dy, dx = result.origin[0] - image.origin[0], result.origin[1] - image.origin[1]
        view = view.shifted(-dy, -dx) & result.raster.bounds
        if not view.area:
            return None
        result_plane = _same_plane(plane, image, result)
        before = _level_for(image, view.area)
        coarse = before is not image.raster
        scale = image.raster.height / before.height, image.raster.width / before.width
        before, after = _follow(links, before, scale) if coarse else (before, result.raster)
        if not coarse:
            before = Cropped(before, result.raster.bounds.shifted(dy, dx))
        box = _coarsened(view, scale) & after.bounds & before.bounds
        if not box.area:
            return None
        return Preview(
            before.read(plane, box),
            compute_region(after, result_plane, box, label="Preview"),
            ((box.y0 + 0.5) * scale[0] - 0.5 + dy, (box.x0 + 0.5) * scale[1] - 0.5 + dx),
            scale,
            max(int(result.content.y1 / scale[0]) - box.y0, 0),
            not coarse and all(link.exact for link in links),
        )

    def _chain(self, image: Image, steps: Sequence[Step]) -> list[_Link]:
        known = self._image
        unchanged = known is not None and (known.raster, known.data_bar) == (
            image.raster,
            image.data_bar,
        )
        earlier = self._links if unchanged else []
        links: list[_Link] = []
        for index, step in enumerate(steps):
            if index < len(earlier) and earlier[index].step == step:
                links.append(earlier[index])
                continue
            earlier = []
            source = links[-1].result if links else image
            approximation = step.approximation(source.without_data_bar())
            links.append(_Link(step, source, approximation(source), approximation is step))
        self._image, self._links = image, links
        return links


@dataclass(frozen=True)
class _Link:
    step: Step
    source: Image
    result: Image
    exact: bool


def _same_plane(plane: Plane, image: Image, result: Image) -> Plane:
    """A step may drop an axis, shorten it or add one."""
    if result.raster.planes == image.raster.planes:
        return plane
    indices = dict(zip(image.axes, plane, strict=False))
    lengths = zip(result.axes, result.raster.planes, strict=False)
    return tuple(min(indices.get(axis, 0), length - 1) for axis, length in lengths)


def _level_for(image: Image, area: int) -> Raster:
    full = image.raster
    if area <= EXACT_AREA:
        return full
    for level in image.levels:
        if area * level.bounds.area / full.bounds.area <= COARSE_AREA:
            return level
    coarsest = image.levels[-1] if image.levels else full
    excess = area * coarsest.bounds.area / full.bounds.area / COARSE_AREA
    return Strided(coarsest, math.ceil(math.sqrt(excess)))


def _follow(links: list[_Link], level: Raster, scale: tuple[float, float]) -> tuple[Raster, Raster]:
    """The input and the result on a coarse level, cropped alike."""
    before = after = level
    for link in links:
        raster = link.result.raster
        if raster is link.source.raster:
            continue
        if isinstance(raster, Cropped):
            window = _coarsened(raster.window, scale) & after.bounds
            before, after = Cropped(before, window), Cropped(after, window)
        elif isinstance(raster, Filtered) and raster.step.block_shape(raster.content) is None:
            after = raster.on_level(after)
        else:  # tied to full-resolution cells, or to other planes
            after = Rescaled([raster, *link.result.levels], scale)
    return before, after


def _coarsened(box: Box, scale: tuple[float, float]) -> Box:
    y0, x0 = int(box.y0 / scale[0]), int(box.x0 / scale[1])
    return Box(y0, x0, math.ceil(box.y1 / scale[0]), math.ceil(box.x1 / scale[1]))
