"""Phases by example: errors under imitated strokes, and speed beside two other classifiers.

The peers are no dependencies: ``pip install catboost scikit-learn``.
"""

import runpy
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import cv2
import numpy as np

import napari_microprep as mp
from benchmarks.harness import Figure, Speed, best_time, whole_process
from benchmarks.inputs import FIELD, SHARED, WORK, mosaic_file, ore, tiled
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.measure.classification.steps import WithDoubt

SETS = {
    "ore": "polished ores (LumenStone)",
    "alloy": "a superalloy (NASA's MicroNet)",
    "steel": "steel (DeCost, Lei, Francis and Holm)",
    "coating": "coatings (NASA's MicroNet)",
    "nerve": "nerves (Zaimi, Cohen-Adad and colleagues)",
}
SIGMAS = 1, 2, 4, 8, 16


def labelled(name):
    folder = SHARED / "labelled" / name
    names = [line.split(",")[0] for line in (folder / "index.csv").read_text().split()[1:]]
    return [
        [np.asarray(mp.read(folder / f"{n}{end}.png")) for end in ("", "_labels")] for n in names
    ]


def accuracy():
    if not (script := SHARED.with_name("strokes.py")).exists():
        return
    strokes, trio, score = map(runpy.run_path(script).get, ("strokes", "trio", "score"))

    def painted(pairs, seed):
        models = [mp.train_phases(image, strokes(truth, seed)) for image, truth in pairs]
        return [score(mp.classify_phases(i, m), t) for (i, t), m in zip(pairs, models, strict=True)]

    def others(pairs, seed):
        chosen = trio([truth for _, truth in pairs], seed)
        examples = [strokes(pairs[i][1], seed) for i in chosen]
        model = mp.train_phases([pairs[i][0] for i in chosen], examples)
        rest = [pair for i, pair in enumerate(pairs) if i not in chosen]
        return [score(mp.classify_phases(image, model), truth) for image, truth in rest]

    # The constants were chosen on seeds below 70.
    draws = (painted, [0]), (painted, [71, 72]), (others, range(3)), (others, range(70, 78))
    pattern, shares = "painted {:.1f} ({:.1f}); others {:.1f} ({:.1f})", [[] for _ in draws]
    for name, what in SETS.items():
        pairs = labelled(name)
        scores = [np.concatenate([job(pairs, seed) for seed in seeds]) for job, seeds in draws]
        for kept, each in zip(shares, scores, strict=True):
            kept.extend(each[:, 1])
        yield Figure(f"Pixel error on {what}, %", pattern.format(*(s[:, 0].mean() for s in scores)))
    yield Figure("Error of the shares, points", pattern.format(*map(np.mean, shares)))
    yield from from_one_image(strokes, score)


def from_one_image(strokes, score):
    """Each image teaches alone. The others are scored if it has their phases."""
    given, refused = [], []
    for name in SETS:
        pairs = labelled(name)
        for first, marks in ((image, strokes(truth, 70)) for image, truth in pairs):
            model = mp.train_phases(first, marks)
            for image, truth in pairs:
                if image is first or np.isin(truth, list(model.names)).mean() < 0.85:
                    continue
                try:
                    given.append(score(mp.classify_phases(image, model), truth)[0])
                except ValueError:
                    found = mp.classify_phases(image, model, exposure="likeliest")
                    refused.append(score(found, truth)[0])
    for what, errors in (("answers", given), ("asks", refused)):
        gross = np.count_nonzero(np.array(errors) > 50)
        text = f"{np.mean(errors):.1f} on {len(errors)} images; {gross} above 50"
        yield Figure(f"Pixel error from one painted image, where it {what}, %", text)


def opencv_features(image):
    """A blur, its gradient and its Hessian's eigenvalues at five scales."""
    blurred, last, planes = image.astype(np.float32), 0, []
    for sigma in SIGMAS:
        blurred, last = cv2.GaussianBlur(blurred, (0, 0), (sigma**2 - last**2) ** 0.5), sigma
        orders = (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)
        x, y, xx, yy, xy = (cv2.Sobel(blurred, -1, *order) for order in orders)
        mean, spread = cv2.add(xx, yy), cv2.magnitude(cv2.subtract(xx, yy), 2 * xy)
        planes += [blurred, cv2.magnitude(x, y), cv2.add(mean, spread), cv2.subtract(mean, spread)]
    return np.reshape(planes, (len(planes), -1)).T


def peers(image, examples):
    marked = examples.ravel() > 0
    if find_spec("catboost"):
        from catboost import CatBoostClassifier

        trees = CatBoostClassifier(100, depth=6, verbose=False, allow_writing_files=False)
        trees.fit(opencv_features(image)[marked], examples.ravel()[marked])
        yield (
            "OpenCV's filters and CatBoost",
            lambda big: trees.predict(opencv_features(big), "RawFormulaVal").argmax(1),
        )
    if find_spec("sklearn"):
        from skimage.feature import multiscale_basic_features as features
        from skimage.future import fit_segmenter, predict_segmenter
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(50, max_depth=10, max_samples=0.05, n_jobs=-1)
        fit_segmenter(examples, features(image), forest)
        yield "scikit-image and a forest", lambda big: predict_segmenter(features(big), forest)


def speed():
    image = ore()
    examples = mp.label_phases(mp.median(image, "disk:3"), [40, 78, 170])
    examples[np.arange(len(examples)) % 64 > 0] = 0
    model, big = mp.train_phases(image, examples), tiled(image, FIELD)
    mp.classify_phases(image, model)
    for name, peer in peers(image, examples):
        ours, theirs = (
            best_time(lambda f=f: f(big)) for f in (lambda b: mp.classify_phases(b, model), peer)
        )
        yield Speed("Classify four phases", ours, name, theirs)
    marks = np.pad(examples, [(0, side - 1024) for side in FIELD])

    def stroke():
        step = WithDoubt.create(model=mp.train_phases(big, marks))
        Previewer().preview(mp.Image(big), [step], Box(0, 0, 1080, 1920))

    yield Speed("Learn a new stroke, and show 1920 x 1080", best_time(stroke))
    mosaic = mosaic_file()
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        recipe = Path(folder, "recipe.yaml")
        mp.Recipe([{"classify_phases": {"model": model}}, "area_fractions"]).save(recipe)
        job = f"mp.Recipe.load({str(recipe)!r}).measure(mp.read({str(mosaic)!r}))"
        seconds, memory = whole_process(sys.executable, "-c", f"import {mp.__name__} as mp; {job}")
    yield Speed("The 2 GB mosaic, from file to shares", seconds, peak_mb=memory)


def run():
    with Job().active():  # takes what is said about unmarked phases
        rows = [*speed(), *accuracy()]
    yield from rows
