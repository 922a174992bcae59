"""Labels as they are measured: their ids, which pixels count, and where objects were looked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.coverage import Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, laid_over, union_bounds, union_slab
from napari_microprep.filters.colour.channels import single_channel
from napari_microprep.filters.objects.foreground import mask_or_ids
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import NUMBERING_STEPS, Space, saved_steps
from napari_microprep.filters.objects.steps import Label, whole_numbers
from napari_microprep.measure.objects.stacks import with_z_of_ids
from napari_microprep.measure.padding import find_padding

_BLANK_OUTSIDE = (
    *NUMBERING_STEPS,
    *("label_phases", "classify_phases", "particle_grades", "keep_objects", "expand_labels"),
    *("local_threshold", "find_tissue", "h_maxima", "edge_map"),
)
"""Steps in the record of a file that give no object outside their ROI."""
_EVERYWHERE = Box(0, 0, 1 << 40, 1 << 40)


def as_labels(image: Image, rois: tuple[Roi, ...] = (), volume: bool | None = None) -> Image:
    """`image` if it holds ids; of a mask, the connected objects inside `rois`."""
    image = mask_or_ids(image)
    if image.raster.samples or image.dtype.kind == "c":
        raise ValueError("objects must be given as labels or as a mask: segment this image first")
    return (
        _numbered(image, rois, volume) if image.dtype.kind == "b" else with_z_of_ids(image, volume)
    )


def as_objects_of(labels: Image, rois: tuple[Roi, ...], volume: bool | None) -> Image:
    """`labels` or, if they are phases, the grains of all but the mounting medium."""
    if not labels.classes:
        return labels
    media = [each.id for each in labels.classes if each.medium]
    solid = Mapped(partial(_without, media), [labels.raster], labels.dtype)
    return _numbered(labels.replace(raster=solid), rois, volume)


def _without(ids: list[int], pixels: Array) -> Array:
    return np.asarray(pixels * ~np.isin(pixels, ids))


def _numbered(image: Image, rois: tuple[Roi, ...], volume: bool | None) -> Image:
    """The connected pieces of `image`.

    The step's own raster is used, since as a step it would look at every ROI for each tile.
    """
    step = Label.create(roi=rois or None, volume=volume)
    step.validate_for(image)
    image = image.without_data_bar()
    return image.with_values(step.prepare(image), labels=True, classes=()).after(step)


def check_ids(image: Image) -> None:
    """Refuse a grey image, a blurred mask and a map of classes, unless it is declared labels."""
    from napari_microprep.kernels.components import pieces_of

    (rows, columns), planes = image.content.shape, image.raster.all_planes()
    box = Box(rows // 2, columns // 2, rows // 2, columns // 2).grown(128, 128) & image.content
    if image.labels or box.area < 4096:
        return
    pixels = image.raster.read(planes[len(planes) // 2], box)
    differ = (pixels[:, 1:] < pixels[:, :-1]) | (pixels[:, 1:] > pixels[:, :-1])
    if differ.mean() > 0.6 and np.count_nonzero(pixels) > 0.9 * box.area:
        raise ValueError(
            f"{image.name} is a grey image, and not labels or a mask: segment or threshold it first"
        )
    pieces = pieces_of(pixels) if pixels.dtype == np.uint8 else None
    if pieces and pieces.total > max(3 * len(np.unique(pieces.values)), 10):
        raise ValueError(
            f"each value of {image.name} lies in many separate pieces, so it names no object: "
            "threshold it or run label first, or declare it with Image(labels=True)"
        )


def read_counted(image: Image, space: Space, plane: Plane, block: Block) -> tuple[Array, Any]:
    """The pixels at `block`, and which of them hold data; None if all do."""
    pixels = space.read(image.raster, plane, block)
    planes = (space.first(plane, z) if image.raster.planes else () for z in block.slices)
    counted = [
        image.coverage.counted(part, own, block.box)
        for part, own in zip(pixels, planes, strict=True)
    ]
    if all(part is None for part in counted):
        return pixels, None
    everywhere = np.ones(block.box.shape, bool)
    return pixels, np.stack([everywhere if part is None else part for part in counted])


def read_ids(labels: Image, space: Space, plane: Plane, block: Block) -> tuple[Array, Array]:
    """The ids at `block`, with 0 for what is no object, and which pixels hold data."""
    ids, counted = read_counted(labels, space, plane, block)
    if counted is not None:
        ids = np.where(counted, ids, ids.dtype.type(0))
    if ids.dtype.kind == "f":
        ids = whole_numbers(ids)
    elif ids.dtype.kind == "i" and ids.min() < 0:
        ids = ids.clip(min=0)
    return ids, np.ones(block.shape, bool) if counted is None else counted


def padding_of(labels: Image) -> Raster | None:
    """True where the image that `labels` were made from is padded or NaN; None if nowhere."""
    if (image := labels.intensities) is None or image.dtype.kind == "c":
        return None
    if "C" in image.axes and "C" not in labels.axes:
        image = image.select(c=0)
    if image.raster.planes != labels.raster.planes:
        return None
    grey = single_channel(image, "luminance")
    padding, content = find_padding(grey), grey.without_data_bar()
    if image.dtype.kind != "f":
        return padding
    nan = Gaps(content.raster, content.coverage, uncounted=True)
    return nan if padding is None else Mapped(np.logical_or, [nan, padding], bool)


@dataclass(frozen=True)
class Searched:
    """Where objects were looked for: inside the ROIs of every step that made them.

    Attributes
    ----------
    limits
        The ROIs of each such step, and where our first pixel lay in its image.
    is_known
        False if a file's record names a ROI without holding it, or its planes were merged.
    """

    limits: tuple[tuple[tuple[Roi, ...], tuple[int, int]], ...] = ()
    is_known: bool = True

    @classmethod
    def of(cls, labels: Image) -> Searched:
        steps: list[tuple[str, bool, Any]] = [
            (name, name in _BLANK_OUTSIDE or "numbered" in values, values.get("roi"))
            for name, values in saved_steps(labels)
        ]
        steps += [(step.name, step.gives_labels(), step.roi) for step in labels.steps]
        limits: dict[Any, None] = {}
        y, x, is_known = 0, 0, True
        for name, gives_labels, given in reversed(steps):
            if not (given and (gives_labels or name == "crop")):
                continue
            try:
                rois = tuple(Roi.parse(each) for each in given)
                box = union_bounds(rois, _EVERYWHERE)
                rois = laid_over(rois, labels) if gives_labels else rois
            except ValueError:
                is_known = False
                break
            if gives_labels:
                limits[rois, (y, x)] = None
            else:
                y, x = y + box.y0, x + box.x0
        return cls(tuple(limits), is_known)

    def mask(self, box: Box, planes: Sequence[Plane]) -> Array | None:
        """Which pixels of `box` were searched in each of `planes`; None if the whole image was."""
        masks = [union_slab(rois, box.shifted(*shift), planes) for rois, shift in self.limits]
        return np.logical_and.reduce(masks) if masks else None
