import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.filters.illumination.estimators.placement import place_samples
from tests.filters.illumination.scenes import LIGHTS, error, light, lit, objects

SHAPE = (200, 280)
CENTRES = [(12 + 25 * i, 17 + 35 * j) for i in range(8) for j in range(8)]
BOTH = pytest.mark.parametrize("estimate", [mp.grid_background, mp.polynomial_background])


@BOTH
@pytest.mark.parametrize("name", LIGHTS)
@pytest.mark.parametrize(("ground", "contrast"), [(200, -150), (110, 130)])
def test_placed_samples_find_the_light_under_dark_and_bright_objects(
    estimate, name, ground, contrast
):
    field = light(name, (512, 512))
    assert error(estimate(lit(ground + contrast * objects(), field)), field) <= 0.01


def test_placed_samples_avoid_objects_and_leave_a_covered_cell_empty():
    covered = objects().copy()
    covered[:130, :130] = 1
    image = lit(200 - 150 * covered, light("cos4", covered.shape))
    samples = place_samples(mp.Image(image), (4, 4))
    assert len(samples) == 15
    assert max(covered[sample.bounds.slices].mean() for sample in samples) < 0.02


def test_the_grid_puts_the_mean_of_a_cell_at_its_centre(rng):
    cells = rng.uniform(90, 110, (8, 8))
    image = np.kron(cells, np.ones((25, 35)))
    image[:5, :5], image[20:25, 30:35] = cells[0, 0] + 3, cells[0, 0] - 3
    samples = [(2, 2), (22, 32), *np.add(CENTRES[1:], (4, -6))]
    values = np.asarray(mp.grid_background(image, samples, grid=(8, 8)))
    np.testing.assert_allclose(values[12::25, 17::35], cells, atol=0.02)


def test_the_grid_continues_the_trend_to_the_border_and_through_empty_cells():
    y, x = np.indices(SHAPE)
    image = 100 + 0.2 * y - 1e-3 * (x - 100) ** 2
    np.testing.assert_allclose(mp.grid_background(image, CENTRES), image, atol=0.01)
    with pytest.warns(UserWarning, match=r"2 of the 64 cells are empty.*\(1, 1\), \(4, 4\)"):
        background = mp.grid_background(image, CENTRES[1:27] + CENTRES[28:])
    np.testing.assert_allclose(background, image, rtol=0.01)
    assert background.record["empty_cells"] == [[0, 0], [3, 3]]


def test_the_polynomial_is_least_squares_at_the_true_positions(rng):
    image = 100 + rng.normal(0, 5, SHAPE)
    points = np.add(CENTRES, rng.integers(-9, 10, (64, 2)))
    means = [image[y - 2 : y + 3, x - 2 : x + 3].mean() for y, x in points]
    terms = lambda y, x: np.polynomial.polynomial.polyvander2d(y / 200, x / 280, (3, 3))  # noqa: E731
    expected = terms(*np.indices(SHAPE)) @ np.linalg.lstsq(terms(*points.T), means)[0]
    np.testing.assert_allclose(mp.polynomial_background(image, points), expected, atol=1e-3)


@BOTH
@pytest.mark.parametrize("count", [1, 3, 13, 40])
def test_few_or_clustered_samples_warn_and_give_no_wild_surface(estimate, count, rng):
    field = light("cos4", SHAPE)
    with pytest.warns(UserWarning, match="degree was lowered|cells are empty"):
        background = estimate(lit(200, field, noise=8), rng.uniform(10, 70, (count, 2)))
    assert (np.asarray(background) / (200 * field)).min() > 0.4
    assert (np.asarray(background) / (200 * field)).max() < 2.2


@BOTH
def test_every_form_of_sample_gives_the_same(estimate):
    image = lit(200, light("tilted", SHAPE))
    boxes = [(y - 2, x - 2, y + 2, x + 2) for y, x in CENTRES]
    expected = np.asarray(estimate(image, np.array(CENTRES)))
    text = "; ".join(f"{y},{x}" for y, x in CENTRES)
    for samples in (boxes, [mp.Roi.rectangle(*box) for box in boxes], text):
        np.testing.assert_array_equal(estimate(image, samples), expected)
    for samples in (np.ones(SHAPE, bool), mp.Roi.rectangle(0, 0, *SHAPE)):
        np.testing.assert_allclose(estimate(image, samples), expected, rtol=0.02)


@BOTH
@pytest.mark.parametrize(("dtype", "bad"), [(np.uint8, 255), (np.float32, np.nan)])
def test_saturated_pixels_and_nan_stay_out(estimate, dtype, bad):
    image = np.full(SHAPE, 80, dtype)
    image[::2, ::2] = bad
    np.testing.assert_allclose(estimate(image, CENTRES), 80, rtol=1e-5)
    with pytest.raises(ValueError, match="no usable pixel"):
        estimate(np.full(SHAPE, bad, dtype), CENTRES)


@BOTH
def test_bad_samples_are_named(estimate):
    image = np.ones(SHAPE)
    with pytest.warns(UserWarning, match="1 of the 65 samples lie outside"):
        estimate(image, [*CENTRES, (900, 5)])
    for samples, message in [([(-50, 5)], "outside"), ([], "no samples"), ([(1, 2, 3)], "points")]:
        with pytest.raises(ValueError, match=message):
            estimate(image, samples)


def test_only_the_samples_and_a_few_lines_are_read():
    class Counting(ArrayRaster):
        def read(self, plane, box):
            areas.append(box.area)
            return super().read(plane, box)

    areas = []
    image = mp.Image(Counting(np.broadcast_to(np.uint8(9), (32000, 64000))))
    mp.grid_background(image, np.multiply(CENTRES, (160, 228)))
    assert areas.count(25) == 64
    assert sum(areas) < 250_000
