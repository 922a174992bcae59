"""Label phases without the halos that blur draws round bright grains.

The edge of a grain passes through every grey below it, and so reads as a rim of middle phases.
This is delineation (King and Schneider 1993) for known thresholds. It needs no threshold of its
own, and follows each slope to its ends however wide the blur is.
"""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.sampling import sample_patches
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.colour.channels import one_channel
from napari_microprep.measure.padding import FEW_LEVELS
from napari_microprep.measure.phases.fractions import Labelling, LabelPhases, LabelsToMeasure

REACH = 8
"""Pixels. It covers the slope of a blur with a sigma of up to about 3."""


class LabelsWithoutHalos(LabelsToMeasure):
    """As `label_phases`, but a pixel on a slope between two other phases joins the nearer."""

    across_slices: bool = False

    def margin(self) -> tuple[int, int]:
        return REACH, REACH

    def depth(self) -> int:
        return REACH if self.across_slices else 0

    def prepare(self, image: Image) -> Labelling:
        labelling = super().prepare(image)
        greys = (one_channel(patch, "luminance") for patch in sample_patches(image.raster))
        is_blurred = any(len(np.unique(patch)) > FEW_LEVELS for patch in greys)
        if not is_blurred or max(map(len, labelling.thresholds.values())) < 2:
            return labelling
        inform("Halos were given to the nearer phase.")
        return labelling._replace(has_halos=True)

    def apply(self, tile: Tile, out: Array) -> None:
        from napari_microprep.kernels.halos import dissolve_halos

        planes = tile.slices.planes(tile.plane) if tile.slices else [tile.plane]
        pixels, result = (each if tile.slices else each[np.newaxis] for each in (tile.pixels, out))
        ranges = np.empty(pixels.shape[:3], np.uint8)
        greys = np.empty(ranges.shape, np.float32)
        for z, plane in enumerate(planes):
            greys[z] = self.number_ranges(tile, pixels[z], plane, ranges[z])
        if tile.gaps is not None:
            ranges *= ~tile.gaps
        index = (slice(0, 1), *tile.index)[-3:]
        result[...] = ranges[index]
        if tile.state.has_halos:
            widths = np.diff(tile.state.thresholds[tile.plane])
            least_steps = np.r_[np.inf, np.inf, 2 * widths / REACH, np.inf].astype(np.float32)
            corner = index[0].start, index[1].start, index[2].start
            dissolve_halos(greys, ranges, least_steps, REACH, corner, result)
        self.merge_ranges(out)


def without_halos(phases: Image, *, is_volume: bool) -> Image | None:
    """`phases` made anew from their greys; None unless thresholds have just made them."""
    step = next((step for step in reversed(phases.steps) if not step.calibrates), None)
    if not isinstance(step, LabelPhases) or (grey := phases.intensities) is None:
        return None
    if step.range_count == 2:  # no phase lies between them
        return phases
    channel = step.channel if grey.raster.samples else "luminance"  # chosen already
    settings = step.shared() | {"channel": channel, "across_slices": is_volume}
    settings["measured_in"] = step.searched()
    return phases.replace(raster=LabelsWithoutHalos.create(**settings)(grey).raster)
