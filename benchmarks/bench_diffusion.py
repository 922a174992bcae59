"""Diffusion: agreement with the exact formula, and speed beside OpenCV and DIPlib."""

from functools import cache, partial

import cv2
import dask.array as da
import diplib as dip
import numpy as np
from scipy import fft

import napari_microprep as mp
from benchmarks.harness import Figure, Speed, against_fastest, best_time
from benchmarks.inputs import FIELD, ore

STEPS, THETA, DT, K = 25, np.pi / 1000, 0.2, 15


@cache
def gain_of(shape, dtype):
    """Kept between calls, as someone with many images of one size would."""
    rows, columns = (-4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape)
    gain = (1 + DT * np.exp(1j * THETA) * np.add.outer(rows, columns)) ** STEPS
    return gain.astype(np.result_type(dtype, np.complex64))


def by_dct(image, dtype=float):
    gain = gain_of(image.shape, dtype)
    return fft.idctn(fft.dctn(image.astype(dtype), workers=-1) * gain, workers=-1)


def by_opencv(image, steps=STEPS):
    """In float32, with every buffer reused."""
    real = image.astype(np.float32)
    imaginary, of_real, of_imaginary = (np.zeros_like(real) for _ in range(3))
    cosine, sine = DT * np.cos(THETA), DT * np.sin(THETA)
    for _ in range(steps):
        cv2.Laplacian(real, cv2.CV_32F, of_real, borderType=cv2.BORDER_REPLICATE)
        cv2.Laplacian(imaginary, cv2.CV_32F, of_imaginary, borderType=cv2.BORDER_REPLICATE)
        cv2.scaleAdd(of_real, cosine, real, real)
        cv2.scaleAdd(of_imaginary, -sine, real, real)
        cv2.scaleAdd(of_imaginary, cosine, imaginary, imaginary)
        cv2.scaleAdd(of_real, sine, imaginary, imaginary)
    return real, imaginary


def agreement():
    for image in (ore(), ore() * np.uint16(257)):
        inputs = [image, *(da.from_array(image, chunks) for chunks in (256, (13, 1024), (300, 77)))]
        errors = np.array([mp.complex_diffusion(part, STEPS) for part in inputs]) - by_dct(image)
        yield Figure(
            f"Linear diffusion against the DCT formula, {image.dtype}, 25 steps, worst of 4 "
            "chunkings: Re, and Im / theta",
            f"{abs(errors.real).max():.2g} and {abs(errors.imag).max() / THETA:.2g} grey levels",
        )


def timed(function):
    function()
    return best_time(function)


def real_part(image):
    """A Gaussian is not quite the kernel of the steps, so it has a row of its own."""
    ours = partial(mp.complex_diffusion, image, STEPS, output="smoothed")
    mirror = {"borderType": cv2.BORDER_REFLECT}
    kernel = by_dct(np.pad([[1.0]], 15)).real
    exact = partial(cv2.filter2D, image, -1, kernel, **mirror)
    blur = partial(cv2.GaussianBlur, image, (0, 0), np.sqrt(2 * STEPS * DT), **mirror)
    for name, peer in ("`filter2D` with the same kernel", exact), ("Gaussian blur", blur):
        label = f"OpenCV's {name}: {np.mean(peer() != ours()):.3%} of the pixels differ by 1"
        yield against_fastest("The same, real part only", ours, {label: peer}, tolerance=1)


def run():
    yield from agreement()
    image = ore(FIELD)
    np.testing.assert_allclose(
        by_opencv(ore())[0], mp.complex_diffusion(ore(), STEPS).real, atol=0.01
    )
    job, ours = (
        "Linear complex diffusion, 25 steps",
        timed(lambda: mp.complex_diffusion(image, STEPS)),
    )
    gain_of(image.shape, np.float32)
    peers = {"OpenCV's Laplacian": by_opencv, "SciPy's DCT": partial(by_dct, dtype=np.float32)}
    times = {name: best_time(partial(peer, image)) for name, peer in peers.items()}
    yield Speed(job, ours, *min(times.items(), key=lambda item: item[1]))
    yield from real_part(image)
    for conductance, theirs in (("exponential", "Gauss"), ("rational", "quadratic")):
        yield Speed(
            f"Perona-Malik, {conductance}, 25 steps",
            timed(lambda g=conductance: mp.perona_malik(image, STEPS, k=K, conductance=g)),
            "DIPlib",
            best_time(lambda g=theirs: dip.PeronaMalikDiffusion(image, STEPS, K, DT, g)),
        )
    ramp = timed(lambda: mp.ramp_preserving_diffusion(image, STEPS, k=2))
    yield Speed("Ramp-preserving diffusion, 25 steps", ramp)
    yield Speed(
        "Edge map, 5 steps",
        timed(lambda: mp.edge_map(image, threshold=40)),
        "OpenCV's blur and Canny, another method",
        timed(lambda: cv2.Canny(cv2.GaussianBlur(image, (0, 0), np.sqrt(2)), 45, 90)),
    )
