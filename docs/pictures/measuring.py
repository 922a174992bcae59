"""Pictures for the pages on measuring phases and on liberation."""

import numpy as np
from PIL import ImageColor

import napari_microprep as mp
from benchmarks.ore_study import (
    VIGNETTE,
    ground_ore,
    particle_stages,
    phases_in,
    stages,
    sulphide_figures,
)
from docs.pictures.common import screenshot, settle, sheet, window
from napari_microprep.engine.label_colours import PHASE_COLOURS
from napari_microprep.measure.liberation.grades import CLASSES
from napari_microprep.sample_data import PHASE_NAMES, PIXEL_SIZE, ore_section

CORNER = np.s_[-140:, :140]
RESIN = "#202020"


def painted(ids, colours):
    return np.array([ImageColor.getrgb(colour) for colour in colours], np.uint8)[ids[CORNER]]


def the_point():
    section = ore_section(vignette=VIGNETTE, seed=1)
    raw, corrected, _, delineated = stages(section).values()
    images = {"Raw": raw, "Corrected": corrected, "Corrected and delineated": delineated}
    panels = {name: image[CORNER] for name, image in images.items()}
    for phases in map(phases_in, images.values()):
        wrong = np.mean(phases != section.phases)
        panels[f"Its phases: {100 * wrong:.1f} % of pixels wrong"] = painted(phases, PHASE_COLOURS)
    sheet("measuring-point", panels, columns=3)


def halos():
    found, panels = particle_stages(), {}
    for name, phases in found.items():
        panels[f"Phases: {name}"] = painted(phases, [RESIN, *PHASE_COLOURS[1:]])
    for phases in found.values():
        grades = mp.particle_grades(phases, 3, background=0, remove_halos=False)
        caption = f"Sulphide grades: {100 * sulphide_figures(phases)[0]:.0f} % liberated"
        panels[caption] = painted(grades, [RESIN, *(each.colour for each in CLASSES)])
    sheet("liberation-halos", panels, columns=3)


def main():
    the_point()
    halos()
    with window() as viewer:
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Measure")
        image = ground_ore(640)[1]
        viewer.add_image(image, name="ore", scale=PIXEL_SIZE, units="µm")
        settle(widget)
        widget(names=PHASE_NAMES, medium="resin", densities=(0, 2.65, 3.9, 5))
        screenshot("measuring-widget", viewer, widget)
        widget(measurement="liberation")
        widget.liberation_page.grade_button.click()
        screenshot("liberation-widget", viewer, widget)
