"""Another layer of the same image stands for that result, so a recipe suits the next image."""

import numpy as np
import pytest
from napari.utils.notifications import notification_manager
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.filters.extent.steps import SetScale
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.compat.napari_private import MIXED_UNITS
from napari_microprep.viewer.layers.convert import layers_of, put_layers
from napari_microprep.viewer.layers.geometry import visible_box
from napari_microprep.viewer.layers.refilling import set_options
from napari_microprep.viewer.layers.workspace import check_not_in_use
from napari_microprep.viewer.widgets.start.places import open_step
from napari_microprep.workflow.image_parts import image_parts

BASICS = "Grey, invert, crop"


def field(seed):
    pixels = [ore_section((64, 80), seed=2 * seed + channel).image for channel in range(2)]
    return mp.Image(np.stack(pixels), channels=["DAPI", "CD3"])


@pytest.fixture
def channels(viewer, tmp_path):
    mp.write(field(0), tmp_path / "field.ome.tif")
    return viewer.open(tmp_path / "field.ome.tif", plugin="napari-microprep")


@pytest.fixture
def said():
    """What napari has shown in its corner."""
    notification_manager.records.clear()
    return lambda: [str(each.message) for each in notification_manager.records]


def saved(widget, tmp_path):
    widget.document.recipe().save(tmp_path / "recipe.yaml")
    recipe = mp.Recipe.load(tmp_path / "recipe.yaml")
    assert not image_parts(recipe.entries)
    assert not list(tmp_path.glob("recipe-*"))
    return recipe


def test_another_channel_as_intensity_is_that_of_each_field(channels, open_widget, tmp_path):
    mask = open_widget("Rank filters")(operation="local_threshold", only_channel="DAPI", size=15)
    objects = open_widget("Objects")
    objects(input=mask, method="labels", intensity=channels[1])
    dapi, cd3 = np.asarray(field(1))
    labels, count = ndimage.label(mp.local_threshold(dapi, 15), np.ones((3, 3)))
    rows = saved(objects, tmp_path).measure(field(1))
    means = [row["intensity_mean"] for row in rows if row["label"]]
    assert means == pytest.approx(ndimage.mean(cd3, labels, range(1, count + 1)))


def test_a_mask_as_roi_is_made_anew_for_each_field(viewer, channels, open_widget, tmp_path):
    recipe, basics, rank = map(open_widget, ("Recipe", BASICS, "Rank filters"))
    mask = rank(operation="local_threshold", only_channel="CD3", size=31)
    mask.name = "tissue"
    basics(roi=mask, input=channels[0], operation="invert", only_channel="DAPI")
    rank(input=mask, operation="median")
    assert basics.roi.value is rank.roi.value is viewer.layers["tissue"]
    assert recipe.list.item(3).text().endswith("image + tissue (ROI) → filtered")

    def expected(image):
        dapi, cd3 = np.asarray(image)
        tissue = mp.median(mp.local_threshold(cd3, 31), rank.footprint.value)
        return np.stack([np.where(tissue, ~dapi, dapi), cd3])

    assert_array_equal([e.data for e in basics.shown.pictures[-1].layers], expected(field(0)))
    assert_array_equal(saved(basics, tmp_path)(field(1)), expected(field(1)))

    viewer.layers.clear()
    viewer.open(tmp_path / "field.ome.tif", plugin="napari-microprep")
    recipe.open_recipe(tmp_path / "recipe.yaml")
    recipe.wait()
    basics.wait()
    assert basics.roi.value is viewer.layers["field (tissue)"]


@pytest.mark.parametrize("is_copy", [False, True])
def test_a_filtered_layer_as_marker(viewer, open_widget, tmp_path, is_copy):
    first, second = (ore_section((64, 80), seed=seed).image for seed in range(2))
    source = viewer.add_image(first)
    recipe, morphology = open_widget("Recipe"), open_widget("Morphology")
    eroded = morphology(operation="erosion", footprint="disk:3")
    if is_copy:
        recipe.buttons["Keep a copy"].click()
        recipe.wait()
        kept = viewer.layers[-1]
        morphology(input=eroded, operation="dilation")
        eroded = kept
    widget = open_widget("Reconstruction")
    result = widget(operation="reconstruction", marker=eroded, input=source)
    assert_array_equal(result.data, mp.reconstruction(mp.erosion(first, "disk:3"), first))
    expected = mp.reconstruction(mp.erosion(second, "disk:3"), second)
    assert_array_equal(saved(widget, tmp_path)(second), expected)


def test_a_mask_of_each_slice_is_a_roi_for_that_slice(viewer, open_widget, tmp_path):
    first, second = (mp.Image(np.asarray(field(seed)), axes="ZYX") for seed in range(2))
    source = put_layers(viewer, layers_of(first))[0]
    basics, rank = open_widget(BASICS), open_widget("Rank filters")
    mask = rank(operation="local_threshold", size=31)
    inverted = basics(roi=mask, input=source, operation="invert")
    measure = open_widget("Measure")
    measure(input=source, thresholds=[100])

    def expected(image):
        pixels = np.asarray(image)
        return np.where(mp.local_threshold(pixels, 31), ~pixels, pixels)

    assert_array_equal(inverted.data, expected(first))
    recipe = saved(basics, tmp_path)
    assert_array_equal(recipe(second), expected(second))
    counted = sum(row["voxels"] for row in recipe.measure(second))
    assert counted == mp.local_threshold(np.asarray(second), 31).sum()


def test_a_finder_of_ones_own_stays_on_its_channel_to_be_tried_again(viewer, channels):
    @mp.step(margin=80, labels=True)
    def above(pixels, level: int = 100):
        return ndimage.label(pixels > level)[0]

    viewer.layers.selection.active = channels[0]
    (widget := open_step(viewer, "above")).wait()
    widget.only_channel.value = "CD3"
    widget.preview.enabled.setChecked(True)
    for level in (100, 150):
        labels = widget(level=level)
        assert_array_equal(labels.data, ndimage.label(np.asarray(field(0))[1] > level)[0])
    assert [entry.declaration.name for entry in widget.document.entries] == ["select", "above"]


def test_steps_go_only_with_their_layer_and_that_is_said(viewer, channels, open_widget, said):
    basics, rank = open_widget(BASICS), open_widget("Rank filters")
    mask = rank(operation="local_threshold", only_channel="DAPI", size=15)
    other = rank(input=channels[1], only_channel="CD3")
    result = basics(roi=mask, input=channels[0], operation="invert")
    viewer.layers.remove(mask)  # the inversion needs it
    assert (len(basics.document.entries), said()) == (5, [])
    viewer.layers.remove(other)
    basics.wait()
    assert "no longer has Select planes → Local threshold" in said()[-1]
    assert [stage.name for stage in basics.document.stages] == ["image", "mask", "filtered"]
    assert not basics.shown.pending and result in basics.shown.layers


def test_a_change_that_cannot_be_computed_blocks_nothing(viewer, channels, open_widget):
    rank = open_widget("Rank filters")
    mask = rank(operation="local_threshold", only_channel="DAPI", size=15)
    rank.document.add([mp.Recipe([{"keep_objects": {"where": "aera > 9"}}]).entries[0].declaration])
    rank.wait()
    assert "The change was undone" in rank.status.text()
    assert not rank.shown.pending
    assert rank(input=mask, operation="median") is mask


def test_a_warning_stays_with_its_result_and_is_saved(viewer, open_widget, tmp_path):
    viewer.add_image(np.full((40, 50), 250, np.uint8))
    recipe, light = open_widget("Recipe"), np.tile(np.linspace(1, 2, 50), (40, 1))
    correction = {"correct_illumination": {"background": light, "method": "divide"}}
    recipe.document.open(mp.Recipe([correction, "invert"]))
    recipe()
    open_widget("Rank filters")(operation="median")
    assert "were clipped" in recipe.messages.text()
    mp.write(recipe.image(), tmp_path / "result.tif")
    assert mp.read(tmp_path / "result.tif").messages.warnings == recipe.image().messages.warnings


def test_a_phase_map_follows_its_thresholds_and_colours(viewer, open_widget):
    viewer.add_image(ore := ore_section((64, 80)).image)
    recipe = open_widget("Recipe")
    for threshold, colour in ((80, "#ff0000"), (120, "#ff0000"), (100, "#0000ff")):
        phases = {"thresholds": [threshold], "colours": ["#000000", colour]}
        recipe.document.open(mp.Recipe([{"label_phases": phases}]))
        recipe()
        assert_array_equal(viewer.layers[-1].data, 1 + (ore >= threshold))
        assert colour == "#" + bytes((255 * viewer.layers[-1].get_color(2)[:3]).astype("u1")).hex()
        set_options(
            viewer.layers[-1], {"colormap": viewer.layers[-1].colormap.model_copy(deep=True)}
        )


def test_no_file_that_the_window_reads_can_be_saved_onto(viewer, channels, open_widget, tmp_path):
    mp.write(np.asarray(field(0))[0] > 100, mask := tmp_path / "mask.tif")
    (kernel := tmp_path / "corner.txt").write_text("1 1\n1 0\n")
    open_widget("Recipe").document.open(mp.Recipe([{"erosion": {"footprint": str(kernel)}}]))
    viewer.open(mask, plugin="napari")
    for path in (mask, kernel, tmp_path / "field.ome.tif"):
        with pytest.raises(ValueError, match="would change the input"):
            check_not_in_use(path)
    check_not_in_use(tmp_path / "new.tif")


@pytest.mark.parametrize("step", [2.0, None])
def test_a_volume_and_its_results_keep_their_proportions(viewer, open_widget, said, rng, step):
    pixels, spacing = rng.integers(0, 200, (6, 30, 40), np.uint8), {"Z": step} if step else {}
    source = put_layers(viewer, layers_of(mp.Image(pixels, axes="ZYX", spacing=spacing)))[0]
    basics, rank = open_widget(BASICS), open_widget("Rank filters")
    filtered = rank(operation="median")
    basics.roi.value = painted = viewer.add_labels(np.ones((30, 40), np.uint8))
    viewer.dims.set_current_step(0, 1)
    basics(operation="set_scale", pixel_size="0.25um")
    assert viewer.dims.current_step[0] == 1
    viewer.dims.ndisplay = 3
    mask = rank(operation="local_threshold", input=filtered, size=9)
    viewer.screenshot(flash=False)
    for layer in (source, filtered, mask):
        assert list(layer.scale) == [step or 0.25, 0.25, 0.25]
    assert dict(rank.image().spacing) == spacing
    assert list(painted.scale) == [0.25, 0.25]
    assert len(viewer.layers) == 4
    assert not said()


def test_a_voxel_size_that_is_typed_into_napari_joins_the_recipe(viewer, open_widget, tmp_path):
    mp.write(np.zeros((5, 8, 9), np.uint8), tmp_path / "stack.tif")
    layer = put_layers(viewer, layers_of(mp.read(tmp_path / "stack.tif")))[0]
    recipe = open_widget("Recipe")
    layer.scale = (4, 1, 1)
    recipe.wait()
    assert "has no unit" in recipe.notice.text.text()
    layer.units = ("um",) * 3
    recipe.wait()
    result = recipe.document.recipe()(mp.read(tmp_path / "stack.tif"))
    assert (result.voxel, result.is_volume(None), list(layer.scale)) == ((4, 1, 1), True, [4, 1, 1])


def test_the_view_and_a_preview_follow_a_new_scale(viewer, open_widget, said):
    viewer.add_image(ore_section((64, 80)).image)
    rank = open_widget("Rank filters")
    rank.preview.enabled.setChecked(True)
    rank.wait()
    viewer.reset_view()
    zoom = viewer.scene.camera.zoom
    rank.document.add([SetScale.create(pixel_size=0.25)])
    rank.wait()
    viewer.screenshot(flash=False)
    assert viewer.scene.camera.zoom == pytest.approx(4 * zoom, rel=0.05)
    assert not said()


def test_a_filter_of_intensities_goes_back_from_labels_to_their_image(viewer, open_widget):
    source, recipe = viewer.add_image(ore_section((64, 80)).image), open_widget("Recipe")
    recipe.document.open(mp.Recipe([{"label_phases": {"thresholds": [99]}}]))
    recipe()
    viewer.layers.selection.active = labels = viewer.layers[-1]
    widget = open_widget("Delineation")
    assert widget.layer is source
    with pytest.raises(ValueError, match=f"choose “{source.name}” under Image"):
        widget(input=labels)


@pytest.mark.parametrize("is_zoomed", [False, True])
def test_a_dock_cuts_nothing_off_a_whole_view(viewer, open_widget, qtbot, is_zoomed):
    qtbot.waitUntil(lambda: viewer.canvas.size[1] > 900)
    layer = viewer.add_image(np.eye(40, 90))
    viewer.scene.camera.zoom = zoom = viewer.scene.camera.zoom * (1 + is_zoomed)
    open_widget("Start").wait()
    assert viewer.canvas.size[1] < 800
    assert (viewer.scene.camera.zoom == pytest.approx(zoom)) == is_zoomed
    assert (visible_box(viewer, layer).shape == (40, 90)) != is_zoomed


def test_images_with_and_without_a_scale_are_remarked_on_once(viewer, open_widget, said):
    rank = open_widget("Rank filters")
    for size in ((0.5, 0.5), None):
        (layer,) = put_layers(viewer, layers_of(mp.Image(np.eye(40), pixel_size=size)))
        viewer.screenshot(flash=False)
    rank(input=layer, operation="median")
    viewer.screenshot(flash=False)
    assert said() == [MIXED_UNITS]
