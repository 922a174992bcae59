"""Generated overlapping tiles, whose true positions and light are known."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.io.writing import write
from napari_microprep.sample_data import PIXEL_SIZE, ore_section


def write_ore_tiles(
    folder: str | os.PathLike[str],
    grid: tuple[int, int] = (3, 4),
    size: tuple[int, int] = (384, 512),
    *,
    overlap: float = 0.15,
    jitter: int = 6,
    vignette: float = 0.3,
    gain: float = 0.06,
    crushed: bool = False,
    pixel_size: tuple[float, float] | None = PIXEL_SIZE,
    seed: int = 0,
) -> dict[Path, Array]:
    """Write ``ore_r1_c1.tif`` and so on; returns each file with its true corner (y, x).

    Parameters
    ----------
    jitter
        The most pixels by which the stage misses a position.
    vignette
        The share of the light that a corner loses.
    gain
        The largest share by which a tile is brighter or darker than the others.
    crushed
        Whether the ore is in separate particles, as it is after milling.
    """
    rng = np.random.default_rng(seed)
    cells = np.array(list(np.ndindex(grid)))
    corners = np.rint(cells * size * (1 - overlap)).astype(int)
    corners += rng.integers(-jitter, jitter + 1, corners.shape)
    corners -= corners.min(axis=0)
    height, width = (corners.max(axis=0) + size).tolist()
    scene = ore_section((height, width), noise=0, vignette=0, crushed=crushed, seed=seed).image
    ys, xs = (np.linspace(-1, 1, length) for length in size)
    field = 1 - vignette / 2 * np.add.outer(ys**2, xs**2)
    Path(folder).mkdir(parents=True, exist_ok=True)
    written = {}
    for (row, column), corner in zip(cells + 1, corners, strict=True):
        y, x = corner
        lit = scene[y : y + size[0], x : x + size[1]] * field * rng.uniform(1 - gain, 1 + gain)
        pixels = as_dtype(lit + rng.normal(0, 3, size), scene.dtype)
        path = Path(folder, f"ore_r{row}_c{column}.tif")
        write(Image(pixels, pixel_size=pixel_size), path)
        written[path] = corner
    return written
