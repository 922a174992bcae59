"""The histogram as a measurement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Cell, LazyRows, Table
from napari_microprep.measure.phases.distribution import Distributions, count_levels, pooled
from napari_microprep.measure.phases.peaks import find_peaks
from napari_microprep.measure.scope import Channel, Scope, channel_parameter

COLUMNS = ("plane", "region", "from", "below", "pixels", "share", "peak")


class Histogram(Measurement):
    """Count the pixels at each grey level, and mark the peaks.

    Every pixel is counted, except no data and the data bar. Images of up to 16 bits get a row per
    level; others get up to 4096 bins of a round width. Each ROI, and each plane of a stack, has
    rows of its own. Of a colour image, one channel or the luminance is measured.
    """

    name: ClassVar[str] = "histogram"

    channel: Channel = channel_parameter()

    def measure(self, image: Image) -> Table:
        scope = Scope(image, self.roi, self.channel)
        return histogram_table(scope, count_levels(scope))


def histogram_table(scope: Scope, distributions: Distributions) -> Table:
    """A row for each bin of each plane and region."""
    groups = []
    for (plane, region), part in distributions.items():
        place = scope.plane_name(plane), region.name
        peaks = set() if scope.image.labels else set(find_peaks(part).tolist())
        maker = partial(_rows, place, scope.plane_cells(plane), part.edges, part.total, peaks)
        groups.append((maker, [part.counts]))
    return Table((*COLUMNS, *scope.plane_columns), LazyRows.of_records(groups))


def _rows(
    place: tuple[Cell, Cell],
    indices: tuple[Cell, ...],
    edges: Array,
    total: int,
    peaks: set[int],
    counts: Array,
    number: int,
) -> Iterator[Sequence[Cell]]:
    for index, count in enumerate(counts.tolist(), start=number - 1):
        share = count / total if total else None
        limits = edges[index : index + 2].tolist()
        yield (*place, *limits, count, share, int(index in peaks), *indices)


def histogram(
    image: Any,
    *,
    channel: Channel = "luminance",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> tuple[Array, Array]:
    """Count every pixel by grey level, without loading the whole image.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. All planes of a stack count together. No
        data, transparent pixels and the data bar do not count.
    channel
        A channel of the file by its name; or of a colour image "luminance", a colour or a stain.
    roi
        Count only the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    counts, edges
        ``counts[i]`` pixels have ``edges[i] <= value < edges[i + 1]``. Images of up to 16 bits
        get a bin per level, from the lowest to the highest; others up to 4096 bins.

    See Also
    --------
    area_fractions, suggest_thresholds, skimage.exposure.histogram

    Notes
    -----
    Each pixel is counted by itself, so there is no border rule.

    Examples
    --------
    >>> histogram(np.array([[3, 3, 5]], np.uint8))
    (array([2, 0, 1]), array([3, 4, 5, 6]))
    """
    settings = Histogram.create(channel=channel, roi=roi)
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    whole = pooled(count_levels(scope), scope.whole)
    return whole.counts, np.array(whole.edges)
