"""The real images that the network learns from. CREDITS.md, by the weights, names their makers."""

import csv

import cv2
import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage, spatial

from training.scene import DIAMETER, Scene

EMBRYOS = tuple(f"embryo_train_Emb0{number}" for number in (1, 2, 3, 6))
"""The other embryos, and the ovule, stay tests."""


def _rows(folder):
    return list(csv.DictReader((folder / "index.csv").read_text("utf-8").splitlines()))


def outlined(folder, *, has_merged=False):
    """The scenes of a folder of pictures with label images."""
    for row in _rows(folder):
        pixels = np.float32(Image.open(folder / f"{row['name']}.png"))
        labels = np.array(Image.open(folder / f"{row['name']}_labels.png"))
        if pixels.ndim == 3:
            pixels = np.log10(255 / np.maximum(pixels[..., :3], 1))
        elif row["polarity"] == "dark":
            pixels = 255 - pixels
        yield Scene(pixels, labels, float(row["diameter"]), _concave(labels) if has_merged else [])


def _concave(labels):
    found = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None:
            inside = np.uint8(labels[box] == label)
            hull = cv2.fillConvexPoly(inside.copy(), cv2.convexHull(cv2.findNonZero(inside)), 1)
            if inside.sum() < 0.88 * hull.sum():
                found.append(label)
    return found


def town_trees(folder):
    """Every second picture, in excess green and in dark grey, with a disc on each tree."""
    for row in _rows(folder)[::2]:
        red, green, blue = np.float32(Image.open(folder / f"{row['name']}.png")).transpose(2, 0, 1)
        points = np.loadtxt(folder / f"{row['name']}_points.csv", delimiter=",", skiprows=1)
        labels = discs(red.shape, points[:, :2], points[:, 2])
        for grey in (2 * green - red - blue, 255 - (red + green + blue) / 3):
            yield Scene(grey, labels, float(row["diameter"]))


def discs(shape, centres, radii):
    """Labels of discs, which share out what they overlap."""
    distance, nearest = spatial.KDTree(centres).query(np.indices(shape).reshape(2, -1).T)
    return np.where(distance < radii[nearest], nearest + 1, 0).reshape(shape)


def embryo_views(folder):
    """Sections along all three axes of the stacks, resampled to cubic voxels."""
    for row in _rows(folder):
        if not row["name"].startswith(EMBRYOS):
            continue
        zoom = np.array([float(row["voxel_z"]) / float(row["voxel_x"]), 1, 1])
        zoom *= DIAMETER / float(row["diameter"])
        grid = {"grid_mode": True, "mode": "nearest"}
        voxels = np.float32(tifffile.imread(folder / f"{row['name']}.tif"))
        voxels = ndimage.zoom(voxels, zoom, order=1, **grid)
        labels = tifffile.imread(folder / f"{row['name']}_labels.tif")
        labels = ndimage.zoom(labels, zoom, order=0, **grid)
        for axis in range(3):
            for index in range(0, labels.shape[axis], 2):
                section = labels.take(index, axis)
                if section.any() or index % 8 == 0:
                    yield Scene(voxels.take(index, axis), section)
