"""A picture with its true objects, and the random textures that scenes are made from."""

from dataclasses import dataclass, field
from functools import cache

import cv2
import numpy as np
from scipy import ndimage

DIAMETER = 16
"""Of a typical object, as the network sees it."""
HAEMATOXYLIN, EOSIN, DAB = np.float32([(0.65, 0.70, 0.29), (0.07, 0.99, 0.11), (0.27, 0.57, 0.78)])


@dataclass
class Scene:
    """`pixels` is a grey with bright objects, or three optical densities.

    `merged` lists the labels that seem to hold several objects, so that their centres are unknown.
    `owners` is the label inside an object, and minus that of the nearest object outside.
    """

    pixels: np.ndarray
    labels: np.ndarray
    diameter: float = DIAMETER
    merged: list = field(default_factory=list)

    def __post_init__(self):
        self.pixels = np.ascontiguousarray(self.pixels, np.float32)
        self.labels = self.labels.astype(np.int16)
        self.count = int(self.labels.max())
        self.places = np.flatnonzero(self.labels)[::29]
        self.background = float(np.percentile(self.pixels[::3, ::3], 10))
        self.top = float(np.percentile(self.pixels, 99.7))
        self.owners = self.labels
        if self.count:
            nearest = ndimage.distance_transform_edt(self.labels == 0, None, False, True)
            self.owners = np.where(self.labels, self.labels, -self.labels[tuple(nearest)])


def blur(pixels, sigma):
    """A Gaussian blur of each colour."""
    return cv2.GaussianBlur(pixels, (0, 0), sigma)


def between(rng, low, high):
    """A random number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


@cache
def _noise(half_octaves, stretch):
    noise = np.random.default_rng([half_octaves + 9, stretch]).normal(size=(768, 768))
    sigma = 2 ** (half_octaves / 2)
    smooth = cv2.GaussianBlur(noise.astype(np.float32), (0, 0), sigma, sigmaY=sigma * stretch)
    return smooth / smooth.std()


def texture(rng, side, sigma, stretch=1):
    """A square of blurred noise with a deviation of 1, cut from a stock to save time."""
    y, x = rng.integers(0, 768 - side, 2)
    return _noise(round(2 * np.log2(sigma)), stretch)[y : y + side, x : x + side]
