from functools import partial

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QDockWidget

import napari_microprep as mp
from napari_microprep.viewer.compat.docking import MOST_TABS, in_front
from napari_microprep.viewer.widgets.start import menu
from napari_microprep.viewer.widgets.start.jobs import JOBS
from napari_microprep.viewer.widgets.start.places import NOT_STEPS, PLACES, open_step
from napari_microprep.viewer.widgets.start.search import OTHER_NAMES, search
from napari_microprep.viewer.widgets.start.widget import DONE
from napari_microprep.workflow.catalogue import our_declarations


@pytest.fixture
def start(viewer, open_widget, settle):
    yield open_widget("Start")
    for widget in list(viewer.window.dock_widgets.values()):
        widget.close()
        settle(widget)


def enter(field, text):
    field.selectAll()
    QTest.keyClicks(field, text)
    QTest.keyClick(field, Qt.Key.Key_Return)


def test_what_is_known_can_be_corrected(viewer, start, settle, rng):
    viewer.add_image(rng.integers(0, 200, (3, 60, 70), np.uint8), rgb=False)
    facts = start.facts
    assert facts.scale_note.isVisible()
    for field, text in ((facts.scale, "250 nm"), (facts.data_bar, "8"), (facts.no_data, "0")):
        enter(field, text)
        settle(start)
    for pages, field, text in ((0, facts.z_step, "2"), (2, facts.channels, "a, b, c")):
        facts.pages.setCurrentIndex(pages)
        facts.pages.activated.emit(pages)
        settle(start)
        enter(field, text)
        settle(start)
        assert start.image().spacing == ({} if pages else {"Z": 2})
    image = start.image()
    assert (image.pixel_size, image.data_bar, image.nodata) == ((0.25, 0.25), 8, 0)
    assert (image.axes, image.channels) == ("CYX", ("a", "b", "c"))
    assert not facts.scale_note.isVisible()
    enter(facts.channels, "a, b")
    assert start.status.text() == "Give 3 different names, one for each channel."


def test_a_stage_opens_its_widget_and_is_ticked_from_the_recipe(viewer, start, settle, rng):
    viewer.add_image(rng.integers(0, 200, (60, 70), np.uint8))
    start.job.setCurrentText("Only filtering")
    start.stages[2].click()
    blur = start.result
    assert blur.declared.name == "gaussian_blur"
    assert DONE not in start.stages[2].text()
    blur()
    assert DONE in start.stages[2].text()
    blur.undo_button.click()
    settle(blur)
    assert DONE not in start.stages[2].text()


def test_every_step_opens_and_the_dock_stays_tidy(viewer, start, qtbot, rng):
    viewer.add_image(rng.integers(0, 200, (60, 70), np.uint8))
    named = {stage.step for stages in JOBS.values() for stage in stages} | {*OTHER_NAMES, *PLACES}
    assert named <= {*our_declarations(), *NOT_STEPS}
    for name in (*PLACES, *(our_declarations().keys() - PLACES.keys())):
        widget = open_step(viewer, name)
        qtbot.waitUntil(partial(in_front, widget.native), timeout=60_000)
        if hasattr(widget, "operation"):
            assert widget.declared.name == name
    docks = [each.native.parentWidget() for each in viewer.window.dock_widgets.values()]
    assert all(isinstance(dock, QDockWidget) for dock in docks)
    assert sum(not dock.isHidden() for dock in docks) == MOST_TABS
    assert not start.native.parentWidget().isHidden()
    menu.separate_stains(viewer)
    (front,) = (each for each in viewer.window.dock_widgets.values() if in_front(each.native))
    assert front.declared.name == "separate_stains"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("blur", "gaussian_blur"),
        ("Analyze Particles...", "measure_objects"),
        ("white_tophat", "top_hat"),
        ("watershed", "watershed"),
        ("colour deconv", "separate_stains"),
        ("scale", "set_scale"),
    ],
)
def test_the_search_knows_other_programs_names(text, name):
    assert name in [found.name for found in search(text)[:2]]


def test_steps_and_measurements_of_ones_own_get_a_widget(viewer, start, settle, qtbot, rng):
    lifted = mp.step(margin=0, name="lifted")(lambda pixels, by=3: pixels + by)

    class Darkest(mp.Measurement):
        """The lowest grey level."""

        name = "darkest_level"

        def measure(self, image):
            return mp.Table(("lowest",), [(int(np.min(np.asarray(image))),)])

    viewer.add_image(pixels := rng.integers(0, 200, (60, 70), np.uint8))
    enter(start.search, "lifted")
    widget = start.result
    qtbot.waitUntil(partial(in_front, widget.native), timeout=60_000)
    viewer.reset_view()
    widget.preview.enabled.setChecked(True)
    settle(widget)
    np.testing.assert_array_equal(widget.preview.layer.data, lifted(pixels))
    np.testing.assert_array_equal(widget(by=9).data, pixels + 9)
    enter(start.search, "lowest grey")
    assert start.result.declared is Darkest
    assert list(start.result().rows) == [(pixels.min() + 9,)]


@pytest.mark.parametrize(
    "key", ["stained_slide", "ki67_field", "cells", "nuclear_volume", "rock_volume", "ore_tiles"]
)
def test_each_job_has_a_sample_with_a_scale(viewer, start, settle, key):
    viewer.open_sample("napari-microprep", key)
    settle(start)
    assert start.image().pixel_size is not None
    assert start.image().is_volume(None) == key.endswith("volume")
