"""The background from one image alone."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import Job, chose, current_job, inform, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import Background, uniform
from napari_microprep.filters.illumination.estimators.automatic.choosing import (
    DOUBTFUL,
    Candidate,
    best_candidate,
    is_strong,
    is_too_dim,
    shared_by_colours,
)
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.bright_objects import (
    TOLERABLE,
    Nature,
    nature_of,
    objects_on,
    risk_of_haze,
    stay_shaded,
)
from napari_microprep.filters.illumination.estimators.camera_offset import may_hide_offset
from napari_microprep.filters.illumination.estimators.fields.from_fields import (
    HAZE,
    NOTHING_USABLE,
    STILL_SHADED,
    under_patches,
)
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import Periodic
from napari_microprep.filters.illumination.estimators.fields.tile_grid import (
    Profile,
    read_profiles,
)
from napari_microprep.filters.illumination.estimators.measured import Dark, dark_for, for_all_planes
from napari_microprep.filters.illumination.estimators.pair_fit import Light, Scene
from napari_microprep.filters.illumination.estimators.patches import Lattice, read_patches
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.self_check import RESOLUTION, entropy

PATCHES_PER_SIDE = 256
LEAST_TILE, TILE_DEPTHS = 48, (0.025, 1.5)
"""A pattern that is finer, or whose range in log units is outside these, is the specimen's."""
GAIN, GAIN_WITHOUT_SEAMS = 0.01, 0.08
"""How much the tiles' vignette must lower the entropy. A specimen can repeat too."""


class _Fit(NamedTuple):
    """The light of one channel, and the entropy of the log patches without it."""

    light: Light
    error: float
    is_shown: bool
    nature: Nature
    entropy: float
    has_data: bool
    repeats: bool = False
    is_dim: bool = False
    may_be_haze: bool = False
    leaves_shading: bool = False
    may_hide_offset: bool = False


class Automatic(Estimator):
    """From the image alone; for several phases and for mosaics, without samples."""

    kind: ClassVar[str] = "auto"
    later_options: ClassVar[tuple[str, ...]] = ("dark",)

    dark: Dark = parameter(
        None,
        label="Dark field",
        help="What the camera records without light: an image, or a level (the camera offset).",
    )

    def _estimate(self, image: Image) -> Background:
        layout = Layout.of(image)
        dark = None if self.dark == "auto" else dark_for(image, self.dark)
        fits = _fits(image, dark, None)
        if not any(fit.has_data for fit in fits):
            warn(NOTHING_USABLE)
        tiles, gain = self._tiles(image) if any(fit.repeats for fit in fits) else (None, 0)
        if tiles is not None:
            rest = _fits(image, dark, tiles)
            better = sum(fit.entropy for fit in rest) < sum(fit.entropy - gain for fit in fits)
            fits, tiles = (rest, tiles) if better else (fits, None)
        nodes = np.array([fit.light.nodes() for fit in fits])
        background = self._spanning(image, nodes.reshape(*layout.channels, *nodes.shape[1:]))
        hazy = any(fit.nature == "haze" for fit in fits)
        found: dict[str, Any] = {"model": "mosaic" if tiles else "haze" if hazy else "shading"}
        if any(fit.is_dim for fit in fits):
            found["too_dim"] = True
        if any(fit.may_be_haze for fit in fits):
            found["may_be_haze"] = True
        if tiles is not None:
            gains = *tiles.gains, *background.surfaces
            background = Background(layout, tiles.surfaces, background.record, None, gains)
            found |= {key: tiles.record[key] for key in ("pitch", "origin")}
        background.dark = dark
        _caution(fits, knows_dark=dark is not None)
        _compare_planes(fits, layout)
        _report(background, found, fits)
        return background

    def _tiles(self, image: Image) -> tuple[Background | None, float]:
        """If the image looks like a mosaic: its vignette, and the gain that would prove it."""
        profiles = read_profiles(image)
        found = [profile.find(LEAST_TILE) for profile in profiles]
        if not TILE_DEPTHS[0] <= max(f.depth if f else 0 for f in found) <= TILE_DEPTHS[1]:
            return None, 0
        down, across = (f or (p.length, 0.0) for f, p in zip(found, profiles, strict=True))
        periodic, layout = (
            Periodic.create(dark=self.dark if isinstance(self.dark, float) else None),
            Layout.of(image),
        )
        with (current_job() or Job()).child().active():  # it is only a candidate so far
            tiles = periodic.on_grid(image, (down[0], across[0]), (down[1], across[1]), trend=True)
        if (
            max(map(np.ptp, np.log(compute(tiles.surfaces[0].nodes).clip(min=1e-30))))
            < TILE_DEPTHS[0]
        ):
            return None, 0
        gain = GAIN if any(f and f.has_seams for f in found) else GAIN_WITHOUT_SEAMS
        return tiles.changed(layout, partial(for_all_planes, layout=layout)), gain


def _report(background: Background, found: dict[str, Any], fits: list[_Fit]) -> None:
    ys, xs = (np.linspace(0, length - 1, min(length, 127)) for length in background.layout.size)
    channels = list(np.ndindex(background.layout.channels))
    ranges = [
        np.ptp(background.values(channel, ys, xs)) / abs(background.level(channel) or 1)
        for channel in channels[:: -(-len(channels) // 12)]
    ]
    found["range_percent"] = round(100 * float(max(ranges)), 1)
    message = f"the background varies by {found['range_percent']:g} % of its mean"
    if "pitch" in found:
        message += ", and repeats in tiles of {:g} x {:g} pixels".format(*found["pitch"])
    if error := round(100 * max(fit.error for fit in fits), 1):
        found["error_percent"] = error
        if found["range_percent"]:
            message += f"; its likely error is {error:g} %"
        else:
            message = f"the light is taken to be even, but {error:g} % of shading may go unseen"
    background.record |= found
    chose("background", found, message)


def _caution(fits: list[_Fit], *, knows_dark: bool) -> None:
    if doubtful := [fit for fit in fits if fit.error > DOUBTFUL]:
        is_used = any(fit.is_shown for fit in doubtful)
        advice = "Check the result, or use" if is_used else "The image is left as it is: use"
        warn(
            "the image has few flat areas of one brightness, so the light cannot be told well "
            f"from the specimen. {advice} a blank field or a stack of fields"
        )
    if any(fit.nature == "haze" for fit in fits):
        inform(HAZE)
    elif any(fit.leaves_shading and not fit.is_dim and fit.error <= DOUBTFUL for fit in fits):
        warn(STILL_SHADED)
    elif not (knows_dark or doubtful) and any(
        fit.may_hide_offset and not (fit.is_dim or fit.may_be_haze) for fit in fits
    ):
        warn(
            "one field does not show the camera offset, and an offset leaves part of the shading "
            "in the objects: if the camera has one, give it as the dark level (--dark)"
        )


def _compare_planes(fits: list[_Fit], layout: Layout) -> None:
    """Correcting some frames of a time-lapse and not others would make its objects flicker."""
    fields = tuple(i for i, letter in enumerate(layout.axes) if letter != "C")
    changed = [fit.is_shown and is_strong(fit.light.nodes()) for fit in fits]
    left = [fit.has_data and not fit.is_shown for fit in fits]
    some, others = (np.reshape(each, layout.channels).any(axis=fields) for each in (changed, left))
    if (some & others).any():
        warn(
            "only some of the planes show an uneven light, and the others are left as they are. "
            "If all were taken in one light, use the background stack"
        )


def _fits(image: Image, dark: Background | None, tiles: Background | None) -> list[_Fit]:
    planes = image.raster.all_planes()
    task = partial(_fit_plane, image, dark, tiles)
    if planes[1:]:
        task = partial(_quietly, task)
    found = map_tasks(task, planes, label="Estimating") if planes[1:] else map(task, planes)
    return [fit for colours in found for fit in colours]


def _quietly(task: Any, plane: Plane) -> list[_Fit]:
    """The progress bar counts planes, and not the parts of each."""
    with replace(current_job() or Job(), on_progress=None).active():
        return list(task(plane))


def _fit_plane(
    image: Image, dark: Background | None, tiles: Background | None, plane: Plane
) -> list[_Fit]:
    size = image.raster.bounds.shape
    lattices = [Lattice.over(length, PATCHES_PER_SIDE) for length in size]
    patches = read_patches(image.raster, plane, *lattices)

    def fit(colour: int) -> tuple[Scene, Candidate]:
        means, variances = patches.means[colour], patches.variances[colour]
        means, channel = _without_black_surround(means, variances), (*plane, colour)
        if dark is not None:
            means = means - under_patches(dark, channel, lattices)
        if tiles is not None:
            shading = under_patches(tiles, channel, lattices)
            shading[~(shading > 0)] = np.nan
            means, variances = means / shading, variances / shading**2
        scene = Scene(means[np.newaxis], variances[np.newaxis], lattices, size)
        return scene, best_candidate(scene, scene.light() if tiles else scene.light_or_haze())

    fitted = map_tasks(fit, range(image.raster.colours), label="Fitting the light")
    scenes, candidates = zip(*fitted, strict=True)
    decide = partial(_decided, is_mosaic=tiles is not None)
    return list(map(decide, scenes, shared_by_colours(scenes, candidates)))


def _decided(scene: Scene, candidate: Candidate, *, is_mosaic: bool) -> _Fit:
    light = candidate.light if candidate.is_shown else scene.even()
    ground, means = light.at(*scene.centres), scene.means[0]
    is_even = is_mosaic or not np.ptp(light.coefficients)
    objects = None if is_mosaic else objects_on(ground, scene.means, scene.variances, scene.pixels)
    nature = "shading" if is_even else "haze" if light.additive else nature_of(objects)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(means / ground)
    # Not the candidate itself: its surface is large, and a stack keeps a fit for every plane.
    fit = partial(_Fit, light, candidate.error, candidate.is_shown, nature)
    if not (known := np.isfinite(logs)).any():
        return fit(entropy=0.0, has_data=bool(np.isfinite(means).any()))
    spread = entropy(logs[known], RESOLUTION)
    return fit(
        entropy=spread,
        has_data=True,
        repeats=not is_mosaic and _repeats(logs, spread),
        is_dim=nature != "shading" and is_too_dim(scene, ground),
        may_be_haze=nature == "unknown" and risk_of_haze(objects) > TOLERABLE,
        leaves_shading=stay_shaded(objects, 0),
        may_hide_offset=may_hide_offset(objects, ground) if is_strong(ground) else False,
    )


def _without_black_surround(means: Array, variances: Array) -> Array:
    """Black around one large area is no background, even if its rim is too soft for filler."""
    black = (means == 0) & (variances == 0)
    if black.mean() < 0.2:
        return means
    from scipy import ndimage

    areas = np.bincount(ndimage.label(~black & np.isfinite(means))[0].ravel())[1:]
    is_one_area = areas.max(initial=0) > max(0.1 * means.size, 0.9 * areas.sum())
    return np.where(black, np.float32(np.nan), means) if is_one_area else means


def _repeats(logs: Array, spread: float) -> bool:
    """The patches cannot place the tiles, but they show whether it is worth looking for any."""
    down, across = (Profile(np.exp(strips)).rough_shadings() for strips in (logs.T, logs))
    known = np.isfinite(logs)
    return any(
        np.ptp(shading) > TILE_DEPTHS[0] / 2
        and entropy((logs - shading)[known], RESOLUTION) < spread - GAIN / 2
        for shading in (*(each[:, np.newaxis] for each in down), *across)
    )


class Even(Estimator):
    """No shading at all; to take only the drift out of a time-lapse."""

    kind: ClassVar[str] = "none"
    title: ClassVar[str] = "None"

    def estimate(self, image: Any, rgb: bool | None = None) -> Background:
        return uniform(Layout.of(as_image(image, rgb)).per_field(), 1.0)


def auto_background(image: Any, *, dark: Any = None, rgb: bool | None = None) -> Background:
    """Estimate the background from the image alone, even if it holds several phases.

    A smooth field is fitted, robustly, to the differences between small flat patches of one
    material. Its level is that of the commonest material. Saturated pixels, no data and filler
    take no part, and the field goes on smoothly over them and to the border. An image with few
    flat areas, such as dense tissue, is judged by its brightest matter too. If the image is a
    mosaic with a vignette in every tile, that is found too.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    dark
        What the camera records without light: a frame, its path, or a level.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background
        With its own light for each plane. Its `record` says what was found.

    See Also
    --------
    stack_background : More exact, if there are many fields.
    periodic_background, rolling_ball_background

    Examples
    --------
    >>> phases = np.kron([[50, 120], [120, 50]], np.ones((64, 64)))
    >>> field = np.asarray(auto_background(phases * np.linspace(1, 1.5, 128)))
    >>> round(float(field[0, -1] / field[0, 0]), 2)
    1.5
    """
    return Automatic.create(dark=dark).estimate(image, rgb)
