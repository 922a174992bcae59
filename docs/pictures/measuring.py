"""Pictures for the page on measuring."""

import numpy as np
from PIL import ImageColor
from skimage.draw import circle_perimeter

import napari_microprep as mp
from benchmarks.orchard import orchard
from benchmarks.ore_study import VIGNETTE, phases_in, stages
from docs.pictures.common import screenshot, settle, sheet, window
from napari_microprep.sample_data import PHASE_NAMES, PIXEL_SIZE, ore_section
from napari_microprep.viewer.base.plots import COLOURS

CORNER = np.s_[-140:, :140]


def the_point():
    section = ore_section(vignette=VIGNETTE, seed=1)
    raw, corrected, _, delineated = stages(section).values()
    palette = np.array([ImageColor.getrgb(colour) for colour in COLOURS], np.uint8)
    images = {"Raw": raw, "Corrected": corrected, "Corrected and delineated": delineated}
    found = {name: phases_in(image) for name, image in images.items()}
    panels = {name: image[CORNER] for name, image in images.items()}
    for phases in found.values():
        wrong = np.mean(phases != section.phases)
        panels[f"Its phases: {100 * wrong:.1f} % of pixels wrong"] = palette[phases[CORNER]]
    sheet("measuring-point", panels, columns=3)


def blobs():
    image, _ = orchard((420, 420))
    marked = np.dstack([image] * 3)
    for y, x in np.rint(mp.find_blobs(image, radius=10)).astype(int):
        marked[circle_perimeter(y, x, 10, shape=image.shape)] = 255, 208, 0
    sheet("measuring-blobs", {"Orchard": image, "Blobs of radius 10": marked}, width=420)


def main():
    the_point()
    blobs()
    with window() as viewer:
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Measure")
        image = mp.delineate(ore_section((640, 640), vignette=0).image, "auto")
        viewer.add_image(image, name="ore", scale=PIXEL_SIZE, units="µm")
        settle(widget)
        for phase, name in enumerate(PHASE_NAMES):
            widget.phases.rename(phase, name)
        screenshot("measuring-widget", viewer, widget)
