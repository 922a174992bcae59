"""The background from one image alone."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from napari_microprep.engine.execution.job import Job, chose, current_job, inform, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import Background, uniform
from napari_microprep.filters.illumination.estimators.automatic.choosing import (
    LARGE,
    Candidate,
    best_candidate,
    shared_by_colours,
)
from napari_microprep.filters.illumination.estimators.automatic.haze import (
    evens_out_levels,
    evens_out_objects,
    is_glow,
    is_outshone,
)
from napari_microprep.filters.illumination.estimators.automatic.planes import (
    PlaneFit,
    with_borrowed_light,
    with_light_of_objects,
    with_one_method,
)
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.bright_objects import (
    are_measurable,
    objects_on,
)
from napari_microprep.filters.illumination.estimators.camera_offset import estimate_offset
from napari_microprep.filters.illumination.estimators.dim_ground import witnesses_of
from napari_microprep.filters.illumination.estimators.fields.from_fields import (
    NOTHING_USABLE,
    dark_with,
    estimated_dark,
    under_patches,
    with_added,
)
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import Periodic
from napari_microprep.filters.illumination.estimators.fields.tile_grid import (
    Profile,
    read_profiles,
)
from napari_microprep.filters.illumination.estimators.measured import Dark, dark_for, for_all_planes
from napari_microprep.filters.illumination.estimators.pair_fit import Scene
from napari_microprep.filters.illumination.estimators.patches import Lattice, logs_of, read_patches
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.self_check import RESOLUTION, entropy

PATCHES_PER_SIDE = 256
LEAST_TILE, TILE_DEPTHS = 48, (0.025, 1.5)
"""A pattern that is finer, or whose range in log units is outside these, is the specimen's."""
GAIN, GAIN_WITHOUT_SEAMS = 0.01, 0.08
"""How much the tiles' vignette must lower the entropy. A specimen can repeat too."""


class Automatic(Estimator):
    """From the image alone; for several phases and for mosaics, without samples."""

    kind: ClassVar[str] = "auto"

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
            # Its dark field is the level that it was given, and then what else adds to each tile.
            added = tiles.dark.surfaces[1:] if tiles.dark else ()
            in_tiles = dark_with(dark, added, layout) if added else dark
            rest = _fits(image, in_tiles, tiles)
            better = sum(fit.entropy for fit in rest) < sum(fit.entropy - gain for fit in fits)
            fits, tiles, dark = (rest, tiles, in_tiles) if better else (fits, None, dark)
        numbers = layout.channel_numbers()
        channels = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
        agreed = with_borrowed_light(
            [with_one_method(with_light_of_objects([fits[i] for i in each])) for each in channels]
        )
        placed = dict(zip(np.concatenate(channels), chain(*agreed), strict=True))
        fits = [placed[index] for index in range(len(fits))]
        # Taking an offset off only some frames would make a time-lapse flicker.
        if dark is None and layout == layout.per_field() and any(fit.offset for fit in fits):
            dark = estimated_dark([fit.offset for fit in fits], (), layout)
            fits = [fit._replace(nodes=fit.nodes - fit.offset) for fit in fits]
        nodes = np.array([fit.nodes for fit in fits])
        background = self._spanning(image, nodes.reshape(*layout.channels, *nodes.shape[1:]))
        found: dict[str, Any] = {"haze": [each[0].is_haze for each in agreed]}
        if tiles is not None:
            gains = *tiles.gains, *background.surfaces
            background = Background(layout, tiles.surfaces, background.record, None, gains)
            found |= {key: tiles.record[key] for key in ("pitch", "origin", "haze")}
        background.dark = with_added(dark, [fit.added for fit in fits], layout)
        _report(background, found, fits)
        if tiles is None:
            _report_channels(image, agreed)
        return background

    def _tiles(self, image: Image) -> tuple[Background | None, float]:
        """If the image looks like a mosaic: its vignette, and the gain that would prove it."""
        profiles = read_profiles(image)
        found = [profile.find(LEAST_TILE) for profile in profiles]
        if not TILE_DEPTHS[0] <= max(f.depth if f else 0 for f in found) <= TILE_DEPTHS[1]:
            return None, 0
        down, across = (f or (p.length, 0.0) for f, p in zip(found, profiles, strict=True))
        periodic, layout = (
            Periodic.create(dark=self.dark if isinstance(self.dark, float) else 0.0),
            Layout.of(image),
        )
        with (current_job() or Job()).child().active():  # it is only a candidate so far
            tiles = periodic.on_grid(image, (down[0], across[0]), (down[1], across[1]), trend=True)
        if (
            max(map(np.ptp, np.log(compute(tiles.surfaces[0].nodes).clip(min=1e-30))))
            < TILE_DEPTHS[0]
        ):
            return None, 0
        seams = [bool(f and f.has_seams) for f in found]
        gain = GAIN if any(seams) else GAIN_WITHOUT_SEAMS
        if all(seams) and "by_objects" in tiles.record:
            gain = -np.inf  # the few grey levels of a dim ground mislead the entropy
        return tiles.changed(layout, partial(for_all_planes, layout=layout)), gain


def _report(background: Background, found: dict[str, Any], fits: list[PlaneFit]) -> None:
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


def _report_channels(image: Image, channels: list[list[PlaneFit]]) -> None:
    """Name what took another's light, and what stays uncorrected although it may be shaded."""
    any_shown = any(fit.is_shown for fit in chain(*channels))
    for name, fits in zip(image.channels or range(len(channels)), channels, strict=True):
        what = f"channel {name}" if channels[1:] else "the image"
        if any(fit.is_borrowed for fit in fits) and channels[1:]:
            inform(f"{what} cannot tell its own light, and takes that of another channel or plane")
        if any(fit.is_shown for fit in fits):
            continue
        if any(fit.error > LARGE for fit in fits):
            inform(
                f"{what} is left as it is: it has few flat areas of one brightness, so its light "
                "cannot be told from the specimen. A blank field or a stack of fields can tell"
            )
        elif any_shown:
            inform(f"{what} shows no uneven light, and is left as it is")


def _fits(image: Image, dark: Background | None, tiles: Background | None) -> list[PlaneFit]:
    planes = image.raster.all_planes()
    task = partial(_fit_plane, image, dark, tiles)
    if planes[1:]:
        task = partial(_quietly, task)
    found = map_tasks(task, planes, label="Estimating") if planes[1:] else map(task, planes)
    return [fit for colours in found for fit in colours]


def _quietly(task: Any, plane: Plane) -> list[PlaneFit]:
    """The progress bar counts planes, and not the parts of each."""
    with replace(current_job() or Job(), on_progress=None).active():
        return list(task(plane))


def _fit_plane(
    image: Image, dark: Background | None, tiles: Background | None, plane: Plane
) -> list[PlaneFit]:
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
    shared = shared_by_colours(scenes, candidates)

    def decide(colour: int) -> PlaneFit:
        return _decided(scenes[colour], shared[colour], is_mosaic=tiles is not None)

    return list(map_tasks(decide, range(len(scenes)), label="Checking the light"))


def _decided(scene: Scene, candidate: Candidate, *, is_mosaic: bool) -> PlaneFit:
    witnesses = witnesses_of(scene.means[0], scene.variances[0], scene.pixels)
    # What a dim ground shows beyond the tiles' vignette is the specimen's glow.
    is_used = candidate.is_shown and not (is_mosaic and witnesses)
    # On black, the fit has only the objects to follow. They must be alike to show their light.
    if is_used and witnesses and not candidate.light.additive:
        fitted = candidate.light.at(*scene.centres)
        is_used = not witnesses.lies_under(fitted) or evens_out_levels(scene, fitted)
    light = candidate.light if is_used else scene.even()
    is_shown = is_used and bool(np.ptp(light.coefficients))
    ground, means = light.at(*scene.centres), scene.means[0]
    guess = logs_of(candidate.light.nodes())
    fit = PlaneFit(light.nodes(), guess, candidate.error, is_shown, light.additive)
    fit = fit._replace(witnesses=None if is_mosaic else witnesses)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(means / ground)
    if not (known := np.isfinite(logs)).any():
        return fit._replace(has_data=bool(np.isfinite(means).any()))
    fit = fit._replace(entropy=entropy(logs[known], RESOLUTION))
    if is_mosaic:
        return fit._replace(is_haze=False)
    fit = fit._replace(repeats=_repeats(logs, fit.entropy))
    if light.additive:
        return fit
    objects = objects_on(ground, scene.means, scene.variances, scene.pixels)
    if is_shown:
        offset = estimate_offset(objects, ground).level
        if 0 < offset < fit.nodes.min() and evens_out_objects(scene, ground, ground - offset):
            return fit._replace(offset=offset, witnesses=None)
        if evens_out_objects(scene, ground, ground):
            return fit._replace(witnesses=None)
        is_haze = is_glow(scene, ground)
    else:  # this verdict serves other kinds of background, such as a blur
        is_dark_field = objects is not None and len(objects.used) and are_measurable(objects, 1)
        is_haze = bool(is_dark_field) or is_outshone(scene, ground)
    return fit._replace(is_haze=is_haze)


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
