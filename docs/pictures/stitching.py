"""The Mosaic widget, on generated tiles of which one is blank."""

import tempfile
from pathlib import Path

import numpy as np

import napari_microprep as mp
from docs.pictures.common import screenshot, window
from napari_microprep.mosaic.sample_tiles import write_ore_tiles


def main():
    with tempfile.TemporaryDirectory() as name, window() as viewer:
        folder = Path(name, "ore")
        *_, last = write_ore_tiles(folder)
        resin = np.random.default_rng(0).normal(20, 3, (384, 512)).astype(np.uint8)
        mp.write(resin, last, overwrite=True)
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Mosaic")
        widget(tiles=str(folder))
        widget["tiles"].field.value = "ore"  # not the temporary path
        screenshot("stitching-widget", viewer, widget)
