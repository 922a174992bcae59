"""The point operations as functions."""

from __future__ import annotations

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.point import steps


def invert(
    image: ImageLike, *, white: float = 1.0, roi: RoiLike = None, rgb: bool | None = None
) -> ImageLike:
    """Swap dark and bright.

    Each value becomes white minus that value, whatever its neighbours. Labels become 1 where there
    was none, and 0 elsewhere.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    white
        The value that becomes 0, such as 4095 for a 12-bit camera. The default, 1, stands for the
        top of the pixel type; signed integers are then mirrored within their range.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    inverted
        Of the same kind, shape and pixel type as `image`.

    See Also
    --------
    skimage.util.invert

    Examples
    --------
    >>> import numpy as np
    >>> invert(np.array([[0, 55]], np.uint8))
    array([[255, 200]], dtype=uint8)
    """
    step = steps.Invert.create(white=white, roi=roi)
    return step.run(image, rgb)


def to_grey(image: ImageLike, *, roi: RoiLike = None, rgb: bool | None = None) -> ImageLike:
    """Turn RGB into its luminance.

    Each pixel becomes 0.2125 R + 0.7154 G + 0.0721 B, whatever its neighbours. A grey image is
    unchanged.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    roi
        Change only the pixels inside these regions; the result then stays RGB.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    grey
        Of the same kind and pixel type as `image`. Alpha is kept.

    See Also
    --------
    skimage.color.rgb2gray

    References
    ----------
    .. [1] ITU-R Recommendation BT.709.

    Examples
    --------
    >>> import numpy as np
    >>> to_grey(np.array([[[255, 0, 0]]], np.uint8), rgb=True)
    array([[54]], dtype=uint8)
    """
    step = steps.ToGrey.create(roi=roi)
    return step.run(image, rgb)
