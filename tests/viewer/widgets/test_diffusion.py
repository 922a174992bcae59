import numpy as np
import pytest
from napari.layers import Labels

import napari_microprep as mp
from napari_microprep.sample_data import ore_section

ORE = ore_section((96, 128)).image


@pytest.fixture
def widget(viewer, open_widget, qtbot):
    viewer.add_image(ORE, name="ore", scale=(0.5, 0.5), translate=(10, 20), units="µm")
    widget = open_widget("Diffusion")
    qtbot.wait(50)  # the dock takes its room from the canvas
    viewer.reset_view()
    return widget


def test_each_method_previews_what_the_function_gives(widget, settle):
    widget.preview.enabled.setChecked(True)
    expected = {
        "complex_diffusion": mp.complex_diffusion(ORE, output="smoothed"),
        "edge_map": mp.edge_map(ORE),
        "ramp_preserving_diffusion": mp.ramp_preserving_diffusion(ORE),
        "perona_malik": mp.perona_malik(ORE),
    }
    for name, result in expected.items():
        widget.choose(name)
        settle(widget)
        np.testing.assert_array_equal(widget.preview.layer.data, result)
        assert isinstance(widget.preview.layer, Labels) == (name == "edge_map")


def test_both_parts_become_layers_and_the_imaginary_one_diverges(viewer, widget, settle):
    views = widget.form.editors["output"]
    views.part.setCurrentText("Both")
    views.kind.setCurrentText("as float")
    widget.apply_button.click()
    settle(widget)
    _, real, imaginary = viewer.layers
    np.testing.assert_array_equal(real.data, mp.complex_diffusion(ORE, output="real"))
    np.testing.assert_array_equal(imaginary.data, mp.complex_diffusion(ORE, output="imaginary"))
    assert imaginary.contrast_limits[0] == -imaginary.contrast_limits[1]
    assert imaginary.colormap.name != real.colormap.name


def test_a_scale_space_gets_a_slider_and_stays_in_place(viewer, widget, settle):
    widget.choose("scale_space")
    widget.apply_button.click()
    settle(widget)
    layer = viewer.layers[-1]
    np.testing.assert_array_equal(layer.data, mp.scale_space(ORE, output="smoothed"))
    assert tuple(layer.data_to_world((3, 2, 2))) == (3, 11, 21)
    assert viewer.dims.current_step[0] == 3
    assert widget.image().pixel_size == (0.5, 0.5)


def test_an_unstable_step_is_refused_in_the_status_line(viewer, widget):
    widget.form.set_values({"dt": 0.3})
    widget.apply_button.click()
    assert "cos(theta) / 4 = 0.2499987" in widget.status.text()
    assert len(viewer.layers) == 1


def test_leaving_auto_starts_from_its_value(widget, settle):
    widget.choose("perona_malik")
    editor = widget.form.editors["k"]
    editor.kind.setCurrentIndex(0)
    editor.kind.activated.emit(0)
    settle(widget)
    np.testing.assert_array_equal(mp.perona_malik(ORE, k=editor.value), mp.perona_malik(ORE))
