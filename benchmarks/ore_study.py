"""What correction and delineation do for phase measurement, on ore whose phases are known."""

import numpy as np
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.sample_data import PHASE_LEVELS, PHASE_THRESHOLDS, ore_section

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


def ground_ore(side=1024, seed=0):
    """The true phases, from 0, and the image of particles that are cut out of the ore."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[-20:20, -20:20]
    rock = ore_section((side, side), seed=seed).phases
    nearest = ndimage.distance_transform_edt(rock == 0, return_distances=False, return_indices=True)
    rock, phases = rock[tuple(nearest)], np.zeros((side, side), np.uint8)
    for top, left in rng.integers(0, side - 40, (side**2 // 150, 2)):
        window, radius = np.s_[top : top + 40, left : left + 40], rng.uniform(4, 16)
        if not phases[window][np.hypot(y, x) < radius + 4].any():
            sides = (y * np.sin(a) + x * np.cos(a) for a in np.arange(6) + rng.uniform(0, 1, 6))
            inside = np.all([each < 0.7 * radius for each in sides], axis=0)
            inside &= np.hypot(y, x) < radius
            phases[window][inside] = rock[window][inside]
    blurred = ndimage.gaussian_filter(np.array(PHASE_LEVELS, float)[phases], 0.9)
    return phases, np.rint(blurred + rng.normal(0, 3, phases.shape)).clip(0, 255).astype(np.uint8)


def particle_stages(side=1024):
    """The phases of ground ore: true, as imaged, and as the measurements see them."""
    true, image = ground_ore(side)
    cleaned = mp.label_phases(image, PHASE_THRESHOLDS, remove_halos=True) - 1
    return {"true": true, "raw": phases_in(image), "without halos": cleaned}


def sulphide_figures(phases):
    """Of the brightest phase: the liberated share, the free surface and the modal share."""
    as_given = {"background": 0, "remove_halos": False}
    table, borders = mp.liberation(phases, **as_given), mp.association(phases, **as_given)
    return (
        table["liberated fraction"][-1],
        borders["boundary fraction"][-1],
        table["area fraction"][-1],
    )
