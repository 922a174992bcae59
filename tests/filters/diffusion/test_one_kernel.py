"""Many steps on 8 bits are one convolution."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import napari_microprep as mp


def by_dct(image, steps, theta, dt):
    rows, columns = (-4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in image.shape)
    gain = (1 + dt * np.exp(1j * theta) * np.add.outer(rows, columns)) ** steps
    return fft.idctn(fft.dctn(image.astype(float)) * gain).real


@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    steps=st.sampled_from([12, 25, 150]),
    theta=st.sampled_from([0, 0.003, 1.2]),
    share=st.sampled_from([0.01, 0.8, 1]),
)
def test_it_is_the_rounded_formula_even_in_an_image_smaller_than_the_kernel(
    shape, steps, theta, share
):
    image, dt = np.random.default_rng(0).integers(0, 256, shape, "u1"), share * np.cos(theta) / 4
    found = mp.complex_diffusion(image, steps, theta=theta, dt=dt, output="smoothed")
    assert np.abs(found - by_dct(image, steps, theta, dt).clip(0, 255)).max() <= 0.5001


@pytest.mark.parametrize("nodata", [None, 0])
def test_chunks_change_nothing(rng, nodata):
    image = rng.integers(1, 256, (700, 600), np.uint8)
    image[10:20, 10:20] = 0
    whole, chunked = (
        mp.complex_diffusion(mp.Image(pixels, nodata=nodata), 30, output="smoothed")
        for pixels in (image, da.from_array(image, (250, 170)))
    )
    np.testing.assert_array_equal(chunked.data.compute(), whole)
    assert np.asarray(whole)[10:20, 10:20].any() == (nodata is None)
