"""After any actions, what is shown, measured and saved is what the saved recipe gives."""

import csv
import random

import numpy as np
import pytest
from napari.layers import Labels
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.base import panel
from napari_microprep.workflow.image_parts import image_parts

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


class LinkingUser(User):
    """Gives layers of one image to each other: as ROI, as marker and as intensity."""

    def __init__(self, viewer, widgets, answer_dialogs, seed):
        self.viewer, self.widgets, self.answer_dialogs = viewer, widgets, answer_dialogs
        self.basics, self.rank, self.geodesic, self.objects, self.recipe = widgets
        self.random = random.Random(seed)

    def act(self):
        linking = [self.mask_as_roi, self.reconstruct, self.measure_objects]
        others = [self.make_a_mask, self.smooth, self.whole_image, self.edit_recipe, self.undo]
        action = self.random.choice([*linking * 3, *others, self.make_a_mask, self.delete_a_layer])
        print(action.__name__, self.basics.document.recipe())
        action()

    def any_layer(self, labels=None):
        pictures = self.visit(self.basics).shown.pictures
        layers = [layer for picture in pictures for layer in picture.layers]
        alike = [layer for layer in layers if labels in (None, isinstance(layer, Labels))]
        return self.random.choice(alike or layers)

    def apply(self, widget, button, layer, **values):
        self.visit(widget).use_layer(layer)
        for name, value in values.items():
            widget[name].value = value
        self.press(widget, button)

    def make_a_mask(self):
        layer, values = self.any_layer(labels=False), {"operation": "local_threshold", "size": 15}
        self.apply(self.rank, self.rank.apply_button, layer, **values, only_channel="DAPI")

    def smooth(self):
        layer, values = self.any_layer(), {"operation": "median", "only_channel": None}
        self.apply(self.rank, self.rank.apply_button, layer, **values)

    def mask_as_roi(self):
        if isinstance(mask := self.any_layer(labels=True), Labels):
            self.basics.roi.value = mask

    def whole_image(self):
        self.visit(self.basics).roi.value = None

    def reconstruct(self):
        marker, layer = self.any_layer(), self.any_layer()
        values = {"operation": "reconstruction", "marker": marker, "input": layer}
        self.apply(self.geodesic, self.geodesic.apply_button, layer, **values)

    def measure_objects(self):
        labels, intensity = self.any_layer(labels=True), self.any_layer(labels=False)
        if isinstance(labels, Labels):
            values = {"method": "labels", "intensity": intensity}
            self.apply(self.objects, self.objects.find_button, labels, **values)

    def delete_a_layer(self):
        if (layer := self.any_layer()) not in self.basics.shown.pictures[0].layers:
            self.viewer.layers.remove(layer)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_recipe_gives_on_a_second_image_what_the_same_actions_give_there(
    viewer, open_widget, answer_dialogs, tmp_path, seed
):
    names = "Grey, invert, crop", "Rank filters", "Reconstruction", "Objects", "Recipe"
    widgets, recipes = list(map(open_widget, names)), []
    for number in range(2):
        viewer.layers.clear()
        pixels = [ore_section((64, 80), seed=2 * number + channel).image for channel in range(2)]
        mp.write(mp.Image(np.stack(pixels), channels=["DAPI", "CD3"]), tmp_path / f"{number}.tif")
        viewer.open(tmp_path / f"{number}.tif", plugin="napari-microprep")
        user = LinkingUser(viewer, widgets, answer_dialogs, seed)
        user.make_a_mask()
        for _ in range(14):
            user.act()
        user.press(user.recipe, user.recipe.buttons["Save…"], tmp_path / f"{number}.yaml")
        recipes.append(mp.Recipe.load(tmp_path / f"{number}.yaml"))
    first, second = recipes
    assert first == second
    assert any(entry.declaration.references() for entry in first.entries)
    assert not image_parts(first.entries)
    shown, image = user.visit(user.basics).shown, mp.read(tmp_path / "1.tif")
    for stage, picture in zip(shown.document.stages[1:], shown.pictures[1:], strict=True):
        result = first(image, result=stage.name if first.names else None)
        assert_array_equal(result, picture.image)
        if picture.layers:
            assert_array_equal(np.squeeze([e.data for e in picture.layers]), np.squeeze(result))
