import csv
from functools import partial

import numpy as np
import pytest
from napari.layers import Labels
from PIL import Image
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication

import napari_microprep as mp
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.filters.extent.steps import SetScale
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.sample_data import PHASE_NAMES, ore_section
from napari_microprep.viewer.widgets.measure import counts

ORE = ore_section((256, 256), vignette=0).image
area_fractions = partial(mp.area_fractions, remove_halos=True)
label_phases = partial(mp.label_phases, remove_halos=True)


@pytest.fixture
def measuring(viewer, open_widget, settle):
    def measuring(image, **options):
        widget = open_widget("Measure")
        viewer.add_image(image, name="image", **options)
        settle(widget)
        viewer.reset_view()
        return widget

    return measuring


@pytest.fixture
def exported(answer_dialogs, settle, tmp_path):
    def exported(widget, button=None):
        answer_dialogs(tmp_path / "table.csv")
        (button or widget.export_button).click()
        settle(widget)
        assert "Saved table.csv" in widget.status.text()
        with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    return exported


def shown(widget, column):
    return widget.phases_page.table.content.table.column(column)


def type_into(widget, row, column, text):
    model = widget.phases_page.table.content
    return model.setData(model.index(row, list(model.headings).index(column)), text)


def drag(plot, levels):
    """All moves come at once, as in a quick drag. None depends on the real pointer."""
    area, left, none = plot.canvas.viewport(), Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton
    events = [(QEvent.Type.MouseButtonPress, levels[0], left, left)]
    events += [(QEvent.Type.MouseMove, level, none, left) for level in levels[1:]]
    events += [(QEvent.Type.MouseButtonRelease, levels[-1], left, none)]
    for kind, level, button, held in events:
        scene = plot.canvas.getViewBox().mapViewToScene(QPointF(level, 0))
        at = QPointF(plot.canvas.mapFromScene(scene).x(), 50)
        keys = Qt.KeyboardModifier.NoModifier
        QApplication.sendEvent(
            area, QMouseEvent(kind, at, area.mapToGlobal(at), button, held, keys)
        )


def test_dragging_a_threshold_moves_the_table_and_the_overlay(measuring, settle):
    widget = measuring(ORE)
    plot, suggested = widget.phases_page.plot, mp.suggest_thresholds(ORE)
    assert widget.phases.thresholds == suggested
    assert len(plot.marks.data) == 4
    drag(plot, [suggested[1], suggested[1] + 10, 130, 135])
    settle(widget)
    thresholds = widget.phases.thresholds
    assert thresholds[1] == pytest.approx(135, abs=2)
    assert shown(widget, "area fraction") == area_fractions(ORE, thresholds).tolist()
    assert isinstance(widget.overlay.layer, Labels)
    np.testing.assert_array_equal(widget.overlay.layer.data, label_phases(ORE, thresholds))
    widget.document.undo()
    assert [line.value() for line in plot.lines] == list(suggested)


def test_one_choice_keeps_the_halos_in_table_overlay_labels_and_recipe(viewer, measuring, settle):
    widget = measuring(ORE)
    widget.phases.move(1, 100)
    for words, removes in (("remove", True), ("keep", False)):
        settle(widget)
        labels = mp.label_phases(ORE, widget.phases.thresholds, remove_halos=removes)
        pixels = np.bincount(labels.ravel())[1:].tolist()
        assert widget.remove_halos.box.currentText() == words
        assert ("Halos" in widget.status.text(), shown(widget, "pixels")) == (removes, pixels)
        assert [row["pixels"] for row in widget.document.recipe().measure(ORE)] == pixels
        np.testing.assert_array_equal(widget.overlay.layer.data, labels)
        widget.remove_halos.box.activated.emit(0)
    widget.document.undo()
    widget.labels_button.click()
    settle(widget)
    np.testing.assert_array_equal(
        viewer.layers[-1].data, label_phases(ORE, widget.phases.thresholds)
    )


def test_a_map_whose_rims_may_be_halos_needs_a_choice(viewer, open_widget, settle):
    from tests.measure.phases.test_rims import coated_beside_grains

    widget = open_widget("Measure")
    viewer.add_labels(coated_beside_grains())
    settle(widget)
    with pytest.raises(ValueError, match="real coating"):
        widget(medium=1, measurement="liberation")
    assert widget.remove_halos.box.currentText() == "automatic"
    assert widget(remove_halos=True).column("liberated fraction")[-1] == 1
    assert widget(measurement="phases").column("pixels")[2] > (coated_beside_grains() == 3).sum()


def test_phases_are_edited_saved_kept_as_labels_and_exported(
    viewer, measuring, settle, exported, answer_dialogs, tmp_path
):
    widget = measuring(ORE, scale=(0.5, 0.5), units="µm")
    page = widget.phases_page
    assert type_into(widget, 3, "name", "=<b>pyrite")
    assert type_into(widget, 1, "from", "50")
    assert not type_into(widget, 1, "from", "250")
    assert "must rise" in widget.status.text()
    page.table.selectRow(2)
    page.remove_button.click()
    page.table.selectRow(0)
    page.add_button.click()
    assert widget.phases.thresholds[1:] == (50, mp.suggest_thresholds(ORE)[2])
    widget.phases.change(3, colour="#ff0000")
    widget.medium.value = "Phase 1"
    for phase, density in ((1, "1"), (2, "2,5"), (3, "5")):
        assert type_into(widget, phase, "density (g/cm³)", density)
    last, thresholds = exported(widget)[-1], widget.phases.thresholds
    weights = area_fractions(ORE, thresholds, densities=[0, 1, 2.5, 5], medium=1)
    assert (last["name"], float(last["weight fraction"])) == ("'=<b>pyrite", weights[-1])
    assert float(last["area (µm²)"]) == (label_phases(ORE, thresholds) == 4).sum() / 4
    assert sum(int(row["pixels"]) for row in exported(widget, page.histogram_button)) == ORE.size
    answer_dialogs(tmp_path / "plot.png")
    page.plot.save.click()
    assert (
        (np.asarray(Image.open(tmp_path / "plot.png"))[..., :3] == (255, 0, 0)).all(axis=-1).any()
    )

    answer_dialogs(tmp_path / "phases.json")
    page.save_button.click()
    saved = widget.phases.classes
    widget.thresholds.value = [100]
    page.open_button.click()
    assert widget.phases.classes == saved

    widget.labels_button.click()
    settle(widget)
    assert viewer.layers[-1].get_color(4).tolist() == [1, 0, 0, 1]
    type_into(widget, 3, "from", "200")
    widget()
    labels = next(layer for layer in viewer.layers if layer.name.startswith("image ("))
    np.testing.assert_array_equal(labels.data, label_phases(ORE, widget.phases.thresholds))
    assert widget(input=labels).column("name")[-1] == "=<b>pyrite"


def test_each_image_keeps_its_phases_and_a_recipe_brings_them(
    viewer, measuring, settle, open_widget, tmp_path
):
    widget = measuring(ORE)
    first = widget.layer
    widget(names=PHASE_NAMES, medium=1)
    widget.document.recipe().save(tmp_path / "recipe.yaml")
    dim = viewer.add_image(ORE // 4)
    assert (
        widget().column("pixels")
        == np.bincount(mp.label_phases(ORE // 4, "auto").flat)[1:].tolist()
    )
    assert shown(widget, "name")[0] == "Phase 1"
    widget.document.open(mp.Recipe.load(tmp_path / "recipe.yaml"))
    assert widget().column("name") == list(PHASE_NAMES)
    assert [type(entry.declaration) for entry in widget.document.entries] == [AreaFractions]
    with pytest.raises(ValueError, match="must rise"):
        widget(thresholds="90, 40")
    viewer.layers.remove(dim)
    viewer.window.remove_dock_widget(widget.native)
    reopened = open_widget("Measure")
    settle(reopened)
    assert (reopened.layer, shown(reopened, "name")) == (first, list(PHASE_NAMES))


def test_each_roi_channel_and_time_point_shows_its_own(viewer, measuring, settle):
    stack = np.stack([[ORE, ORE // 2], [~ORE, ~ORE // 2]])
    widget = measuring(stack, axis_labels=tuple("TCYX"))
    widget.roi.draw.click()
    widget.roi.shapes.layer.add_rectangles([[(0, 0), (99, 255)], [(100, 100), (199, 149)]])
    widget.channel.value = "1"
    viewer.dims.set_current_step(0, 1)
    table, rois = widget(), widget.roi.rois()
    assert len({row[4] for row in table.rows if row[2] == 2}) == 2
    assert widget.phases.thresholds == mp.suggest_thresholds(stack[1, 1], roi=rois)
    page = widget.phases_page
    page.region.setCurrentText("ROI 2")
    page.region.activated.emit(2)
    assert page.plot.curves[0].counts.sum() == 5000
    expected = area_fractions(stack[1, 1], widget.phases.thresholds, roi=rois[1])
    assert shown(widget, "area fraction")[len(expected) : -len(expected)] == expected.tolist()
    widget.overlay.enabled.setChecked(True)
    settle(widget)
    labels = label_phases(stack[1, 1], widget.phases.thresholds, roi=rois)
    np.testing.assert_array_equal(widget.overlay.layer.data, labels)


def test_estimates_are_marked_and_never_exported(measuring, monkeypatch, exported):
    monkeypatch.setattr(counts, "MOST_PIXELS_SURVEYED", 1000)
    image = (ORE + np.random.default_rng(0).random(ORE.shape)).astype(np.float32) / 255
    widget = measuring(image)
    model = widget.phases_page.table.content
    for typed, mark in ((None, " to "), ("0.0812345", "≈")):  # a sample; a threshold inside a bin
        if typed:
            type_into(widget, 1, "from", typed)
        assert mark in model.index(0, 2).data()
        fractions = [float(row["area fraction"]) for row in exported(widget)]
        assert fractions == area_fractions(image, widget.phases.thresholds).tolist()
        assert model.index(0, 2).data() == f"{100 * fractions[0]:.2f}"


def test_sizes_liberation_and_association_are_those_of_the_recipe(
    viewer, measuring, settle, exported
):
    from tests.measure.liberation.test_liberation import constructed

    widget = measuring(constructed() * np.uint8(50))
    table = widget(names="resin, quartz, pyrite", medium="resin", measurement="liberation")
    assert table.column("liberated fraction") == [190 / 550, 190 / 350]
    page = widget.liberation_page
    np.testing.assert_allclose(page.plot.curves[0].counts[[1, 9]], [100 / 35, 1900 / 35])
    assert len(exported(widget, page.particles_button)) == 6
    widget.liberated.value = 1
    assert page.view.isHidden()  # its numbers no longer hold
    assert widget().column("liberated fraction")[1] == 100 / 350
    widget.measurement.value = "association"
    assert widget.association_page.view.content.cell(1, "with 2") == f"{100 * 70 / 170:.1f}"
    sizes = widget(measurement="sizes", min_area=20)
    assert sizes.column("count") == [4, 4, 6]
    assert [curve.counts[-1] for curve in widget.sizes_page.plot.curves] == [100] * 3
    recorded = {entry.declaration.name: entry.declaration for entry in widget.document.entries}
    assert recorded["grain_sizes"].measure(widget.image()).rows == sizes.rows
    assert (recorded["liberation"].min_area, recorded["liberation"].liberated) == (20, 1)
    source = widget.layer
    page.grade_button.click()
    settle(widget)
    assert viewer.layers["Grade of pyrite"].data[5, 5:60:12].tolist() == [11, 2, 6, 10, 10]
    assert widget.layer is source
    viewer.add_image(ORE)
    assert widget.sizes_page.view.isHidden()
    assert not widget.phases_page.plot.curves


def tabs_of(widget):
    bar = widget.tabs.bar
    return [bar.tabText(i) for i in range(bar.count()) if bar.isTabVisible(i)]


def test_suggested_thresholds_stay_automatic_until_one_is_moved(viewer, measuring, settle):
    widget = measuring(ORE)
    page = widget.phases_page
    page.wanted.setCurrentText("3 phases")
    page.suggest_button.click()
    settle(widget)
    assert widget.phases.thresholds == mp.suggest_thresholds(ORE, phases=3)
    type_into(widget, 2, "name", "bright")
    settle(widget)
    share = widget().column("area fraction")[-1]
    last = widget.document.recipe().measure(ORE // 2 + 30)[-1]
    assert (last["name"], last["area fraction"]) == ("bright", pytest.approx(share, abs=0.01))
    type_into(widget, 1, "from", "50")
    assert widget.document.recipe().measure(ORE // 2 + 30)[1]["from"] == 50
    viewer.add_image(ORE + 1)
    settle(widget)
    assert (page.wanted.currentText(), len(widget.phases.classes)) == ("Phases as found", 4)


def test_rows_of_one_name_are_one_phase(measuring, settle):
    widget = measuring(ORE)
    for row in (1, 3):
        type_into(widget, row, "name", "blende")
    settle(widget)
    shares = area_fractions(ORE, widget.phases.thresholds)
    assert shown(widget, "area fraction")[1::2] == [pytest.approx(shares[1] + shares[3]), None]
    assert widget().column("name") == ["Phase 1", "blende", "Phase 3"]


def test_the_colours_by_grade_follow_the_thresholds_and_the_scale(viewer, measuring, settle):
    widget = measuring(ORE)
    widget(medium=1, measurement="liberation")
    widget.liberation_page.grade_button.click()
    settle(widget)
    widget.phases.move(2, 150)
    widget.document.add([SetScale.create(pixel_size=0.5)], 0)
    widget()
    settle(widget)
    grades = viewer.layers["Grade of Phase 4"]
    phases = mp.label_phases(mp.Image(ORE), widget.phases.thresholds, medium=1)
    np.testing.assert_array_equal(grades.data, mp.particle_grades(phases, 4))
    assert grades.scale.tolist() == widget.layer.scale.tolist() == [0.5, 0.5]


def test_warnings_stay_with_their_results(measuring, settle, answer_dialogs, tmp_path, rng):
    widget = measuring(rng.normal(100, 10, (128, 128)).astype("u1"))
    widget.phases_page.wanted.setCurrentText("3 phases")
    widget.phases_page.suggest_button.click()
    settle(widget)
    widget(medium=1, measurement="sizes")
    assert "split touching" not in widget.status.text()
    widget.measurement.value = "liberation"
    assert "split touching" in widget.status.text()
    widget.measurement.value = "phases"
    assert "one clear peak" in widget.status.text()
    answer_dialogs(tmp_path / "report.html")
    widget.report_button.click()
    settle(widget)
    assert "one clear peak" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_solid_with_pores_gets_no_word_of_a_medium_or_of_densities(measuring, rng):
    y, x = np.indices((120, 120)) % 30
    widget = measuring(rng.normal(np.where(np.hypot(y - 15, x - 15) < 6, 30, 150), 3).astype("u1"))
    assert tabs_of(widget) == ["Phases", "Sizes", "Pores"]
    assert "g/cm³" not in widget.phases_page.table.content.headings.values()
    assert widget(measurement="sizes").column("count")[0] == 16
    assert widget.status.level == "info"
    assert "medium" not in widget.status.text()
    pores = widget(measurement="pores")
    assert pores.column("closed porosity") == pores.column("total porosity") == [109 / 900]
    assert widget.pores_page.sizes.content.cell(0, "D50") == pytest.approx(12, abs=1)


def test_a_map_of_classes_from_elsewhere_needs_only_its_medium(
    viewer, open_widget, settle, answer_dialogs, tmp_path
):
    from tests.measure.liberation.test_liberation import constructed

    classes = [LabelClass(n, name) for n, name in enumerate(["pyrite", "quartz", "resin"], 1)]
    mp.write(mp.Image(4 - constructed(), labels=True).replace(classes=classes), tmp_path / "a.tif")
    widget = open_widget("Measure")
    viewer.open(tmp_path / "a.tif", plugin="napari-microprep")
    settle(widget)
    assert "Liberation" not in tabs_of(widget)
    answer_dialogs(tmp_path / "report.html")
    widget.report_button.click()
    settle(widget)
    assert [entry.declaration.name for entry in widget.document.entries] == ["area_fractions"]
    widget.medium.value = "resin"
    assert "Liberation" in tabs_of(widget)
    for row, density in enumerate("52"):
        assert type_into(widget, row, "density (g/cm³)", density)
    assert widget().column("weight fraction") == [1750 / 2850, 1100 / 2850, None]
    assert widget(measurement="liberation").column("liberated fraction") == [190 / 350, 190 / 550]


def test_one_switch_says_slices_or_volume(viewer, measuring, settle, exported):
    stack = np.stack([ORE[:64], ORE[64:128], ORE[128:192]])
    widget = measuring(stack)
    thresholds, page = widget.phases.thresholds, widget.phases_page
    labels = label_phases(stack, thresholds, volume=True)
    each = np.array([np.bincount(plane.ravel())[1:] / plane.size for plane in labels])
    table = widget(volume=True)
    assert table.column("volume fraction") == pytest.approx(each.mean(axis=0))
    assert shown(widget, "area fraction") == table.column("volume fraction")
    assert "Volume %" in page.table.content.headings.values()
    page.by_slice.setChecked(True)
    np.testing.assert_allclose([curve.counts for curve in page.slice_plot.curves], 100 * each.T)
    assert len(exported(widget, page.slices_button)) == each.size
    assert set(widget(measurement="sizes").column("measured on")) == {"3-D volume"}
    assert set(widget(volume=False).column("Z")) == {0, 1, 2}
