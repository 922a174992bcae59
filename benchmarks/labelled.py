"""The real images that other people have labelled, and how a result is scored on them."""

import csv
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage, spatial

from benchmarks.inputs import SHARED

FOLDER = SHARED / "labelled"
CREDITS = {
    "fluo": "fluorescent nuclei (BBBC038, the Carpenter lab)",
    "he": "H&E nuclei (MoNuSeg, Kumar, Verma, Sethi and colleagues)",
    "particles": "SEM and TEM particles (EMPS, Yildirim and Cole)",
    "palms": "oil palms (Tursaliev and Medina)",
    "trees": "town trees (Ventura and colleagues)",
}
CHANNELS = {"he": "haematoxylin", "palms": "excess_green", "trees": "excess_green"}


@dataclass
class Field:
    """`truth` is a label image, or rows of y, x and the distance within which a centre counts."""

    pixels: np.ndarray
    truth: np.ndarray
    diameter: float
    polarity: str

    @property
    def has_masks(self):
        return self.truth.dtype.kind != "f"

    @property
    def count(self):
        return np.count_nonzero(np.unique(self.truth)) if self.has_masks else len(self.truth)


def fields(name, folder=FOLDER):
    """The images of one set."""
    folder, found = folder / name, []
    for row in csv.DictReader((folder / "index.csv").read_text("utf-8").splitlines()):
        if (points := folder / f"{row['name']}_points.csv").exists():
            truth = np.loadtxt(points, delimiter=",", skiprows=1)
            truth[:, 2] /= 2 if name == "palms" else 1
        else:
            truth = np.array(Image.open(folder / f"{row['name']}_labels.png"))
        pixels = np.array(Image.open(folder / f"{row['name']}.png"))
        found.append(Field(pixels, truth, float(row["diameter"]), row["polarity"]))
    return found


def pictures(name):
    """The images of one set, without their labels; none if the set is absent."""
    paths = sorted((FOLDER / name).glob("*.png"))
    return [np.array(Image.open(path)) for path in paths if not path.stem.endswith("_labels")]


def with_noise(field, seed=0):
    """With noise whose deviation is half the contrast between objects and background."""
    grey = field.pixels.reshape(*field.truth.shape, -1).mean(-1)
    contrast = abs(grey[field.truth > 0].mean() - grey[field.truth == 0].mean())
    noise = np.random.default_rng(seed).normal(0, contrast / 2, field.pixels.shape)
    pixels = np.rint(field.pixels + noise).clip(0, 255).astype(np.uint8)
    return Field(pixels, field.truth, field.diameter, field.polarity)


def centres_of(labels):
    """The y and x of each object."""
    ids = np.unique(labels[labels > 0])
    return np.reshape(ndimage.center_of_mass(labels > 0, labels, ids), (-1, 2))


def mask_matches(labels, truth):
    """How many objects overlap a true one with an intersection over union of at least a half."""
    size = int(truth.max()) + 1
    shared = np.bincount((labels.astype(int) * size + truth).ravel(), minlength=size)
    shared = np.pad(shared, (0, -len(shared) % size)).reshape(-1, size)
    union = shared.sum(0) + shared.sum(1, keepdims=True) - shared
    return np.count_nonzero(((2 * shared >= union) & (shared > 0))[1:, 1:].any(0))


def centre_matches(centres, field):
    """How many true objects hold one of `centres`."""
    if field.has_masks:
        return np.count_nonzero(np.unique(field.truth[tuple(np.rint(centres).astype(int).T)]))
    distances, nearest = spatial.KDTree(field.truth[:, :2]).query(centres)
    return len(np.unique(nearest[distances <= field.truth[nearest, 2]]))


def f1(find, some_fields):
    """Pooled over the fields. `find` gives labels, scored by masks where known, or centres."""
    matched = total = 0
    for field in some_fields:
        found = find(field)
        centres = found if found.dtype.kind == "f" else centres_of(found)
        by_masks = field.has_masks and centres is not found
        matched += mask_matches(found, field.truth) if by_masks else centre_matches(centres, field)
        total += len(centres) + field.count
    return 2 * matched / total
