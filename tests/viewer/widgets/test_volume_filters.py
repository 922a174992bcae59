import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_microprep as mp
from napari_microprep.viewer.widgets.delineation import DelineationWidget
from napari_microprep.viewer.widgets.diffusion import DiffusionWidget
from napari_microprep.viewer.widgets.morphology import MorphologyWidget, RankWidget
from napari_microprep.viewer.widgets.reconstruction import ReconstructionWidget


def switch_of(widget):
    editors = widget.form.editors
    return editors["volume"] if "volume" in editors else editors["footprint"].switch


@pytest.mark.parametrize(
    ("kind", "name", "options"),
    [
        (MorphologyWidget, "opening", {"footprint": "cube:3"}),
        (RankWidget, "gaussian_blur", {"sigma": 1, "volume": True}),
        (DelineationWidget, "delineate", {"volume": True}),
        (DiffusionWidget, "perona_malik", {"volume": True}),
        (ReconstructionWidget, "fill_holes", {"volume": True}),
    ],
)
def test_one_switch_says_volume_and_the_preview_is_the_exact_slice(
    viewer, settle, rng, tmp_path, kind, name, options
):
    pixels = rng.integers(0, 256, (9, 40, 50), np.uint8)
    image = mp.Image(pixels, axes="ZYX", pixel_size=(1, 1), spacing={"Z": 1.5})
    mp.write(image, tmp_path / "stack.ome.tif")
    viewer.open(tmp_path / "stack.ome.tif", plugin="napari-microprep")
    viewer.window.add_dock_widget(widget := kind(viewer))
    widget.choose(name)
    settle(widget)
    switch = switch_of(widget)
    assert switch.native.isVisibleTo(widget.native)
    switch.choice.setCurrentText("the volume")
    viewer.dims.set_current_step(0, 3)
    viewer.scene.camera.zoom = 2
    widget.preview.enabled.setChecked(True)
    settle(widget)
    expected = np.asarray(getattr(mp, name)(image, **options))
    assert_array_equal(np.squeeze(widget.preview.layer.data), expected[3])
    widget.apply_button.click()
    settle(widget)
    assert_array_equal(viewer.layers[-1].data, expected)

    viewer.add_image(pixels[0])
    widget.input.value = viewer.layers[-1]
    settle(widget)
    assert not switch.native.isVisibleTo(widget.native)
    assert not widget.current_steps()[0].depth()
