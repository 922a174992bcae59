"""Cropping and projection as functions."""

from __future__ import annotations

from typing import Literal

from napari_microprep.engine.planes import Projection
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.extent.steps import Crop, Project


def crop(image: ImageLike, roi: RoiLike = None, *, rgb: bool | None = None) -> ImageLike:
    """Keep the box around a ROI, in every plane.

    Parameters
    ----------
    image
        An array or an `Image`.
    roi
        Regions, or a mask. With None, only the data bar is cut off.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    cropped
        Of the same kind as `image`. An `Image` keeps its scale and its place.

    See Also
    --------
    Image.select : Keep some channels, slices or time points.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_microprep import Roi
    >>> crop(np.arange(12).reshape(3, 4), Roi.rectangle(0.5, 0.5, 2.5, 2.5))
    array([[ 5,  6],
           [ 9, 10]])
    """
    return Crop.create(roi=roi).run(image, rgb)


def project(
    image: ImageLike,
    axis: Literal["Z", "T"] = "Z",
    method: Projection = "max",
    *,
    rgb: bool | None = None,
) -> ImageLike:
    """Merge the planes along an axis into one, and drop that axis.

    Parameters
    ----------
    image
        An array or an `Image`. The first of an array's three axes is Z.
    axis
        ``"Z"`` or ``"T"``.
    method
        ``"max"``, ``"min"``, ``"mean"`` or ``"sum"``.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    projection
        Of the same kind as `image`. The mean is a float, and the sum of integers has 32 or 64
        bits. No data takes no part; where no plane holds data, neither does the result.

    See Also
    --------
    Image.select : Keep some of the planes.
    numpy.nanmax : The same for an array in memory.

    Examples
    --------
    >>> import numpy as np
    >>> project(np.array([[[1, 9]], [[5, 2]]], np.uint8))
    array([[5, 9]], dtype=uint8)
    """
    return Project.create(axis=axis, method=method).run(image, rgb)
