import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from benchmarks import labelled
from benchmarks.orchard import f1_score, orchard
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.objects import blob_search
from napari_microprep.measure.objects.blobs import FindBlobs, blob_counts, region_areas


@pytest.fixture(scope="module")
def trees():
    return orchard((400, 500))


def disc(shape, centre, radius):
    y, x = np.indices(shape)
    return np.clip(radius + 0.5 - np.hypot(y - centre[0], x - centre[1]), 0, 1)


@pytest.mark.parametrize(("radius", "noise"), [(4, 12), (10, 0), (10, 30), (22, 12)])
def test_the_trees_of_an_unevenly_lit_orchard_are_found(radius, noise):
    image, true = orchard((40 * radius,) * 2, radius=radius, noise=noise, seed=radius)
    assert f1_score(mp.find_blobs(image, radius=radius), true, radius / 2) >= 0.98


def test_neither_the_scale_of_greys_nor_their_direction_matters(trees):
    image, _ = trees
    expected = mp.find_blobs(image)
    for other in (image * np.uint16(257), image / 255):
        np.testing.assert_allclose(mp.find_blobs(other), expected, atol=0.01)
    np.testing.assert_allclose(mp.find_blobs(~image, polarity="dark"), expected, atol=0.01)


@pytest.mark.parametrize("radius", [5, 10, 13])
def test_tiles_change_nothing(trees, monkeypatch, radius):
    expected = mp.find_blobs(trees[0], radius, threshold=1)
    monkeypatch.setattr(blob_search, "TILE_SIDE", 1)
    found = mp.find_blobs(da.from_array(trees[0], 190), radius, threshold=1)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("radius", [3, 10, 60])
def test_a_disc_is_placed_within_a_pixel_and_its_strength_is_its_contrast(radius):
    centre = 4 * radius + 0.3, 3 * radius + 0.5
    image = mp.Image(50 + 80 * disc((8 * radius + 1,) * 2, centre, radius), pixel_size=(2, 2))
    ((*_, y, x, y_um, _, strength),) = FindBlobs.create(radius=radius).measure(image).rows
    assert (y, x) == pytest.approx(centre, abs=max(0.5, radius / 60))
    assert (y_um, strength) == (2 * y, pytest.approx(80, rel=0.1))


def test_equal_objects_are_all_kept_even_with_a_glint_among_them():
    centres = [(y, x) for y in range(20, 200, 40) for x in range(20, 200, 40)]
    image = sum(20 * disc((200, 200), centre, 8) for centre in centres)
    assert len(mp.find_blobs(image, 8)) == 25
    assert len(mp.find_blobs(image + 400 * disc((200, 200), centres[7], 8), 8)) == 25


def test_a_few_objects_stand_out_from_a_rich_texture(rng):
    texture = ndimage.gaussian_filter(rng.normal(size=(400, 400)), 4)
    objects = sum(80 * disc(texture.shape, (at, at), 8) for at in (50, 200, 300))
    assert len(mp.find_blobs(objects + 4 * texture / texture.std(), 8)) == 3


def test_a_texture_alone_holds_no_blobs(rng):
    assert len(mp.find_blobs(ndimage.gaussian_filter(rng.normal(size=(400, 400)), 4), 8)) == 0


def test_a_gap_between_bright_and_faint_objects_does_not_lose_the_faint(rng):
    centres = [(y, x) for y in range(15, 420, 30) for x in range(15, 420, 30)]
    image = sum((300 if i % 3 else 20) * disc((420, 420), at, 8) for i, at in enumerate(centres))
    assert len(mp.find_blobs(image + rng.normal(size=image.shape), 8)) == len(centres)


@pytest.mark.parametrize("threshold", ["auto", 20])
def test_pixels_that_are_not_square(trees, threshold):
    image = mp.Image(trees[0][::2], pixel_size=(2, 1))
    assert f1_score(mp.find_blobs(image, threshold=threshold) * (2, 1), trees[1], 5) > 0.97


def test_noise_a_slope_a_line_and_a_blank_hold_no_blobs(rng):
    noise, x = rng.normal(100, 10, (400, 400)), np.arange(400)
    for image in (
        noise,
        noise + 0.1 * x,
        noise + 80 * (abs(x - 200) < 9),
        noise * 0,
        noise * np.nan,
    ):
        assert mp.find_blobs(image, 10).shape == (0, 2)


def test_a_roi_keeps_the_blobs_whose_centres_it_holds(trees):
    everywhere = mp.find_blobs(trees[0], threshold=20)
    roi = mp.Roi.ellipse(31, 53, 300, 333)
    inside = roi.mask(mp.Image(trees[0]).content)[tuple(np.rint(everywhere).astype(int).T)]
    np.testing.assert_array_equal(
        mp.find_blobs(trees[0], threshold=20, roi=roi), everywhere[inside]
    )


def test_nan_the_data_bar_and_planes(trees):
    stack = np.stack([trees[0], trees[0]]).astype(np.float32)
    stack[0, :, :251] = np.nan
    found = mp.find_blobs(mp.Image(stack, data_bar=108))
    assert found[:, 1].max() < 292
    assert found[found[:, 0] == 0, 2].min() > 250
    true = trees[1][trees[1][:, 0] < 292]
    assert f1_score(found[found[:, 0] == 1, 1:], true, 5) > 0.98


def test_each_channel_and_time_has_its_own_threshold_and_count(trees):
    image = mp.Image(np.stack([trees[0] * 1.0, trees[0] / 50]), axes="CYX", channels=["a", "b"])
    with Job().active() as job:
        table = FindBlobs.create().measure(image)
    count, chosen = len(trees[1]), job.choices["threshold"]
    assert table.column("channel") == ["a"] * count + ["b"] * count
    assert f"Blobs found: {count} for C=0; {count} for C=1" in job.notes
    assert chosen["channel a"] == pytest.approx(50 * chosen["channel b"], rel=0.02)
    again = mp.find_blobs(image, threshold=chosen["channel b"], channel="b")
    assert again.tolist() == [list(row[3:5]) for row in table.rows[count:]]


def test_points_added_and_deleted_by_hand_count_and_are_marked(trees):
    image, first = mp.Image(trees[0], pixel_size=(1, 1)), mp.find_blobs(trees[0])
    settings = FindBlobs.create(added="3,4", deleted=first[:2] + 2)
    table = FindBlobs.create(**settings.to_data()).measure(image)
    assert table.column("origin") == ["found"] * (len(first) - 2) + ["added"]
    scope, blobs, *_ = found = settings.find(image)
    (row,) = blob_counts(scope, blobs, settings.edited(found), region_areas(scope)).rows
    assert row[1:] == (len(first) - 1, 1, 2, 200_000, 0.2, (len(first) - 1) / 0.2)
    with pytest.raises(ValueError, match="not inside"):
        FindBlobs.create(added="3,4000").measure(image)


@pytest.mark.parametrize(
    ("name", "minimum"), [("fluo", 0.95), ("he", 0.84), ("particles", 0.90), ("palms", 0.78)]
)
def test_the_real_sets_without_a_warning(shared_data, name, minimum):
    def find(field):
        channel = labelled.CHANNELS.get(name, "luminance")
        return mp.find_blobs(
            field.pixels, field.diameter / 2, polarity=field.polarity, channel=channel
        )

    with Job().active() as job:
        assert labelled.f1(find, labelled.fields(name, shared_data / "labelled")) > minimum
    assert not job.warnings
