"""How crowded the objects are round each pixel, as an image."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Literal

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage, Covered
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.roi import Roi, RoiLike, union_mask
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.objects.space import Space, volume_parameter
from napari_microprep.filters.segmentation.resized import Resized, mixed
from napari_microprep.measure.objects.measurements import MeasureObjects
from napari_microprep.measure.objects.sources import Searched
from napari_microprep.measure.objects.stacks import with_z_of_ids

_CELLS_PER_SIGMA = 4
_MOST_CELLS = 16_000_000


class DensityMap(GlobalStep):
    """Show how many objects there are per mm² round each pixel.

    The density is per area searched, so it does not fall towards the edge of the image, of the ROI
    or of the tissue. Without a scale, it is per million pixels.
    """

    name: ClassVar[str] = "density_map"
    on_labels = "ids"

    sigma: float = parameter(
        100.0,
        ge=1,
        le=100_000,
        unit="px",
        label="Smoothing",
        help="The sigma of the Gaussian window that objects are counted in. Make it a few times "
        "the distance between them.",
    )
    volume: bool | None = volume_parameter()

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.float32)

    def result_samples(self, samples: int) -> int:
        return 0

    def pass_through(self, pixels: Array, out: Array) -> None:
        out[...] = np.nan

    def display_range(self) -> Literal["own"]:
        return "own"

    def is_quick(self, image: Image) -> bool:
        return True  # a part does not know where objects were looked for

    def check(self, image: Image) -> None:
        if self.sigma < (least := math.sqrt(image.content.area / _MOST_CELLS)):
            raise ValueError(f"on an image of this size, sigma must be at least {math.ceil(least)}")

    def prepare(self, image: Image) -> Raster:
        from scipy.ndimage import gaussian_filter

        space = Space.of(with_z_of_ids(image, self.volume), self.volume)
        side = max(self.sigma / _CELLS_PER_SIGMA, math.sqrt(image.content.area / _MOST_CELLS), 1)
        searched = _WasSearched(image, self.roi)
        grid = Resized(searched, Coverage(), (1, max(side / space.voxel[1], 1), side))
        sigmas = np.divide(self.sigma / np.array(space.voxel[1:]), grid.steps[1:])
        # In pixels: the cells in the last row and column reach beyond the image.
        heights, widths = (
            np.minimum(length - step * np.arange(count), step)
            for length, step, count in zip(
                grid.full_shape[1:], grid.steps[1:], grid.shape[1:], strict=True
            )
        )
        unit = (math.prod(image.pixel_size) if image.pixel_size else 1) / 1e6
        inform(f"The density is per {'mm²' if image.pixel_size else 'million pixels'}")
        settings = MeasureObjects.create(volume=space.is_volume, roi=self.roi or None)
        survey, maps = settings.survey(image.replace(intensities=None)), {}
        for objects in survey.fields:  # the last of each plane is of all ROIs together
            counts = np.zeros(grid.shape[1:])
            for columns in survey.blocks(objects):
                centres = (columns[f"centroid-{space.is_volume + axis}"] for axis in range(2))
                cells = (
                    ((at + 0.5) / step).astype(int)
                    for at, step in zip(centres, grid.steps[1:], strict=True)
                )
                np.add.at(counts, tuple(cells), 1)
            maps[objects.plane] = counts
        for plane, counts in maps.items():
            areas = grid.picture(plane)[..., 0] * np.outer(heights, widths) * unit
            number, area = (
                gaussian_filter(each, sigmas, mode="constant") for each in (counts, areas)
            )
            maps[plane] = (number / np.maximum(area, 1e-30)).astype(np.float32)
        return _Interpolated(searched, maps, grid.steps[1:], space)


class _WasSearched(Covered):
    """True where an object could have been found."""

    def __init__(self, labels: Image, rois: tuple[Roi, ...]) -> None:
        super().__init__(labels.raster, samples=0, dtype=bool)
        self.cover(labels.coverage)
        self._searched, self._rois = Searched.of(labels), rois

    def read(self, plane: Plane, box: Box) -> Array:
        inside = union_mask(self._rois, box, plane) if self._rois else np.ones(box.shape, bool)
        if (searched := self._searched.mask(box, [plane])) is not None:
            inside &= searched[0]
        if self.coverage:
            counted = self.coverage.counted(self.source.read(plane, box), plane, box)
            inside &= True if counted is None else counted
        return inside


class _Interpolated(Derived):
    """Coarse maps at full size, with NaN where `source` is False."""

    def __init__(
        self, source: Raster, maps: dict[Plane, Array], steps: tuple[float, ...], space: Space
    ) -> None:
        super().__init__(source, dtype=np.float32)
        self._maps, self._steps, self._space = maps, steps, space

    def read(self, plane: Plane, box: Box) -> Array:
        values = self._maps[self._space.first(plane)]
        for axis, (part, step) in enumerate(zip(box.slices, self._steps, strict=True)):
            last = values.shape[axis] - 1
            places = ((np.arange(part.start, part.stop) + 0.5) / step - 0.5).clip(0, last)
            cells = np.add.outer(places.astype(np.int64), (0, 1)).clip(max=last)
            share = (places % 1).astype(np.float32)
            values = mixed(values, axis, cells, np.column_stack([1 - share, share]))
        searched = self.source.read(plane, box)
        return values if searched.all() else np.where(searched, values, np.float32(np.nan))


def density_map(
    labels: ImageLike, sigma: float = 100, *, volume: bool | None = None, roi: RoiLike = None
) -> ImageLike:
    """How many objects there are per mm² round each pixel.

    Their centres are counted in a Gaussian window, and divided by the area in that window where
    objects were looked for. So the density does not fall towards the edge of the tissue.

    Parameters
    ----------
    labels
        Labels or a mask. Without a pixel size, the density is per million pixels.
    sigma
        Of the window, in pixels along X. Make it a few times the distance between the objects.
    volume
        Whether objects continue across the slices; by default where Z is stated. Every slice then
        shows the objects of the whole depth.
    roi
        Count only inside these regions.

    Returns
    -------
    density
        Of the same kind as `labels`, in float32. It is NaN where objects were not looked for.

    See Also
    --------
    count_objects : One density for each region.
    find_tissue : The region to look for objects in.

    Examples
    --------
    >>> dots = np.zeros((200, 200), bool)
    >>> dots[5::10, 5::10] = True
    >>> float(density_map(dots, sigma=40)[0, 0].round())
    10000.0
    """
    return DensityMap.create(sigma=sigma, volume=volume, roi=roi).run(labels, False)
