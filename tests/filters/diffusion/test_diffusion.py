"""The diffusion steps against their definitions, written out plainly."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.filters.diffusion.complex import ComplexDiffusion

THETA = np.pi / 1000
FILTERS = {
    "linear": lambda image, n, **more: mp.complex_diffusion(image, n, **more),
    "ramp": lambda image, n, **more: mp.ramp_preserving_diffusion(image, n, k=5, **more),
    "exponential": lambda image, n, **more: mp.perona_malik(image, n, k=40, **more),
    "rational": lambda image, n, **more: mp.perona_malik(
        image, n, k=40, conductance="rational", **more
    ),
    "edges": lambda image, n, **more: mp.edge_map(image, n, threshold=20, **more),
}


def by_dct(image, steps, theta=THETA, dt=0.2):
    rows, columns = (-4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in image.shape)
    gain = 1 + dt * np.exp(1j * theta) * np.add.outer(rows, columns)
    return fft.idctn(fft.dctn(image.astype(float)) * gain**steps)


def neighbours(image):
    padded = np.pad(image, 1, mode="edge")
    return padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]


def noise(rng, shape=(40, 57), dtype=np.uint8):
    return rng.integers(0, 65536 if dtype == np.uint16 else 256, shape).astype(dtype)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int32, np.float32, np.float64])
@pytest.mark.parametrize("steps", [0, 1, 25, 26, 400])
def test_linear_diffusion_agrees_with_the_dct_formula(rng, dtype, steps):
    image = noise(rng, dtype=dtype)
    error = mp.complex_diffusion(image, steps) - by_dct(image, steps)
    assert np.abs(error.real).max() < 0.02
    assert np.abs(error.imag).max() / THETA < 0.02


def test_a_wide_angle_and_an_image_of_several_blocks(rng):
    image = noise(rng, (1100, 800))
    result = mp.complex_diffusion(image, 30, theta=1.0, dt=0.13)
    np.testing.assert_allclose(result, by_dct(image, 30, 1.0, 0.13), atol=1e-3)


def test_ramp_preserving_follows_its_equation_and_conserves_the_mean(rng):
    image, theta, k = noise(rng, dtype=float), np.pi / 30, 7
    expected = image.astype(complex)
    for _ in range(30):
        c = np.exp(1j * theta) / (1 + (expected.imag / (k * theta)) ** 2)
        pairs = zip(neighbours(c), neighbours(expected), strict=True)
        expected = expected + 0.2 * sum((c + cn) / 2 * (n - expected) for cn, n in pairs)
    result = mp.ramp_preserving_diffusion(image, 30, k=k, output="complex")
    np.testing.assert_allclose(result, expected, atol=1e-8)
    assert result.mean() == pytest.approx(image.mean())


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-3), (np.float64, 1e-9)])
@pytest.mark.parametrize("conductance", ["exponential", "rational"])
def test_perona_malik_follows_its_equation(rng, conductance, dtype, tolerance):
    image = noise(rng, dtype=dtype)
    g = (lambda r: np.exp(-r * r)) if conductance == "exponential" else lambda r: 1 / (1 + r * r)
    expected = image.astype(float)
    for _ in range(6):
        expected = expected + 0.25 * sum(
            g((n - expected) / 30) * (n - expected) for n in neighbours(expected)
        )
    result = mp.perona_malik(image, 6, k=30, dt=0.25, conductance=conductance)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, expected, atol=tolerance)


@pytest.mark.parametrize("scale", [1, 257, 1 / 255])
@pytest.mark.parametrize("denoise", [mp.perona_malik, mp.ramp_preserving_diffusion])
def test_the_defaults_remove_noise_and_keep_an_edge_on_any_scale(rng, denoise, scale):
    clean = np.where(np.arange(128) < 64, 60.0, 180.0) * np.ones((128, 1))
    noisy = (clean + rng.normal(0, 6, clean.shape)) * scale
    result = denoise(noisy.astype({1: np.uint8, 257: np.uint16}.get(scale, np.float32))) / scale
    assert result[:, :55].std() < 2
    assert (result[:, 64] - result[:, 63]).mean() > 70  # linear diffusion leaves 17


@pytest.mark.parametrize("name", FILTERS)
@given(
    shape=st.tuples(st.integers(1, 24), st.integers(1, 40)),
    chunks=st.tuples(st.integers(5, 16), st.integers(9, 30)),
    steps=st.sampled_from([1, 2, 5, 27]),
)
def test_chunks_change_no_bit(name, shape, chunks, steps):
    image = noise(np.random.default_rng(steps), shape, np.float32)
    lazy = FILTERS[name](da.from_array(image, chunks), steps)
    np.testing.assert_array_equal(lazy.compute(scheduler="sync"), FILTERS[name](image, steps))


@pytest.mark.parametrize("name", FILTERS)
def test_chunks_one_pixel_thin(rng, name):
    image = noise(rng, (11, 30))
    lazy = FILTERS[name](da.from_array(image, (1, 30)), 3)
    np.testing.assert_array_equal(lazy.compute(), FILTERS[name](image, 3))


@pytest.mark.parametrize("name", ["linear", "ramp", "exponential", "rational"])
def test_nan_is_a_wall_and_stays_nan(rng, name):
    image = noise(rng, dtype=np.float32)
    image[:, 20] = np.nan
    result = FILTERS[name](image, 8)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(image))
    np.testing.assert_array_equal(result[:, :20], FILTERS[name](image[:, :20], 8))


@pytest.mark.parametrize("name", FILTERS)
def test_one_hole_changes_nothing_beyond_its_reach(rng, name):
    image = noise(rng, dtype=np.float32)
    holed = image.copy()
    holed[25, 30] = np.nan
    result = FILTERS[name](holed, 4)
    assert np.isnan(result).sum() == (name != "edges")
    np.testing.assert_array_equal(result[:18], FILTERS[name](image, 4)[:18])


def test_the_views(rng):
    image = noise(rng)
    exact = by_dct(image, 5)
    expected = {
        "smoothed": (np.uint8, exact.real),
        "real": (np.float32, exact.real),
        "imaginary": (np.float32, exact.imag / THETA),
        "real_8bit": (np.uint8, np.abs(exact.real)),
        "imaginary_8bit": (np.uint8, 128 + exact.imag / THETA),
    }
    for output, (dtype, values) in expected.items():
        result = mp.complex_diffusion(image, output=output)
        assert result.dtype == dtype
        np.testing.assert_allclose(result, values, atol=0.501 if dtype == np.uint8 else 1e-3)


def test_8_bit_views_scale_16_bits_and_their_alpha(rng):
    image = noise(rng, (40, 40, 4))
    wide = mp.complex_diffusion(image * np.uint16(257), output="real_8bit")
    np.testing.assert_allclose(wide, mp.complex_diffusion(image, output="real_8bit"), atol=1)
    np.testing.assert_array_equal(wide[..., 3], image[..., 3])


def test_saturation_is_reported():
    with pytest.warns(UserWarning, match="100 % of the pixels .* clipped"):
        result = mp.complex_diffusion(np.full((4, 4), 2.0), output="real_8bit")
    assert (result == 255).all()


@pytest.mark.parametrize(
    ("output", "outside"), [("complex", None), ("imaginary", 0), ("imaginary_8bit", 128)]
)
def test_outside_a_roi_the_image_is_as_before_diffusion(rng, output, outside):
    image, roi = noise(rng), mp.Roi.ellipse(5, 5, 30, 40)
    inside = roi.mask(mp.Image(image).content)
    whole = mp.complex_diffusion(image, output=output)
    expected = np.where(inside, whole, image if outside is None else outside)
    np.testing.assert_array_equal(mp.complex_diffusion(image, output=output, roi=roi), expected)


def test_an_unstable_step_is_refused_with_its_bound(rng):
    image = noise(rng)
    with pytest.raises(ValueError, match=r"unstable.*cos\(theta\) / 4 = 0.2499987"):
        mp.complex_diffusion(image, dt=0.25)
    for diffuse in (mp.ramp_preserving_diffusion, mp.edge_map, mp.scale_space):
        with pytest.raises(ValueError, match=r"unstable.* = 0.1350755"):
            diffuse(image, theta=1.0)
    with pytest.raises(ValueError, match=r"unstable: the bound is 0.25"):
        mp.perona_malik(image, dt=0.26)
    assert np.abs(mp.complex_diffusion(image, 300, dt=np.cos(THETA) / 4)).max() < 255


def test_a_zoomed_out_preview_diffuses_as_far():
    coarse = ComplexDiffusion.create(iterations=25).at_scale(4)
    assert coarse.iterations * coarse.dt * 4**2 == pytest.approx(25 * 0.2)


def test_a_scale_space_stacks_the_scales(rng, tmp_path):
    image = noise(rng, (2, 20, 30))
    expected = np.stack([mp.complex_diffusion(image, n, output="real") for n in (0, 1, 5, 25)])
    lazy = mp.scale_space(da.from_array(image, 9), output="real")
    np.testing.assert_array_equal(lazy.compute(), expected)
    mp.write(mp.scale_space(mp.Image(image), output="real"), tmp_path / "scales.ome.tif")
    saved = mp.read(tmp_path / "scales.ome.tif")
    assert saved.axes == "TZYX"
    np.testing.assert_array_equal(np.asarray(saved), expected)


@pytest.mark.parametrize("steps", [1, 5, 40])
def test_edge_strength_is_the_height_of_the_step(steps):
    image = np.repeat(np.array([[50, 150, 170]], np.uint8), 60, axis=1).repeat(8, axis=0)
    found = [mp.edge_map(image, steps, threshold=t).sum(axis=1) for t in (0, 19, 21, 99, 101)]
    assert [set(counts) for counts in found] == [{2}, {2}, {1}, {1}, {0}]


@pytest.mark.parametrize("sigma", [0, 5, 20])
def test_a_noisy_disc_on_a_slope_gets_one_closed_outline(rng, sigma):
    y, x = np.mgrid[:160, :160]
    distance = np.hypot(y - 80, x - 80)
    image = 100 * (distance < 50) + 0.3 * x + rng.normal(0, sigma, x.shape)
    with Job().active() as job:
        edges = mp.edge_map(image.astype(np.float32))
    assert job.notes[0].startswith("Edge strength")
    assert np.mean(np.abs(distance[edges] - 50) < 2) > 0.97
    assert edges.sum() < 2 * np.pi * 50 * 1.2
    assert ndimage.binary_fill_holes(edges)[80, 80]


def test_the_shelf_between_two_steps_is_no_edge():
    stairs = np.repeat([[0.0, 100.0, 200.0]], [30, 8, 30], axis=1)
    assert mp.edge_map(stairs, 10, threshold=0).sum() == 2
