"""Fit the weights of `segment`'s two scores: ``python -m benchmarks.fit_segment``.

It first prints the F1 on images that were held out, then fits on all and writes weights.json.
Run it after any change to the features. The town trees are never fitted on.
"""

import io
import json
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy import ndimage, spatial

import napari_microprep as mp
from benchmarks import labelled
from napari_microprep.filters.segmentation import scoring
from napari_microprep.filters.segmentation.candidates import Candidates, find_candidates
from napari_microprep.filters.segmentation.search import Search
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.polygons import runs_inside

FOLDS = 3
HIDDEN_SUMS = 24
DECAY = 1.5e-4


@dataclass
class Example:
    """The candidates of one image, each with its overlap with the true object that it matches."""

    group: str
    weight: float
    fold: int
    found: Candidates
    setting: tuple
    overlaps: np.ndarray
    matches: np.ndarray
    count: int


def drawn_field(seed):
    """Discs, ovals and squares, so that the weights also suit what the real sets lack."""
    rng = np.random.default_rng(seed)
    diameter = rng.choice([5, 8, 11, 14, 18, 24, 34])
    y, x = np.indices((max(11 * diameter, 90),) * 2)
    truth, pixels, nearest = np.zeros(y.shape, np.uint16), np.zeros(y.shape), np.ones(y.shape)
    choices = [0.03, 0.2, 0.35], [0.8, 0.95, 1.3], [0, 0.2, 0.5], [1, 0.6, 0.25], [2, 2, 2, 5]
    spread, spacing, stretch, dimmest, power, dome = map(rng.choice, (*choices, [0, 0, 0.5]))
    placed = []
    for _ in range(rng.choice([15, 60, 300])):
        centre, radius = rng.uniform(0, len(y), 2), diameter / 2 * rng.lognormal(0, spread)
        room = spacing * (1 + stretch / 3)
        if all(np.hypot(*(centre - other)) >= room * (radius + size) for other, size in placed):
            placed.append((centre, radius))
            place = (y - centre[0] + 1j * (x - centre[1])) * np.exp(1j * rng.uniform(0, 4)) / radius
            ratio = np.exp(stretch * rng.random())
            reach = abs(place.real / ratio) ** power + abs(place.imag * ratio) ** power
            inside = reach < nearest
            nearest[inside], truth[inside] = reach[inside], len(placed)
            pixels[inside] = rng.uniform(dimmest, 1) * (1 - dome * reach[inside])
    pixels = ndimage.gaussian_filter(pixels, rng.choice([0, 0.04, 0.07]) * diameter)
    pixels += rng.normal(0, rng.choice([0, 0.02, 0.1, 0.25]), y.shape)
    mottle = ndimage.gaussian_filter(rng.normal(size=y.shape), diameter / 4)
    pixels += rng.choice([0, 0, 0.05]) * mottle / mottle.std()
    return labelled.Field(pixels + rng.choice([0, 0.5]) * x / len(x), truth, diameter, "bright")


def empty_field(seed):
    """Noise that is blurred, compressed or sparse, or a stripe: all that there is to find."""
    rng = np.random.default_rng(seed)
    diameter, noise = rng.choice([8, 12, 16, 24, 32]), rng.normal(size=(256, 256))
    y, x = np.indices(noise.shape) - 128
    if seed % 5 < 2:
        pixels = ndimage.gaussian_filter(noise, rng.uniform(0.5, max(0.14 * diameter, 1)))
    elif seed % 5 == 2:
        grey = np.uint8(100 + rng.choice([2, 4, 12]) * noise)
        Image.fromarray(grey).save(file := io.BytesIO(), "JPEG", quality=int(rng.uniform(40, 85)))
        pixels = np.array(Image.open(file))
    elif seed % 5 == 3:
        pixels = 1.0 * (noise > rng.uniform(2, 3.3))
    else:
        across = (x + (seed % 2) * rng.normal() * y) % (5 * diameter)
        pixels = noise + rng.uniform(4, 20) * (across < rng.uniform(0.5, 2) * diameter)
    return labelled.Field(pixels, np.zeros(noise.shape, np.uint8), diameter, "bright")


def examples():
    """The real sets: as they are, with noise, with a wrong diameter, and in other channels."""
    for name in labelled.CREDITS:
        channel = "haematoxylin" if name == "he" else "luminance"
        for index, field in enumerate(labelled.fields(name)):
            if name == "trees":
                yield example(name, 0, index, field, "excess_green")
                continue
            yield example(name, 1.3 if name == "fluo" else 1, index, field, channel)
            if name == "palms":
                for other in ("green", "excess_green"):
                    yield example(f"palms in {other}", 0.6, index, field, other)
            elif index % 2:
                yield example(f"{name} with noise", 0.4, index, labelled.with_noise(field), channel)
            else:
                wrong = replace(field, diameter=field.diameter * (0.75, 1.3)[index // 2 % 2])
                yield example("wrong diameter", 0.5, index, wrong, channel)
    for seed in range(60):
        yield example("drawn", 0.8, seed, drawn_field(seed), "luminance")
        yield example("empty", 0.3, seed, empty_field(seed), "luminance")


def example(group, weight, index, field, channel):
    """Trace the candidates of `field`, and compare them with the truth."""
    search = Search.of(mp.Image(field.pixels), channel, float(field.diameter), field.polarity)
    maps = search.maps((), search.raster.bounds)
    found = find_candidates(maps, search.raster.bounds)
    centres = (found.ellipses[:, :2] + 0.5) * search.bin - 0.5
    if field.has_masks:
        truth = field.truth.astype(np.intp)
        corners, areas = found.outlines * np.float32(search.bin), np.bincount(truth.ravel())
        overlaps, matches = _overlaps(corners, centres, truth, areas)
    else:  # a half at the greatest distance that counts
        distances, matches = spatial.KDTree(field.truth[:, :2]).query(centres)
        overlaps = 1 - distances / field.truth[matches, 2] / 2
    setting = maps.known.shape, maps.diameter, search.contrast
    return Example(group, weight, index % FOLDS, found, setting, overlaps, matches, field.count)


@kernel
def _overlaps(corners, centres, truth, areas):
    overlaps, matches = np.zeros(len(corners)), np.zeros(len(corners), np.intp)
    runs, box = np.empty((16 * len(truth), 3), np.intp), (0, 0, *truth.shape)
    for i in range(len(corners)):
        shared = np.zeros(len(areas))
        for run in range(runs_inside(corners[i], centres[i, 0], centres[i, 1], box, runs)):
            for column in range(runs[run, 1], runs[run, 2]):
                shared[truth[runs[run, 0], column]] += 1
        area = shared.sum() + 1e-9
        for label in range(1, len(areas)):
            overlap = shared[label] / (area + areas[label] - shared[label])
            if overlap > overlaps[i]:
                overlaps[i], matches[i] = overlap, label
    return overlaps, matches


def fit(parts, hidden, steps):
    """Logistic loss, by Adam. `parts` are an example, some features, and the chances wanted."""
    parts = [part for part in parts if len(part[2])]
    totals = Counter()
    for each, _, _ in parts:
        totals[each.group] += max(each.count, 1) ** 0.5
    shares = [
        [e.weight * max(e.count, 1) ** 0.5 / totals[e.group] / len(w)] * len(w) for e, _, w in parts
    ]
    shares, names = np.concatenate(shares), list(parts[0][1])
    values = np.concatenate([np.stack(list(p[1].values()), 1, dtype=np.float32) for p in parts])
    wanted = np.concatenate([part[2] for part in parts]).clip(0, 1).astype(np.float32)
    mean, deviation = values.mean(0), values.std(0)
    values = np.column_stack([(values - mean) / deviation, np.ones(len(values), np.float32)])
    rng = np.random.default_rng(0)
    weights = rng.normal(0, 0.15, (len(names) + 2, hidden + 1)).astype(np.float32)
    matrix, outputs = weights[:-1], weights[-1, 1:]
    slope, first, second = np.zeros((3, *weights.shape), np.float32)
    for step, rows in enumerate(rng.choice(len(values), (steps, 256), p=shares / shares.sum())):
        batch = values[rows]
        sums = batch @ matrix
        units = np.tanh(sums[:, 1:])
        error = 0.5 + 0.5 * np.tanh((sums[:, 0] + units @ outputs) / 2) - wanted[rows]
        sums[:, 0], sums[:, 1:] = 1, (1 - units**2) * outputs
        slope[:-1], slope[-1, 1:] = batch.T @ (sums * error[:, np.newaxis]), error @ units
        slope[...] = slope / len(rows) + DECAY * weights
        first += 0.1 * (slope - first)
        second += max(0.01, 1 / (step + 1)) * (slope**2 - second)
        weights -= 0.01 * (1 - step / steps) * first / (np.sqrt(second) + 1e-8)
    inputs = matrix[:-1] / deviation[:, np.newaxis]

    def rounded(numbers):
        return numbers.astype(float).round(4).tolist()

    return {
        "inputs": dict(zip(names, rounded(inputs), strict=True)),
        "offsets": rounded(matrix[-1] - mean @ inputs),
        "outputs": rounded(outputs),
    }


def won(each, weights):
    """The outlines that win under the first score, their rows, and what is typical of them."""
    scores = scoring.score(each.found.features, weights)
    records, rows = scoring.winners(each.found, scores, *each.setting)
    return records, rows, scoring.Typical.of(scoring.tally(records))


def fit_both(some):
    """The content of weights.json."""
    some = [each for each in some if each.weight]
    parts = [(each, each.found.features, (each.overlaps - 0.3) / 0.6) for each in some]
    outline, parts = fit(parts, HIDDEN_SUMS, 12_000), []
    for each in some:
        records, rows, typical = won(each, outline)
        if typical and each.count:
            parts.append((each, typical.features(records), (each.overlaps[rows] - 0.35) / 0.3))
    return {"outline": outline, "object": fit(parts, 5, 3000)}


def held_out_f1(everything):
    """By group, with each image scored by weights that were fitted without it."""
    matched, totals = Counter(), Counter()
    for fold in range(FOLDS):
        weights = fit_both([each for each in everything if each.fold != fold])
        for each in (each for each in everything if each.fold == fold):
            records, rows, typical = won(each, weights["outline"])
            rows = rows[typical.accepts(records, 0.5, weights["object"])] if typical else rows[:0]
            matched[each.group] += len(set(each.matches[rows[each.overlaps[rows] >= 0.5]]))
            totals[each.group] += len(rows) + each.count
    return {
        group: round(2 * matched[group] / int(n), 3)
        for group, n in totals.items()
        if matched[group]
    }


def save(weights):
    """With one line for each feature."""
    text = json.dumps(weights, indent=1)
    text = re.sub(r"\[[^\]]*\]", lambda numbers: "".join(numbers[0].split()), text)
    scoring.WEIGHTS.write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    everything = list(examples())
    print("F1 on images that were held out:", held_out_f1(everything))
    save(fit_both(everything))
