import numpy as np
import pytest
from PIL import Image as Picture

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.classification.exposure import Exposure
from napari_microprep.measure.classification.features import feature_kinds, pyramid
from napari_microprep.sample_data import ore_section
from tests.measure.classification.scenes import bands, scene, strokes
from tests.workflow.batch.test_batch import rows_of, run


def test_features_under_an_exposure_are_those_of_the_exposed_picture(rng):
    def features(channels):
        grey = channels.mean(0, keepdims=True)
        planes = np.concatenate([grey, channels[1:] - grey], dtype=np.float32)
        return pyramid(planes).at(np.arange(40), np.arange(40))

    channels, offsets = rng.random((3, 96, 96)), np.array([0.1, -0.2, 0.3])
    found = Exposure(np.full(3, 0.7), offsets).of_features(features(channels), feature_kinds(3))
    np.testing.assert_allclose(found, features(0.7 * channels + offsets[:, None, None]), atol=0.01)


@pytest.mark.parametrize(
    "change",
    [
        lambda p: p * 0.6,
        lambda p: p * 1.4,
        lambda p: p + 45.0,
        lambda p: p * 0.6 + 90,
        lambda p: p * 1.5 - 70,
        lambda p: p * np.uint16(257),
    ],
)
def test_another_exposure_is_allowed_for(taught, change):
    pixels, truth = scene(1)
    with Job().active() as job:
        assert np.mean(mp.classify_phases(change(pixels), taught[2]) != truth) < 0.05
    assert job.notes[0].startswith("Allowed for an")


@pytest.fixture(scope="module")
def sections():
    first, second = (ore_section((600, 600), seed=seed) for seed in (3, 4))
    return mp.train_phases(first.image, strokes(first.phases + 1)), second


@pytest.mark.filterwarnings("ignore:.*unlike every example")
@pytest.mark.parametrize(("gain", "noise"), [(0.7, 2), (0.5, 2.5), (0.35, 3), (1, 7), (1, 12)])
def test_a_dimmer_or_noisier_picture_keeps_its_phases(rng, sections, gain, noise):
    model, section = sections
    found = mp.classify_phases(rng.normal(section.image * gain, noise), model)
    assert np.mean(found != section.phases + 1) < 0.03


def ore(rng, shares):
    """Gangue, a grey, a light and a yellow mineral, in stripes with these `shares` of the area."""
    truth = np.repeat(np.tile([1, 3, 2, 4], 2), np.tile(np.array(shares)[[0, 2, 1, 3]] * 2, 2))
    truth = np.tile(truth.astype(np.uint8), (160, 1))
    colours = np.array([(0, 0, 0), (50, 50, 50), (105, 103, 101), (160, 157, 153), (205, 190, 165)])
    return rng.normal(colours[truth], 3), truth


@pytest.mark.parametrize(
    ("gain", "offset"),
    [(1, -30), (0.8, 0), (1.1, -35), ((1.15, 1, 0.75), 0), (1, (45, 25, -5))],
)
def test_other_shares_under_another_light_keep_their_phases(rng, gain, offset):
    pixels, truth = ore(rng, [45, 35, 10, 10])
    model = mp.train_phases(pixels, strokes(truth), rgb=True)
    pixels, truth = ore(rng, [12, 25, 45, 18])
    found = mp.classify_phases(pixels * gain + offset, model, rgb=True)
    assert np.mean(found != truth) < 0.03


def test_examples_under_another_light_are_matched_and_their_image_is_known_again(rng, tmp_path):
    (first, truth), (second, _) = ore(rng, [25] * 4), ore(rng, [25] * 4)
    second = second * 0.7 + (60, 50, 30)
    mp.train_phases([first, second], [strokes(truth)] * 2, rgb=True).save(tmp_path / "m.phasemodel")
    model = mp.PhaseModel.load(tmp_path / "m.phasemodel")
    gain, offsets = model.header.sources[1].exposure()
    restored = second * gain + offsets / model.header.factors
    np.testing.assert_allclose(restored.mean(0), first.mean(0), atol=4)
    assert np.mean(mp.classify_phases(second, model, rgb=True) != truth) < 0.02


def test_a_field_of_one_phase_is_not_taken_for_another_exposure(taught, rng):
    assert (mp.classify_phases(rng.normal(170, 3, (120, 120)), taught[2]) == 7).all()


@pytest.fixture(scope="module")
def three_greys():
    pixels, truth = bands([100, 160, 220])
    return mp.train_phases(pixels, strokes(truth), ["dark", "grey", "light"])


@pytest.fixture
def between():
    """Dark and grey in a brighter picture, or grey and light in a darker one."""
    return bands([128, 188], seed=1)


def test_a_picture_that_fits_two_exposures_gets_a_question(three_greys, between):
    question = "cannot tell (dark|grey|light) from .*draw one example.*exposure to 'same'"
    with pytest.raises(ValueError, match=question):
        mp.classify_phases(between[0], three_greys)
    with pytest.warns(UserWarning, match="Another exposure fits"):
        found = mp.classify_phases(between[0], three_greys, exposure="likeliest")
    assert max(np.mean(found == between[1] + shift) for shift in (0, 1)) > 0.97


def test_a_model_of_two_images_still_asks_and_one_of_three_warns(between):
    images, truths = zip(*(bands([100, 160, 220], seed) for seed in (2, 3, 4)), strict=True)
    two, three = (mp.train_phases(images[:n], list(map(strokes, truths[:n]))) for n in (2, 3))
    with pytest.raises(ValueError, match="two exposures fit"):
        mp.classify_phases(between[0], two)
    with pytest.warns(UserWarning, match="Another exposure fits"):
        mp.classify_phases(between[0], three)


def test_the_better_of_two_poor_fits_gets_a_question_too(three_greys):
    with pytest.raises(ValueError, match="two exposures fit"):
        mp.classify_phases(bands([118, 140, 178], seed=1)[0], three_greys)


@pytest.mark.parametrize("shift", [0, 1])
def test_one_example_answers_it(between, shift):
    (first, first_truth), (pixels, truth) = bands([100, 160, 220]), between
    answer = strokes((truth + shift) * (truth == 1))
    model = mp.train_phases([first, pixels], [strokes(first_truth), answer])
    assert np.mean(mp.classify_phases(pixels, model) == truth + shift) > 0.97
    assert not model.header.is_varied  # so other pictures are still asked about


@pytest.mark.filterwarnings("ignore:.*unlike every example")
def test_the_same_exposure_can_be_stated(three_greys):
    pixels, truth = bands([60, 96, 132])
    assert np.mean(mp.classify_phases(pixels, three_greys) == truth) > 0.97
    found = mp.classify_phases(pixels, three_greys, exposure="same")
    assert np.mean(found[truth < 3] == 1) > 0.97


def test_a_blank_picture_is_left_at_its_exposure(three_greys):
    with pytest.warns(UserWarning, match="100 % of the image is unlike"):
        assert (mp.classify_phases(np.full((64, 64), 90.0), three_greys) == 1).all()


def test_a_batch_measures_the_other_fields_and_gives_no_number_for_that_one(
    three_greys, between, tmp_path
):
    (fields := tmp_path / "fields").mkdir()
    mp.write(between[0].astype(np.uint8), fields / "doubtful.tif")
    mp.write(bands([80, 128, 176])[0].astype(np.uint8), fields / "plain.tif")
    steps = [{"classify_phases": {"model": three_greys}}, "area_fractions"]
    run(steps, [fields], out := tmp_path / "out")
    doubtful, plain = rows_of(out / "report.csv")
    assert (doubtful["status"], plain["status"]) == ("failed", "done")
    assert "two exposures fit" in doubtful["error"]
    shares = [float(row["area fraction"]) for row in rows_of(out / "area_fractions.csv")]
    np.testing.assert_allclose(shares, [1 / 3] * 3, atol=0.02)


def test_real_ores_under_other_exposures_keep_their_minerals(shared_data):
    def pair(name):
        files = (shared_data / f"labelled/ore/train_{name}{end}.png" for end in ("", "_labels"))
        return [np.array(Picture.open(file)) for file in files]

    images, truths = zip(*map(pair, ["a36", "a17", "a51"]), strict=True)
    with Job().active():  # takes what is said about rare minerals
        model = mp.train_phases(list(images), list(map(strokes, truths)))
    for pixels, truth in map(pair, ["a23", "a03"]):
        with Job().active():
            assert np.mean(mp.classify_phases(pixels, model) != truth) < 0.2
