"""The rank filters as functions."""

from __future__ import annotations

from typing import Literal

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.footprint.model import FootprintLike
from napari_microprep.filters.rank import steps


def minimum(
    image: ImageLike, footprint: FootprintLike, *, roi: RoiLike = None, rgb: bool | None = None
) -> ImageLike:
    """Give each pixel the darkest value under the footprint.

    The same as one erosion. Pixels outside the image and no data take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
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
    erosion
    skimage.filters.rank.minimum

    Examples
    --------
    >>> minimum([[5, 5, 1, 5, 5]], "square:3")
    array([[5, 1, 1, 1, 5]])
    """
    step = steps.Minimum.create(footprint=footprint, roi=roi)
    return step.run(image, rgb)


def maximum(
    image: ImageLike, footprint: FootprintLike, *, roi: RoiLike = None, rgb: bool | None = None
) -> ImageLike:
    """Give each pixel the brightest value under the mirrored footprint.

    The same as one dilation. Pixels outside the image and no data take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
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
    dilation
    skimage.filters.rank.maximum

    Examples
    --------
    >>> maximum([[0, 0, 9, 0, 0]], "square:3")
    array([[0, 9, 9, 9, 0]])
    """
    step = steps.Maximum.create(footprint=footprint, roi=roi)
    return step.run(image, rgb)


def midpoint(
    image: ImageLike, footprint: FootprintLike, *, roi: RoiLike = None, rgb: bool | None = None
) -> ImageLike:
    """Average the darkest and the brightest value under the footprint.

    Integers are rounded down. Pixels outside the image and no data take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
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
    minimum
    maximum
    skimage.filters.rank.mean : The mean of all the values.

    Examples
    --------
    >>> midpoint([[0, 0, 9, 9]], "square:3")
    array([[0, 4, 4, 9]])
    """
    step = steps.Midpoint.create(footprint=footprint, roi=roi)
    return step.run(image, rgb)


def median(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    radius_z: int = 0,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove speckle and keep edges sharp.

    Each pixel becomes the middle value under the footprint; of an even number of values, the upper
    middle one. The edge pixel is repeated beyond the image, and no data takes no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    radius_z
        How many slices above and below take part, each with the same footprint.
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
    percentile
    remove_outliers
    skimage.filters.median

    References
    ----------
    .. [1] Huang, T., Yang, G. and Tang, G. (1979). A fast two-dimensional median filtering
           algorithm. IEEE Transactions on Acoustics, Speech, and Signal Processing 27(1), 13-18.

    Examples
    --------
    >>> median([[1, 9, 1, 5, 5]], "square:3")
    array([[1, 1, 5, 5, 5]])
    """
    step = steps.Median.create(footprint=footprint, radius_z=radius_z, roi=roi)
    return step.run(image, rgb)


def percentile(
    image: ImageLike,
    footprint: FootprintLike,
    q: float,
    *,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Give each pixel a percentile of the values under the footprint.

    Of n values in rising order, it is the one at index ``floor(n * q / 100)``, or the last. The
    edge pixel is repeated beyond the image, and no data takes no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    q
        From 0, the darkest value, to 100, the brightest.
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
    median
    skimage.filters.rank.percentile
    scipy.ndimage.percentile_filter

    Examples
    --------
    >>> percentile([[1, 9, 1, 5, 5]], "rectangle:1,3", 90)
    array([[9, 9, 9, 5, 5]])
    """
    step = steps.Percentile.create(footprint=footprint, q=q, roi=roi)
    return step.run(image, rgb)


def remove_outliers(
    image: ImageLike,
    footprint: FootprintLike,
    threshold: float,
    *,
    polarity: Literal["both", "bright", "dark"] = "both",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Replace hot and dead pixels, and leave all others as they are.

    A pixel becomes the median under the footprint if it differs from that by more than `threshold`.
    The edge pixel is repeated beyond the image, and no data takes no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    threshold
        How far a pixel may differ from the median, in the image's own units.
    polarity
        Whether to replace bright pixels, dark ones, or both.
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
    median
    skimage.filters.median : Replaces every pixel.

    Examples
    --------
    >>> remove_outliers([[10, 12, 255, 11, 13]], "square:3", 50)
    array([[10, 12, 12, 11, 13]])
    """
    step = steps.RemoveOutliers.create(
        footprint=footprint, threshold=threshold, polarity=polarity, roi=roi
    )
    return step.run(image, rgb)
