"""Delineation as a function."""

from __future__ import annotations

from typing import Literal

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.delineation.steps import Delineate
from napari_microprep.filters.footprint.model import FootprintLike


def delineate(
    image: ImageLike,
    threshold: float | Literal["auto"] = 40,
    *,
    footprint: FootprintLike | None = None,
    iterations: int = 1,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove the halo of middle greys where two phases meet.

    With ``lo`` and ``hi`` the extremes of its neighbourhood, a pixel is unchanged if ``hi - lo <
    threshold``, and otherwise becomes the nearer of the two; a tie goes to ``hi``. Pixels outside
    the image and no data take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    threshold
        The minimum contrast that counts as an edge, in the image's own units. ``"auto"`` picks it
        from the image's noise and edge contrast.
    footprint
        The neighbourhood; by default 3 x 3.
    iterations
        How many times the filter runs.
    volume
        Work in 3-D: a square stands for a cube, and a disk for a ball.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    filtered
        Of the same kind, shape and pixel type as `image`.

    See Also
    --------
    skimage.filters.rank.enhance_contrast : Has no threshold, and gives a tie to ``lo``.

    References
    ----------
    .. [1] King, R. P. and Schneider, C. L. (1993).

    Examples
    --------
    >>> import numpy as np
    >>> delineate(np.array([[10, 10, 60, 200, 200]], np.uint8), threshold=40)
    array([[ 10,  10,  10, 200, 200]], dtype=uint8)
    """
    step = Delineate.create(
        threshold=threshold,
        footprint="square:3" if footprint is None else footprint,
        iterations=iterations,
        volume=volume,
        roi=roi,
    )
    return step.run(image, rgb)
