import csv

import numpy as np
import pytest
from napari.layers import Labels
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtTest import QTest

import napari_microprep as mp
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.widgets.measure import phases_page

ORE = ore_section((256, 256), vignette=0).image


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


def test_dragging_a_threshold_moves_the_table_and_the_overlay(measuring, settle):
    widget = measuring(ORE)
    plot = widget.phases_page.plot
    assert widget.phases.thresholds == mp.suggest_thresholds(ORE)
    assert len(plot.marks.data) == 4

    def at(level):
        scene = plot.canvas.getViewBox().mapViewToScene(QPointF(level, 0))
        return QPoint(plot.canvas.mapFromScene(scene).x(), 50)

    area, start = plot.canvas.viewport(), widget.phases.thresholds[1]
    QTest.mouseMove(area, at(start), 20)
    QTest.mousePress(area, Qt.MouseButton.LeftButton, pos=at(start))
    for level in (start + 10, 130, 135):
        QTest.mouseMove(area, at(level), 20)
    QTest.mouseRelease(area, Qt.MouseButton.LeftButton, pos=at(135))
    settle(widget)
    thresholds = widget.phases.thresholds
    assert thresholds[1] == pytest.approx(135, abs=2)
    assert shown(widget, "area fraction") == mp.area_fractions(ORE, thresholds).tolist()
    assert isinstance(widget.overlay.layer, Labels)
    np.testing.assert_array_equal(widget.overlay.layer.data, mp.label_phases(ORE, thresholds))


def test_phases_are_edited_kept_as_labels_and_exported(viewer, measuring, settle, exported):
    widget = measuring(ORE, scale=(0.5, 0.5), units="µm")
    phases = widget.phases_page
    assert type_into(widget, 3, "name", "=<b>pyrite")
    assert type_into(widget, 1, "from", "50")
    assert not type_into(widget, 1, "from", "250")
    assert "must rise" in widget.status.text()
    phases.table.selectRow(2)
    phases.remove_button.click()
    phases.table.selectRow(0)
    phases.add_button.click()
    assert widget.phases.thresholds[1:] == (50, mp.suggest_thresholds(ORE)[2])
    widget.phases.recolour(3, "#ff0000")
    last = exported(widget)[-1]
    pixels = (widget.phases.thresholds[-1] <= ORE).sum()
    assert (last["name"], float(last["area (µm²)"])) == ("'=<b>pyrite", pixels / 4)
    assert sum(int(row["pixels"]) for row in exported(widget, phases.histogram_button)) == ORE.size
    phases.labels_button.click()
    settle(widget)
    labels = viewer.layers[-1]
    np.testing.assert_array_equal(labels.data, mp.label_phases(ORE, widget.phases.thresholds))
    assert labels.get_color(4).tolist() == [1, 0, 0, 1]


def test_the_plot_saves_as_a_picture_in_the_colours_of_the_phases(
    measuring, answer_dialogs, tmp_path
):
    widget = measuring(ORE * np.uint16(257) + np.uint16(100))
    widget.phases.recolour(0, "#ff0000")
    answer_dialogs(tmp_path / "plot.png")
    widget.phases_page.plot.save.click()
    picture = np.asarray(mp.read(tmp_path / "plot.png"))
    assert (picture[..., :3] == (255, 0, 0)).all(axis=-1).any()


def test_each_roi_has_its_rows_and_its_histogram_in_the_plane_shown(viewer, measuring, settle):
    widget = measuring(np.stack([ORE, ~ORE]))
    widget.roi.draw.click()
    widget.roi.shapes.layer.add_rectangles([[(0, 0), (9, 9)], [(100, 100), (199, 149)]])
    settle(widget)
    viewer.dims.set_current_step(0, 1)
    phases = widget.phases_page
    phases.region.setCurrentText("ROI 2")
    phases.region.activated.emit(2)
    assert phases.plot.curves[0].counts.sum() == 5000
    expected = mp.area_fractions(~ORE[100:200, 100:150], widget.phases.thresholds)
    assert shown(widget, "area fraction")[-len(expected) :] == expected.tolist()


def test_estimates_are_marked_and_never_exported(measuring, monkeypatch, exported, settle):
    monkeypatch.setattr(phases_page, "MOST_COUNTED_UNASKED", 1000)
    image = (ORE + np.random.default_rng(0).random(ORE.shape)).astype(np.float32) / 255
    widget = measuring(image)
    model = widget.phases_page.table.content
    for typed in (None, "0.0812345"):  # a sample, and then a threshold inside a bin
        if typed:
            type_into(widget, 1, "from", typed)
        assert model.index(0, 2).data().startswith("≈")
        fractions = [float(row["area fraction"]) for row in exported(widget)]
        assert fractions == mp.area_fractions(image, widget.phases.thresholds).tolist()
        assert model.index(0, 2).data() == f"{100 * fractions[0]:.2f}"
