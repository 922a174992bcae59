"""Turn greys into a map of phases."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.image import Image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.sampling import Rescaled, sample_patches
from napari_microprep.engine.steps.filtered import Filtered
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import Rois
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.colour.channels import one_channel, single_channel, white_for
from napari_microprep.measure.padding import is_segmented
from napari_microprep.measure.phases.areas import count_ids, counts_zero
from napari_microprep.measure.phases.halos import (
    MARGIN,
    REACH,
    REMOVED,
    Blur,
    find_blur,
    without_halos,
)
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.measure.phases.rims import without_rims
from napari_microprep.measure.phases.thresholds import PlaneThresholds, range_numbers
from napari_microprep.measure.scope import Scope


class Labelling(NamedTuple):
    """What `LabelPhases` finds out beforehand. Only planes with halos have a `blur`."""

    thresholds: PlaneThresholds
    blur: dict[Plane, Blur]
    padding: Raster | None = None
    white: Any = None


class LabelPhases(GivingLabels, PhaseList, Step):
    """Give each pixel the number of its phase: 1 for the darkest, and so on up.

    A pixel that equals a threshold belongs to the brighter phase. With automatic thresholds,
    halos are removed. No data, padding, the data bar and all that is outside the ROI get 0. The
    result keeps the phases' names, colours and densities, and which of them is the mounting medium.
    """

    name: ClassVar[str] = "label_phases"
    handles_gaps = True
    per_channel: ClassVar[bool] = False

    def __call__(self, image: Image) -> Image:
        grey = single_channel(image, self.channel)
        # A colour is picked tile by tile, so that a preview can run on a coarser level.
        return super().__call__(image if grey.raster.planes == image.raster.planes else grey)

    def fitted(self, image: Image) -> Self:
        return self.model_copy(update={"volume": image.is_volume(self.volume)})

    def _looks_round(self) -> bool:
        return self.removes_halos() and self.range_count != 2  # no phase lies between two

    def margin(self) -> tuple[int, int]:
        return (MARGIN, MARGIN) if self._looks_round() else (0, 0)

    def depth(self) -> int:
        return REACH if self.volume and self._looks_round() else 0

    def searched(self) -> tuple[Roi, ...]:
        """Where automatic thresholds are found."""
        return self.roi

    def prepare(self, image: Image) -> Labelling:
        channel = self.channel if image.raster.samples else "luminance"  # chosen already
        scope = self.within(whole := Scope(image, self.searched(), channel))
        padding = None if scope.coverage is whole.coverage else scope.coverage.gaps
        thresholds = self.thresholds_in(scope)
        blur = find_blur(scope, thresholds) if self.removes_halos() else {}
        return Labelling(thresholds, blur, padding, white_for(image, channel))

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def result_classes(self) -> tuple[LabelClass, ...]:
        return self.classes()

    def apply(self, tile: Tile, out: Array) -> None:
        if tile.slices:
            values, ranges = map(
                np.stack, zip(*map(self._ranges_of, tile.by_slices()), strict=True)
            )
        else:
            values, ranges = self._ranges_of(tile)
        if (blur := tile.state.blur.get(tile.plane)) is not None:
            thresholds = tile.state.thresholds[tile.plane]
            out[...] = without_halos(values, ranges, tile.index, thresholds, blur)
        else:
            out[...] = ranges[tile.index]
        if len(set(self.names)) < len(self.names):
            out[...] = np.array([0, *(phase.id for phase in self.ranges())], np.uint8)[out]

    def _ranges_of(self, tile: Tile) -> tuple[Array, Array]:
        """The greys of one slice, and the range of each; 0 for what is not measured."""
        thresholds, _, padding, white = tile.state
        values = one_channel(tile.pixels, self.channel, white)
        ranges = range_numbers(values, thresholds[tile.plane])
        if (counted := Coverage().counted(tile.pixels, tile.plane, tile.box)) is not None:
            ranges *= counted
        if tile.gaps is not None:
            ranges *= ~tile.gaps
        if padding is not None:
            padding = padding if tile.scale == (1, 1) else Rescaled([padding], tile.scale)
            ranges *= ~padding.read(tile.plane, tile.box)
        return values, ranges


class _BeyondRois(LabelPhases):
    """Labels that reach beyond the ROIs. Cutting each read to all of many ROIs would be slow."""

    measured_in: Rois = ()

    def searched(self) -> tuple[Roi, ...]:
        return self.measured_in or self.roi


class _KnownRanges(LabelPhases):
    known: Any

    def prepare(self, image: Image) -> Labelling:
        labelling: Labelling = self.known
        return labelling


def known_ranges(known: Labelling, *, is_volume: bool, roi: tuple[Roi, ...] = ()) -> Step:
    """The step that numbers the ranges of one channel, and has nothing left to find out."""
    return _KnownRanges.create(
        known=known, remove_halos=bool(known.blur), volume=is_volume, roi=roi
    )


def as_ranges(scope: Scope, known: Labelling) -> tuple[Scope, PlaneThresholds]:
    """`scope` with the number of each pixel's range for its grey, and the thresholds for those."""
    numbers = Filtered(scope.specimen_image(), known_ranges(known, is_volume=scope.is_volume))
    between: PlaneThresholds = {
        plane: tuple(range(2, len(own) + 2)) for plane, own in known.thresholds.items()
    }
    return scope.reading(numbers, Coverage(0)), between


def phase_map(image: Image, phases: PhaseList, *, beyond_rois: bool = False) -> Image:
    """The labels of the `phases` whose shares a measurement of `image` gives."""
    if beyond_rois and not image.labels:
        where = {"roi": None, "measured_in": phases.roi}
        return _BeyondRois.create(**phases.shared() | where)(image)
    if not image.labels:
        return LabelPhases.create(**phases.shared())(image)
    if phases.names or phases.colours or phases.densities:
        classes = (
            image.classes
            or count_ids(phases.within(Scope(image, phases.roi, phases.channel))).classes
        )
        image = image.replace(classes=phases.named(classes))
    if not phases.remove_halos:
        return image
    scope = Scope(image, phases.roi, phases.channel, phases.volume)
    return map_without_halos(scope, zero_is_phase=counts_zero(image), is_asked=True)


def map_without_halos(scope: Scope, *, zero_is_phase: bool, is_asked: bool) -> Image:
    """The map of phases in `scope`: made anew if its greys are at hand, or else from its rims."""
    phases = scope.image
    step = next((step for step in reversed(phases.steps) if not step.calibrates), None)
    if isinstance(step, LabelPhases) and (grey := phases.intensities) is not None:
        if step.range_count == 2:  # no phase lies between them
            return phases
        channel = step.channel if grey.raster.samples else "luminance"  # chosen already
        if not is_segmented(sample_patches(grey.without_data_bar().raster, side=128)):
            if step.removes_halos() and grey.is_volume(step.volume) == scope.is_volume:
                return phases
            settings = step.shared() | {"channel": channel, "measured_in": step.searched()}
            settings |= {"remove_halos": True, "volume": scope.is_volume}
            return phases.replace(raster=_BeyondRois.create(**settings)(grey).raster)
    phases.raster.prepare()
    if REMOVED in phases.messages.notes:  # also in a file; so the rims that are left are real
        return phases
    return without_rims(scope, zero_is_phase=zero_is_phase, is_asked=is_asked)
