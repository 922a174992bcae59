"""Pictures of Start and of phases by example."""

import numpy as np
from scipy import ndimage

from docs.pictures.common import screenshot, settle, window
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.widgets.start.places import open_step


def main():
    phases = ore_section().phases
    with window() as viewer:
        viewer.open_sample("napari-microprep", "ore_section")
        viewer.layers.remove("true phases")
        _, start = viewer.window.add_plugin_dock_widget("napari-microprep", "Start")
        settle(start)
        widget = open_step(viewer, "classify_phases")
        for phase, name in enumerate(("resin", "quartz", "silicate", "sulphide")):
            if phase > 1:
                widget.add_button.click()
            widget.phases.setCurrentRow(phase)
            widget.phases.item(phase).setText(name)
            widget.tools["Brush"].click()
            depth = ndimage.distance_transform_edt(np.pad(phases == phase, 1))[1:-1, 1:-1]
            for _ in range(3):
                y, x = np.unravel_index(depth.argmax(), depth.shape)
                half = 0.6 * depth[y, x]
                widget.drawing.layer.add(np.add((y, x), [[-half], [half]]), shape_type="path")
                depth[max(y - 200, 0) : y + 200, max(x - 200, 0) : x + 200] = 0
        viewer.reset_view()
        screenshot("by-example-widget", viewer, widget)
        widget()
        open_step(viewer, "area_fractions")()
        start.native.parentWidget().raise_()
        screenshot("start-widget", viewer, start)
        for each in list(viewer.window.dock_widgets.values()):
            each.close()
            settle(each)
