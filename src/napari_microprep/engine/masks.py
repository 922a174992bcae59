"""Recognise the masks and labels of other programs, which seldom say what they are."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled, inform, without_counts
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster, has_alpha
from napari_microprep.engine.sampling import sample_patches

_TILE = 2048
_LARGEST_PLANE = 1 << 24
"""Pixels. In a larger plane the pieces are not counted, and are taken to be many."""
_USUAL_TRUE = (1, 255, 65535)
_LEAST_FLAT = 0.6
"""Of the pixels of objects, the share that equal their neighbour: a width of 2.5 pixels."""
_LEAST_CONTRAST = 48
"""Of 255. Touching labels differ by more in some colour, and the shades of a picture by less."""

_found: WeakKeyDictionary[Raster, tuple[object, float | None]] = WeakKeyDictionary()


def as_objects(image: Image) -> Image:
    """`image` as a mask of type bool if it holds two values, and else as it is.

    Labels are taken at their word if they were declared in Python or numbered by a step. Reading
    stops at the third value, so only a real mask is read whole, and once.
    """
    is_declared = image.labels and not (image.path or image.files)
    if image.dtype.kind == "b" or is_declared or (value := _object_value(image)) is None:
        return image
    inform(f"{image.name} holds two values, so it was taken for a mask")
    return image.with_values(_Equal(image.raster, value), labels=False)


def is_mask(image: Image) -> bool:
    """Whether `image` is bool or holds two values, even if a layer calls those labels."""
    return image.dtype.kind == "b" or _object_value(image) is not None


def shows_ids(indices: Raster, colours: Array) -> bool:
    """Whether a palette, as an (n, 3) array, colours labels, and not the shades of a picture.

    Labels are flat patches whose colours were chosen to tell them apart.
    """
    patches = [patch.clip(0, len(colours) - 1) for patch in sample_patches(indices)]
    patches += [patch.T for patch in patches]
    left, right = (
        np.concatenate([patch[:, part].ravel() for patch in patches]).astype(np.intp)
        for part in (slice(None, -1), slice(1, None))
    )
    counts, is_black = np.bincount(left, minlength=len(colours)), colours.max(axis=1) == 0
    if counts[is_black].any() and not is_black[0]:  # the ground is not id 0
        return False
    differs = left != right
    if not differs.any():
        return True
    steps = np.abs(colours[left[differs]].astype(int) - colours[right[differs]]).max(axis=1)
    flat = 1 - differs[left != counts.argmax()].mean() if np.count_nonzero(counts) > 1 else 0
    return bool(flat >= _LEAST_FLAT and np.median(steps) >= _LEAST_CONTRAST)


def _object_value(image: Image) -> float | None:
    """The value of the objects, if `image` is a mask."""
    is_ours = image.provenance is not None or any(step.gives_labels() for step in image.steps)
    if image.dtype.kind == "c" or (image.labels and (is_ours or image.classes)):
        return None
    raster, counted = image.raster, (image.nodata, image.data_bar, id(image.gaps))
    if raster in _found and _found[raster][0] == counted:
        return _found[raster][1]
    with without_counts():
        value = _chosen(image, _values(image))
    if raster.worker_readable:  # an array in memory can be painted on
        _found[raster] = counted, value
    return value


def _values(image: Image) -> set[float]:
    """The values of the pixels that count, up to the third."""
    raster, found = image.raster, set[float]()
    raster.prepare()
    image.coverage.prepare()
    for plane in raster.all_planes():
        for box in image.content.split(_TILE, _TILE):
            check_cancelled()
            pixels = raster.read(plane, box)
            counted, values = image.coverage.counted(pixels, plane, box), _one_number(pixels)
            values = values if counted is None else values[counted]
            if values.size:
                low, high = values.min(), values.max()
                found |= {low.item(), high.item()}
                if len(found) > 2 or ((values != low) & (values != high)).any():
                    return found | {np.nan}
    return found


def _chosen(image: Image, values: set[float]) -> float | None:
    objects = sorted(values - {0})
    if len(values) > 2 or not objects:
        return None
    if len(objects) == 1 and (objects[0] in _USUAL_TRUE or image.raster.samples):
        return objects[0]
    # A lone object keeps its id. Of classes 1 and 2, as ilastik saves them, the ground is the one
    # in fewer pieces.
    pieces, value = max((_pieces(image, value), value) for value in objects)
    are_ids = image.dtype.kind != "f" and not image.raster.samples
    return None if pieces == 1 and are_ids else value


def _pieces(image: Image, value: float) -> int:
    """The most that one of a few planes shows."""
    from scipy import ndimage

    if image.content.area > _LARGEST_PLANE:
        return 2
    mask, planes = _Equal(image.raster, value), image.raster.all_planes()
    some = planes[:: max(len(planes) // 8, 1)]
    return max(1, *(ndimage.label(mask.read(p, image.content), np.ones((3, 3)))[1] for p in some))


def _one_number(pixels: Array) -> Array:
    """For each pixel: its value, or its colours as the digits of one number."""
    if pixels.ndim == 2:
        return pixels
    colours = pixels.shape[2] - has_alpha(pixels.shape[2])
    return pixels[..., :colours] @ 65536.0 ** np.arange(colours)


class _Equal(Derived):
    def __init__(self, source: Raster, value: float) -> None:
        super().__init__(source, samples=0, dtype=bool)
        self.value = value

    def read(self, plane: Plane, box: Box) -> Array:
        return _one_number(self.source.read(plane, box)) == self.value
