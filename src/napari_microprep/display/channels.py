"""The planes of an image in the order that a viewer wants, and channels joined again."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Stacked
from napari_microprep.engine.raster import Array, Plane, Raster, Region
from napari_microprep.engine.slices import Slices


class Transposed(Raster):
    """`source` with the axes before Y and X in another `order`, as in ``numpy.transpose``."""

    def __init__(self, source: Raster, order: Sequence[int]) -> None:
        shape = (*(source.planes[axis] for axis in order), *source.shape_of(source.bounds))
        super().__init__(shape, source.dtype, has_samples=source.samples > 0, block=source.block)
        self.source, self._back = source, np.argsort(order).tolist()
        self.reach, self.worker_readable = source.reach, source.worker_readable
        self._order, self.depth = tuple(order), source.depth
        self.depth_axis = self._back[source.depth_axis]

    def prepare(self) -> None:
        self.source.prepare()

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        yield self.source, tuple(plane[axis] for axis in self._back), box

    def read(self, plane: Plane, box: Box) -> Array:
        return self.source.read(tuple(plane[axis] for axis in self._back), box)

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        across = slices._replace(axis=self._order[slices.axis])
        self.source.read_slab_into(tuple(plane[axis] for axis in self._back), across, box, out)


def depth_last(image: Image) -> list[int]:
    """The axes before Y and X with Z last, because a 3-D view shows the last three axes."""
    return sorted(range(len(image.raster.planes)), key=lambda axis: image.axes[axis] == "Z")


def transposed(image: Image, order: Sequence[int]) -> Image:
    """`image` with the axes before Y and X in another `order`."""
    if list(order) == sorted(order):
        return image
    axes = "".join(image.axes[axis] for axis in order) + "YX"
    return image.rearranged(partial(Transposed, order=order), axes=axes)


def merged(images: Sequence[Image], names: Sequence[str], colours: Sequence[str | None]) -> Image:
    """One image that has `images` as its channels; ValueError if they do not fit together."""
    first = images[0]
    for name, image in zip(names, images, strict=True):
        if fault := _misfit(image, first):
            raise ValueError(
                f"“{names[0]}” and “{name}” cannot be channels of one file, because {fault}: "
                "save them one at a time"
            )
    axis = min(first.axes.index(letter) for letter in "ZY" if letter in first.axes)
    same_value = all(image.gaps is None and image.nodata == first.nodata for image in images)
    gaps = [Gaps(image.raster, image.coverage) for image in images]
    return first.replace(
        raster=Stacked([image.raster for image in images], axis),
        axes=f"{first.axes[:axis]}C{first.axes[axis:]}",
        channels=names,
        channel_colours=colours if any(colours) else None,
        nodata=first.nodata if all(image.nodata == first.nodata for image in images) else None,
        gaps=None if same_value else Stacked(gaps, axis),
        classes=first.classes if all(image.classes == first.classes for image in images) else (),
        data_bar=max(image.data_bar for image in images),
        intensities=None,
        steps=(),  # no one chain made them all
        choices={},
        provenance=None,
    )


def _misfit(image: Image, first: Image) -> str | None:
    if "C" in image.axes:
        return "one of them has channels of its own"
    for what, mine, theirs in (
        ("shapes", image.shape, first.shape),
        ("axes", image.axes, first.axes),
        ("pixel types", image.dtype, first.dtype),
    ):
        if mine != theirs:
            return f"their {what} differ ({theirs} and {mine})"
    for axis in image.axes:
        step, other = (each.metadata.step(axis) or 0 for each in (image, first))
        if not math.isclose(step, other, rel_tol=1e-6):
            return f"their scales differ along {axis}"
        if abs(image.position.get(axis, 0) - first.position.get(axis, 0)) > 1e-3 * (step or 1):
            return f"they lie at different places along {axis}"
    return None
