"""Find the pitch and the origin of the tiles in a stitched mosaic.

Along each axis, two profiles are averaged robustly over the other axis: the slope of the log
intensity, in which a vignette repeats, and the size of the steps, in which seams stand out. Likely
pitches are those whose harmonics stand highest above the noise (harmonic summing, as in the search
for pulsars). The tiles are then placed on the seams, or else where the slope of one smooth
vignette per tile fits best.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.filters.illumination.estimators.patches import Lattice, quantile
from napari_microprep.filters.illumination.lines import LARGE_IMAGE, some_planes

LEAST_PITCH = 24
_LONGEST = 0.55
"""Of a pitch, as a share of the image's side."""
_SEAMS, _CLEAR_SEAMS = 4.5, 10.0
"""The evidence for seams that counts, and that settles the matter, in standard deviations."""
_THREE_SEAMS = 11.5
"""More than two seams can give, however sharp. Any two edges are some pitch apart."""
_JPEG_BLOCK = 8
_OVERSAMPLING, _HARMONICS = 16, 8
_COST, _SIGNIFICANT = 1.6, 3.5
"""What each harmonic must bring, and all together, in amplitudes over that of the noise."""


class Repeat(NamedTuple):
    """Along one axis. `depth` is the range of the repeating shading, in log units."""

    pitch: float
    origin: float
    depth: float
    has_seams: bool


def trimmed_mean(values: Array, share: float) -> Array:
    """Along the last axis, without NaN and without `share` of the values at each end."""
    ordered, length = np.sort(values, axis=-1), values.shape[-1]
    if length and not np.isnan(ordered[..., -1]).any():
        ordered = ordered[..., int(share * length) : length - int(share * length)]
        return ordered.sum(axis=-1) / np.float64(ordered.shape[-1])
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1)[..., np.newaxis]
    cut, rank = (share * counts).astype(int), np.arange(length)
    sums = ordered.sum(axis=-1, where=(cut <= rank) & (rank < counts - cut))
    return sums / np.where(counts > 0, counts - 2 * cut, np.nan)[..., 0]


class Profile:
    """What repeats along the rows of `strips`. Step i lies between samples i and i + 1.

    The slope is measured between the means of `span` samples on each side of a step. If the
    samples are `pixels`, the blocks that JPEG leaves in them are ignored.
    """

    def __init__(self, strips: Array, span: int = 1, *, pixels: bool = False) -> None:
        self.length, self._span = strips.shape[1], span
        self._places = np.arange(1.0, self.length)
        values = np.ascontiguousarray(strips.T, np.float32)
        steps = _log_ratios(values, 1)
        self._fine, noise = _robust_mean(steps)
        self._size, size_noise = _robust_mean(np.abs(steps))
        if pixels:
            self._fine, self._size = _without_blocks(self._fine), _without_blocks(self._size)
        self._slope = self._fine
        if span > 1:
            sums = sum(values[i : len(values) - span + 1 + i] for i in range(span))
            wide = _robust_mean(_log_ratios(np.asarray(sums), span) / span)
            self._slope, noise = (np.pad(part, span - 1, "edge") for part in wide)
        self._noises = noise, size_noise

    def find(self, least: float = LEAST_PITCH) -> Repeat | None:
        """The tiles, if they are at least `least` samples long and there are two or more."""
        if _LONGEST * self.length <= max(least, 8):
            return None
        found = self._by_spectrum(least)
        # Two to four tiles are too few for a peak in the spectrum, which may offer a harmonic.
        sharp = self._between_sharpest(max(self.length / 6, least))
        if sharp and self._seam_score(sharp) > self._seam_score(found):
            found = sharp
        elif self._seam_score(found) < _THREE_SEAMS:
            both = filter(None, (found, self._among_few(least)))
            found = min(both, key=lambda each: self._misfit(each.pitch, 384)[0], default=None)
        return self._divided(found, least) if found and found.has_seams else found

    def _seam_score(self, found: Repeat | None) -> float:
        return float(self._comb(found.pitch, 0.25)[0].max()) if found and found.has_seams else 0

    def _by_spectrum(self, least: float) -> Repeat | None:
        heights = self._heights()
        for rough in itertools.islice(self._candidates(heights, least), 3):
            pitch = self._fundamental(heights, rough)
            reach = pitch * pitch / self.length / 4
            found = self._on_seams(pitch, reach / 4, _CLEAR_SEAMS)
            if found := found or self._sharpened(self._on_vignette(pitch, reach)):
                return found
            if found := self._on_seams(pitch, reach / 4):
                return found
        return None

    def _among_few(self, least: float) -> Repeat | None:
        tried = np.geomspace(max(self.length / 4.5, least), _LONGEST * self.length, 60)
        pitch = float(min(tried, key=lambda pitch: self._misfit(pitch, 32)[0]))
        return self._sharpened(self._on_vignette(pitch, 0.03 * pitch, few=True))

    def _between_sharpest(self, least: float) -> Repeat | None:
        """Tiles that put three or more of their edges on the sharpest seams."""
        seams = np.argsort(self._evidence)[-6:]
        gaps = np.unique(np.subtract.outer(seams, seams))
        pitches = gaps[(least <= gaps) & (gaps < self.length / 2)].tolist()
        scores = [max(self._comb(p + more, 1)[0].max() for more in (-0.5, 0, 0.5)) for p in pitches]
        return self._on_seams(pitches[np.argmax(scores)], 1, _THREE_SEAMS) if pitches else None

    def _divided(self, found: Repeat, least: float) -> Repeat:
        """Every second or third seam repeats too: look for as sharp ones between them."""
        for parts in (3, 2):
            pitch = found.pitch / parts
            edges = np.arange(-parts, self.length / pitch).astype(int)
            steps = np.rint(found.origin + edges * pitch - 1).astype(int)
            inside = (steps > 0) & (steps < self.length - 2)
            sharpness = self._evidence[np.add.outer(steps[inside], (-1, 0, 1))].max(axis=1)
            between = sharpness[edges[inside] % parts > 0]
            if pitch >= least and len(between) and np.quantile(between, 0.25) > _SEAMS:
                return self._on_seams(pitch, 0.5 * pitch / self.length) or found
        return found

    def _sharpened(self, found: Repeat | None) -> Repeat | None:
        """Moved onto seams, if there are any close by."""
        if found is None:
            return None
        seams = self._on_seams(found.pitch, 0.03 * found.pitch**2 / self.length)
        near = seams and abs((seams.origin - found.origin) / found.pitch % 1 - 0.5) > 0.45
        return seams if near else found

    def at(self, pitch: float) -> Repeat | None:
        """The tiles of this pitch; None if nothing repeats with it."""
        if pitch > 0.75 * self.length or self.length < 16:
            return None
        return self._on_seams(pitch, 0) or self._on_vignette(pitch, 0)

    def rough_shadings(self) -> list[Array]:
        """`shading` for likely pitches, however few samples those are."""
        if self.length < 16:
            return []
        few = [self.length / tiles for tiles in (2, 2.5, 3, 3.5, 4)]
        best = min(few, key=lambda pitch: self._misfit(pitch, 16)[0])
        pitches = [*itertools.islice(self._candidates(self._heights(), 2.5), 1), best]
        return [self.shading(pitch) for pitch in pitches]

    def shading(self, pitch: float) -> Array:
        """Roughly, the log of the light that repeats with this pitch, at each sample."""
        count = max(min(int(pitch), 32), 2)
        folded = self._folded(self._slope, pitch, count)
        sums = np.cumsum(folded - folded.mean()) * pitch / count
        ends = (np.arange(count) + 0.5) * pitch / count
        return np.interp(np.arange(self.length) + 0.5, ends, sums, period=pitch)

    def _heights(self) -> Array:
        """The amplitudes of both profiles over their noise, at finely spaced frequencies."""
        size = _OVERSAMPLING * self.length
        power, scatter = (
            np.abs(np.fft.rfft([_without_trend(each) for each in signals], size)) ** 2
            for signals in ((self._slope, self._size), self._noises)
        )
        edges = [0]
        while edges[-1] < power.shape[1]:
            edges.append(max(edges[-1] + 16 * _OVERSAMPLING, edges[-1] * 3 // 2))
        edges[max(len(edges) - 2, 1) :] = [power.shape[1]]
        bands = [slice(start, stop, 4) for start, stop in itertools.pairwise(edges)]
        # A single edge across the image is in both halves, but at all frequencies.
        levels = [
            np.maximum(scatter[:, band].mean(axis=1), quantile(power[:, band], 0.3) / 0.36)
            for band in bands
        ]
        middles, bins = [(band.start + band.stop) / 2 for band in bands], np.arange(power.shape[1])
        noise = np.array([np.interp(bins, middles, level) for level in np.transpose(levels)])
        return np.sqrt(power / (noise + 1e-10 * self.length))

    def _candidates(self, heights: Array, least: float) -> Iterator[float]:
        size = _OVERSAMPLING * self.length
        bins = np.arange(math.ceil(size / (_LONGEST * self.length)), int(size / least) + 1)
        if not len(bins):
            return
        heights = np.pad(heights, ((0, 0), (0, _HARMONICS * bins[-1])))
        gains = heights[:, np.outer(bins, range(1, _HARMONICS + 1))] - _COST
        scores = gains.cumsum(axis=-1).max(axis=-1).clip(min=0).sum(axis=0)
        while scores[best := int(scores.argmax())] >= _SIGNIFICANT:
            scores[np.abs(bins - bins[best]) < _OVERSAMPLING] = 0
            yield float(size / bins[best])

    def _fundamental(self, heights: Array, pitch: float) -> float:
        """Sharp seams make all harmonics strong, so the peak may be one of those."""
        for times in range(min(int(_LONGEST * self.length / pitch), 32), 1, -1):
            harmonics = np.arange(1, 4 * times + 1)
            bins = np.rint(harmonics * (_OVERSAMPLING * self.length / pitch / times)).astype(int)
            found = heights.max(axis=0)[bins.clip(max=heights.shape[1] - 1)]
            own, shared = found[harmonics % times > 0], found[harmonics % times == 0]
            if np.quantile(own, 0.35) > max(2.0, 0.4 * np.median(shared)):
                return pitch * times
        return pitch

    def _folded(self, values: Array, pitch: float, count: int) -> Array:
        """The mean in each of `count` parts of a tile; part 0 is centred on its start."""
        known = np.isfinite(values)
        phases = np.rint(self._places[known] * (count / pitch)).astype(int) % count
        sums, counts = np.bincount(phases, values[known], count), np.bincount(phases, None, count)
        return sums / np.maximum(counts, 1)

    @cached_property
    def _evidence(self) -> Array:
        """For a seam at each step, capped so that no one edge decides."""
        evidence = np.maximum(np.abs(_spikes(self._fine)), _spikes(self._size))
        return evidence.clip(max=10) + 0.2 * np.log1p(evidence) - 0.7

    def _on_seams(self, pitch: float, reach: float, least: float = _SEAMS) -> Repeat | None:
        """Tiles within `reach` of this pitch whose edges lie on sharp seams, if there are such."""
        tiles = self.length / pitch
        pitches = pitch + np.linspace(-reach, reach, 2 * math.ceil(2 * reach * tiles) + 1)
        pitch, score = max(((p, self._comb(p, 1)[0].max()) for p in pitches), key=lambda p: p[1])
        if score < least:
            return None
        pitches = np.array([pitch])
        if reach:  # many values name the same pixels: take a plain number, or else the middle
            pitches = np.append(pitch + np.linspace(-1.5, 1.5, 25) / tiles, round(2 * pitch) / 2)
        scores = np.array([self._comb(p, 0.25)[0].max() for p in pitches])
        best = np.flatnonzero(scores >= scores.max() - 1e-9)
        whole = scores[-1] >= 0.97 * scores.max()
        pitch = round(float(pitches[-1 if whole else best[len(best) // 2]]), 4)
        scores, origins = self._comb(pitch, 0.25)
        origins = origins[scores >= scores.max() - 1e-9]
        origin = [*origins[origins % 1 == 0], origins[len(origins) // 2]][0]
        return Repeat(pitch, float(origin), float(np.ptp(self.shading(pitch))), True)

    def _comb(self, pitch: float, step: float) -> tuple[Array, Array]:
        """For each origin, the evidence for seams at all edges of its tiles but the strongest."""
        origins = np.arange(0, pitch, step)
        # A row for each edge: NumPy sums a few long rows much faster than many short ones.
        edges = np.add.outer(pitch * np.arange(self.length / pitch), origins)
        steps = np.ceil(edges - 1.5).astype(np.intp)
        inside = (steps >= 0) & (steps < self.length - 1)
        found = self._evidence.take(steps, mode="clip") * inside
        others = np.maximum(inside.sum(axis=0) - 1, 1)
        return (found.sum(axis=0) - 0.9 * found.max(axis=0)) / np.sqrt(others), origins

    def _on_vignette(self, pitch: float, reach: float, *, few: bool = False) -> Repeat | None:
        """Tiles within `reach` of this pitch, if odd and even ones are shaded alike."""
        free, tiles = reach > 0, self.length / pitch
        while reach * tiles > 0.5:
            count = 48 if reach * tiles > pitch / 16 else 192
            tried = pitch + reach * np.linspace(-1, 1, 9)
            pitch, reach = float(min(tried, key=lambda p: self._misfit(p, count)[0])), reach / 3
        misfit, origin = self._misfit(pitch, 384)
        if free:  # whole numbers, and tiles that fill the image, if they do about as well
            # Neighbouring slopes share their samples, so they are not independent.
            allowed = misfit * (1 + 12 * self._span / self.length)
            for plain in (self.length / round(tiles), float(round(pitch)), round(pitch, 2)):
                found = self._misfit(plain, 384)
                if found[0] <= allowed and abs(plain / pitch - 1) < 0.2 / tiles:
                    pitch, origin = round(plain, 4), found[1]
                    break
        if min(origin, pitch - origin) <= max(0.01 * pitch, 1):
            origin = 0.0
        odd, count = (
            (self._places - origin) // pitch % 2 == 1,
            8 if few else max(min(int(pitch), 16), 2),
        )
        slope = self._slope - self._slope.mean() if tiles < 5 else _without_trend(self._slope)
        one, other = (self._folded(np.where(h, slope, np.nan), pitch, count) for h in (odd, ~odd))
        if one @ other <= (0.8 if few else 0.55) * math.sqrt((one @ one) * (other @ other)):
            return None
        return Repeat(pitch, round(origin, 1), float(np.ptp(self.shading(pitch))), False)

    def _misfit(self, pitch: float, count: int) -> tuple[float, float]:
        """What a cubic slope in each tile, a step between tiles and one trend leave unexplained.

        Returns that sum of squares for the best of up to `count` origins, and the origin.
        """
        count = max(min(count, round(pitch)), 8)
        phases = np.rint(self._places * (count / pitch)).astype(int) % count
        slope, ramp = self._slope - self._slope.mean(), np.linspace(-1, 1, len(phases))
        folds = np.fft.rfft([np.bincount(phases, w, count) for w in (None, slope, ramp)])
        basis, products = _basis(count, max(round(self._span * count / pitch), 1))
        normal, target = np.empty((count, 6, 6)), np.empty((count, 6))
        normal[:, :5, :5] = np.fft.irfft(products * folds[0], count).T
        normal[:, 5, :5] = normal[:, :5, 5] = np.fft.irfft(basis * folds[2], count).T
        target[:, :5] = np.fft.irfft(basis * folds[1], count).T
        normal[:, 5, 5], target[:, 5] = (ramp * ramp).sum(), (ramp * slope).sum()
        if self.length < 4.5 * pitch:  # with so few tiles, a trend could stand in for the pitch
            normal[:, 5, 5] *= 1e6
        terms = np.linalg.solve(normal + 1e-6 * np.eye(6), target[..., np.newaxis])[..., 0]
        left = (slope * slope).sum() - (terms * target).sum(axis=1)
        return max(float(left.min()), 0), float(left.argmin() * pitch / count)


@lru_cache(maxsize=16)
def _basis(count: int, blur: int) -> tuple[Array, Array]:
    """The spectra, for correlating, of the slopes that a tile may have and of their products."""
    shapes = np.zeros((5, count))
    shapes[:4] = np.vander(np.linspace(-1, 1, count + 1)[:-1], 4).T
    shapes[:, 0] = 0, 1, 0, 1, 1  # halfway between the two ends; the last shape is the step
    distance = np.minimum(np.arange(count), count - np.arange(count))
    tent = (blur - distance).clip(min=0) / blur**2
    shapes = np.fft.irfft(np.fft.rfft(shapes) * np.fft.rfft(tent), count)
    return np.fft.rfft(shapes).conj(), np.fft.rfft(shapes[:, np.newaxis] * shapes).conj()


def _log_ratios(values: Array, lag: int) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(values)
        steps = logs[lag:] - logs[:-lag]
    steps[~np.isfinite(steps)] = np.nan
    return steps


def _robust_mean(steps: Array) -> tuple[Array, Array]:
    """Over the strips, and its noise: two halves share what repeats, but not the specimen."""
    first = np.arange(steps.shape[1]) * 8 // steps.shape[1] % 2 == 0
    one, other = (trimmed_mean(steps[:, half], 0.3) for half in (first, ~first))
    mean = np.where(np.isnan(one), other, np.where(np.isnan(other), one, (one + other) / 2))
    known = np.isfinite(mean)
    usual = np.median(mean[known]) if known.any() else 0
    return np.where(known, mean, usual).astype(float), np.nan_to_num((one - other) / 2)


def _without_blocks(steps: Array) -> Array:
    if len(steps) < 8 * _JPEG_BLOCK:
        return steps
    usual = np.array([np.median(steps[first::_JPEG_BLOCK]) for first in range(_JPEG_BLOCK)])
    return steps - np.resize(usual - usual.mean(), len(steps))


def _without_trend(values: Array) -> Array:
    ramp = np.linspace(-1, 1, len(values))
    return values - values.mean() - ramp * ((ramp * values).sum() / (ramp * ramp).sum())


def _spikes(values: Array) -> Array:
    """How far each value lies beyond the levels on both sides of it, in standard deviations."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 3, "reflect"), 7)
    sides = np.median(around[:, :3], axis=1), np.median(around[:, 4:], axis=1)
    scatter = 1.48 * np.median(np.abs(values - (sides[0] + sides[1]) / 2))
    return (values - values.clip(np.minimum(*sides), np.maximum(*sides))) / max(scatter, 5e-4)


def read_profiles(image: Image) -> tuple[Profile, Profile]:
    """Down and across, from one pass over a plane or a few. No data must be NaN."""
    raster, large = image.raster, image.raster.bounds.area >= LARGE_IMAGE
    down, across = (Lattice.over(n, 96 if large else 256) for n in raster.bounds.shape)
    planes = some_planes(image, 2)[: 1 if large else 3]
    columns = np.zeros((len(planes), len(across.starts), raster.height), np.float32)
    rows = np.zeros((len(planes), len(down.starts), raster.width), np.float32)
    task = partial(_strips, down, across, raster.colours)
    for plane, box, level, upright in map_tiles(task, raster, label="Finding tiles", planes=planes):
        rows[planes.index(plane), level[0], box.x0 : box.x1] += level[1]
        columns[planes.index(plane), upright[0], box.y0 : box.y1] += upright[1].T
    first, second = all_results(_profile_of, (columns, rows), label="Finding tiles")
    return first, second


def _profile_of(strips: Array) -> Profile:
    return Profile(np.concatenate(strips), min(max(strips.shape[-1] // 128, 1), 12), pixels=True)


def _strips(
    down: Lattice, across: Lattice, colours: int, pixels: Array, plane: Plane, box: Box
) -> tuple[Plane, Box, tuple[Array, Array], tuple[Array, Array]]:
    """Which strips cross this tile along each axis, and their sums over width and colours."""
    found = []
    for axis, lattice in enumerate((down, across)):
        places = np.add.outer(lattice.starts, range(lattice.side)) - box[axis]
        inside = (places >= 0) & (places < box.shape[axis])
        strips = np.flatnonzero(inside.any(axis=1))
        values = np.atleast_3d(pixels).take(places[inside], axis)[..., :colours]
        counts = inside[strips].sum(axis=1)
        sums = np.add.reduceat(values, counts.cumsum() - counts, axis, dtype=float)
        found.append((strips, sums.sum(axis=2).astype(np.float32)))
    return plane, box, found[0], found[1]
