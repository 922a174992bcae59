"""Geodesic dilation and erosion, reconstruction, and the filters that are made of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.step import ImageLike, Step, same_kind
from napari_microprep.filters.footprint.model import FootprintLike
from napari_microprep.filters.reconstruction import steps


def _from_marker(step: type[Step], marker: Any, mask: Any, rgb: bool | None, **values: Any) -> Any:
    image = as_image(mask, rgb)
    if isinstance(marker, list | tuple) and _shape_of(marker) == image.shape:
        marker = np.asarray(marker)
    shape = tuple(getattr(marker, "shape", ()))
    if shape == image.shape:
        marker = as_image(marker, image.raster.samples > 0)
    elif shape[1:] == (2,) and shape != image.raster.bounds.shape and not isinstance(marker, Image):
        marker = {"points": np.asarray(marker)}
    return same_kind(step.create(marker=marker, **values)(image), mask)


def _shape_of(nested: Sequence[Any]) -> tuple[int, ...] | None:
    try:
        return np.asarray(nested, float).shape
    except (TypeError, ValueError):
        return None


def reconstruction(
    marker: Any,
    mask: ImageLike,
    *,
    method: Literal["dilation", "erosion"] = "dilation",
    connectivity: int | FootprintLike = 8,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Spread `marker` within `mask` until nothing changes.

    The result is exact for any chunking and has the dtype of `mask`. A pixel that is NaN in
    either image passes nothing on, and is NaN in the result.

    Parameters
    ----------
    marker
        An image of the size of `mask`, or its file. Or seeds, where the marker equals `mask`:
        an (n, 2) array of y, x, a `Roi`, a list of points and `Roi` objects, or a bool image.
    mask
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    method
        By dilation the marker grows under `mask`; by erosion it sinks onto it.
    connectivity
        Which pixels touch: 8, 4, or a footprint that holds its anchor.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> mask = np.array([[5, 7, 0, 9, 9]], np.uint8)
    >>> reconstruction(np.array([[0, 6, 0, 0, 0]], np.uint8), mask)
    array([[5, 6, 0, 0, 0]], dtype=uint8)
    >>> reconstruction([(0, 4)], mask)
    array([[0, 0, 0, 9, 9]], dtype=uint8)
    """
    return _from_marker(
        steps.Reconstruction, marker, mask, rgb, method=method, connectivity=connectivity, roi=roi
    )


def geodesic_dilation(
    marker: Any,
    mask: ImageLike,
    *,
    size: int = 1,
    connectivity: int | FootprintLike = 8,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Take `size` times the minimum of `mask` and the dilated `marker`.

    Parameters
    ----------
    marker, mask
        As for `reconstruction`.
    size
        The number of steps.
    connectivity
        The neighbourhood of one step: 8, 4, or a footprint that holds its anchor.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> geodesic_dilation([(0, 0)], np.array([[9, 7, 8, 8]], np.uint8), size=2)
    array([[9, 7, 7, 0]], dtype=uint8)
    """
    return _from_marker(
        steps.GeodesicDilation, marker, mask, rgb, size=size, connectivity=connectivity, roi=roi
    )


def geodesic_erosion(
    marker: Any,
    mask: ImageLike,
    *,
    size: int = 1,
    connectivity: int | FootprintLike = 8,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Take `size` times the maximum of `mask` and the eroded `marker`.

    Parameters
    ----------
    marker, mask
        As for `reconstruction`.
    size
        The number of steps.
    connectivity
        The neighbourhood of one step: 8, 4, or a footprint that holds its anchor.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> geodesic_erosion([(0, 0)], np.array([[1, 3, 2, 2]], np.uint8), size=2)
    array([[  1,   3,   3, 255]], dtype=uint8)
    """
    return _from_marker(
        steps.GeodesicErosion, marker, mask, rgb, size=size, connectivity=connectivity, roi=roi
    )


def opening_by_reconstruction(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    connectivity: int | FootprintLike = 8,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove bright details that `footprint` does not fit into, and keep all other outlines.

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
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> opening_by_reconstruction(np.array([[0, 9, 0, 5, 6, 5]], np.uint8), [[1, 1, 1]])
    array([[0, 0, 0, 5, 5, 5]], dtype=uint8)
    """
    step = steps.OpeningByReconstruction.create(
        footprint=footprint, iterations=iterations, connectivity=connectivity, roi=roi
    )
    return step.run(image, rgb)


def closing_by_reconstruction(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    iterations: int = 1,
    connectivity: int | FootprintLike = 8,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove dark details that `footprint` does not fit into, and keep all other outlines.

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
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> closing_by_reconstruction(np.array([[9, 0, 9, 5, 4, 5]], np.uint8), [[1, 1, 1]])
    array([[9, 9, 9, 5, 5, 5]], dtype=uint8)
    """
    step = steps.ClosingByReconstruction.create(
        footprint=footprint, iterations=iterations, connectivity=connectivity, roi=roi
    )
    return step.run(image, rgb)


def fill_holes(
    image: ImageLike,
    *,
    connectivity: int | FootprintLike = 4,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Fill each dark area up to the level at which it would spill over the image's edge.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    connectivity
        Which dark pixels touch: 8, 4, or a footprint that holds its anchor.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> fill_holes(np.array([[0, 7, 0], [8, 1, 9], [0, 9, 0]], np.uint8))[1]
    array([8, 7, 9], dtype=uint8)
    """
    return steps.FillHoles.create(connectivity=connectivity, roi=roi).run(image, rgb)


def clear_border(
    image: ImageLike,
    *,
    connectivity: int | FootprintLike = 8,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Subtract all that is connected to the image's edge; in a mask, the objects that touch it.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    connectivity
        Which pixels touch: 8, 4, or a footprint that holds its anchor.
    roi
        Change only the pixels inside these regions. Connections outside them still count.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> clear_border(np.array([[0, 0, 0, 0], [9, 0, 7, 0], [0, 0, 0, 0]], np.uint8))[1]
    array([0, 0, 7, 0], dtype=uint8)
    """
    return steps.ClearBorder.create(connectivity=connectivity, roi=roi).run(image, rgb)
