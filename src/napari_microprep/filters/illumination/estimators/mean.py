"""The mean of several backgrounds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_microprep.engine.raster import Array, ArrayRaster
from napari_microprep.filters.illumination.background import RECORDED_NAMES, Background
from napari_microprep.filters.illumination.estimators.measured import as_background
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Surface


class _Sum:
    """Surfaces added up, those on the same nodes into one."""

    def __init__(self) -> None:
        self._merged: dict[tuple[Any, ...], Array] = {}
        self._on_disk: list[Surface] = []

    def add(self, background: Background) -> None:
        if background.gains:  # a product of surfaces is no sum of them
            background = as_background(background.as_image())
        for surface in background.surfaces:
            if isinstance(surface.nodes, ArrayRaster):
                key = surface.nodes.shape, surface.rows, surface.columns
                # Sums of float32 are exact in float64, and so free of order.
                term = np.multiply(surface.nodes.array, surface.weight, dtype=np.float32)
                self._merged.setdefault(key, np.zeros(term.shape))[...] += term
            else:
                self._on_disk.append(surface)

    def over(self, count: int) -> list[Surface]:
        merged = [
            Surface(ArrayRaster((self._merged[key] / count).astype(np.float32)), *key[1:])
            for key in sorted(self._merged)
        ]
        on_disk = sorted(self._on_disk, key=lambda surface: surface.identity)
        return merged + [replace(s, weight=s.weight / count) for s in on_disk]


def mean_background(backgrounds: Iterable[Any]) -> Background:
    """The arithmetic mean of backgrounds of one shape, whatever their order.

    Parameters
    ----------
    backgrounds
        `Background` objects, arrays or files. They are taken one at a time, so a generator
        keeps memory small. Dark fields are averaged too, a missing one counting as 0.

    Returns
    -------
    Background
        Of the same shape as each of them.

    See Also
    --------
    stack_background : Usually better for many fields, since it ignores their content.

    Examples
    --------
    >>> np.asarray(mean_background([[[1, 2]], [[3, 6]]]))
    array([[2., 4.]], dtype=float32)
    """
    if not isinstance(backgrounds, Iterable) or isinstance(backgrounds, str):
        raise ValueError("mean_background takes a list of backgrounds")
    light, dark = _Sum(), _Sum()
    layouts: list[Layout] = []
    records = []
    for background in map(as_background, backgrounds):
        layouts.append(background.layout)
        if background.layout[1:] != layouts[0][1:]:
            raise ValueError(
                f"cannot take the mean of backgrounds of shapes {layouts[0].shape} "
                f"and {background.shape}: resize one first"
            )
        records.append(background.record)
        light.add(background)
        if background.dark is not None:
            dark.add(background.dark)
    if not layouts:
        raise ValueError("the mean needs at least one background")
    layout, count = min(layouts), len(layouts)
    record = {"kind": "mean", "count": count, "of": sorted(records, key=repr)[:RECORDED_NAMES]}
    verdicts = [each["haze"] for each in records if "haze" in each]
    if len(verdicts) == count and len(set(map(len, verdicts))) == 1:
        record["haze"] = (np.mean(verdicts, axis=0) >= 0.5).tolist()
    darkness = Background(layout, terms, {"kind": "mean"}) if (terms := dark.over(count)) else None
    return Background(layout, light.over(count), record, darkness)
