"""Geodesic dilation and erosion, reconstruction, and the filters that are made of it."""

from __future__ import annotations

from typing import Any, Literal

from napari_microprep.engine.image import as_image
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike, Step, same_kind
from napari_microprep.filters.footprint.model import FootprintLike
from napari_microprep.filters.reconstruction import steps
from napari_microprep.filters.reconstruction.marker import marker_for


def _from_marker(step: type[Step], marker: Any, mask: Any, rgb: bool | None, **values: Any) -> Any:
    image = as_image(mask, rgb)
    return same_kind(step.create(marker=marker_for(marker, image), **values)(image), mask)


def reconstruction(
    marker: Any,
    mask: ImageLike,
    *,
    method: Literal["dilation", "erosion"] = "dilation",
    connectivity: int | FootprintLike = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Spread `marker` within `mask` until nothing changes.

    A pixel that is NaN in either image is NaN in the result.

    Nothing spreads past the edge of the image, or through pixels without data. In labels, the
    connected pieces that the marker touches are kept.

    Parameters
    ----------
    marker
        An image of the size of `mask`, or its file. Or seeds, where the marker equals `mask`:
        rows of y, x or of z, y, x, a `Roi`, a list of points and `Roi` objects, a mask or labels.
    mask
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    method
        By dilation the marker grows under `mask`; by erosion it sinks onto it.
    connectivity
        Which pixels touch: 8, 4, or a footprint that holds its anchor.
    volume
        Work in 3-D, as a connectivity of 6, 18 or 26 does: 4 then stands for 6, and 8 for 26.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the type of `mask`.

    See Also
    --------
    geodesic_dilation, geodesic_erosion : Stop after a number of steps.
    skimage.morphology.reconstruction

    References
    ----------
    L. Vincent (1993). Morphological grayscale reconstruction in image analysis: applications and
    efficient algorithms. *IEEE Transactions on Image Processing* 2, 176-201.

    Examples
    --------
    >>> import numpy as np
    >>> mask = np.array([[5, 7, 0, 9, 9]], np.uint8)
    >>> reconstruction(np.array([[0, 6, 0, 0, 0]], np.uint8), mask)
    array([[5, 6, 0, 0, 0]], dtype=uint8)
    >>> reconstruction([(0, 4)], mask)
    array([[0, 0, 0, 9, 9]], dtype=uint8)
    """
    return _from_marker(
        steps.Reconstruction,
        marker,
        mask,
        rgb,
        method=method,
        connectivity=connectivity,
        volume=volume,
        roi=roi,
    )


def geodesic_dilation(
    marker: Any,
    mask: ImageLike,
    *,
    size: int = 1,
    connectivity: int | FootprintLike = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Take `size` times the minimum of `mask` and the dilated `marker`.

    Nothing spreads past the edge of the image, or through pixels without data. Labels are refused.

    Parameters
    ----------
    marker, mask
        As for `reconstruction`.
    size
        The number of steps.
    connectivity
        The neighbourhood of one step: 8, 4, or a footprint that holds its anchor.
    volume
        Work in 3-D, as a connectivity of 6, 18 or 26 does: 4 then stands for 6, and 8 for 26.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the type of `mask`, and nowhere above it.

    See Also
    --------
    reconstruction : Goes on until nothing changes, as ``skimage.morphology.reconstruction``.

    References
    ----------
    P. Soille (2003). *Morphological Image Analysis*, 2nd edition, chapter 6. Springer.

    Examples
    --------
    >>> import numpy as np
    >>> geodesic_dilation([(0, 0)], np.array([[9, 7, 8, 8]], np.uint8), size=2)
    array([[9, 7, 7, 0]], dtype=uint8)
    """
    return _from_marker(
        steps.GeodesicDilation,
        marker,
        mask,
        rgb,
        size=size,
        connectivity=connectivity,
        volume=volume,
        roi=roi,
    )


def geodesic_erosion(
    marker: Any,
    mask: ImageLike,
    *,
    size: int = 1,
    connectivity: int | FootprintLike = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Take `size` times the maximum of `mask` and the eroded `marker`.

    Nothing spreads past the edge of the image, or through pixels without data. Labels are refused.

    Parameters
    ----------
    marker, mask
        As for `reconstruction`.
    size
        The number of steps.
    connectivity
        The neighbourhood of one step: 8, 4, or a footprint that holds its anchor.
    volume
        Work in 3-D, as a connectivity of 6, 18 or 26 does: 4 then stands for 6, and 8 for 26.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the type of `mask`, and nowhere below it.

    See Also
    --------
    reconstruction : Goes on until nothing changes, as ``skimage.morphology.reconstruction``.

    References
    ----------
    P. Soille (2003). *Morphological Image Analysis*, 2nd edition, chapter 6. Springer.

    Examples
    --------
    >>> import numpy as np
    >>> geodesic_erosion([(0, 0)], np.array([[1, 3, 2, 2]], np.uint8), size=2)
    array([[  1,   3,   3, 255]], dtype=uint8)
    """
    return _from_marker(
        steps.GeodesicErosion,
        marker,
        mask,
        rgb,
        size=size,
        connectivity=connectivity,
        volume=volume,
        roi=roi,
    )


def opening_by_reconstruction(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    connectivity: int | FootprintLike = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove bright details that `footprint` does not fit into, and keep all other outlines.

    Pixels outside the image and pixels without data take no part. In labels, each connected
    piece of one id is kept or removed as a whole.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    footprint
        A 2-D array of zeros and ones, or a shape from `footprints`.
    iterations
        How many times the image is eroded to make the marker.
    connectivity
        Which pixels touch: 8, 4, or a footprint that holds its anchor.
    volume
        Work in 3-D, as a connectivity of 6, 18 or 26 does: 4 then stands for 6, and 8 for 26.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the same type, and nowhere brighter.

    See Also
    --------
    area_opening : Judges details by their area.
    skimage.morphology.reconstruction : Gives the same from the eroded image.

    References
    ----------
    L. Vincent (1993). Morphological grayscale reconstruction in image analysis: applications and
    efficient algorithms. *IEEE Transactions on Image Processing* 2, 176-201.

    Examples
    --------
    >>> import numpy as np
    >>> opening_by_reconstruction(np.array([[0, 9, 0, 5, 6, 5]], np.uint8), [[1, 1, 1]])
    array([[0, 0, 0, 5, 5, 5]], dtype=uint8)
    """
    step = steps.OpeningByReconstruction.create(
        footprint=footprint,
        iterations=iterations,
        connectivity=connectivity,
        volume=volume,
        roi=roi,
    )
    return step.run(image, rgb)


def closing_by_reconstruction(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    connectivity: int | FootprintLike = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove dark details that `footprint` does not fit into, and keep all other outlines.

    Pixels outside the image and pixels without data take no part. Labels are refused.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    footprint
        A 2-D array of zeros and ones, or a shape from `footprints`.
    iterations
        How many times the image is dilated to make the marker.
    connectivity
        Which pixels touch: 8, 4, or a footprint that holds its anchor.
    volume
        Work in 3-D, as a connectivity of 6, 18 or 26 does: 4 then stands for 6, and 8 for 26.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the same type, and nowhere darker.

    See Also
    --------
    area_closing : Judges details by their area.
    skimage.morphology.reconstruction : Gives the same, by erosion, from the dilated image.

    References
    ----------
    L. Vincent (1993). Morphological grayscale reconstruction in image analysis: applications and
    efficient algorithms. *IEEE Transactions on Image Processing* 2, 176-201.

    Examples
    --------
    >>> import numpy as np
    >>> closing_by_reconstruction(np.array([[9, 0, 9, 5, 4, 5]], np.uint8), [[1, 1, 1]])
    array([[9, 9, 9, 5, 5, 5]], dtype=uint8)
    """
    step = steps.ClosingByReconstruction.create(
        footprint=footprint,
        iterations=iterations,
        connectivity=connectivity,
        volume=volume,
        roi=roi,
    )
    return step.run(image, rgb)


def fill_holes(
    image: ImageLike,
    *,
    connectivity: int | FootprintLike = 4,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Fill each dark area up to the level at which it would spill over the image's edge.

    Nothing spills through pixels without data, and what they shut off from the edge is left as
    it is. In labels, a hole goes to the innermost label that surrounds it by itself.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    connectivity
        Which dark pixels touch: 8, 4, or a footprint that holds its anchor.
    volume
        Work in 3-D, as a connectivity of 6, 18 or 26 does: 4 then stands for 6, and 8 for 26.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the same type, and nowhere darker.

    See Also
    --------
    area_closing : Fills only small holes, as ``skimage.morphology.remove_small_holes``.
    scipy.ndimage.binary_fill_holes

    References
    ----------
    P. Soille (2003). *Morphological Image Analysis*, 2nd edition, chapter 6. Springer.

    Examples
    --------
    >>> import numpy as np
    >>> fill_holes(np.array([[0, 7, 0], [8, 1, 9], [0, 9, 0]], np.uint8))[1]
    array([8, 7, 9], dtype=uint8)
    """
    return steps.FillHoles.create(connectivity=connectivity, volume=volume, roi=roi).run(image, rgb)


def clear_border(
    image: ImageLike,
    *,
    connectivity: int | FootprintLike = 8,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Subtract all that is connected to the image's edge; in a mask, the objects that touch it.

    Pixels without data connect nothing, and are no edge. In labels, each connected piece of one
    id is an object.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    connectivity
        Which pixels touch: 8, 4, or a footprint that holds its anchor.
    volume
        Work in 3-D, as a connectivity of 6, 18 or 26 does: 4 then stands for 6, and 8 for 26.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    image
        Of the same type. In a grey image, how far each object rises above its surroundings.

    See Also
    --------
    keep_objects : Also drops the objects that a ROI or missing data cuts.
    skimage.segmentation.clear_border

    References
    ----------
    P. Soille (2003). *Morphological Image Analysis*, 2nd edition, chapter 6. Springer.

    Examples
    --------
    >>> import numpy as np
    >>> clear_border(np.array([[0, 0, 0, 0], [9, 0, 7, 0], [0, 0, 0, 0]], np.uint8))[1]
    array([0, 0, 7, 0], dtype=uint8)
    """
    return steps.ClearBorder.create(connectivity=connectivity, volume=volume, roi=roi).run(
        image, rgb
    )
