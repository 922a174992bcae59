import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.measure.classification.steps import ClassifyPhases
from tests.measure.classification.scenes import bands


def halves(seed, shape=(120, 200)):
    return np.random.default_rng(seed).normal(100, np.repeat([2, 20], 100), shape).astype(np.uint8)


def draw(widget, phase, points):
    widget.phases.setCurrentRow(phase)
    widget.tools["Brush"].click()
    assert widget.drawing.layer is not None, widget.status.text()
    widget.drawing.layer.add(np.array(points, float), shape_type="path")


@pytest.fixture
def widget(viewer, open_widget, settle):
    viewer.add_image(halves(0), name="first")
    widget = open_widget("Phases by example")
    widget.phases.item(1).setText("rough")
    draw(widget, 0, [(10, 20), (100, 60)])
    settle(widget)
    assert widget.model is None
    draw(widget, 1, [(10, 130), (100, 170)])
    return widget


def test_strokes_give_a_preview_that_equals_the_result(viewer, widget, settle):
    widget.unsure.value = False
    viewer.reset_view()
    settle(widget)
    previewed = widget.preview.layer.data.copy()
    result = widget()
    np.testing.assert_array_equal(result.data, previewed)
    assert np.mean(previewed == np.repeat([1, 2], 100)) > 0.97
    assert [layer.name for layer in viewer.layers] == ["first", result.name]
    assert widget.document.find(ClassifyPhases).model.names == {1: "Phase 1", 2: "rough"}


def test_apply_waits_for_the_last_stroke_and_a_correction_replaces_the_step(widget):
    widget()
    widget.add_button.click()
    draw(widget, 2, [(110, 5), (110, 90)])
    assert set(np.unique(widget().data)) <= {1, 2, 3}
    (entry,) = widget.document.entries
    assert len(entry.declaration.model.header.sources[0].shapes) == 3


def test_examples_of_several_images_add_up_and_come_back(
    viewer, widget, settle, answer_dialogs, tmp_path
):
    settle(widget)
    first, drawn = viewer.layers["first"], widget.drawing.shapes
    viewer.add_image(halves(1), name="second")
    settle(widget)
    assert widget.drawing.shapes == ()
    draw(widget, 1, [(60, 120), (60, 190)])
    answer_dialogs(path := tmp_path / "two.phasemodel")
    widget.save_button.click()
    settle(widget)
    assert [each.name for each in mp.PhaseModel.load(path).header.sources] == ["first", "second"]
    widget.clear_button.click()
    widget.use_layer(first)
    widget.open_button.click()
    settle(widget)
    assert widget.drawing.shapes == drawn
    assert widget.sources.text() == "Also from the examples on second."


def test_strokes_stay_on_their_slice_and_painted_labels_count(viewer, open_widget, settle):
    volume = np.stack([halves(0), halves(1)[:, ::-1]])
    image = viewer.add_image(volume, scale=(2, 0.5, 0.5))
    widget = open_widget("Phases by example")
    draw(widget, 0, [(1, 10, 130), (1, 100, 170)])
    painted = viewer.add_labels(np.zeros(volume.shape, np.uint8), scale=(2, 0.5, 0.5))
    widget.use_layer(image)
    widget.painted.value = painted
    painted.brush_size = 20
    painted.paint((0, 60, 150), 2)
    settle(widget)
    found = np.asarray(widget().data)
    assert np.mean(found == [[np.repeat([1, 2], 100)], [np.repeat([2, 1], 100)]]) > 0.95


def test_a_doubtful_exposure_is_asked_about_and_a_stroke_or_a_choice_answers(
    viewer, open_widget, settle
):
    viewer.add_image(bands([100, 160, 220])[0], name="first")
    widget = open_widget("Phases by example")
    widget.add_button.click()
    for phase in range(3):
        draw(widget, phase, [(10, 80 * phase + 20), (110, 80 * phase + 60)])
    settle(widget)
    pixels, truth = bands([128, 188], seed=1)
    viewer.add_image(pixels, name="second")
    viewer.reset_view()
    settle(widget)
    widget.apply_button.click()
    settle(widget)
    assert "two exposures fit" in widget.status.text()
    assert widget.document.find(ClassifyPhases) is None
    widget.exposure.value = "likeliest"
    widget()
    assert widget.document.find(ClassifyPhases).exposure == "likeliest"
    widget.exposure.value = "auto"
    draw(widget, 1, [(10, 20), (110, 60)])
    assert np.mean(np.asarray(widget().data) == truth + 1) > 0.97
