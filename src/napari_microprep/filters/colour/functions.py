"""Stain separation as a function."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.colour.steps import SeparateStains


def separate_stains(
    image: ImageLike,
    stains: Literal["he", "hdab"] | ArrayLike = "he",
    *,
    white: float | None = None,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Turn a bright-field colour image into one channel for each stain.

    The optical density of each colour, ``-log10(value / white)``, is unmixed by the inverse of
    the stain vectors. Each pixel is computed by itself, so the border needs no rule.

    Parameters
    ----------
    image
        An RGB array or `Image`.
    stains
        ``"he"`` for haematoxylin and eosin, ``"hdab"`` for haematoxylin and DAB, or two or three
        vectors, each the optical density of one stain in red, green and blue.
    white
        The value of empty glass. By default each colour's is taken from the glass in the image.
        Without any glass, it is the top of the camera's range, such as 255, 4095 or 1.0.
    roi
        Pixels outside these regions become NaN.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    amounts
        Of the same kind as `image`, in float32, with the stains along an axis C before Y and X.
        The channels of an `Image` are named "haematoxylin", "eosin" and "dab", or "stain 1" to
        "stain 3". A colour that the stains cannot make may give an amount below 0.

    See Also
    --------
    segment : Outline nuclei; it separates haematoxylin by itself.
    skimage.color.separate_stains : The same divided by 6 and cut off at 0, with the stains last.

    References
    ----------
    .. [1] A. C. Ruifrok and D. A. Johnston, "Quantification of histochemical staining by color
       deconvolution", Analytical and Quantitative Cytology and Histology 23, 291-299, 2001.

    Examples
    --------
    >>> import numpy as np
    >>> nucleus = np.full((1, 1, 3), (57, 51, 131), np.uint8)
    >>> abs(separate_stains(nucleus, rgb=True)).round(1).ravel()
    array([1., 0.], dtype=float32)
    """
    return SeparateStains.create(stains=stains, white=white, roi=roi).run(image, rgb)
