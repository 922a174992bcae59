"""The flat morphological operators as functions, all with the parameters of `erosion`."""

from __future__ import annotations

from collections.abc import Sequence

from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.footprint.model import FootprintLike
from napari_microprep.filters.morphology import steps


def erosion(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Shrink bright objects: the minimum of ``image[x + s]`` over the footprint's offsets s.

    Pixels outside the image take no part. NaN takes no part, and stays NaN.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    footprint
        An object from `footprints`, a 2-D array of zeros and ones, or text such as ``"disk:3"``.
    iterations
        How many times each erosion and each dilation inside the operator runs.
    roi
        Change only the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Grow bright objects: the maximum of ``image[x - s]``, so the footprint is mirrored.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove bright details smaller than the footprint: erosion, then dilation.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Fill dark details smaller than the footprint: dilation, then erosion.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Outline objects: the dilation minus the erosion, saturated.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Keep only small bright details: the image minus its opening, saturated.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Keep only small dark details: the closing minus the image, saturated.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove small bright details, then small dark ones: the closing of the opening.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The minimum of the image and its open-close-open; no pixel gets brighter.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The maximum of the image and its close-open-close; no pixel gets darker.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The minimum of open-close-open and close-open-close.

    That is always the first, so the filter favours dark. `centre` favours neither.

    The parameters are those of `erosion`.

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
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The image, held between its open-close-open and its close-open-close.

    It treats bright and dark alike. Some texts call it the auto-median.

    The parameters are those of `erosion`.

    Examples
    --------
    >>> centre([[5, 5, 5, 9, 5, 5, 5, 1, 5, 5, 5]], "square:3")
    array([[5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5]])
    """
    step = steps.Centre.create(footprint=footprint, iterations=iterations, roi=roi)
    return step.run(image, rgb)
