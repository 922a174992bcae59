"""The flat morphological operators as functions."""

from __future__ import annotations

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.footprint.model import FootprintLike
from napari_microprep.filters.morphology import steps


def erosion(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Shrink bright objects and grow dark ones.

    Each pixel becomes the minimum of ``image[x + s]`` over the footprint's offsets s. Pixels
    outside the image and no data take no part. Each label of a label image is treated as a mask of
    its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    skimage.morphology.erosion

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> erosion([[5, 5, 1, 5, 5]], "square:3")
    array([[5, 1, 1, 1, 5]])
    """
    step = steps.Erosion.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def dilation(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Grow bright objects and shrink dark ones.

    Each pixel becomes the maximum of ``image[x - s]`` over the footprint's offsets s, so the
    footprint is mirrored. Pixels outside the image and no data take no part. Each label of a label
    image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    skimage.morphology.dilation

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> dilation([[0, 0, 9, 0, 0]], "square:3")
    array([[0, 9, 9, 9, 0]])
    """
    step = steps.Dilation.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def opening(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove bright details smaller than the footprint.

    An erosion, then a dilation. No pixel gets brighter. Pixels outside the image and no data take
    no part. Each label of a label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    closing
    opening_by_reconstruction
    skimage.morphology.opening

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> opening([[0, 9, 0, 7, 7, 7]], "square:3")
    array([[0, 0, 0, 7, 7, 7]])
    """
    step = steps.Opening.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def closing(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Fill dark details smaller than the footprint.

    A dilation, then an erosion. No pixel gets darker. Pixels outside the image and no data take no
    part. Each label of a label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    opening
    closing_by_reconstruction
    skimage.morphology.closing

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> closing([[9, 0, 9, 2, 2, 2]], "square:3")
    array([[9, 9, 9, 2, 2, 2]])
    """
    step = steps.Closing.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def gradient(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Outline objects: bright on edges, and dark where the image is flat.

    The dilation minus the erosion, saturated. Pixels outside the image and no data take no part.
    Each label of a label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    edge_map
    skimage.filters.rank.gradient

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> gradient([[1, 1, 1, 5, 5, 5]], "square:3")
    array([[0, 0, 4, 4, 0, 0]])
    """
    step = steps.Gradient.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def top_hat(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Keep only bright details smaller than the footprint.

    The image minus its opening. Pixels outside the image and no data take no part. Each label of a
    label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    bottom_hat
    skimage.morphology.white_tophat

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> top_hat([[2, 2, 9, 2, 2]], "square:3")
    array([[0, 0, 7, 0, 0]])
    """
    step = steps.TopHat.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def bottom_hat(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Keep only dark details smaller than the footprint, and show them bright.

    The closing minus the image. Pixels outside the image and no data take no part. Each label of a
    label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    top_hat
    skimage.morphology.black_tophat

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> bottom_hat([[9, 9, 2, 9, 9]], "square:3")
    array([[0, 0, 7, 0, 0]])
    """
    step = steps.BottomHat.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def smoothing(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove small bright details, then small dark ones.

    The closing of the opening. Pixels outside the image and no data take no part. Each label of a
    label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    centre
    skimage.morphology.closing : Apply it to the result of `opening`.

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> smoothing([[5, 5, 5, 9, 5, 5, 5, 1, 5, 5, 5]], "square:3")
    array([[5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5]])
    """
    step = steps.Smoothing.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def proper_opening(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove small bright details, and brighten nothing.

    The minimum of the image and its open-close-open. Pixels outside the image and no data take no
    part. Each label of a label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    proper_closing
    skimage.morphology.opening : The nearest there; it removes more.

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> proper_opening([[5, 5, 5, 9, 5, 5, 5, 1, 5, 5, 5]], "square:3")
    array([[5, 5, 5, 5, 5, 5, 5, 1, 5, 5, 5]])
    """
    step = steps.ProperOpening.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def proper_closing(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Fill small dark details, and darken nothing.

    The maximum of the image and its close-open-close. Pixels outside the image and no data take no
    part. Each label of a label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    proper_opening
    skimage.morphology.closing : The nearest there; it fills more.

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> proper_closing([[5, 5, 5, 9, 5, 5, 5, 1, 5, 5, 5]], "square:3")
    array([[5, 5, 5, 9, 5, 5, 5, 5, 5, 5, 5]])
    """
    step = steps.ProperClosing.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def auto_median(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove small bright and dark details, in favour of dark.

    The minimum of open-close-open and close-open-close, which is always the first. Pixels outside
    the image and no data take no part. Each label of a label image is treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    centre : Treats bright and dark alike.
    skimage.filters.median : The nearest there.

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> auto_median([[5, 5, 5, 9, 5, 5, 5, 1, 5, 5, 5]], "square:3")
    array([[5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5]])
    """
    step = steps.AutoMedian.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)


def centre(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove small bright and dark details, in favour of neither.

    The image, held between open-close-open and close-open-close. Some texts call this the
    auto-median. Pixels outside the image and no data take no part. Each label of a label image is
    treated as a mask of its own.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    footprint
        An object from `footprints`, an array of zeros and ones, or text such as ``"disk:3"``.
        A 3-D footprint filters the volume, and a 2-D one each slice.
    iterations
        How many times each erosion and each dilation inside the operator runs.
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
    auto_median
    skimage.filters.median : The nearest there.

    References
    ----------
    .. [1] Soille, P. (2003). Morphological Image Analysis, 2nd edition. Springer.

    Examples
    --------
    >>> centre([[5, 5, 5, 9, 5, 5, 5, 1, 5, 5, 5]], "square:3")
    array([[5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5]])
    """
    step = steps.Centre.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)
