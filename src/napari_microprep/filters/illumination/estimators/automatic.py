"""The background from one image alone."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import numpy as np

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Plane, Raster
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.pair_fit import Light, Scene
from napari_microprep.filters.illumination.estimators.patches import Lattice, read_patches

PATCHES_PER_SIDE = 256


class Automatic(Estimator):
    """From the image alone; for several phases, without samples."""

    kind: ClassVar[str] = "auto"

    def _estimate(self, image: Image) -> Background:
        raster = image.raster
        planes = raster.all_planes()
        task = partial(_lights, raster)
        found = map_tasks(task, planes, label="Estimating") if planes[1:] else map(task, planes)
        lights = [light for colours in found for light in colours]
        nodes = np.array([light.nodes() for light in lights])
        if any(light.additive and np.ptp(light.coefficients) for light in lights):
            inform("the unevenness adds to this image like a haze, so subtracting suits it best")
        return self._spanning(image, nodes.reshape(*raster.planes, -1, *nodes.shape[1:]))


def _lights(raster: Raster, plane: Plane) -> list[Light]:
    size = raster.bounds.shape
    lattices = [Lattice.over(length, PATCHES_PER_SIDE) for length in size]
    patches = read_patches(raster, plane, *lattices)
    if np.isnan(patches.means).all(axis=(1, 2)).any():
        warn("there is nothing to estimate a background from: all is saturated or NaN")
    scenes = [
        Scene(means[np.newaxis], variances[np.newaxis], lattices, size)
        for means, variances in zip(*patches, strict=True)
    ]
    return list(map_tasks(Scene.light_or_haze, scenes, label="Fitting the light"))


def auto_background(image: Any, *, rgb: bool | None = None) -> Background:
    """Estimate the background from the image alone, even if it holds several phases.

    A smooth field is fitted, robustly, to the differences between small flat patches of one
    material. Saturated pixels and NaN take no part. Its level is that of the commonest material.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> phases = np.kron([[50, 120], [120, 50]], np.ones((64, 64)))
    >>> field = np.asarray(auto_background(phases * np.linspace(1, 1.5, 128)))
    >>> round(float(field[0, -1] / field[0, 0]), 2)
    1.5
    """
    return Automatic.create().estimate(image, rgb)
