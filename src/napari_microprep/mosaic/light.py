"""Estimate the light of a mosaic: from the stack of its tiles, refined where they overlap."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import Job, chose, current_job, warn
from napari_microprep.engine.execution.runner import all_results, map_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.differences import differences
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.mosaic.light_fit import (
    TERMS,
    Fitted,
    Peaks,
    Prior,
    Ratios,
    fit,
    fit_robustly,
    terms_at,
    unseen_mismatch,
    with_level_peaks,
)
from napari_microprep.mosaic.light_samples import (
    Highlights,
    Overlaps,
    sample_highlights,
    sample_overlaps,
)
from napari_microprep.mosaic.matching import spread_over
from napari_microprep.mosaic.offsets import tile_offsets
from napari_microprep.mosaic.solving import neighbours
from napari_microprep.mosaic.tile_light import TileLight
from napari_microprep.mosaic.tiles import Tiles

NODES = 65
GIVEN_NODES = 513
"""A measured background may show dust, so more of it is kept."""
_STACKED_TILES = 64
_USUAL_TILT = 0.04
"""From the centre of a tile to its edge."""


class _LightModel(NamedTuple):
    """A way to explain the overlaps, and the share of the mismatch so far that it must remove."""

    words: str
    stack: bool
    degree: int
    gains: bool
    advantage: float


_MODELS = (
    _LightModel("a gain per tile", False, 0, True, 0.05),
    _LightModel("the stack background", True, 0, False, 0.05),
    _LightModel("the stack background and a gain per tile", True, 0, True, 0.03),
    _LightModel("the stack background, refined, and a gain per tile", True, 2, True, 0.02),
    _LightModel("the stack background, refined, and a gain per tile", True, 4, True, 0.02),
    # The overlaps do not show a tile's middle, so they alone must do clearly better.
    _LightModel("a field from the overlaps and a gain per tile", False, 2, True, 0.1),
    _LightModel("a field from the overlaps and a gain per tile", False, 4, True, 0.1),
)
_WITHOUT_GAINS = (
    _MODELS[1],
    _LightModel("the stack background, refined", True, 2, False, 0.02),
    _LightModel("a field from the overlaps", False, 2, False, 0.1),
)


class _Samples(NamedTuple):
    overlaps: Overlaps
    highlights: Highlights

    @property
    def difference(self) -> float:
        return float(np.nanmean(np.abs(np.diff(self.overlaps.values, axis=0))))

    def without(self, offsets: Array) -> _Samples:
        """Less the `offsets` (tiles, colours)."""
        overlaps, highlights = self
        tiles = np.array(overlaps.pairs)[overlaps.overlap].T
        return _Samples(
            overlaps._replace(values=overlaps.values - offsets[tiles]),
            highlights._replace(values=highlights.values - offsets[highlights.tiles, np.newaxis]),
        )


def given_light(tiles: Tiles, background: Any) -> TileLight:
    """From a `Background`, its file, or a picture of a blank field."""
    from napari_microprep.filters.illumination.estimators.measured import as_background

    background = as_background(background)
    background.layout.check_fits(tiles.first)
    field, dark = _nodes(tiles, background, GIVEN_NODES)
    gains = np.ones((len(tiles), len(field), field.shape[-1]), np.float32)
    return TileLight.of(tiles.size, field, gains, dark)


def estimate_light(tiles: Tiles, corners: Array, depths: Array) -> TileLight | None:
    """The simplest model that evens out the overlaps; None if they are even already."""
    pairs = neighbours(corners, np.array(tiles.size), -3) if len(tiles) > 1 else []
    pairs = [(i, j) for i, j in pairs if abs(depths[j] - depths[i]) < tiles.length("Z")]
    if not pairs:
        why = "the tiles do not overlap, so they cannot show it. Give a background to correct it"
        chose("illumination", "none", f"the light was left as it is: {why}")
        return None
    field, dark = _stack_nodes(tiles)
    gains = np.ones((len(tiles), len(field), field.shape[-1]), np.float32)
    offsets, stacked = (
        np.zeros_like(gains),
        TileLight.of(tiles.size, field.copy(), gains, dark.copy()),
    )
    all_samples = [
        _Samples(
            sample_overlaps(tiles, corners, depths, pairs, channel),
            sample_highlights(tiles, stacked, channel),
        )
        for channel in range(len(field))
    ]
    words = []
    for channel, samples in enumerate(all_samples):
        offsets[:, channel], has_gains = _offsets(tiles, samples.overlaps)
        level = samples.without(offsets[:, channel])
        models = _MODELS if has_gains else _WITHOUT_GAINS
        model, fits, left = _best_model(
            models, tiles, corners, level, field[channel], dark[channel]
        )
        if not (model and model.stack):
            field[channel], dark[channel] = 1, 0
        for colour, fitted in enumerate(fits):
            nodes = field[channel, ..., colour]
            logs = terms_at(_node_points(nodes.shape, tiles.size), tiles.size) @ fitted.coefficients
            nodes *= np.exp(logs).reshape(nodes.shape)
            nodes /= nodes.mean()
            gains[:, channel, colour] = np.exp(fitted.gains - fitted.gains.mean())
        parts = [model.words] if model else []
        if offsets[:, channel].any():
            parts.insert(0, "an offset per tile")
            left *= level.difference / samples.difference
        words.append(
            parts and f"{', '.join(parts)}, so that the overlaps differ {1 - left:.0%} less"
        )
    if not any(words):
        chose("illumination", "none", "the light was left as it is: no correction helps the seams")
        return None
    _report(tiles, [text or "nothing" for text in words])
    optional = (part if part.any() else None for part in (dark, offsets))
    return TileLight.of(tiles.size, field, gains, *optional)


def _report(tiles: Tiles, words: list[str]) -> None:
    if len(words) > 1:
        names = tiles.first.channels or range(len(words))
        words = [f"{text} (channel {name})" for text, name in zip(words, names, strict=True)]
    chose("illumination", words, f"the light was corrected with {'; '.join(words)}")


def _offsets(tiles: Tiles, overlaps: Overlaps) -> tuple[Array, bool]:
    """As `tile_offsets`, for all colours. An offset in only some colours would be a tint."""
    task = partial(tile_offsets, overlaps, count=len(tiles), size=tiles.size, top=_top(tiles))
    colours = range(overlaps.values.shape[-1])
    found, have_gains = zip(*map_tasks(task, colours, label="Fitting the light"), strict=True)
    if not all(map(np.any, found)):
        return np.zeros((len(tiles), len(colours))), True
    return np.column_stack(found), any(have_gains)


def _top(tiles: Tiles) -> float:
    return full_scale(tiles.first.dtype)[1] if tiles.first.dtype.kind in "iu" else math.inf


def warn_of_clipping(tiles: Tiles, light: TileLight) -> None:
    """Judged on some rows of some tiles. Pixels that were saturated already do not count."""
    if (dtype := tiles.first.dtype).kind == "f":
        return
    top, (height, width), shares = full_scale(dtype)[1], tiles.size, []
    rows = [Box(y, 0, y + 1, width) for y in spread_over(height, 12)]
    channels = range(tiles.channel_count)
    for index, channel, box in itertools.product(spread_over(len(tiles), 8), channels, rows):
        values = tiles.binned(index, box, 1, channel)
        was_below = values < top
        light.correct(values, index, channel, box)
        shares.append((was_below & (values > top + 0.5)).any(axis=2).mean())
    if (share := np.mean(shares)) > 0.01:
        warn(
            f"correcting the light makes about {share:.0%} of the pixels too bright for {dtype}, "
            "so they are clipped: turn the correction off to keep their values"
        )


def _stack_nodes(tiles: Tiles) -> tuple[Array, Array]:
    from napari_microprep.filters.illumination.estimators.fields.stack_periodic import (
        stack_background,
    )

    box = Box(0, 0, *tiles.size)
    images = [tiles[index].cropped(box) for index in spread_over(len(tiles), _STACKED_TILES)]
    # Its cautions do not apply: the overlaps judge the result.
    with (current_job() or Job()).child().active():
        field, dark = _nodes(tiles, stack_background(images), NODES)
    return field, np.zeros_like(field) if dark is None else dark


def _nodes(tiles: Tiles, background: Background, most: int) -> tuple[Array, Array | None]:
    """The field, with a mean of 1, and the dark field, as `TileLight.of` takes them."""
    ys, xs = (np.linspace(0, length - 1, min(length, most)) for length in tiles.size)
    raster, layout = tiles.first.raster, Layout.of(tiles.first)
    planes = {tiles.index_of("C", plane): plane for plane in raster.all_planes()}

    def sampled(source: Background) -> Array:
        out = np.empty((len(planes), len(ys), len(xs), raster.colours), np.float32)
        for channel, colour in np.ndindex(len(planes), raster.colours):
            plane = source.layout.plane_for(layout, planes[channel])
            out[channel, ..., colour] = source.values((*plane, colour), ys, xs)
        return out

    field = sampled(background)
    with np.errstate(divide="ignore", invalid="ignore"):
        field /= np.nanmean(field, axis=(1, 2), keepdims=True)
    field = np.where(np.isfinite(field), field.clip(min=0.02), np.float32(1))
    return field, np.nan_to_num(sampled(background.dark)) if background.dark else None


def _at_points(nodes: Array, points: Array, size: tuple[int, int]) -> Array:
    """The value of (rows, columns) `nodes` at each (y, x) of a tile of `size`."""
    scale = (np.array(nodes.shape) - 1) / np.maximum(np.array(size) - 1, 1)
    return ndimage.map_coordinates(nodes, (points * scale).T, order=1, mode="nearest")


def _node_points(shape: tuple[int, ...], size: tuple[int, int]) -> Array:
    axes = (np.linspace(0, length - 1, count) for length, count in zip(size, shape, strict=True))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def _best_model(
    models: Sequence[_LightModel],
    tiles: Tiles,
    corners: Array,
    samples: _Samples,
    field: Array,
    dark: Array,
) -> tuple[_LightModel | None, list[Fitted], float]:
    """For one channel: the model, its fit for each colour, and the share of mismatch it leaves."""

    def colour_of(k: int) -> _Colour | None:
        return _Colour.of(tiles, corners, samples, field[..., k], dark[..., k], k)

    colours = list(map_tasks(colour_of, range(field.shape[-1]), label="Fitting the light"))
    before = sum(colour.mismatch for colour in colours if colour)
    best: tuple[_LightModel | None, list[Fitted], float] = None, [], 1.0

    def fits_of(model: _LightModel) -> list[tuple[Fitted, float]]:
        return [colour.fitted(model) if colour else _unchanged(tiles) for colour in colours]

    tried = models if before > 1e-4 else ()
    for model, results in zip(
        tried, all_results(fits_of, tried, label="Fitting the light"), strict=True
    ):
        left = sum(mismatch for _, mismatch in results) / before
        if left < (1 - model.advantage) * best[2]:
            best = model, [fitted for fitted, _ in results], left
    return best


def _unchanged(tiles: Tiles) -> tuple[Fitted, float]:
    return Fitted(np.zeros(len(TERMS)), np.zeros(len(TERMS)), np.zeros(len(tiles))), 0.0


class _Colour:
    """The overlaps in one colour, without and with the stack background, and what to expect."""

    def __init__(
        self, plain: Ratios, stacked: Ratios, peaks: list[Peaks], tilt: Array, corners: Array
    ) -> None:
        self._ratios, self._peaks, self._tilt = (plain, stacked), peaks, tilt
        self.mismatch = float(np.mean(np.abs(plain.logs) * plain.levels))
        trial = fit_robustly(stacked, Prior(np.zeros(len(TERMS)), _deviations(2, 0.1), 0.3))[0]
        # The stack's tilt cannot be checked, but it errs a few times as much as its curvature.
        self._tilt_deviation = max(4 * float(np.sqrt(np.mean(trial.coefficients[2:5] ** 2))), 0.002)
        plane = np.column_stack([np.ones(len(corners)), corners - corners.mean(axis=0)])
        trend, _, rank, _ = np.linalg.lstsq(plane, trial.gains, rcond=1e-6)
        scatter = np.square(trial.gains - plane @ trend).sum()
        freedom = len(corners) - rank
        self._gain_deviation = max(math.sqrt(scatter / freedom), 0.003) if freedom > 1 else 0.1

    @classmethod
    def of(
        cls, tiles: Tiles, corners: Array, samples: _Samples, field: Array, dark: Array, k: int
    ) -> _Colour | None:
        """None if the overlaps are black, saturated or without data, or no amounts of light."""
        overlaps, highlights = samples
        values, size = overlaps.values[..., k].astype(float), tiles.size
        darks, fields = (
            np.stack([_at_points(nodes, points, size) for points in overlaps.points])
            for nodes in (dark, field)
        )
        top = _top(tiles)
        usable = ((values > np.maximum(darks, 0)) & (values < 0.99 * top)).all(axis=0)
        if usable.sum() < 20 or (values < 0).mean() > 0.1:
            return None
        first, second = (terms_at(points[usable], size) for points in overlaps.points)
        levels = values[:, usable].mean(axis=0)
        links, overlap = differences(overlaps.pairs, len(tiles)), overlaps.overlap[usable]
        plain, stacked = (
            Ratios(
                links, overlap, second - first, np.log(both[1] / both[0]), levels / levels.mean()
            )
            for both in (values[:, usable], ((values - darks) / fields)[:, usable])
        )
        slopes = terms_at(_node_points(field.shape, size), size)[:, :2]
        tilt = np.linalg.lstsq(slopes, np.log(field).ravel())[0]
        peaks = _peaks(highlights, corners, size, field, dark, k, top)
        return cls(plain, stacked, peaks, tilt, corners)

    def fitted(self, model: _LightModel) -> tuple[Fitted, float]:
        """The fit of `model`, and the mismatch that it leaves."""
        ratios, means = self._ratios[model.stack], np.zeros(len(TERMS))
        deviations = _deviations(model.degree, 0.05 if model.stack else 0.2)
        if model.gains:  # without them, the overlaps show the tilt like any other term
            deviations[:2] = self._tilt_deviation
        means[:2] = 0 if model.stack or not model.gains else self._tilt
        prior = Prior(means, deviations, self._gain_deviation * model.gains)
        fitted, weights = fit_robustly(ratios, prior)
        if model.gains:
            fitted = with_level_peaks(fitted, self._peaks[model.stack])
            # A few random gains always have a slight trend, which the fit takes for a tilt of the
            # field. A lens's shading is often centred, so a tilt within its error is dropped.
            tilt = fitted.coefficients[:2] + self._tilt * model.stack
            means[:2] = fitted.coefficients[:2] - tilt * _chance_of_zero(tilt, fitted.errors[:2])
            deviations[:2] = 0
            fitted = fit(ratios, weights, prior)
        return fitted, unseen_mismatch(ratios, weights, prior, fitted)


def _peaks(
    highlights: Highlights,
    corners: Array,
    size: tuple[int, int],
    field: Array,
    dark: Array,
    k: int,
    top: float,
) -> list[Peaks]:
    """Without and with the stack background. A saturated highlight says nothing."""
    values = highlights.values[..., k].astype(float)
    kept = ((values > max(dark.max(), 0)) & (values < 0.99 * top)).all(axis=1)
    tiles, values, points = highlights.tiles[kept], values[kept], highlights.points[kept]
    flat = points.reshape(-1, 2)
    darks, fields = (_at_points(nodes, flat, size).reshape(values.shape) for nodes in (dark, field))
    terms = terms_at(flat, size).reshape(*values.shape, len(TERMS)).mean(axis=1)
    places = terms_at(corners[tiles] + points.mean(axis=1), size)[:, :2]
    return [
        Peaks(tiles, places, terms, np.log(each).mean(axis=1))
        for each in (values, (values - darks) / fields)
    ]


def _chance_of_zero(tilt: Array, errors: Array) -> float:
    """That a measured tilt is none, if half of all fields have none and the others a usual one."""
    none, usual = (
        -np.sum(tilt**2 / variances + np.log(variances)) / 2
        for variances in (errors**2, errors**2 + _USUAL_TILT**2)
    )
    return float(np.exp(none - np.logaddexp(none, usual)))


def _deviations(degree: int, size: float) -> Array:
    """For the terms up to `degree`. Those above 2 are expected to be smaller."""
    degrees = np.sum(TERMS, axis=1)
    return np.where(degrees <= degree, size / np.maximum(degrees - 1, 1), 0.0)
