"""The real images that other people have labelled, and how a result is scored on them."""

import csv
from dataclasses import dataclass

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage, spatial

import napari_microprep as mp
from benchmarks.inputs import SHARED

FOLDER = SHARED / "labelled"
CREDITS = {
    "fluo": "fluorescent nuclei (BBBC038, the Carpenter lab)",
    "he": "H&E nuclei (MoNuSeg, Kumar, Verma, Sethi and colleagues)",
    "particles": "SEM and TEM particles (EMPS, Yildirim and Cole)",
    "dsb_he": "stained nuclei (BBBC038, the Carpenter lab)",
    "nuinsseg": "H&E of many organs (NuInsSeg, Mahbod and colleagues)",
    "ihc": "Ki-67 nuclei (DeepLIIF, the Nadeem lab)",
    "palms": "oil palms (Tursaliev and Medina)",
    "trees": "town trees (Ventura and colleagues)",
}
CHANNELS = dict.fromkeys(["he", "dsb_he", "nuinsseg", "ihc"], "haematoxylin")
CHANNELS |= dict.fromkeys(["palms", "trees"], "excess_green")
TARGETS = {
    "fluo": 0.94,
    "he": 0.76,
    "particles": 0.92,
    "dsb_he": 0.80,
    "nuinsseg": 0.78,
    "ihc": 0.78,
    "palms": 0.78,
}
"""The F1 that `segment` must reach. It was trained on none of these images."""
VOLUMES = {
    "embryos": ("embryo_test", "embryo_train_Emb07", "embryo_train_Emb11"),
    "ovule": ("ovule",),
}
"""How the names of the stacks start that `segment` was not trained on."""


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
    return found[1::2] if name == "trees" else found  # `segment` was trained on the others


def volumes(name, folder=SHARED / "volumes"):
    """The stacks of one of `VOLUMES`, each an `Image` with its voxel size."""
    found = []
    for row in csv.DictReader((folder / "index.csv").read_text("utf-8").splitlines()):
        if row["name"].startswith(VOLUMES[name]):
            z, y, x = (float(row[f"voxel_{axis}"]) for axis in "zyx")
            voxels = tifffile.imread(folder / f"{row['name']}.tif")
            image = mp.Image(voxels, axes="ZYX", pixel_size=(y, x), spacing={"Z": z})
            truth = tifffile.imread(folder / f"{row['name']}_labels.tif")
            found.append(Field(image, truth, float(row["diameter"]), row["polarity"]))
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
    return np.reshape(ndimage.center_of_mass(labels > 0, labels, ids), (-1, labels.ndim))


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
