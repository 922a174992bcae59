"""Labelling, distances, watersheds, peaks and area filters."""

from __future__ import annotations

from typing import Any

from napari_microprep.engine.image import as_image
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike, same_kind
from napari_microprep.filters.objects import extrema, splitting, steps
from napari_microprep.filters.reconstruction.marker import marker_for


def label(
    mask: ImageLike, connectivity: int = 8, *, volume: bool | None = None, roi: RoiLike = None
) -> ImageLike:
    """Give each connected object a number of its own.

    An object ends at the edge of the image and where there is no data.

    Parameters
    ----------
    mask
        A mask, or labels, in which an object is a connected piece of one value. A NumPy array, a
        dask array or an `Image`; the result is of the same kind.
    connectivity
        8 joins pixels that touch at a corner; 4 does not. In a volume those are 26 and 6, and 18
        joins at faces and edges.
    volume
        Whether to work across the slices. By default, if Z is stated.
    roi
        Label only the pixels inside these regions. All others become 0.

    Returns
    -------
    uint32 labels
        From 1 in each plane or volume, in the order of the first pixels of the objects.

    See Also
    --------
    split_touching : Also cuts objects apart at their necks.
    skimage.measure.label

    Examples
    --------
    >>> import numpy as np
    >>> label(np.array([[1, 0, 1], [1, 0, 0]], bool))
    array([[1, 0, 2],
           [1, 0, 0]], dtype=uint32)
    """
    return steps.Label.create(connectivity=connectivity, volume=volume, roi=roi).run(mask)


def distance_transform(
    mask: ImageLike, *, volume: bool | None = None, roi: RoiLike = None
) -> ImageLike:
    """Give each pixel its exact Euclidean distance from the nearest pixel outside `mask`.

    Neither the edge of the image nor pixels without data count as background.

    Parameters
    ----------
    mask
        Its background is 0. A NumPy array, a dask array or an `Image`; the result is of the same
        kind.
    volume
        Whether to work across the slices. By default, if Z is stated.
    roi
        Give distances only inside these regions, and 0 elsewhere. All background still counts.

    Returns
    -------
    float32 image
        In X pixels, allowing for the shape of a voxel. Infinite if there is no background.

    See Also
    --------
    scipy.ndimage.distance_transform_edt

    References
    ----------
    P. F. Felzenszwalb and D. P. Huttenlocher (2012). Distance transforms of sampled functions.
    *Theory of Computing* 8, 415-428.

    Examples
    --------
    >>> import numpy as np
    >>> distance_transform(np.array([[0, 1, 1, 1]], bool))
    array([[0., 1., 2., 3.]], dtype=float32)
    """
    return steps.DistanceTransform.create(volume=volume, roi=roi).run(mask)


def local_thickness(
    mask: ImageLike, *, volume: bool | None = None, roi: RoiLike = None
) -> ImageLike:
    """Give each pixel the diameter of the largest ball that lies in `mask` and holds it.

    In a plane the balls are discs. Neither the edge of the image nor pixels without data count as
    background. Each volume or plane must fit in memory.

    Parameters
    ----------
    mask
        Its background is 0. A NumPy array, a dask array or an `Image`; the result is of the same
        kind.
    volume
        Whether to work across the slices. By default, if Z is stated.
    roi
        Give the thickness only inside these regions, and 0 elsewhere.

    Returns
    -------
    float32 image
        In X pixels, allowing for the shape of a voxel; 0 in the background. The radius of a ball
        is the `distance_transform` at its centre.

    See Also
    --------
    distance_transform

    References
    ----------
    T. Hildebrand and P. Rüegsegger (1997). A new method for the model-independent assessment of
    thickness in three-dimensional images. *Journal of Microscopy* 185, 67-75.

    Examples
    --------
    >>> import numpy as np
    >>> local_thickness(np.array([[0, 1, 1, 1, 1, 0, 1, 1, 0]], bool))
    array([[0., 4., 4., 4., 4., 0., 2., 2., 0.]], dtype=float32)
    """
    return steps.LocalThickness.create(volume=volume, roi=roi).run(mask)


def expand_labels(
    labels: ImageLike, distance: float, *, volume: bool | None = None, roi: RoiLike = None
) -> ImageLike:
    """Give each pixel within `distance` of an object the id of the nearest one.

    Objects never overlap, and none grows past the edge of the image or into pixels without data.

    Parameters
    ----------
    labels
        Labels, or a mask, whose objects are numbered as by `label`. A NumPy array, a dask array or
        an `Image`; the result is of the same kind.
    distance
        In X pixels, allowing for the shape of a voxel.
    volume
        Whether to work across the slices. By default, if Z is stated.
    roi
        Give labels only inside these regions, and 0 elsewhere.

    Returns
    -------
    labels
        Of at least 32 bits.

    See Also
    --------
    measure_objects : Its `ring` measures the grown cells in the rows of their nuclei.
    skimage.segmentation.expand_labels : Gives the same, except where two objects are equally near.

    Examples
    --------
    >>> import numpy as np
    >>> expand_labels(np.array([[3, 0, 0, 0, 0, 0, 8, 0]]), 2)
    array([[3, 3, 3, 0, 8, 8, 8, 8]])
    """
    return steps.ExpandLabels.create(distance=distance, volume=volume, roi=roi).run(labels)


def watershed(
    image: ImageLike,
    markers: Any,
    mask: Any = None,
    connectivity: int = 4,
    *,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> ImageLike:
    """Give each pixel to the marker that it can reach over the lowest pass.

    Level ground is shared by distance, and there are no dividing lines. The flood does not pass
    the edge of the image, nor pixels without data.

    Parameters
    ----------
    image
        The heights. A NumPy array, a dask array or an `Image`; the result is of the same kind.
    markers
        Labels of the same size, whose ids are kept; or a mask, whose objects are numbered as by
        `label`. Or seeds: an (n, 2) array of y, x, a `Roi`, or a list of points and `Roi`
        objects. The points are numbered from 1, and then the regions. In a volume these go
        through all slices; points there are an (n, 3) array of z, y, x.
    mask
        Flood only the pixels that are not 0 in this image.
    connectivity
        8 lets the flood pass between pixels that touch at a corner; 4 does not. In a volume those
        are 26 and 6, and 18 is for faces and edges.
    volume
        Whether to work across the slices. By default, if Z is stated.
    roi
        Flood only the pixels inside these regions.

    Returns
    -------
    labels
        Of the type of `markers` if those are whole numbers of more than 8 bits, and else uint32.
        A pixel that no marker can reach is 0.

    See Also
    --------
    h_maxima : Finds markers.
    skimage.segmentation.watershed : Gives the same where all heights differ.

    References
    ----------
    F. Meyer (1994). Topographic distance and watershed lines. *Signal Processing* 38, 113-125.

    Examples
    --------
    >>> import numpy as np
    >>> watershed(np.array([[0, 2, 9, 4, 3, 1]]), [(0, 0), (0, 5)])
    array([[1, 1, 1, 2, 2, 2]], dtype=uint32)
    """
    heights = as_image(image)
    step = steps.Watershed.create(
        markers=marker_for(markers, heights),
        mask=mask,
        connectivity=connectivity,
        volume=volume,
        roi=roi,
    )
    return same_kind(step(heights), image)


def split_touching(
    mask: ImageLike,
    *,
    tolerance: float = splitting.SHARE,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> ImageLike:
    """Cut touching objects apart at their necks, by the watershed of the distance transform.

    No pixel is lost. A pore, the edge of the image and pixels without data make no neck.

    Parameters
    ----------
    mask
        A mask, or labels, each of which is split by itself. A NumPy array, a dask array or an
        `Image`; the result is of the same kind.
    tolerance
        Cut only where a neck is narrower than the parts on both sides by this share, and by at
        least one pixel on each side. Raise it if single objects are cut.
    volume
        Whether to work across the slices. By default, if Z is stated.
    roi
        Look only at the pixels inside these regions. All others become 0.

    Returns
    -------
    uint32 labels
        Numbered as by `label`.

    See Also
    --------
    watershed : For markers of your own.
    skimage.segmentation.watershed

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.mgrid[:25, :41]
    >>> two_discs = (np.hypot(y - 12, x - 12) < 10) | (np.hypot(y - 12, x - 28) < 10)
    >>> int(label(two_discs).max()), int(split_touching(two_discs).max())
    (1, 2)
    """
    return steps.SplitTouching.create(tolerance=tolerance, volume=volume, roi=roi).run(mask)


def h_maxima(
    image: ImageLike,
    h: float,
    *,
    connectivity: int = 8,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> ImageLike:
    """Mark the peaks from which every way to a higher pixel descends by at least `h`.

    No way leads past the edge of the image, or through pixels without data. An image whose range
    is less than `h` has no peaks.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    h
        The minimum height of a peak, in the units of the image.
    connectivity
        8 joins pixels that touch at a corner; 4 does not. In a volume those are 26 and 6.
    volume
        Whether to work across the slices. By default, if Z is stated.
    roi
        Mark only the peaks inside these regions. Ways outside them still count.

    Returns
    -------
    mask
        True at the top pixels of those peaks.

    See Also
    --------
    skimage.morphology.h_maxima

    References
    ----------
    P. Soille (2003). *Morphological Image Analysis*, 2nd edition, chapter 6. Springer.

    Examples
    --------
    >>> import numpy as np
    >>> h_maxima(np.array([[0, 9, 7, 8, 1, 5]]), 3).astype(int)
    array([[0, 1, 0, 0, 0, 1]])
    """
    return extrema.HMaxima.create(h=h, connectivity=connectivity, volume=volume, roi=roi).run(image)


def area_opening(
    image: ImageLike,
    area: int,
    *,
    connectivity: int = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """At each grey level, remove the bright connected pieces of fewer pixels than `area`.

    A piece ends at the edge of the image and where there is no data.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind. In labels, each
        connected piece of one id is judged by itself.
    area
        The minimum area that stays, in pixels.
    connectivity
        8 joins pixels that touch at a corner; 4 does not. 26, 18 and 6 work in a volume.
    volume
        Whether to work across the slices, with `area` in voxels.
    roi
        Change only the pixels inside these regions. Pixels outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the same type, and nowhere brighter.

    See Also
    --------
    area_closing
    skimage.morphology.area_opening : Gives the same with ``connectivity=2``.

    References
    ----------
    L. Vincent (1993). Grayscale area openings and closings, their efficient implementation and
    applications. *Mathematical Morphology and its Applications to Signal Processing*, 22-27.

    Examples
    --------
    >>> import numpy as np
    >>> area_opening(np.array([[1, 9, 1, 5, 6, 1]], np.uint8), 2)
    array([[1, 1, 1, 5, 5, 1]], dtype=uint8)
    """
    return extrema.AreaOpening.create(
        area=area, connectivity=connectivity, volume=volume, roi=roi
    ).run(image, rgb)


def area_closing(
    image: ImageLike,
    area: int,
    *,
    connectivity: int = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """At each grey level, remove the dark connected pieces of fewer pixels than `area`.

    A piece ends at the edge of the image and where there is no data.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    area
        The minimum area that stays, in pixels.
    connectivity
        8 joins pixels that touch at a corner; 4 does not. 26, 18 and 6 work in a volume.
    volume
        Whether to work across the slices, with `area` in voxels.
    roi
        Change only the pixels inside these regions. Pixels outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the same type, and nowhere darker.

    See Also
    --------
    area_opening : Names the source of the method.
    skimage.morphology.area_closing : Gives the same with ``connectivity=2``.

    Examples
    --------
    >>> import numpy as np
    >>> area_closing(np.array([[9, 1, 9, 5, 4, 9]], np.uint8), 2)
    array([[9, 9, 9, 5, 5, 9]], dtype=uint8)
    """
    return extrema.AreaClosing.create(
        area=area, connectivity=connectivity, volume=volume, roi=roi
    ).run(image, rgb)
