import numpy as np
import pytest
import tifffile

import napari_microprep as mp
from napari_microprep.viewer.base import worker
from napari_microprep.viewer.layers.convert import image_of
from tests.filters.illumination.scenes import crops, error, light, lit, objects, phases

FIELD = light("cos4", (256, 256))
ORE = lit(phases()[:256, :256], FIELD)
GRAINS = lit(200 - 150 * objects(256), FIELD)


@pytest.fixture
def start(viewer, open_widget, settle):
    def start(pixels, kind="Automatic", **options):
        viewer.add_image(pixels, name="field", **options)
        widget = open_widget("Illumination")
        widget.kind.setCurrentText(kind)
        settle(widget)
        viewer.reset_view()
        settle(widget)
        return widget

    return start


@pytest.fixture
def press(settle):
    def press(widget, button):
        (widget.background_list.buttons[button] if isinstance(button, str) else button).click()
        settle(widget)

    return press


def test_one_button_evens_the_field_and_the_check_shows_it(start, press, settle):
    widget = start(ORE)
    press(widget, widget.preview.enabled)
    np.testing.assert_array_equal(widget.preview.layer.data, mp.correct_illumination(ORE))
    widget.form.editors["offset"].set_value(200)
    settle(widget)
    assert "were clipped" in widget.status.text()
    widget.form.editors["offset"].set_value("mean")
    press(widget, widget.apply_button)
    np.testing.assert_array_equal(image_of(widget.layer), mp.correct_illumination(ORE))
    assert widget.image().steps[0].to_data()["background"] == "auto"
    widget.tabs.setCurrentIndex(2)
    settle(widget)
    before, after = widget.check.scores
    assert after < before / 5
    assert len(widget.check.after.curves) > 1
    assert not widget.scroll_area.horizontalScrollBar().isVisible()


def test_apply_corrects_all_channels(viewer, open_widget, press, settle, tmp_path):
    mp.write(mp.Image(np.array([ORE, GRAINS]), channels=["DAPI", "FITC"]), tmp_path / "a.ome.tif")
    viewer.open(tmp_path / "a.ome.tif", plugin="napari-microprep")
    widget = open_widget("Illumination")
    settle(widget)
    press(widget, widget.apply_button)
    expected = [mp.correct_illumination(each) for each in (ORE, GRAINS)]
    np.testing.assert_array_equal(widget.image(), expected)


def test_the_list_outlasts_its_widget(viewer, start, open_widget, press):
    widget = start(ORE)
    press(widget, "Add to list")
    viewer.window.remove_dock_widget(widget.native)
    assert open_widget("Illumination").background_list.view.item(0).text() == "Automatic: field"


def test_a_drawn_box_sets_l_and_the_layer_follows(start, press, settle, viewer):
    widget = start(ORE, "Gaussian", scale=(0.5, 0.5), translate=(10, 20))
    press(widget, widget.in_use.show_layer)
    widget.page.boxes.choose(viewer.add_shapes([[[20, 30], [35, 55]]], shape_type="rectangle"))
    widget.page.form.set_values({"passes": 2})
    settle(widget)
    shown = viewer.layers["Background"]
    np.testing.assert_array_equal(shown.data, mp.gaussian_background(ORE, size=51, passes=2))
    np.testing.assert_allclose(shown.extent.world, widget.layer.extent.world)
    press(widget, widget.in_use.show_layer)
    assert "Background" not in viewer.layers


def test_samples_are_placed_edited_and_their_empty_cells_marked(start, press, settle, viewer):
    widget = start(GRAINS, "Samples", scale=(2, 2))
    page = widget.page
    for editor, count in zip(page.cells, (4, 5), strict=True):
        editor.set_value(count)
    settle(widget)
    boxes = page.boxes.layer
    assert (len(boxes.data), page.empty_cells) == (20, [])
    first = boxes.data[0].mean(axis=0)
    boxes.selected_data = {0}
    boxes.remove_selected()
    settle(widget)
    assert page.empty_cells == [(0, 0)]
    assert page.overlay.shape_type.count("rectangle") == 1
    assert "1 of the 20 cells" in widget.status.text()
    press(widget, page.points_button)
    page.points.layer.add(first)
    page.surface.setCurrentIndex(1)
    page.surface.setCurrentIndex(0)
    settle(widget)
    assert page.empty_cells == []
    expected = mp.grid_background(GRAINS, page.samples(), grid=(4, 5))
    assert error(expected, FIELD) < 0.02
    press(widget, widget.apply_button)
    np.testing.assert_array_equal(widget.image(), mp.correct_illumination(GRAINS, expected))
    assert not {"Grid", "Samples", "Sample points"} & {layer.name for layer in viewer.layers}
    assert widget.chosen()[1] == widget.image().steps[0].background


def test_the_list_keeps_saves_opens_and_averages(start, press, answer_dialogs, tmp_path):
    widget = start(ORE)
    background_list = widget.background_list
    press(widget, "Add to list")
    for name in ("lamp.tif", "lamp.background"):
        answer_dialogs(tmp_path / name)
        press(widget, "Save…")
    automatic = mp.auto_background(ORE)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "lamp.tif"), automatic)
    press(widget, "Remove")
    press(widget, "Open…")
    widget.kind.setCurrentText("Gaussian")
    press(widget, "Add to list")
    background_list.view.selectAll()
    press(widget, widget.apply_button)
    assert "Select one" in widget.status.text()
    press(widget, "Mean")
    assert widget.chosen()[1] == mp.mean_background([automatic, mp.gaussian_background(ORE)])
    assert not background_list.view.item(2).icon().isNull()
    press(widget, "Clear")
    assert background_list.entries == []


@pytest.mark.filterwarnings("ignore:.*pitch")
def test_backgrounds_come_from_folders_blank_fields_and_tiles(
    start, press, answer_dialogs, tmp_path
):
    fields = lit(crops(phases(), 5), FIELD)
    for index, field in enumerate(fields):
        mp.write(field, tmp_path / f"{index}.tif")
    widget = start(ORE, "Stack")
    assert "one field" in widget.in_use.caption.text()
    answer_dialogs(tmp_path)
    press(widget, widget.page.fields.open_button)
    press(widget, "Add to list")
    assert widget.chosen()[1] == mp.stack_background(fields)

    widget.kind.setCurrentText("Mosaic")
    assert widget.chosen()[1].pitch is None
    widget.page.find_pitch.click()
    widget.page.even_tiles.click()
    widget.page.dark.level.set_value(2)
    for editor in widget.page.pitch:
        editor.set_value(64)
    press(widget, "Add to list")
    assert widget.chosen()[1] == mp.periodic_background(ORE, pitch=64, even_tiles=True, dark=2)

    widget.kind.setCurrentText("Measured")
    mp.write(fields[0][:99], tmp_path / "small.png")
    answer_dialogs(tmp_path / "small.png")
    press(widget, widget.page.blank.open_button)
    press(widget, "Add to list")
    press(widget, widget.apply_button)
    assert "(99, 256) and the image (256, 256)" in widget.status.text()


def test_find_best_selects_the_winner_and_any_other_row(start, press, settle):
    widget = start(lit(100 - 80 * FIELD + 120 * objects(256), 1))
    press(widget, widget.find_button)
    trials = widget.ranking.trials
    assert widget.ranking.isVisible()
    assert (widget.chosen()[0], widget.form.values()["method"]) == (trials[0].name, "subtract")
    row = next(i for i, t in enumerate(trials) if (t.name[:5], t.method) == ("Gauss", "negative"))
    widget.ranking.selectRow(row)
    settle(widget)
    assert (widget.chosen()[0], widget.form.values()["method"]) == (trials[row].name, "negative")
    press(widget, widget.apply_button)
    assert widget.image().steps[0].to_data()["background"]["kind"] == "gaussian"  # not frozen


def test_a_time_lapse_reports_progress_and_its_step_returns(start, press, settle, monkeypatch):
    movie = np.stack([GRAINS[:64, :64] // 2 + 3 * frame for frame in range(9)])
    widget, seen = start(movie, "Rolling ball"), []
    # The bar only samples these reports, so quick work never reaches it.
    monkeypatch.setattr(worker._Run, "_note_progress", lambda *report: seen.append(report[-1]))
    widget.page.form.set_values({"radius": 12, "polarity": "dark"})
    widget.form.set_values({"drift": "baseline"})
    press(widget, widget.apply_button)
    options = {"method": "subtract", "drift": "baseline"}
    expected = mp.correct_illumination(movie, "rolling_ball:12,dark", **options)
    np.testing.assert_array_equal(widget.image(), expected)
    assert len(movie) in seen
    again = type(widget)(widget.viewer)
    assert again.current_steps() == list(widget.image().steps)
    again.close()
    settle(again)


def test_without_an_image_every_page_and_button_says_what_to_do(open_widget, press, settle):
    widget = open_widget("Illumination")
    for index in range(widget.kind.count()):
        widget.kind.setCurrentIndex(index)
        widget.tabs.setCurrentIndex(index % 3)
        settle(widget)
        assert "Open an image" in widget.status.text()
    for button in (widget.find_button, widget.apply_button, widget.pages["Samples"].place_button):
        press(widget, button)
        assert "Open an image" in widget.status.text()
