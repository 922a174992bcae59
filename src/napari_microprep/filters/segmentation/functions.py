"""Segmentation as a function."""

from __future__ import annotations

from typing import Literal

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.segmentation.choices import AnyPolarity
from napari_microprep.filters.segmentation.steps import Segment


def segment(
    image: ImageLike,
    diameter: float | Literal["auto"] = "auto",
    polarity: AnyPolarity = "auto",
    channel: str = "auto",
    *,
    sensitivity: float = 0.5,
    volume: bool | None = None,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Outline round or oval objects of about one size, such as nuclei, cells and particles.

    A small neural network [1]_ tells each pixel whether it is in an object, and where that
    object's centre is [2]_. No object is judged against another. Objects that the image's edge or
    no data cuts are kept.

    Parameters
    ----------
    image
        An array or an `Image`, grey or RGB, of any size.
    diameter
        The width of a typical object in pixels along X, from 4 up to the size of the image.
        ``"auto"`` measures it for each channel on a sample of the image, and logs it. An image
        with many objects of two very different sizes is then refused.
    polarity
        Whether the objects are ``"bright"`` or ``"dark"`` against their background. ``"auto"``
        takes dark ones if they are much the clearer. It is not used for a stain or for excess
        green, where objects are always what holds more of it.
    channel
        A channel's name, ``"luminance"``, ``"red"``, ``"green"``, ``"blue"``,
        ``"haematoxylin"``, ``"eosin"``, ``"dab"`` or ``"excess_green"``. ``"auto"`` takes
        haematoxylin for a stained section, the colour of a picture that is mostly of one, and
        else luminance; it logs which. It segments each channel of a fluorescence image.
    sensitivity
        From 0 to 1. A higher value misses fewer objects, and finds more false ones.
    volume
        Whether an object has one id in all its slices. By default where Z is stated. The shape of
        the voxels is allowed for, as is that of pixels which are not square.
    roi
        Keep only the objects whose centres are inside these regions, cut at their border.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    labels
        Of the same kind as `image`, in uint32: 0 for the background, and 1 to n in each
        picture or volume. Naming one of the file's channels drops the axis C.

    See Also
    --------
    measure_objects : A table of the objects.
    split_touching : For objects of any shape or size that a threshold can find.
    find_blobs : Only their centres.
    skimage.segmentation.watershed : The usual last step of such a recipe in scikit-image.

    References
    ----------
    .. [1] O. Ronneberger, P. Fischer and T. Brox, "U-Net: convolutional networks for biomedical
       image segmentation", MICCAI, 234-241, 2015.
    .. [2] D. Neven, B. De Brabandere, M. Proesmans and L. Van Gool, "Instance segmentation by
       jointly optimizing spatial embeddings and clustering bandwidth", CVPR, 2019.

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.mgrid[:60, :80]
    >>> touching = (np.hypot(y - 30, x - 31) < 10) | (np.hypot(y - 30, x - 49) < 10)
    >>> segment(touching).max()
    np.uint32(2)
    """
    step = Segment.create(
        diameter=diameter,
        polarity=polarity,
        channel=channel,
        sensitivity=sensitivity,
        volume=volume,
        roi=roi,
    )
    return step.run(image, rgb)
