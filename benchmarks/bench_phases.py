"""Thresholds on images that others labelled, and what delineation does for phases and liberation.

The ore was labelled by Khvostikov, Korshunov, Krylov and Boguslavsky (LumenStone), and the alloy
by the authors of NASA's MicroNet.
"""

import csv

import numpy as np
from skimage.filters import threshold_multiotsu

import napari_microprep as mp
from benchmarks.harness import Figure
from benchmarks.inputs import SHARED
from benchmarks.ore_study import (
    VIGNETTE,
    false_middle,
    particle_stages,
    phases_in,
    stages,
    sulphide_figures,
)
from napari_microprep.engine.execution.job import Job
from napari_microprep.sample_data import ore_section

SETS = {
    "ore": ("polished ores, labelled by Khvostikov and colleagues (LumenStone)", (1,)),
    "alloy": ("SEM fields of a superalloy, labelled by NASA's MicroNet authors", (1, 9)),
}


def pixel_error(joint, thresholds):
    """Each class is named after the true phase that is commonest in it."""
    classes = np.split(joint, np.ceil(thresholds).astype(int))
    return 1 - sum(each.sum(axis=0).max() for each in classes) / joint.sum()


def lowest_error(joint, phases):
    """Of any thresholds at all, by dynamic programming."""
    below = np.vstack([0 * joint[:1], joint.cumsum(axis=0)])
    right = np.triu((below[np.newaxis] - below[:, np.newaxis]).max(axis=2))
    best = right[0]
    for _ in range(phases - 1):
        best = np.triu(best[:, np.newaxis] + right).max(axis=0)
    return 1 - best[-1] / joint.sum()


def multi_otsu(counts, phases):
    """Its time grows as levels to the power of phases, so many phases get coarser levels."""
    width = {5: 2, 6: 4}.get(phases, 1)
    coarse = counts.reshape(-1, width).sum(axis=1)
    return (threshold_multiotsu(hist=(coarse, np.arange(len(coarse))), classes=phases) + 1) * width


def errors(folder, row, median):
    image, truth = (mp.read(folder / f"{row['name']}{end}.png") for end in ("", "_labels"))
    grey, phases = np.asarray(mp.to_grey(image)), int(row["phases"])
    grey = mp.median(grey, np.ones((median, median))) if median > 1 else grey
    joint = np.bincount(16 * grey.ravel().astype(int) + np.ravel(truth), minlength=4096)
    joint = joint.reshape(256, 16)
    with Job().active() as job:
        found = mp.suggest_thresholds(grey, phases=phases), multi_otsu(joint.sum(axis=1), phases)
    wrong = [pixel_error(joint, each) for each in found]
    return *wrong, lowest_error(joint, phases), bool(job.warnings)


def labelled_sets():
    for name, (what, medians) in SETS.items():
        folder = SHARED / "labelled" / name
        if not folder.exists():
            continue
        rows = list(csv.DictReader((folder / "index.csv").read_text().splitlines()))
        for median in medians:
            each = np.array([errors(folder, row, median) for row in rows])
            (ours, otsu, best, _), warned = each.mean(axis=0), each[each[:, 3] > 0, 0]
            after = f", after a {median} x {median} median" * (median > 1)
            yield Figure(
                f"{len(rows)} {what}{after}",
                f"{ours:.1%} (multi-Otsu {otsu:.1%}; the best possible thresholds {best:.1%}). "
                f"{len(warned)} warn, and have {warned.mean():.1%}",
            )


def generated_ore():
    section = ore_section((2048, 2048), vignette=VIGNETTE)
    for name, image in stages(section).items():
        found = phases_in(image)
        wrong, false = np.mean(found != section.phases), false_middle(found, section.phases).mean()
        yield Figure(
            f"Generated ore, {name}",
            f"{wrong:.2%} and {false:.2%}",
        )
    for name, phases in particle_stages().items():
        yield Figure(
            f"Generated particles, {name}",
            ", ".join(f"{share:.1%}" for share in sulphide_figures(phases)),
        )


def run():
    with Job().active():  # takes the warnings that the alloy's histograms have one peak
        rows = [*labelled_sets(), *generated_ore()]
    yield from rows
