"""The linear filters as functions."""

from __future__ import annotations

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.convolution import gaussians, steps
from napari_microprep.filters.convolution.weights import KernelLike


def convolve(
    image: ImageLike,
    kernel: KernelLike,
    *,
    normalise: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Blur, sharpen or find edges with any kernel.

    This is true convolution: the kernel is mirrored. The edge pixel is repeated beyond the image.
    No data does not spread: weights of one sign are shared among the other neighbours, and with
    mixed signs the pixel itself stands in.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    kernel
        A 2-D array, text such as ``"1 2 1; 2 4 2; 1 2 1"``, or the path of a text file. Its anchor
        is ``(height // 2, width // 2)``.
    normalise
        Divide the weights by their sum, unless that is 0.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    filtered
        Of the same kind, shape and pixel type as `image`. Integers are rounded and saturated, with
        a warning if any are clipped; convert the image to float to keep negative results.

    See Also
    --------
    gaussian_blur
    scipy.ndimage.convolve : What scikit-image uses.

    Examples
    --------
    >>> convolve([[0, 0, 10, 0, 0]], [[1, 2, 3]])
    array([[ 0, 10, 20, 30,  0]])
    """
    step = steps.Convolve.create(kernel=kernel, normalise=normalise, roi=roi)
    return step.run(image, rgb)


def gaussian_blur(
    image: ImageLike,
    sigma: float,
    *,
    sigma_z: float = 0,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Smooth noise and fine texture evenly.

    Each pixel becomes a mean of its neighbours, weighted by a Gaussian that ends at four sigmas.
    The edge pixel is repeated beyond the image, and no data takes no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    sigma
        The standard deviation along Y and X, in pixels.
    sigma_z
        The standard deviation along Z, in slices. With 0, each slice is blurred by itself.
    volume
        Work in 3-D, as far across the slices as along them, and not slice by slice.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    blurred
        Of the same kind, shape and pixel type as `image`. Integers are rounded.

    See Also
    --------
    median
    skimage.filters.gaussian

    Examples
    --------
    >>> gaussian_blur([[0, 0, 100, 0, 0]], 1)
    array([[ 5, 24, 40, 24,  5]])
    """
    step = gaussians.GaussianBlur.create(sigma=sigma, sigma_z=sigma_z, volume=volume, roi=roi)
    return step.run(image, rgb)


def laplacian_of_gaussian(
    image: ImageLike,
    sigma: float,
    *,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Bring out spots and edges of one size.

    The sum of the second derivatives of the blurred image. A bright spot is negative at its centre.
    The edge pixel is repeated beyond the image, and a neighbour without data counts as the pixel
    itself.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    sigma
        The standard deviation of the blur, in pixels.
    volume
        Work in 3-D, as far across the slices as along them, and not slice by slice.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    response
        Of the same kind and shape as `image`, as floats.

    See Also
    --------
    find_blobs
    skimage.filters.laplace
    scipy.ndimage.gaussian_laplace

    References
    ----------
    .. [1] Marr, D. and Hildreth, E. (1980). Theory of edge detection. Proceedings of the Royal
           Society B 207, 187-217.

    Examples
    --------
    >>> laplacian_of_gaussian([[0, 0, 100, 0, 0]], 1).round()[0, [0, 2, 4]]
    array([ 16., -40.,  16.])
    """
    step = gaussians.LaplacianOfGaussian.create(sigma=sigma, volume=volume, roi=roi)
    return step.run(image, rgb)


def local_threshold(
    image: ImageLike,
    size: int,
    *,
    offset: float = 0,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Mark the pixels that are brighter than their surroundings.

    A pixel is marked if it exceeds the Gaussian mean around it, less `offset`. The image is
    mirrored at its edge, and no data takes no part. Of a colour image, the luminance is used.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    size
        The width of the surroundings in pixels. The Gaussian's sigma is ``(size - 1) / 6``.
    offset
        Subtracted from the mean. A negative value keeps noise out of the mask.
    volume
        Work in 3-D, as far across the slices as along them, and not slice by slice.
    roi
        Mark only pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    mask
        Of the same kind as `image`, with bool pixels.

    See Also
    --------
    label_phases : One threshold for the whole image.
    skimage.filters.threshold_local : Gives the threshold, not the mask.

    Examples
    --------
    >>> local_threshold([[10, 30, 20, 25, 50, 35]], 5)
    array([[False,  True, False, False,  True, False]])
    """
    step = gaussians.LocalThreshold.create(size=size, offset=offset, volume=volume, roi=roi)
    return step.run(image, rgb)
