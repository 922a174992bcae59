"""Average the frames of a blank field, and tell whether it can serve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Projected
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.patches import stored_dtype
from napari_microprep.filters.illumination.lines import read_lines, some_planes

LEAST_PIXELS = 256
SATURATED = 0.01
"""The share of saturated pixels from which a blank no longer shows the light."""
NOISY = 0.1
"""The noise, over the level, from which a blank spoils more than it mends."""
_CAMERA_TOPS = (1023, 4095, 16383, 65520, 65535)


class _Frames(Raster):
    def __init__(self, frames: Sequence[Raster]) -> None:
        shape, dtype = (len(frames), *frames[0].shape), np.result_type(*(f.dtype for f in frames))
        super().__init__(shape, dtype, has_samples=frames[0].samples > 0, block=frames[0].block)
        self.frames, self.worker_readable = frames, all(frame.worker_readable for frame in frames)

    def prepare(self) -> None:
        for frame in self.frames:
            frame.prepare()

    def read(self, plane: Plane, box: Box) -> Array:
        return self.frames[plane[0]].read(plane[1:], box).astype(self.dtype, copy=False)


def stacked(images: Sequence[Image]) -> Image:
    """`images` along a new first axis."""
    for image in images:
        if image.shape != images[0].shape:
            raise ValueError(
                f"the frames must be of one shape, but {image.name} has {image.shape} "
                f"and the first {images[0].shape}"
            )
    raster = _Frames([image.with_nan().raster for image in images])
    return Image(raster, axes="Q" + images[0].axes).replace(name=images[0].name)


def averaged(image: Image) -> Image:
    """The mean along all axes but C, without NaN; `image` itself if there is one frame."""
    raster, axes = image.raster, image.axes
    for axis in reversed(range(len(raster.planes))):
        if axes[axis] != "C":
            raster, axes = (
                Projected(raster, Coverage(), axis, "mean"),
                axes[:axis] + axes[axis + 1 :],
            )
    if raster.shape == image.shape or np.prod(raster.shape) == np.prod(image.shape):
        return image
    return Image(raster, axes=axes).replace(name=image.name, path=image.path)


def are_alike(image: Image) -> bool:
    """Whether the frames of each channel differ by no more than noise, dust and flicker do."""
    axis = image.axes.find("C")
    channels: dict[int, list[Array]] = {}
    for plane in some_planes(image, 8):
        pixels = read_lines(image, plane).pixels.astype(float)
        rows = np.array_split(pixels.reshape(*pixels.shape[:2], -1), min(pixels.shape[1], 4), 1)
        blocks = [part for row in rows for part in np.array_split(row, min(row.shape[2], 4), 2)]
        means = np.array([block.mean(axis=(1, 2)) for block in blocks])
        if np.isfinite(means).any():
            channels.setdefault(plane[axis] if axis >= 0 else 0, []).append(means)
    for frames in map(np.array, channels.values()):
        unlike = np.abs(frames - frames[0]) > 0.05 * np.abs(frames[0])
        if unlike.mean(axis=(1, 2)).max() > 0.2:
            return False
    return True


def is_finished(image: Image) -> bool:
    """Whether the values are floats around 1, as in a normalised flat field."""
    lines = read_lines(image, image.raster.all_planes()[0])
    if stored_dtype(image.raster).kind != "f" or not lines.counted.any():
        return False
    return bool(abs(lines.pixels[:, lines.counted].mean(dtype=float) - 1) < 0.02)


def cautions_about(image: Image) -> list[str]:
    """What is wrong with a blank field, with what to do about it."""
    image.raster.prepare()
    frames = image.raster.all_planes()
    frames_each = len(frames) // len(some_planes(image, 1))
    saturated = noise = 0.0
    for plane in some_planes(image, 3):
        lines = read_lines(image, plane)
        if np.count_nonzero(lines.counted) < LEAST_PIXELS:
            continue
        for values in lines.pixels[:, lines.counted]:
            saturated = max(saturated, _saturated_share(values))
            if (level := float(np.median(values))) > 0:
                steps = np.abs(np.diff(values.astype(float)))
                noise = max(noise, float(np.median(steps)) / level / np.sqrt(frames_each))
    if saturated >= SATURATED:
        return [
            f"{saturated:.0%} of the blank field is saturated, so it does not show the light "
            "there: take it again with a shorter exposure"
        ]
    if noise >= NOISY:
        return [
            f"the blank field has {noise:.0%} of noise or texture, which the correction adds to "
            "the image: average several frames, or take it again with a longer exposure"
        ]
    return []


def _saturated_share(values: Array) -> float:
    """A camera may saturate below the top of the type, which leaves a spike in the histogram."""
    top = values.max()
    count, rest = np.count_nonzero(values == top), values[values != top]
    at_limit = values.dtype.kind in "iu" and top in (full_scale(values.dtype)[1], *_CAMERA_TOPS)
    if not at_limit and count >= SATURATED * len(values):
        counts = np.unique(rest, return_counts=True)[1]
        at_limit = len(counts) > 16 and count > 5 * counts[-8:].max()
    return count / len(values) if at_limit else 0.0


def cautions_about_dark(background: Background) -> list[str]:
    """What is wrong with a blank field once its dark frame is taken off."""
    assert background.dark is not None
    for channel in np.ndindex(background.layout.channels):
        if background.level(channel) <= 0.05 * abs(background.dark.level(channel)):
            return [
                "the blank field is hardly brighter than the dark frame: check that the two are "
                "not swapped, and mark a flat field that is already normalised as finished"
            ]
    return []
