"""The halo before and after, and the Delineation widget."""

import napari_microprep as mp
from docs.pictures.common import screenshot, settle, sheet, window
from napari_microprep.sample_data import ore_section


def main():
    ore = ore_section().image
    panels = {"Before": ore} | {
        caption: mp.delineate(ore, threshold)
        for caption, threshold in (
            ("T = 5: noise is sharpened", 5),
            ("T = 40", 40),
            ("T = 120: halos stay", 120),
        )
    }
    sheet(
        "delineation",
        {name: pixels[478:518, 470:510] for name, pixels in panels.items()},
        width=200,
    )
    with window() as viewer:
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Delineation")
        viewer.open_sample("napari-microprep", "ore_section")
        viewer.layers.remove("true phases")
        settle(widget)
        viewer.scene.camera.zoom *= 7
        viewer.canvas.overlays.scale_bar.visible = True
        widget.roi.draw.click()
        widget.roi.shapes.layer.add_ellipses([[[460, 475], [460, 578], [565, 578], [565, 475]]])
        widget.preview.enabled.click()
        screenshot("delineation-widget", viewer, widget)
