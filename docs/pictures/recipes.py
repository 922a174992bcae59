"""The Recipe and Batch widgets."""

import contextlib
import tempfile
from pathlib import Path

import napari_microprep as mp
from docs.pictures.common import screenshot, settle, window
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.layers.results import apply_steps

PHASES = {"thresholds": [48, 105, 175]}
STEPS = [
    "correct_illumination",
    "delineate",
    {"opening": {"footprint": "disk:2"}},
    {"area_fractions": PHASES},
]


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), window() as viewer:
        Path("fields").mkdir()
        for number in range(1, 9):
            mp.write(
                ore_section((384, 512), vignette=0.5, seed=number).image,
                f"fields/field {number}.tif",
            )
        dock, recipe = viewer.window.add_plugin_dock_widget("napari-microprep", "Recipe")
        viewer.open("fields/field 1.tif", plugin="napari-microprep")
        apply_steps(recipe, [entry.declaration for entry in mp.Recipe(STEPS).entries])
        settle(recipe)
        apply_steps(recipe, [mp.Recipe([{"label_phases": PHASES}]).entries[0].declaration])
        settle(recipe)
        recipe.list.setCurrentRow(1)
        screenshot("recipe-widget", viewer, recipe)
        viewer.window.remove_dock_widget(dock)
        _, batch = viewer.window.add_plugin_dock_widget("napari-microprep", "Batch")
        batch.source.value, batch.folder.value = "fields", "results"
        settle(batch)
        batch.run_button.click()
        screenshot("batch-widget", viewer, batch)
