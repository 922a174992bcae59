"""The operators, the shapes of footprint, and the Morphology widget."""

import numpy as np

import napari_microprep as mp
from docs.pictures.common import screenshot, settle, sheet, window
from napari_microprep.filters.footprint.model import as_footprint
from napari_microprep.filters.morphology.steps import OPERATORS
from napari_microprep.sample_data import ore_section

SHAPES = "disk:3 square:5 rectangle:3,7 ellipse:5,9 diamond:3 cross:7 octagon:4 line:9,45"


def specked_ore(side):
    image = ore_section((side, side), vignette=0, noise=0).image
    rng = np.random.default_rng(0)
    for level in (0, 255):
        for radius in (1, 2, 3):
            image[mp.dilation(rng.random(image.shape) < 0.0006, f"disk:{radius}")] = level
    return image


def footprint_picture(text):
    footprint = as_footprint(text)
    picture = np.full((11, 11, 3), 235, np.uint8)
    picture[tuple((footprint.offsets() + 5).T)] = 61, 143, 224
    picture[5, 5] = 255, 178, 36
    return picture


def main():
    image = specked_ore(170)
    results = {step.name: getattr(mp, step.name)(image, "disk:4") for step in OPERATORS}
    sheet("morphology-operators", {"image": image, **results}, columns=5, width=170)
    shapes = {text: footprint_picture(text) for text in SHAPES.split()}
    sheet("morphology-footprints", shapes, width=99)
    with window() as viewer:
        viewer.add_image(specked_ore(400), name="ore", scale=(0.5, 0.5), units="µm")
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Morphology")
        settle(widget)
        widget.choose("opening")
        widget.form.set_values({"footprint": "disk:4"})
        widget.preview.enabled.setChecked(True)
        screenshot("morphology-widget", viewer, widget)
