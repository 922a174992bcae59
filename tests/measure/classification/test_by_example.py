import io
import json
import zipfile

import dask.array as da
import numpy as np
import pytest
from PIL import Image as Picture
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.measure.classification import appearance, features, steps
from napari_microprep.measure.classification.arena import fresh
from napari_microprep.measure.classification.marks import Shape, marks_of_labels, marks_of_shapes
from napari_microprep.measure.classification.training import Marked, train
from napari_microprep.sample_data import ore_section
from tests.measure.classification.scenes import scene, strokes


def test_texture_tells_phases_apart_on_this_image_and_on_another(taught):
    pixels, truth, model = taught
    assert np.mean(mp.classify_phases(pixels, model) != truth) < 0.05
    pixels, truth = scene(1)
    assert np.mean(mp.classify_phases(pixels, model) != truth) < 0.05


def test_training_is_seeded_and_does_not_depend_on_chunks(taught):
    pixels, truth, model = taught
    image = mp.Image(da.from_array(pixels, 70), pixel_size=(0.5, 0.5))
    assert mp.train_phases(image, da.from_array(strokes(truth), 33), model.names) == model


@pytest.mark.filterwarnings("ignore:.*unlike every example")
@pytest.mark.parametrize("size", [0.5, 0.31, 0.8])
def test_any_tiles_give_the_same_phases(taught, monkeypatch, size):
    pixels = scene(2, (610, 701))[0].astype(np.float32)
    pixels[ndimage.binary_dilation(pixels > 181, iterations=14)] = np.nan
    result = mp.classify_phases(mp.Image(pixels, pixel_size=(size, size)), taught[2])
    whole = np.asarray(result)
    assert np.array_equal(whole == 0, np.isnan(pixels))
    monkeypatch.setattr(steps, "_LARGEST_PART", 211)
    np.testing.assert_array_equal(result, whole)
    box = Box(301, 333, 340, 334)
    np.testing.assert_array_equal(result.raster.read((), box), whole[box.slices])


def test_the_pyramid_and_the_network_follow_their_definitions(taught, rng):
    plane = rng.random((75, 90), np.float32)
    pyramid = features.pyramid(plane[np.newaxis])
    half = ndimage.correlate(plane, np.outer(*[[1, 3, 3, 1]] * 2) / 64, mode="nearest", origin=-1)
    np.testing.assert_allclose(pyramid.levels[0][0], half := half[::2, ::2], atol=1e-6)
    np.testing.assert_allclose(pyramid.levels[0][4], ndimage.minimum_filter(half, 3), atol=1e-6)
    laplacian = ndimage.laplace(half, mode="nearest")
    np.testing.assert_allclose(pyramid.levels[0][2:4].sum(0), laplacian, atol=1e-5)
    doubled = np.empty((0, 3, 3))
    for level in pyramid.levels[::-1]:
        if len(doubled):
            doubled = ndimage.zoom(doubled, (1, 2, 2), order=1, mode="nearest", grid_mode=True)
        doubled = np.concatenate([level, doubled[:, : level.shape[1], : level.shape[2]]])
    network = taught[2].network.random(len(doubled), 3, rng)
    wanted = network.on_samples(doubled.reshape(len(doubled), -1).T)[1].T.reshape(3, 38, 45)
    _, unsmoothed = network.smoothed(pyramid, Box(0, 0, 38, 45), 0, 1.0, fresh)
    np.testing.assert_allclose(unsmoothed, wanted, atol=0.02)


def test_a_short_stroke_is_heeded_where_only_the_surroundings_differ(rng):
    """A porous layer on a solid base of the same grey, under a bright coat."""
    truth = np.tile(np.repeat([1, 2, 1], [160, 90, 130]).astype(np.uint8)[:, np.newaxis], 300)
    pores = ndimage.binary_dilation((rng.random(truth.shape) < 0.003) & (truth == 2), iterations=2)
    greys = np.where(np.arange(380)[:, np.newaxis] < 160, 210, np.where(pores, 30, 90))
    marks = np.zeros_like(truth)
    marks[20:140:20, 40:260], marks[330, 100:160], marks[185:230:10, 40:260] = 1, 1, 2
    pixels = rng.normal(greys, 3)
    assert np.mean(mp.classify_phases(pixels, mp.train_phases(pixels, marks)) != truth) < 0.1


def test_three_strokes_in_the_middle_of_large_grains_suffice_for_plain_greys():
    section = ore_section()
    marks = np.zeros_like(section.phases)
    for phase in range(4):
        depth = ndimage.distance_transform_edt(np.pad(section.phases == phase, 1))[1:-1, 1:-1]
        for _ in range(3):
            y, x = np.unravel_index(depth.argmax(), depth.shape)
            for step in range(-int(0.6 * depth[y, x]), int(0.6 * depth[y, x]) + 1):
                marks[y + step - 1 : y + step + 2, x + step - 2 : x + step + 3] = phase + 1
            depth[max(y - 200, 0) : y + 200, max(x - 200, 0) : x + 200] = 0
    found = mp.classify_phases(section.image, mp.train_phases(section.image, marks))
    assert np.mean(found != section.phases + 1) < 0.015


def test_another_pixel_size_is_rescaled(taught):
    pixels, truth = (np.kron(each, np.ones((3, 3), np.uint8)) for each in scene(1))
    image = mp.Image(pixels, pixel_size=(0.5 / 3, 0.5 / 3))
    assert np.mean(np.asarray(mp.classify_phases(image, taught[2])) != truth) < 0.07
    with pytest.raises(ValueError, match="too different"):
        mp.classify_phases(mp.Image(pixels, pixel_size=(50, 50)), taught[2])


def test_what_is_unlike_every_example_is_measured(taught, rng):
    pixels = scene(1)[0]
    pixels[:, :52] = rng.normal(240, 3, (200, 52))
    with pytest.warns(UserWarning, match=r"(19|2[0-2]) % of the image is unlike every example"):
        mp.classify_phases(pixels, taught[2])


def test_padding_gets_no_phase(taught):
    pixels, truth = (np.pad(each, ((0, 0), (0, 100))) for each in scene(1))
    assert np.mean(mp.classify_phases(pixels, taught[2]) != truth) < 0.05


@pytest.mark.parametrize("count", [2, 4, 5])
def test_channels_are_found_by_their_names(rng, count):
    truth, names = scene()[1], list("abcde"[:count])
    pixels = rng.normal(500, 20, (count, *truth.shape))
    pixels[-1] += 200 * (truth == 5) - 200 * (truth == 7)
    pixels[0] -= 200 * (truth == 5) - 200 * (truth == 7)
    model = mp.train_phases(mp.Image(pixels, axes="CYX", channels=names), strokes(truth))
    turned = mp.Image(da.from_array(pixels[::-1], 99), axes="CYX", channels=names[::-1])
    assert np.mean(mp.classify_phases(turned, model).data != truth).compute() < 0.05
    for other in (pixels[0], mp.Image(pixels, axes="CYX", channels=list("vwxyz"[:count]))):
        with pytest.raises(ValueError, match="the examples were drawn on the channels a, b"):
            mp.classify_phases(other, model)


def test_examples_on_several_images_and_on_one_slice_of_a_volume():
    (first, first_truth), (second, second_truth), (third, truth) = map(scene, range(3))
    examples = [strokes(first_truth) * (first_truth != 7), strokes(second_truth)]
    model = mp.train_phases([first, second * 0.7], examples)
    assert np.mean(mp.classify_phases(third, model) != truth) < 0.05
    volume = mp.Image(np.stack([first, second, third]), axes="ZYX")
    model = mp.train_phases(volume, np.stack([0 * truth, strokes(second_truth), 0 * truth]))
    assert np.mean(np.asarray(mp.classify_phases(volume, model))[2] != truth) < 0.05


def test_a_large_image_is_learnt_from_patches(monkeypatch):
    monkeypatch.setattr(appearance, "_WHOLE_AREA", 1000)
    pixels, truth = scene(3, (600, 700))
    found = mp.classify_phases(pixels, mp.train_phases(pixels, strokes(truth)))
    assert np.mean(found != truth) < 0.05


def test_the_result_is_a_phase_map_and_a_step_of_a_recipe(taught, tmp_path):
    pixels, _, model = taught
    recipe = mp.Recipe([{"classify_phases": {"model": model}}, "area_fractions"])
    recipe.save(tmp_path / "recipe.yaml")
    rows = mp.Recipe.load(tmp_path / "recipe.yaml").measure(pixels)
    assert [row["name"] for row in rows] == ["smooth", "rough", "bright"]
    np.testing.assert_allclose([row["area fraction"] for row in rows], [0.4, 0.4, 0.2], atol=0.025)
    mp.write(result := recipe(mp.Image(pixels)), tmp_path / "phases.ome.tif")
    np.testing.assert_array_equal(mp.Recipe.load(tmp_path / "phases.ome.tif")(pixels), result)


def test_the_file_holds_plain_arrays_and_the_examples(taught, tmp_path):
    model, path = taught[2], tmp_path / "three.phasemodel"
    model.save(path)
    loaded = mp.PhaseModel.load(path)
    assert loaded == model
    np.testing.assert_array_equal(loaded.samples.features, model.samples.features)
    with pytest.raises(FileExistsError):
        model.save(path)
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    newer = np.frombuffer(json.dumps({**header, "version": 2}).encode(), np.uint8)
    header["sources"][0][-1] = [0.0, 0.0]  # offsets for two channels
    for change, message in (
        ({"header": newer}, "version 2"),
        ({"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}, "damaged"),
        ({"network.hidden": arrays["network.hidden"][1:]}, "damaged"),
        ({"shares": np.array([print] * 3)}, "damaged"),
    ):
        np.savez(data := io.BytesIO(), **arrays | change)
        path.write_bytes(data.getvalue())
        assert zipfile.is_zipfile(path)
        with pytest.raises(ValueError, match=message):
            mp.PhaseModel.load(path)


def test_doubtful_examples_get_a_plain_answer(rng):
    pixels = rng.normal(np.repeat([60, 160], 100), 4, (150, 200))
    left, right = mp.Roi.rectangle(5, 5, 60, 60), mp.Roi.rectangle(5, 130, 60, 190)
    with pytest.raises(ValueError, match="at least two phases"):
        mp.train_phases(pixels, {"a": left})
    with pytest.raises(ValueError, match="nothing is marked"):
        mp.train_phases(pixels, np.zeros(pixels.shape, int))
    with pytest.raises(ValueError, match="of b mark no pixel of their own"):
        mp.train_phases(pixels, {"a": [left, right], "b": right})
    with pytest.raises(ValueError, match="of b lie on no data"):
        mp.train_phases(np.where(pixels > 110, np.nan, pixels), {"a": left, "b": right})
    with pytest.raises(ValueError, match="whole numbers of shape"):
        mp.train_phases(pixels, np.ones((9, 9), int))
    with pytest.warns(UserWarning, match="Only 4 pixels are marked as b"):
        mp.train_phases(pixels, {"a": left, "b": mp.Roi.rectangle(9, 150, 10, 151)})
    mixed = np.zeros(pixels.shape, int)
    mixed[5:140:2, 5:90], mixed[6:140:2, 5:90], mixed[5:60, 130:190] = 1, 2, 3
    with pytest.warns(UserWarning, match="contradict each other"):
        model = mp.train_phases(pixels, mixed)
    with pytest.warns(UserWarning, match="contradict each other"):
        mp.classify_phases(pixels, model)


def test_a_stroke_marks_the_pixels_under_the_brush():
    stroke = Shape(3, (), "path", ((10, 10), (10, 30), (25, 30)), 5)
    marks = marks_of_shapes(mp.Image(np.zeros((40, 40))), [stroke])
    line = np.zeros((40, 40), bool)
    line[10, 10:31] = line[10:26, 30] = True
    wanted = np.argwhere(ndimage.distance_transform_edt(~line) <= 2.5)
    assert sorted(zip(marks["y"], marks["x"], strict=True)) == list(map(tuple, wanted))


def test_a_real_ore_keeps_its_yellow_and_its_lilac_mineral(shared_data):
    pixels, truth = (
        np.array(Picture.open(shared_data / f"labelled/ore/val_a12{end}.png"))
        for end in ("", "_labels")
    )
    found = mp.classify_phases(pixels, mp.train_phases(pixels, strokes(truth)))
    for phase in np.flatnonzero(np.bincount(truth.ravel()) > 0.01 * truth.size):
        assert np.mean(found[truth == phase] == phase) > 0.6


def test_examples_on_a_further_image_keep_what_was_learnt_of_the_first(taught):
    pixels, truth, first = taught
    other = np.random.default_rng(1).normal(170, 3, (200, 260))
    marks = marks_of_labels(mp.Image(other), mp.Image(strokes(np.full(other.shape, 7, np.uint8))))
    model = train([Marked(mp.Image(other), marks)], first.header.classes, first)
    # Each image counts as one, and the second is all bright.
    np.testing.assert_allclose(model.shares, [0.2, 0.2, 0.6], atol=0.03)
    assert np.mean(mp.classify_phases(pixels, model) != truth) < 0.05


def test_a_thin_phase_that_differs_only_in_tint_is_not_worn_away(rng):
    field = ndimage.gaussian_filter(rng.normal(size=(300, 300)), 14)
    truth = (np.digitize(field, np.quantile(field, [0.4, 0.6])) + 1).astype(np.uint8)
    pixels = rng.normal(100 + 60 * np.eye(3)[truth - 1], 4)
    found = mp.classify_phases(pixels, mp.train_phases(pixels, strokes(truth), rgb=True), rgb=True)
    assert np.mean(found[truth == 2] == 2) > 0.85
