"""What correction and delineation do for phase measurement, on ore whose phases are known."""

import numpy as np
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.sample_data import PHASE_THRESHOLDS

VIGNETTE = 0.45
"""About the share of the light that the darkest corner loses."""


def stages(ore):
    """The image as taken, and after each step of its preparation."""
    corrected = mp.correct_illumination(ore.image, mp.auto_background(ore.image))
    return {
        "raw": ore.image,
        "corrected": corrected,
        "corrected, delineated (T = 40)": mp.delineate(corrected, threshold=40),
        "corrected, delineated (T suggested)": mp.delineate(corrected, threshold="auto"),
    }


def phases_in(image):
    """Counted from 0, like the true ones, with thresholds half-way between the true greys."""
    return mp.label_phases(image, PHASE_THRESHOLDS) - 1


def false_middle(found, true):
    """Pixels taken for a middle grey phase, of which there is none within two pixels."""
    middle = range(1, len(PHASE_THRESHOLDS))
    absent = [(found == k) & ~ndimage.maximum_filter(true == k, size=5) for k in middle]
    return np.any(absent, axis=0)


def sulphide_figures(phases):
    """The share of the brightest phase that is liberated, and of its boundary that is free."""
    liberated = mp.liberation(phases, background=0, split=True)["liberated fraction"][-1]
    return liberated, mp.association(phases, background=0)["boundary fraction"][-1]
