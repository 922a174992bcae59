import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt

import napari_microprep as mp
from napari_microprep.filters.convolution.steps import Convolve
from napari_microprep.filters.footprint.shapes import SHAPES
from napari_microprep.filters.morphology.steps import Erosion
from napari_microprep.viewer.editors.form import Form


@pytest.fixture
def form(qtbot):
    form = Form(Erosion)
    qtbot.addWidget(form.native)
    form.show()
    return form


@pytest.fixture
def editor(form):
    return form.editors["footprint"]


def as_text(form):
    return Erosion.create(**form.values()).to_data()["footprint"]


def test_every_shape_keeps_the_size(editor):
    editor.numbers[0].box.setValue(7)
    for shape in SHAPES:
        editor.switch.value = shape in ("ball", "cube")
        editor.shape.setCurrentText(shape)
        assert max(editor.value.mask.shape) == 7, shape
        assert not editor.picture.grab().isNull()


def test_numbers_and_anchor(form, editor):
    editor.shape.setCurrentText("line")
    changes = []
    form.changed.connect(lambda: changes.append(as_text(form)))
    editor.numbers[1].box.setValue(90)
    assert changes == ["line:3,90"]
    editor.anchor[0].setValue(0)
    assert as_text(form) == "line:3,90@0,0"
    editor.numbers[0].box.setValue(10)
    assert as_text(form) == "line:10,90"


def test_a_click_on_the_picture_moves_the_anchor(form, editor, qtbot):
    editor.set_value("square:4")
    qtbot.mouseClick(editor.picture, Qt.MouseButton.LeftButton, pos=QPoint(70, 2))
    assert as_text(form) == "square:4@0,3"
    assert [box.value() for box in editor.anchor] == [0, 3]


def test_the_picture_can_be_painted(editor, qtbot):
    editor.value, left = "square:4", Qt.MouseButton.LeftButton
    editor.paint.setChecked(True)
    qtbot.mousePress(editor.picture, left, pos=QPoint(2, 2))
    for x in (20, 40, 20):
        qtbot.mouseMove(editor.picture, QPoint(x, 2))
    qtbot.mouseRelease(editor.picture, left, pos=QPoint(20, 2))
    qtbot.mouseClick(editor.picture, left, pos=QPoint(20, 2))
    assert editor.value.mask[:2].tolist() == [[0, 1, 0, 1], [1, 1, 1, 1]]


def test_sizes_in_micrometres(form, editor):
    assert not editor.numbers[0].microns.isVisible()
    form.adapt(mp.Image(np.zeros((9, 9)), pixel_size=(0.5, 0.25)), 255)
    editor.shape.setCurrentText("rectangle")
    for number in editor.numbers:
        number.microns.setValue(2.1)
    assert as_text(form) == "rectangle:4,8"
    assert editor.extent.text() == "4 × 8 px\n2 × 2 µm"


def test_save_load_and_a_bad_file(editor, tmp_path, answer_dialogs):
    answer_dialogs(path := tmp_path / "f.txt")
    editor.set_value("cross:4@0,2")
    editor.save_button.click()
    editor.set_value("disk:2")
    editor.load_button.click()
    assert editor.value == mp.footprints.cross(4, anchor=(0, 2))
    editor.shape.setCurrentText("disk")
    editor.shape.setCurrentText("your own")
    path.write_text("1 1\n1\n")
    editor.load_button.click()
    assert editor.problem.isVisible() and "line 2" in editor.problem.text()
    assert editor.value == mp.footprints.cross(4, anchor=(0, 2))


def test_kernel_editor(qtbot, tmp_path, answer_dialogs):
    form = Form(Convolve)
    qtbot.addWidget(form.native)
    editor = form.editors["kernel"]
    editor.usual.setCurrentText("sharpen")
    assert Convolve.create(**form.values()).kernel[1] == (-1, 5, -1)
    answer_dialogs(path := tmp_path / "k.csv")
    path.write_text("0.1,-2\n3,4\n")
    editor.load_button.click()
    assert editor.usual.currentText() == "your own"
    assert Convolve.create(**form.values()).kernel == ((0.1, -2), (3, 4))
