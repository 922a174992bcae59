"""The pictures of the illumination page."""

import numpy as np

import napari_microprep as mp
from docs.pictures.common import screenshot, settle, sheet, window
from napari_microprep.sample_data import ore_section


def main():
    image = ore_section((768, 768), vignette=0.55).image
    background = mp.auto_background(image)
    light = np.asarray(background)
    panels = {
        "As taken": image,
        "Automatic background": (230 * light / light.max()).astype(np.uint8),
        "Divided by it": mp.correct_illumination(image, background),
    }
    sheet("illumination", panels, columns=3)
    with window() as viewer:
        viewer.add_image(image, name="ore")
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Illumination")
        widget.kind.setCurrentText("Samples")
        settle(widget)
        widget.background_list.buttons["Add to list"].click()
        screenshot("illumination-widget", viewer, widget)
