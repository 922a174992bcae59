"""Small copies of one plane of an image of any size."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from PIL import Image as Pillow

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import without_counts
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, union_mask


def shown_plane(axes: str, lengths: tuple[int, ...]) -> Plane:
    """The plane that stands for a stack: the middle slice of the first time point."""
    return tuple(n // 2 if axis == "Z" else 0 for axis, n in zip(axes, lengths, strict=False))


def plane_name(axes: str, plane: Plane) -> str:
    """As in the column "plane" of a table."""
    return " ".join(f"{axis}={index}" for axis, index in zip(axes, plane, strict=False))


def reduced(image: Image, plane: Plane, side: int) -> Array:
    """At most `side` pixels across: means of blocks, or of labels one pixel of each block."""
    raster = [image.raster, *(each for each in image.levels if _longest(each) >= side)][-1]
    step, labels = math.ceil(_longest(raster) / side), holds_labels(image)
    rows, columns = tile_shape(raster, multiple=step)
    boxes = list(raster.bounds.split(rows, columns))
    if labels and raster.block[0] < step and raster.reach == (0, 0):
        # The rows in between need not be read.
        boxes = [Box(y, 0, y + 1, raster.width) for y in range(0, raster.height, step)]
    raster.prepare()
    task = partial(_reduce, raster, plane, step, labels)
    parts = map_tasks(task, boxes, label="Drawing", worker_readable=raster.worker_readable)
    shape = raster.shape_of(Box(0, 0, *(math.ceil(n / step) for n in raster.bounds.shape)))
    out = np.empty(shape, raster.dtype if labels else np.float32)
    for part, box in zip(parts, boxes, strict=True):
        out[box.y0 // step :, box.x0 // step :][: len(part), : part.shape[1]] = part
    return out


def _longest(raster: Raster) -> int:
    return max(raster.height, raster.width)


def _reduce(raster: Raster, plane: Plane, step: int, labels: bool, box: Box) -> Array:
    pixels = raster.read(plane, box)
    if labels:
        return pixels[::step, ::step].copy()
    pixels = pixels if pixels.dtype == np.uint8 else _as_floats(pixels)
    layers = np.moveaxis(np.atleast_3d(pixels), 2, 0)
    means = [np.asarray(Pillow.fromarray(np.ascontiguousarray(e)).reduce(step)) for e in layers]
    return np.dstack(means) if raster.samples else means[0]


def _as_floats(pixels: Array) -> Array:
    with np.errstate(over="ignore"):
        return pixels.real.astype(np.float32)


def cut_out(image: Image, plane: Plane, box: Box) -> Array:
    """The pixels of `box`, of the type that `reduced` gives."""
    with without_counts():  # they have been counted, in the pass over the whole image
        image.raster.prepare()
        pixels = image.raster.read(plane, box)
    return pixels if holds_labels(image) else _as_floats(pixels)


def box_around(centre: tuple[float, float], shape: tuple[int, int], bounds: Box) -> Box:
    """A box of `shape`, as near to `centre` as `bounds` allow."""
    y, x = (
        int(max(min(middle - length / 2, end - length), 0))
        for middle, length, end in zip(centre, shape, bounds[2:], strict=True)
    )
    return Box(y, x, y + shape[0], x + shape[1]) & bounds


def moved_box(box: Box, source: Image, target: Image) -> Box:
    """The same pixels in `target`. One of the images may be a cropped part of the other."""
    return box.shifted(source.origin[0] - target.origin[0], source.origin[1] - target.origin[1])


def busiest_box(small: Array, image: Image, rois: tuple[Roi, ...], shape: tuple[int, int]) -> Box:
    """Where, within `rois`, the `reduced` copy of `image` changes most from pixel to pixel."""
    from scipy import ndimage

    values = np.atleast_3d(small).astype(np.float32)
    values = np.nan_to_num(values, posinf=0, neginf=0).clip(-1e30, 1e30).mean(axis=2)
    change = np.abs(np.diff(values, axis=0, prepend=values[:1]))
    change += np.abs(np.diff(values, axis=1, prepend=values[:, :1]))
    scale = image.raster.height / len(values), image.raster.width / values.shape[1]
    inside = np.ones(values.shape, bool)
    if rois:
        inside = union_mask([roi.at_scale(scale) for roi in rois], Box(0, 0, *values.shape), None)
    inside[max(int(image.content.y1 / scale[0]) - 1, 1) :] = False
    window = [max(round(n / s), 1) for n, s in zip(shape, scale, strict=True)]
    busy = ndimage.uniform_filter(change * inside, window, mode="constant")
    y, x = np.unravel_index(np.where(inside, busy, -1).argmax(), busy.shape)
    centre = (float(y) + 0.5) * scale[0], (float(x) + 0.5) * scale[1]
    if rois and not inside.any():  # they are smaller than a pixel of the copy
        centre = rois[0].bounds.y0, rois[0].bounds.x0
    return box_around(centre, shape, image.content)
