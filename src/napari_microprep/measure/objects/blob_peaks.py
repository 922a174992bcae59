"""Blobs as the round extrema of complex diffusion, which are quick to find."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.filters.colour.channels import Polarity
from napari_microprep.filters.diffusion.base import (
    DEFAULT_DT,
    DEFAULT_THETA,
    blocks,
    complex_scheme,
    diffuse,
)
from napari_microprep.filters.segmentation.resized import Resized
from napari_microprep.measure.objects.blob_threshold import noise_counts

RECORD = np.dtype([("y", "f8"), ("x", "f8"), ("strength", "f8")])
_WORKING_RADIUS = 4
"""Pixels are binned until a blob's radius is 1 to 2 times this, so any radius is as quick."""


@dataclass(frozen=True)
class Scale:
    """How to look for blobs of one radius: lengths but `cell` are in binned pixels."""

    cell: int
    radius: float
    steps: int
    dt: float

    @classmethod
    def of(cls, radius: float) -> Scale:
        cell = max(int(radius / _WORKING_RADIUS), 1)
        # A disc answers most when sigma² = 2 x time = radius² / 2.
        time = (radius / cell) ** 2 / 4
        steps = max(math.ceil(time / DEFAULT_DT), 3)
        return cls(cell, radius / cell, steps, time / steps)

    @property
    def look_around(self) -> int:
        return int(self.radius) + 2

    @property
    def margin(self) -> int:
        """One more than a peak depends on, since refining its place may carry it over a border."""
        return self.steps + self.look_around + 1

    def response(self, binned: Array, window: tuple[slice, ...]) -> Array:
        """The smoothed picture, and -Im / theta, scaled to the contrast of a bright disc."""
        scheme = complex_scheme(DEFAULT_THETA, self.dt)
        planes = diffuse(binned, window, self.steps, scheme)
        return np.stack([planes[0], planes[1] * -math.e])

    def noise_gain(self) -> float:
        """The deviation of the response to white noise of deviation 1."""
        impulse = np.pad(np.ones((1, 1), np.float32), self.steps)
        whole = Box(0, 0, *impulse.shape).slices
        return float(np.linalg.norm(self.response(impulse, whole)[1]))


def peaks(
    scale: Scale, source: Resized, polarity: Polarity, plane: Plane, box: Box
) -> tuple[Array, Array]:
    """The extrema whose nearest pixel is in `box`, and a histogram of the noise."""
    from napari_microprep.kernels.round_peaks import round_peaks

    cells = source.to_grid(box)
    read = cells.grown(scale.margin, scale.margin) & Box(0, 0, *source.shape[1:])
    binned = source.read(plane, range(1), read)[0, ..., 0]
    bounds, window = Box(0, 0, *binned.shape), cells.within(read)
    around = window.grown(scale.look_around + 1, scale.look_around + 1) & bounds
    response = np.empty((2, *around.shape), binned.dtype)
    for block, place in blocks(around.slices, scale.steps):
        response[:, *place] = scale.response(binned, block)
    smooth, values = response if polarity == "bright" else -response
    y, x, strength = round_peaks(values, smooth, scale.radius).T
    places = np.column_stack([0 * y, y + around.y0 + read.y0, x + around.x0 + read.x0])
    records = np.empty(len(y), RECORD)
    (_, records["y"], records["x"]), records["strength"] = (
        source.to_image(places).round(3).T,
        strength,
    )
    y, x = (np.floor(records[axis] + 0.5) for axis in "yx")
    owned = (box.y0 <= y) & (y < box.y1) & (box.x0 <= x) & (x < box.x1)
    return records[owned], noise_counts(binned[(window.grown(1, 1) & bounds).slices])


def strongest_across(slices: list[Array], radius: float, voxel: tuple[float, ...]) -> list[Array]:
    """Of the peaks of neighbouring `slices` that lie over each other, only the strongest."""
    from scipy.spatial import KDTree

    records = np.concatenate(slices)
    z = np.repeat(np.arange(len(slices)), list(map(len, slices)))
    places = np.column_stack([z, records["y"], records["x"]]) * voxel
    first, second = KDTree(places).query_pairs(radius + voxel[0] / 2, output_type="ndarray").T
    weaker = np.where(records["strength"][first] < records["strength"][second], first, second)
    keep = np.ones(len(records), bool)
    keep[weaker[z[first] != z[second]]] = False
    return [records[keep & (z == index)] for index in range(len(slices))]
