"""Bright objects show the light that a nearly black ground does not."""

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.filters.illumination.estimators.dim_ground import shading_of
from napari_microprep.filters.illumination.estimators.fields.from_fields import witnesses_in
from napari_microprep.workflow.batch.running import Batch
from tests.filters.illumination.scenes import (
    LIGHTS,
    contrast_ratios,
    discs,
    error,
    heard,
    light,
    nuclei,
    tile_light,
)

FIELD = light("cos4", (192, 192))


def cells(count, side=192, each=25):
    """Fields of nuclei that differ by 30 %, with their glow."""
    rng = np.random.default_rng(0)
    fields = np.zeros((count, side, side))
    for field in fields:
        for centre in rng.uniform(0, side, (each, 2)):
            field[discs(side, [centre], 5)] = 400 * rng.lognormal(0, 0.3)
    blurs = (ndimage.gaussian_filter(fields, (0, sigma, sigma)) for sigma in (1, 12))
    return next(blurs) + 0.05 * next(blurs)


def recorded(values):
    """By a camera with an offset, which hides all shading of a black ground."""
    return np.rint(values + np.random.default_rng(1).normal(100, 2, values.shape)).astype("u2")


def shading_left(even, scenes):
    """The spread of the gain of the objects' pixels."""
    gains = ((even - np.median(even)) / scenes.clip(min=1))[scenes > 200]
    return gains.std() / gains.mean()


@pytest.mark.parametrize("kind", ["auto", "stack"])
def test_many_fields_show_the_shading_of_their_objects(kind, tmp_path):
    scenes = cells(12)
    stack = recorded(scenes * FIELD)
    even, job = heard(lambda: mp.correct_illumination(stack, kind))
    assert shading_left(even, scenes) < 0.05 < 0.13 < shading_left(stack, scenes)
    assert np.median(even, axis=0).std() < 2.5
    assert any("brightness of the objects" in note for note in job.notes)
    assert not job.warnings
    estimate = {"auto": mp.auto_background, "stack": mp.stack_background}[kind]
    estimate(stack).save(saved := tmp_path / "lamp.background")
    np.testing.assert_array_equal(mp.correct_illumination(stack, saved), even)


@pytest.mark.parametrize("haze", [0, 60])
@pytest.mark.parametrize("kind", ["auto", "stack"])
def test_many_evenly_lit_fields_keep_their_contrast(kind, haze):
    scenes = cells(12)
    even, _ = heard(lambda: mp.correct_illumination(recorded(scenes + haze * FIELD), kind))
    assert shading_left(even, scenes) < 0.02


@pytest.mark.parametrize("cut", [-np.inf, 0, 30], ids=["about 0", "clipped", "exactly 0"])
@pytest.mark.parametrize("kind", ["auto", "stack"])
def test_objects_on_a_black_ground_lose_their_shading(kind, cut):
    scenes = cells(12)
    stack = recorded(scenes * FIELD) - 100.0
    even, _ = heard(lambda: mp.correct_illumination(np.where(stack > cut, stack, 0), kind))
    assert shading_left(even, scenes) < 0.06
    assert abs(np.median(even)) < 6


def test_real_nuclei_on_black_are_not_taken_for_their_own_light(shared_data):
    for image, labels in nuclei(shared_data / "training" / "dsb_grey", slice(48, 133, 6)):
        black = (image - np.percentile(image, 10) - 2).clip(min=0).astype(np.uint8)
        even, _ = heard(lambda black=black: mp.correct_illumination(black))
        assert np.mean(np.abs(contrast_ratios(black, even, labels) - 1) > 0.15) < 0.1


def test_a_blur_of_shaded_objects_is_not_divided_by():
    (scene,) = cells(1, 512, 300)
    image = recorded(scene * light("cos4", scene.shape) ** 1.5)
    assert shading_left(mp.correct_illumination(image), scene) < 0.06
    _, job = heard(lambda: mp.correct_illumination(image, "gaussian:101"))
    assert job.choices["method"] == "subtract"


def test_frames_of_one_scene_prove_no_more_than_one_of_them():
    first, *others = (witnesses_in(mp.Image(each))[0] for each in recorded(cells(12) * FIELD**0.6))
    assert shading_of([first, *others])
    assert shading_of([first]) is None
    assert shading_of([first] * 100) is None


def test_the_likely_error_is_of_the_size_of_the_true_one():
    background = mp.auto_background(recorded(cells(8) * FIELD))
    found = 100 * error(np.asarray(background)[0], FIELD)
    assert found / 2 < background.record["error_percent"] < 4 * found


def test_the_peaks_of_a_texture_are_no_objects(rng):
    texture = ndimage.gaussian_filter(rng.normal(size=(256, 256)), 2)
    assert witnesses_in(mp.Image(100 + 10 * texture / texture.std())) == [None]


@pytest.mark.parametrize("is_haze", [False, True])
def test_the_tiles_of_a_dim_mosaic_tell_shading_from_a_haze(is_haze):
    (scene,), field = cells(1, 768, 400), tile_light((768, 768), (192, 192))
    image = recorded(scene + 60 * field if is_haze else (scene + 20) * field)
    even, job = heard(lambda: mp.correct_illumination(image))
    assert job.choices["background"]["pitch"] == [192, 192]
    assert shading_left(even, scene) < 0.05


@pytest.mark.parametrize("change", [None, "even light", "another size", "each", "a damaged file"])
def test_a_batch_shares_the_light_that_only_its_fields_together_show(tmp_path, change):
    scenes = cells(12)
    stack = recorded(scenes * (1 if change == "even light" else FIELD))
    (folder := tmp_path / "fields").mkdir()
    for number, field in enumerate(stack):
        mp.write(field, folder / f"{number}.tif")
    if change == "another size":
        mp.write(stack[0, :150], folder / "other.tif")
    if change == "a damaged file":
        (folder / "0 cut.tif").write_bytes((folder / "0.tif").read_bytes()[:3000])
    recipe, choice = mp.Recipe([{"correct_illumination": {}}]), "each" if change == "each" else None
    batch = Batch(recipe, [folder], tmp_path / "out", background=choice)
    with Job(workers=1).active():  # starting further processes would take longer
        batch.run()
    assert len(batch.failures()) == (change == "a damaged file")
    even = np.array([mp.read(tmp_path / "out" / f"{number}.tif") for number in range(12)])
    if change in (None, "a damaged file"):
        assert shading_left(even, scenes) < 0.05
    else:
        np.testing.assert_array_equal(even[3], mp.correct_illumination(stack[3]))


def test_real_dim_fields_lose_a_vignette_together(shared_data):
    fields = [f for f in nuclei(shared_data / "labelled" / "fluo") if f[0].shape == (256, 256)]
    for name in LIGHTS:
        field = light(name, (256, 256))
        stack = np.rint([image * field for image, _ in fields]).astype(np.uint8)
        even, _ = heard(lambda stack=stack: mp.correct_illumination(stack))
        ratios = [contrast_ratios(a, b, ids) for (a, ids), b in zip(fields, even, strict=True)]
        assert np.mean(np.abs(np.concatenate(ratios) / field.mean() - 1) > 0.15) < 0.05


def test_a_cluster_and_a_report_share_that_light_too(tmp_path):
    scenes = cells(12)
    (folder := tmp_path / "fields").mkdir()
    for number, field in enumerate(recorded(scenes * FIELD)):
        mp.write(field, folder / f"{number}.tif")
    recipe = mp.Recipe(["correct_illumination"])
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster), Job().active():
        Batch(recipe, [folder], tmp_path / "out").run()
    even = np.array([mp.read(tmp_path / "out" / f"{number}.tif") for number in range(12)])
    assert shading_left(even, scenes) < 0.05
    with Job(workers=1).active():
        mp.write_report(recipe, folder, tmp_path / "report.html")
    assert "kind: stack" in (tmp_path / "report.html").read_text(encoding="utf-8")
