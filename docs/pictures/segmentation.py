"""Pictures for the page on segmentation."""

import tempfile
from pathlib import Path

import napari_microprep as mp
from docs.pictures.common import screenshot, settle, window
from napari_microprep.sample_nuclei import PIXEL_SIZE, stained_section
from napari_microprep.viewer.widgets.objects.widget import ObjectsWidget


def main():
    with tempfile.TemporaryDirectory() as folder, window((1366, 860)) as viewer:
        path = Path(folder, "section.ome.tif")
        mp.write(mp.Image(stained_section((420, 420)).image, pixel_size=PIXEL_SIZE), path)
        viewer.open(path, plugin="napari-microprep")
        viewer.window.add_dock_widget(widget := ObjectsWidget(viewer), name="Objects")
        settle(widget)
        widget()
        screenshot("segmentation-widget", viewer, widget)
