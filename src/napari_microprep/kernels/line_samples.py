"""Loops over the few rows from which filler is recognised and a correction is checked.

Each is small, but in NumPy they would take as long together as correcting a whole field.
`pixels` are (colours, lines, length), and `counted` is the same without colours.
"""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

_BINS = 2048


def flat_runs(pixels: Array, counted: Array) -> tuple[Array, int, int, int]:
    """Which runs of eight pixels have one value, and share it with the pixel after them.

    Also how many runs count, how many are flat, and a bound on how many have any one value.
    """
    flat = np.zeros((pixels.shape[1], (pixels.shape[2] - 1) // 8), bool)
    words, tallies = np.zeros(flat.shape[1], np.uint64), np.zeros(_BINS, np.intp)
    total, flats = _flat_runs(pixels, counted, words.view(bool), words, tallies, flat)
    return flat, total, flats, int(tallies.max())


@kernel(_nrt=False)
def _flat_runs(
    pixels: Array, counted: Array, changes: Array, words: Array, tallies: Array, flat: Array
) -> tuple[int, int]:
    """`words` are the bytes of `changes`, a run in each."""
    (colours, lines, _), run, total, flats = pixels.shape, 8, 0, 0
    for line in range(lines):
        for colour in range(colours):
            here, after = pixels[colour, line], pixels[colour, line, 1:]
            for x in range(len(changes)):
                changes[x] |= here[x] != after[x]
        for i in range(len(words)):
            total += counted[line, i * run]
            if not words[i] and counted[line, i * run]:
                # Any mixing of the value will do. Python's hash takes a second to compile.
                slot = np.float64(pixels[0, line, i * run] + 0.0).view(np.int64) % (_BINS - 9)
                tallies[slot] += 1
                flat[line, i], flats = True, flats + 1
            words[i] = 0
    return total, flats


@kernel
def run_means(
    pixels: Array, counted: Array, starts: Array, run: int, filler: Array, top: float
) -> Array:
    """The means of the runs at `starts`; NaN with no data, a value of `filler`, or the `top`."""
    colours, lines, _ = pixels.shape
    means = np.empty((colours, lines, len(starts)))
    for line in range(lines):
        for i, start in enumerate(starts):
            usable, places = True, range(np.uintp(start), np.uintp(start + run))
            for x in places:
                usable &= counted[line, x]
            for value in range(len(filler)):
                for x in places:
                    differs = False
                    for colour in range(colours):
                        differs |= pixels[colour, line, x] != filler[value, colour]
                    usable &= differs
            for colour in range(colours):
                total, is_below = 0.0, usable
                for x in places:
                    total += pixels[colour, line, x]
                    is_below &= pixels[colour, line, x] < top
                means[colour, line, i] = total / run if is_below else np.nan
    return means


@kernel
def finest_step(pixels: Array, starts: Array) -> float:
    """The least difference of two samples in a row, or a tenth of their range if that is less."""
    least = low = np.inf
    high, last = -np.inf, np.nan
    for line in range(pixels.shape[1]):
        for start in starts:
            value = np.float64(pixels[0, line, start])
            if math.isfinite(value):
                step = abs(value - last)
                if step > 0:
                    least = min(least, step)
                low, high, last = min(low, value), max(high, value), value
    return min(least, 0.1 * (high - low)) if high > low else 0.0


def entropy(values: Array, width: float) -> float:
    """Of the histogram with bins of `width`. Each value is shared between two bins."""
    return float(_entropy(values, width, np.zeros(2 * _BINS + 2)))


@kernel(_nrt=False, error_model="numpy")
def _entropy(values: Array, width: float, counts: Array) -> float:
    mean, per_bin = 0.0, 1 / width
    for value in values:
        mean += value
    mean /= len(values)
    for value in values:
        place = (value - mean) * per_bin + _BINS
        place = min(place, 2 * _BINS) if place > 0 else 0.0
        below = int(place)
        counts[below] += below + 1 - place
        counts[below + 1] += place - below
    total = 0.0
    for count in counts:
        if count > 1e-9:
            total -= count / len(values) * math.log(count / len(values))
    return total


@kernel
def beside_raised(values: Array) -> tuple[Array, int, float]:
    """`values`, and to their right the same values raised, so that one correction shows its gain.

    Also returns how many are finite, and by how much they were raised.
    """
    (rows, columns), count, largest = values.shape, 0, 0.0
    for value in values.flat:
        if math.isfinite(value):
            count, largest = count + 1, max(largest, abs(value))
    twice = np.empty((rows, 2 * columns))
    for y in range(rows):
        for x in range(columns):
            twice[y, x], twice[y, columns + x] = values[y, x], values[y, x] + largest
    return twice, count, largest


@kernel
def before_and_after(values: Array, corrected: Array, count: int, rise: float) -> Array:
    """From `beside_raised` once corrected: the known values, their results, and their gains."""
    (rows, columns), found, i = values.shape, np.empty((3, count)), 0
    for y in range(rows):
        for x in range(columns):
            if math.isfinite(values[y, x]):
                found[0, i], found[1, i] = values[y, x], corrected[y, x]
                found[2, i], i = (corrected[y, columns + x] - corrected[y, x]) / rise, i + 1
    return found


def spread_and_change(found: Array, width: float, share: float) -> tuple[float, float]:
    """How many times as wide the results are spread, by entropy; and the deviation of the change.

    `found` is as from `before_and_after`. Bins are at least `share` of the range wide.
    """
    before, after, gains = found
    extent, gain, deviation = _changes(before, after, gains)
    if not (width := max(width, share * extent)):
        return 1.0, deviation
    # Lowering the contrast lowers the entropy too, and must not count as a gain.
    return math.exp(entropy(after, width * gain) - entropy(before, width)), deviation


@kernel(_nrt=False, error_model="numpy")
def _changes(before: Array, after: Array, gains: Array) -> tuple[float, float, float]:
    """The range `before`, the geometric mean of the `gains`, and the deviation of the change."""
    low = high = before[0]
    logs = total = squares = 0.0
    for first in range(0, len(gains), 8):  # a logarithm takes as long as many products
        product = 1.0
        for gain in gains[first : first + 8]:
            product *= max(abs(gain), 1e-6)
        logs += math.log(product)
    for i in range(len(before)):
        change = (after[i] - before[i]) - (after[0] - before[0])
        total, squares = total + change, squares + change**2
        low, high = min(low, before[i]), max(high, before[i])
    deviation = math.sqrt(max(squares / len(before) - (total / len(before)) ** 2, 0))
    return high - low, math.exp(logs / len(gains)), deviation
