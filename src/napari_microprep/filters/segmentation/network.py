"""A small U-Net (Ronneberger and others, 2015) that tells each pixel where its object's centre is.

The folder training/ of the repository makes the weights, and CREDITS.md names their sources.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np

from napari_microprep.engine.box import round_up
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.filters.segmentation.contrast import contrasts

WEIGHTS = Path(__file__).with_name("weights.npz")
GRID = 8
"""The network halves a picture three times. Parts of it start at multiples of this."""
BACKGROUND = -20.0
"""The logit of a pixel without data."""
THINNEST = 8
"""In voxels. The sides of a thinner volume show too little of an object."""


def predict(voxels: Array, floor: float) -> Array:
    """For each voxel, the logit that it is in an object, and the z, y and x to that one's centre.

    `voxels` is as for `contrasts`, with a first axis Z. A volume is seen in sections along all
    three axes, and their answers are averaged.
    """
    depth = len(voxels)
    field = np.zeros((4, *voxels.shape[:3]), np.float32)
    for axis in range(3 if depth >= THINNEST else 1):
        parts = [0, *(1 + other for other in range(3) if other != axis)]
        sums = np.moveaxis(field, 1 + axis, 0)
        for section, total in zip(np.moveaxis(voxels, axis, 0), sums, strict=True):
            for part, plane in zip(parts, _predict_section(section, floor), strict=True):
                total[part] += plane
    if depth >= THINNEST:
        field /= np.array([3, 2, 2, 2], np.float32).reshape(4, 1, 1, 1)
    elif depth > 1:
        field[1] = (depth // 2 - np.arange(depth)).reshape(-1, 1, 1)
    field[0][np.isnan(voxels[..., 0])] = BACKGROUND
    return field


def _predict_section(pixels: Array, floor: float) -> Array:
    from napari_microprep.kernels.network_layers import NARROWEST

    height, width, colours = pixels.shape
    shape = round_up(height, GRID), max(round_up(width, GRID), GRID * NARROWEST), colours
    if shape != pixels.shape:
        padded = np.full(shape, np.nan, np.float32)
        padded[:height, :width] = pixels
        pixels = padded
    return forward(contrasts(np.ascontiguousarray(pixels), floor))[:, :height, :width]


def forward(features: Array) -> Array:
    """The logit, and the offsets in y and x, from what `contrasts` gives."""
    from napari_microprep.kernels.network_layers import unfold

    # Buffers are used again, since fresh memory costs a quarter as much as the sums do.
    size = (features.shape[0] // 2 + 3) * (features.shape[1] // 2 + 3) * 32
    first, second, third = _aligned(size), _aligned(size), _aligned(size)
    half = _layer("at2", _layer("down2", features, first, stride=2), second)
    quarter = _layer("at4", _layer("down4", half, first, stride=2), third)
    eighth = _layer("down8", quarter, first, stride=2)
    eighth = _layer("again8", _layer("at8", eighth, first[eighth.size :]), first)
    quarter = _layer("up4", _add_doubled(quarter, eighth), first)
    half = _layer("up2", _add_doubled(half, _layer("narrow", quarter, third)), first)
    head = _layer("head", half, second, lowest=-np.inf)
    planes = np.empty((3, 2 * head.shape[0] - 4, 2 * head.shape[1] - 4), np.float32)
    unfold(head, planes)
    return planes


def _layer(name: str, source: Array, room: Array, *, stride: int = 1, lowest: float = 0) -> Array:
    """The result of one layer, in the start of `room`."""
    from napari_microprep.kernels.network_layers import convolve

    check_cancelled()
    weights, bias = _weights()[name], _weights()[f"{name}_bias"]
    height, width = ((length - 2) // stride for length in source.shape[:2])
    target = room[: (height + 2) * (width + 2) * len(bias)].reshape(height + 2, width + 2, -1)
    target[:: height + 1] = target[:, :: width + 1] = 0
    sizes = height, width, source.shape[2], len(weights), stride
    convolve(source.ravel(), weights.ravel(), bias, target.ravel(), sizes, np.float32(lowest))
    return target


def _add_doubled(fine: Array, coarse: Array) -> Array:
    inner = coarse[1:-1, None, 1:-1, None]
    squares = fine[1:-1, 1:-1].reshape(len(inner), 2, inner.shape[2], 2, -1)
    squares += inner
    return fine


@cache
def _weights() -> dict[str, Array]:
    """Each layer's outputs are padded to a multiple of 32."""
    arrays = {}
    with np.load(WEIGHTS) as stored:
        for name, array in stored.items():
            padded = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % 32)])
            arrays[name] = _aligned(padded.size).reshape(padded.shape)
            arrays[name][...] = padded
    return arrays


def _aligned(size: int) -> Array:
    """Float32 that starts on a cache line, since a vector that straddles two is slower."""
    room = np.empty(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size]
