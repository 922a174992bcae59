"""Pictures for the page on diffusion."""

import numpy as np

import napari_microprep as mp
from docs.pictures.common import screenshot, sheet, window
from napari_microprep.sample_data import ore_section


def main():
    noisy = ore_section((280, 280), noise=12, vignette=0, seed=2).image
    panels = {
        "Noisy": noisy,
        "Real part, 10 iterations": mp.complex_diffusion(noisy, 10, output="smoothed"),
        "Imaginary part": mp.complex_diffusion(noisy, 10, output="imaginary_8bit"),
        "Perona-Malik": mp.perona_malik(noisy),
        "Ramp-preserving": mp.ramp_preserving_diffusion(noisy),
        "Edge map": np.where(mp.edge_map(noisy, 10), 0, 255).astype(np.uint8),
    }
    sheet("diffusion-methods", panels, columns=3)
    with window() as viewer:
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Diffusion")
        viewer.add_image(ore_section((400, 400)).image, name="ore")
        widget.choose("edge_map")
        widget.preview.enabled.setChecked(True)
        screenshot("diffusion-widget", viewer, widget)
