import dask.array as da
import numpy as np
import pytest
import pyvips
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.sample_data import PHASE_THRESHOLDS, ore_section

SQUARE = np.ones((3, 3), bool)


def by_definition(pixels, threshold, footprint=SQUARE):
    out, rows = pixels.copy(), pixels.tolist()
    offsets = np.argwhere(footprint) - np.array(footprint.shape) // 2
    for y, x in np.ndindex(pixels.shape):
        places = [(y + dy, x + dx) for dy, dx in offsets]
        around = [rows[v][u] for v, u in places if 0 <= v < len(rows) and 0 <= u < len(rows[0])]
        around, p = [value for value in around if value == value], rows[y][x]
        if around and p == p and max(around) - min(around) >= threshold:
            out[y, x] = min(around) if p - min(around) < max(around) - p else max(around)
    return out


def suggested(image):
    with Job().active() as job:
        mp.delineate(image, threshold="auto")
    return float(job.notes[0].split()[-1])


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4"])
@pytest.mark.parametrize("share", [0, 0.6, 0.9, 1.2])
def test_integers_follow_the_rule_over_their_whole_range(rng, dtype, share):
    limits = np.iinfo(dtype)
    pixels = rng.integers(limits.min, limits.max, (9, 70), dtype, endpoint=True)
    threshold = share * (limits.max - limits.min) + 0.5
    result = mp.delineate(pixels, threshold=threshold)
    assert result.dtype == dtype
    np.testing.assert_array_equal(result, by_definition(pixels, threshold))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("footprint", [SQUARE, np.array([[0, 1, 0], [1, 1, 1]])])
def test_nan_takes_no_part_and_stays(rng, dtype, footprint):
    pixels = (rng.integers(0, 16, (12, 40)) / 4).astype(dtype)
    pixels[rng.random(pixels.shape) < 0.3] = np.nan
    result = mp.delineate(pixels, threshold=2.5, footprint=footprint)
    np.testing.assert_array_equal(result, by_definition(pixels, 2.5, footprint))


def test_a_tie_goes_to_the_brighter_and_a_contrast_of_exactly_t_counts():
    row = np.array([[10, 30, 50]], np.uint8)
    assert mp.delineate(row, threshold=40).tolist() == [[10, 50, 50]]
    assert mp.delineate(row, threshold=40.01).tolist() == [[10, 30, 50]]


def test_a_mask_is_unchanged(rng):
    mask = rng.random((8, 8)) > 0.5
    result = mp.delineate(mask, threshold=0)
    assert result.dtype == bool
    np.testing.assert_array_equal(result, mask)


@given(
    seed=st.integers(0, 999),
    size=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    iterations=st.integers(1, 3),
    chunks=st.tuples(st.integers(1, 11), st.integers(1, 11)),
)
def test_any_footprint_iterations_and_chunks(seed, size, iterations, chunks):
    rng = np.random.default_rng(seed)
    pixels = rng.integers(0, 255, (11, 11), np.uint8)
    footprint = SQUARE if seed % 3 == 0 else rng.random(size) < 0.6
    footprint.flat[seed % footprint.size] = True
    expected = pixels
    for _ in range(iterations):
        expected = by_definition(expected, 90, footprint)
    lazy = mp.delineate(
        da.from_array(pixels, chunks), 90, footprint=footprint, iterations=iterations
    )
    np.testing.assert_array_equal(lazy.compute(), expected)


@pytest.mark.parametrize(("dtype", "unit"), [("u1", 1), ("u2", 257), ("f4", 1 / 255)])
def test_it_equals_libvips_bit_for_bit(dtype, unit):
    pixels = (ore_section((700, 900)).image.astype(float) * unit).astype(dtype)
    image = pyvips.Image.new_from_array(pixels)
    low, high = image.rank(3, 3, 0), image.rank(3, 3, 8)
    nearer = ((image - low) < (high - image)).ifthenelse(low, high)
    expected = ((high - low) < 40 * unit).ifthenelse(image, nearer).numpy()
    np.testing.assert_array_equal(mp.delineate(pixels, threshold=40 * unit), expected)


@pytest.mark.parametrize(("threshold", "changed", "halo"), [(40, 13253, 229), (100, 4564, 241)])
def test_the_published_counts(shared_data, threshold, changed, halo):
    image = mp.read(shared_data / "sem" / "delin_img.tif")
    result = np.asarray(mp.delineate(image, threshold=threshold))
    assert np.count_nonzero(result != np.asarray(image)) == changed
    assert np.count_nonzero((result >= 145) & (result <= 245)) == halo


@pytest.mark.parametrize("noise", [0, 1, 3, 6])
def test_the_suggestion_spares_noise_and_clears_nearly_what_the_best_does(noise):
    ore = ore_section((400, 400), noise=noise, vignette=0)

    def wrong(threshold):
        phases = np.digitize(mp.delineate(ore.image, threshold), PHASE_THRESHOLDS)
        return np.count_nonzero(phases != ore.phases)

    threshold = suggested(ore.image)
    assert threshold > 5 * noise
    unfiltered, best = wrong(256), min(map(wrong, range(5, 120, 5)))
    assert unfiltered - wrong(threshold) > 0.95 * (unfiltered - best) > 0


def test_pure_noise_is_left_alone_with_a_note(rng):
    noise = rng.normal(100, 5, (200, 200))
    with Job().active() as job:
        np.testing.assert_array_equal(mp.delineate(noise, threshold="auto"), noise)
    assert "No edge stands out" in job.notes[0]
    assert not job.warnings


def test_the_suggestion_scales_with_the_image_and_ignores_chunks():
    pixels = ore_section((300, 300)).image
    threshold = suggested(pixels)
    assert suggested(pixels * np.uint16(257)) == pytest.approx(257 * threshold, rel=0.05)
    assert suggested(pixels / 255) == pytest.approx(threshold / 255, rel=0.05)
    lazy = mp.delineate(da.from_array(pixels, 77), threshold="auto")
    np.testing.assert_array_equal(lazy, mp.delineate(pixels, threshold))


@pytest.mark.parametrize("value", [7.0, np.nan])
def test_a_blank_image_can_be_delineated_automatically(value):
    blank = np.full((20, 20), value)
    np.testing.assert_array_equal(mp.delineate(blank, threshold="auto"), blank)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"threshold": -1}, "threshold must be greater than or equal to 0"),
        ({"threshold": np.nan}, "threshold must be a finite number"),
        ({"threshold": "best"}, "or 'auto', not 'best'"),
        ({"threshold": True}, "threshold cannot be true"),
        ({"iterations": 0}, "iterations must be"),
        ({"iterations": 10**9}, "less than or equal to 10000"),
    ],
)
def test_bad_parameters_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        mp.delineate(np.zeros((4, 4), np.uint8), **options)
