"""Refuse, before any work, what needs a whole volume in memory and would not fit."""

from __future__ import annotations

import math


def check_memory(name: str, shape: tuple[int, ...], bytes_per_voxel: float) -> None:
    """Raise ValueError, in the `name` of a step, if a volume of `shape` takes more than is free."""
    import psutil

    needed, free = math.prod(shape) * bytes_per_voxel, psutil.virtual_memory().available
    if needed > free:
        raise ValueError(
            f"{name} needs {needed / 1e9:,.1f} GB of memory at once, at "
            f"{bytes_per_voxel:g} bytes for each of {' x '.join(map(str, shape))} voxels, and "
            f"{free / 1e9:,.1f} GB are free. Crop it to about "
            f"{math.floor((free / bytes_per_voxel) ** (1 / 3))} voxels a side"
        )
