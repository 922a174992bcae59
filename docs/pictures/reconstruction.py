"""The pictures of ``reconstruction.md``."""

import numpy as np
from scipy import ndimage

import napari_microprep as mp
from docs.pictures.common import screenshot, sheet, window
from napari_microprep.sample_data import ore_section


def main():
    ore = ore_section((560, 560), vignette=0, noise=6)
    disk = mp.footprints.disk(14)
    panels = {
        "Image": ore.image,
        "Opening, disk of radius 14": mp.opening(ore.image, disk),
        "Opening by reconstruction": mp.opening_by_reconstruction(ore.image, disk),
        "Fill holes": mp.fill_holes(ore.image),
    }
    sheet("reconstruction", panels)

    depth = ndimage.distance_transform_edt(ore.phases == ore.phases.max())
    grains, count = ndimage.label(depth)
    centres = ndimage.maximum_position(depth, grains, np.arange(count) + 1)
    with window() as viewer:
        viewer.add_image(ore.image, name="ore")
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Reconstruction")
        widget.choose("reconstruction")
        widget.marker.add_points.click()
        widget.marker.value.add(sorted(centres, key=depth.__getitem__)[-3:])
        widget.preview.enabled.setChecked(True)
        screenshot("reconstruction-widget", viewer, widget)
