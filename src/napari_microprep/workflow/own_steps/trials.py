"""Try a function on a generated picture, to learn what it returns and how far it looks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.raster import Array

TOLERANCE = 1e-3
"""Of the result's range: a seam that is fainter is put down to rounding or to a kernel's tail."""
_TILE = 48


def texture(side: int, dtype: np.dtype[Any]) -> Array:
    """Grains of many sizes on a curved slope, so that no part is typical of the whole."""
    rng = np.random.default_rng(0)
    values = np.add.outer(*[np.linspace(0, 1.5, side) ** 2] * 2) * (dtype.kind != "b")
    for grain in (1, 3, 9, 27):
        coarse = rng.random((side // grain + 1,) * 2)
        values += coarse.repeat(grain, 0).repeat(grain, 1)[:side, :side]
    values = (values - values.min()) / np.ptp(values)
    scale = min(full_scale(dtype)[1], 65535) if dtype.kind in "iu" else 1
    return values > 0.5 if dtype.kind == "b" else (values * scale).astype(dtype)


def margin_fault(
    name: str, function: Callable[[Array], Array], margin: int, dtype: np.dtype[Any]
) -> str | None:
    """Why tiles with this margin give other pixels than the whole picture; None if they do not."""
    beyond = 2 * margin + _TILE
    picture = texture(_TILE + 2 * beyond, dtype)
    tile = Box(0, 0, _TILE, _TILE).shifted(beyond, beyond)
    whole = function(picture)
    wanted = whole[tile.slices].astype(float)
    allowed = TOLERANCE * float(np.nanmax(whole) * 1.0 - np.nanmin(whole))

    def suffices(width: int) -> bool:
        box = tile.grown(width, width)
        got = function(picture[box.slices])[tile.within(box).slices]
        return bool(np.allclose(got, wanted, rtol=0, atol=allowed, equal_nan=True))

    if suffices(margin):
        return None
    low, high = margin, beyond - _TILE // 4
    problem = f"a margin of {margin} is too narrow for {name}, so its tiles will show seams"
    if not suffices(high):
        hint = "; if it returns the ids of objects, say labels=True" * (whole.dtype.kind in "iu")
        return f"{problem}: if it looks at the whole image, leave the margin out{hint}"
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return f"{problem}: it needs at least {high}"
