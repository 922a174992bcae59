"""Try backgrounds with each correction, and rank them by how flat they leave an image."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import Job, current_job, inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.table import Table
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.correction import METHODS, Method
from napari_microprep.filters.illumination.estimators.automatic.estimator import Automatic
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.fields.from_fields import FEW_FIELDS
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import Periodic, Stack
from napari_microprep.filters.illumination.estimators.gaussian import Gaussian
from napari_microprep.filters.illumination.estimators.grid_polynomial import Grid, Polynomial
from napari_microprep.filters.illumination.estimators.patches import stored_dtype
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.flatness import Gauge, MaterialRegion, default_regions
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.lines import LARGE_IMAGE
from napari_microprep.filters.illumination.parameter import tiles_in
from napari_microprep.filters.illumination.steps import CorrectIllumination

NO_CORRECTION = "No correction"
LEAST_GAIN = 1e-3
"""A correction must lower the score by more than this to be ranked above none."""

Choice = Background | Estimator


@dataclass(frozen=True)
class Trial:
    """One row of the ranking. Without a `background`, it is the image as it is."""

    name: str
    background: Choice | None
    method: Method | None
    score: float
    contrast: float


def applicable(image: Image) -> list[Estimator]:
    """The backgrounds that need nothing from the user."""
    layout = Layout.of(image)
    fields = math.prod(layout.planes) // math.prod(layout.per_field().planes)
    estimators: list[Estimator] = [Stack.create()] if fields >= FEW_FIELDS else []
    estimators += [Periodic.create()] if tiles_in(image) else []
    estimators += [Automatic.create(), Polynomial.create(), Grid.create()]
    parts = (4, 10) if image.content.area < LARGE_IMAGE else (6,)  # each blur reads every pixel
    return estimators + [Gaussian.create(size=max(min(layout.size) // n, 3)) for n in parts]


def rank_corrections(
    image: Image,
    choices: Iterable[tuple[str, Choice]] = (),
    *,
    regions: Sequence[MaterialRegion] | None = None,
    plane: Plane | None = None,
) -> list[Trial]:
    """No correction, the named `choices` and the `applicable` backgrounds, the flattest first.

    Backgrounds are estimated with the regions hidden, so that none is scored on its own data.
    """
    image = image.without_data_bar()
    CorrectIllumination.create().validate_for(image)
    regions = regions or default_regions(image, plane)
    gauge = Gauge(image, regions, plane)
    rois = [roi for region in regions for roi in region.rois]
    held_out = image.replace(raster=_Hidden(usable(image).raster, rois), gaps=None, nodata=None)
    trials = [Trial(NO_CORRECTION, None, None, gauge.flatness().score, 1.0)]
    tried: list[Choice] = []
    for name, choice in [*choices, *((e.label(), e) for e in applicable(image))]:
        if choice in tried:
            continue
        tried.append(choice)
        try:
            with (current_job() or Job()).child().active():  # a trial's cautions are not advice
                trials += _trials(name, choice, image, held_out, gauge)
        except ValueError as error:
            inform(f"{name} was left out: {error}")
    return sorted(trials, key=lambda trial: trial.score - (0 if trial.method else LEAST_GAIN))


def _trials(name: str, choice: Choice, image: Image, held_out: Image, gauge: Gauge) -> list[Trial]:
    background = choice if isinstance(choice, Background) else choice.estimate(held_out)
    trials = []
    for method in sorted(METHODS, key=lambda method: method != "divide"):
        step = CorrectIllumination.create(background=background, method=method)
        step.validate_for(image)
        flatness = gauge.flatness(step.correction_for(image))
        trials.append(Trial(name, choice, method, flatness.score, flatness.contrast))
    return trials


def ranking_table(trials: Sequence[Trial]) -> Table:
    """`trials` for the user."""
    rows = [[t.name, t.method, round(100 * t.score, 2), round(100 * t.contrast)] for t in trials]
    return Table(("background", "method", "flatness_percent", "contrast_kept_percent"), rows)


class _Hidden(Derived):
    """`source` with no data inside `rois`. Saturation goes too: as float it would not be known."""

    def __init__(self, source: Raster, rois: Sequence[Roi]) -> None:
        super().__init__(source, dtype=np.result_type(source.dtype, np.float32))
        self.rois = [(roi, roi.bounds) for roi in rois]

    def read(self, plane: Plane, box: Box) -> Array:
        pixels = self.source.read(plane, box).astype(self.dtype)
        if (stored := stored_dtype(self.source)).kind in "iu":
            colours = np.atleast_3d(pixels)[..., : self.colours]
            colours[colours == full_scale(stored)[1]] = np.nan
        for roi, bounds in self.rois:
            if (part := bounds & box).area:
                pixels[part.within(box).slices][roi.mask(part)] = np.nan
        return pixels
