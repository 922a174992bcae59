"""After any actions, what is shown, measured and saved is what the saved recipe gives."""

import csv
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.base import panel

WIDGETS = "Grey, invert, crop", "Delineation", "Rank filters", "Recipe", "Measure"


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


class User:
    """Does things at random, sensible or not. A refusal in the status line is no failure."""

    def __init__(self, viewer, widgets, answer_dialogs, seed):
        self.viewer, self.widgets, self.answer_dialogs = viewer, widgets, answer_dialogs
        self.basics, self.delineation, self.rank, self.recipe, self.measure = widgets
        self.random = random.Random(seed)

    def visit(self, widget):
        widget.native.parent().raise_()
        while busy := [each for each in self.widgets if each.busy]:
            busy[0].wait()
        return widget

    def press(self, widget, button, file=None):
        self.visit(widget)
        self.answer_dialogs(file)
        button.click()
        self.visit(widget)

    def act(self):
        action = self.random.choice(
            [
                *[self.delineate, self.basic_step, self.edit_recipe, self.change_a_step] * 2,
                *[self.make_a_mask, self.draw, self.whole_image, self.undo, self.look_elsewhere],
            ]
        )
        print(action.__name__, self.basics.layer.name, self.basics.document.recipe())
        action()

    def delineate(self):
        self.delineation.threshold.value = self.random.choice([10, 40, 90])
        self.press(self.delineation, self.delineation.apply_button)

    def basic_step(self):
        self.basics.choose(self.random.choice(["invert", "crop", "set_scale", "data_bar"]))
        self.visit(self.basics).form.set_values({"pixel_size": 0.5, "rows": 4})
        self.press(self.basics, self.basics.apply_button)

    def make_a_mask(self):
        self.rank.choose("local_threshold")
        self.press(self.rank, self.rank.apply_button)

    def draw(self):
        self.press(self.basics, self.basics.roi.draw)
        corner = [self.random.randrange(12) for _ in "yx"]
        self.basics.roi.value.add_rectangles(
            [[corner, np.add(corner, self.random.randint(40, 80))]]
        )

    def whole_image(self):
        self.visit(self.delineation).roi.value = None

    def undo(self):
        self.press(self.basics, self.basics.undo_button)

    def select_a_step(self):
        steps = self.visit(self.recipe).list
        steps.setCurrentRow(self.random.randrange(steps.count() or 1))
        return steps.currentItem()

    def edit_recipe(self):
        self.select_a_step()
        text = self.random.choice(["Undo", "Undo", "Redo", "Up", "Down", "Remove", "Discard"])
        self.press(self.recipe, self.recipe.buttons[text])

    def change_a_step(self):
        """And leave the change pending."""
        if (item := self.select_a_step()) is None:
            return
        if self.recipe.editor.declaration.name == "delineate":
            self.recipe.threshold.value += 7
        else:
            item.setCheckState(Qt.CheckState(2 - item.checkState().value))

    def look_elsewhere(self):
        layers = [layer for layer in self.viewer.layers if self.basics.input.accepts(layer)]
        self.viewer.layers.selection.active = self.random.choice(layers)

    def check(self, folder):
        """Returns whether there were both steps and a measurement to compare."""
        folder.mkdir()
        measure, document = self.measure, self.measure.document
        if not document.regions.in_use:
            measure.roi.value = None  # an empty layer is no ROI
        self.press(measure, measure.export_button, folder / "measured.csv")
        stop, last = document.stages[measure.stage].stop, measure.shown.pictures[-1].layers[0]
        for widget in self.widgets:
            widget.use_layer(last)
        self.press(self.basics, self.basics.save_button, folder / "saved.tif")
        assert_array_equal(saved := mp.read(folder / "saved.tif"), last.data)
        if not any(entry.enabled for entry in document.entries):
            return False
        self.press(self.recipe, self.recipe.buttons["Save…"], folder / "recipe.yaml")
        source, out = document.source.path, folder / "out"
        assert main(["run", str(folder / "recipe.yaml"), str(source), "--out", str(out)]) == 0
        result = mp.read(out / source.name if document.history.steps else source)
        assert_array_equal(result, last.data)
        assert (result.pixel_size, result.data_bar) == (saved.pixel_size, saved.data_bar)
        if not (folder / "measured.csv").exists():
            return False
        entries = enumerate(document.entries[:stop], start=1)
        step = f"(step {max(n for n, e in entries if e.declaration.name == 'area_fractions')})"
        rows = [r for r in rows_of(out / "measurements.csv") if step in r.get("measurement", step)]
        window = rows_of(folder / "measured.csv")
        assert [row["pixels"] for row in rows] == [row["pixels"] for row in window]
        return bool(document.history.steps)


@pytest.mark.parametrize(("seed", "instant_bytes"), [(1, 0), (2, 1 << 20)], ids=["mosaic", "field"])
def test_the_window_agrees_with_the_command_line(
    viewer, open_widget, answer_dialogs, monkeypatch, tmp_path, seed, instant_bytes
):
    monkeypatch.setattr(panel, "INSTANT_BYTES", instant_bytes)
    user = User(viewer, list(map(open_widget, WIDGETS)), answer_dialogs, seed)
    for number in range(2):
        mp.write(ore_section((96, 128), seed=number).image, tmp_path / f"{number}.tif")
        viewer.open(tmp_path / f"{number}.tif", plugin="napari-microprep")
    compared = 0
    for round_number in range(4):
        for _ in range(5):
            user.act()
        compared += user.check(tmp_path / f"round {round_number}")
    assert compared >= 2
