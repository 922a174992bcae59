"""The diffusion filters as functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.filters.diffusion.base import DEFAULT_DT, DEFAULT_THETA
from napari_microprep.filters.diffusion.complex import (
    ComplexDiffusion,
    Output,
    RampPreservingDiffusion,
)
from napari_microprep.filters.diffusion.edge_map import EdgeMap
from napari_microprep.filters.diffusion.perona_malik import Conductance, PeronaMalik
from napari_microprep.filters.diffusion.scale_space import ScaleSpace


def complex_diffusion(
    image: ImageLike,
    iterations: int = 5,
    *,
    theta: float = DEFAULT_THETA,
    dt: float = DEFAULT_DT,
    output: Output = "complex",
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Smooth the image and take its second derivative, both at once.

    This repeats ``I += dt * exp(1j * theta) * laplacian(I)``. The real part is a smoothing with a
    sigma of ``sqrt(2 * iterations * dt)``, and the imaginary part over `theta` is a smoothed second
    derivative. Edge pixels are repeated. No data and infinite pixels take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    iterations
        How many time steps to take. Four times as many smooth twice as far.
    theta
        The phase angle, in radians.
    dt
        The length of a step. More than ``cos(theta) / 4`` is unstable, and refused.
    output
        "complex"; "real" or "imaginary" for Re or Im / theta as floats; "smoothed" for Re in the
        image's own type; "real_8bit" or "imaginary_8bit" for ``|Re|`` or ``128 + Im / theta`` as
        uint8, with the white of the image's type (1 for floats) as 255.
    volume
        Work in 3-D, with six neighbours weighted by their distance. The bound on `dt` is then
        lower, and the default is lowered to suit it.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    diffused
        Of the same kind and shape as `image`, in the type that `output` asks for. Outside the ROI,
        the imaginary part is 0.

    See Also
    --------
    edge_map
    skimage.filters.gaussian : Close to the real part.

    References
    ----------
    .. [1] Gilboa, G., Sochen, N. and Zeevi, Y. Y. (2004). Image enhancement and denoising by
           complex diffusion processes. IEEE Transactions on Pattern Analysis and Machine
           Intelligence 26(8), 1020-1036.

    Examples
    --------
    >>> import numpy as np
    >>> edge = np.array([[0, 0, 100, 100]], np.uint8)
    >>> complex_diffusion(edge, iterations=1, output="imaginary").round()
    array([[  0.,  20., -20.,   0.]], dtype=float32)
    """
    step = ComplexDiffusion.create(
        iterations=iterations, theta=theta, dt=dt, output=output, volume=volume, roi=roi
    )
    return step.run(image, rgb)


def ramp_preserving_diffusion(
    image: ImageLike,
    iterations: int = 20,
    *,
    k: float | Literal["auto"] = "auto",
    theta: float = math.pi / 30,
    dt: float = DEFAULT_DT,
    output: Output = "smoothed",
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove noise but keep edges and slopes, by nonlinear complex diffusion.

    The conductance is ``exp(1j * theta) / (1 + (Im / (k * theta))**2)``, averaged between
    neighbours, which conserves the mean. Edge pixels are repeated. No data and infinite pixels take
    no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    iterations
        How many time steps to take. Four times as many smooth twice as far.
    k
        Bends above this are kept. It is in the image's own units, and "auto" estimates it from the
        noise.
    theta
        The phase angle, in radians.
    dt
        The length of a step. More than ``cos(theta) / 4`` is unstable, and refused.
    output
        "complex"; "real" or "imaginary" for Re or Im / theta as floats; "smoothed" for Re in the
        image's own type; "real_8bit" or "imaginary_8bit" for ``|Re|`` or ``128 + Im / theta`` as
        uint8, with the white of the image's type (1 for floats) as 255.
    volume
        Work in 3-D, with six neighbours weighted by their distance. The bound on `dt` is then
        lower, and the default is lowered to suit it.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    diffused
        Of the same kind and shape as `image`, in the type that `output` asks for. Outside the ROI,
        the imaginary part is 0.

    See Also
    --------
    perona_malik
    skimage.restoration.denoise_tv_chambolle : Another filter that keeps edges.

    References
    ----------
    .. [1] Gilboa, G., Sochen, N. and Zeevi, Y. Y. (2004). Image enhancement and denoising by
           complex diffusion processes. IEEE Transactions on Pattern Analysis and Machine
           Intelligence 26(8), 1020-1036.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = np.array([[12, 8, 12, 8, 202, 198, 202, 198]], np.uint8)
    >>> ramp_preserving_diffusion(noisy, k=2)
    array([[ 11,  12,  15,  42, 168, 195, 198, 199]], dtype=uint8)
    """
    step = RampPreservingDiffusion.create(
        iterations=iterations, k=k, theta=theta, dt=dt, output=output, volume=volume, roi=roi
    )
    return step.run(image, rgb)


def edge_map(
    image: ImageLike,
    iterations: int = 5,
    *,
    threshold: float | Literal["auto"] = "auto",
    theta: float = DEFAULT_THETA,
    dt: float = DEFAULT_DT,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Mark the edges: lines one pixel wide where the imaginary part crosses zero.

    The image is diffused as by `complex_diffusion`. Of a colour image, the luminance is used. Edge
    pixels are repeated. No data and infinite pixels take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    iterations
        How many time steps to take. Four times as many smooth twice as far.
    threshold
        Keep the edges that are at least as steep as a sharp step of this height. "auto" keeps those
        that are clear of the noise.
    theta
        The phase angle, in radians.
    dt
        The length of a step. More than ``cos(theta) / 4`` is unstable, and refused.
    volume
        Work in 3-D, with six neighbours weighted by their distance. The bound on `dt` is then
        lower, and the default is lowered to suit it.
    roi
        Mark only pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    mask
        Of the same kind as `image`, with bool pixels.

    See Also
    --------
    complex_diffusion
    skimage.feature.canny : Another detector of thin edges.

    References
    ----------
    .. [1] Gilboa, G., Sochen, N. and Zeevi, Y. Y. (2004). Image enhancement and denoising by
           complex diffusion processes. IEEE Transactions on Pattern Analysis and Machine
           Intelligence 26(8), 1020-1036.

    Examples
    --------
    >>> import numpy as np
    >>> edge_map(np.array([[0, 0, 0, 45, 100, 100, 100]]), threshold=50).astype(int)
    array([[0, 0, 0, 1, 0, 0, 0]])
    """
    step = EdgeMap.create(
        iterations=iterations, threshold=threshold, theta=theta, dt=dt, volume=volume, roi=roi
    )
    return step.run(image, rgb)


def perona_malik(
    image: ImageLike,
    iterations: int = 10,
    *,
    k: float | Literal["auto"] = "auto",
    conductance: Conductance = "exponential",
    dt: float = DEFAULT_DT,
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Remove noise but keep edges, by smoothing only across small differences.

    Each step adds ``dt * g(|d|) * d`` for the difference d to each of four neighbours. Edge pixels
    are repeated. No data and infinite pixels take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    iterations
        How many time steps to take. Four times as many smooth twice as far.
    k
        Differences well above this are kept. It is in the image's own units, and "auto" estimates
        it from the noise.
    conductance
        The function g: "exponential", ``exp(-(d/k)**2)``, or "rational", ``1 / (1 + (d/k)**2)``.
    dt
        The length of a step. More than 0.25 is unstable, and refused.
    volume
        Work in 3-D, with six neighbours weighted by their distance. The bound on `dt` is then
        lower, and the default is lowered to suit it.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    filtered
        Of the same kind, shape and pixel type as `image`.

    See Also
    --------
    ramp_preserving_diffusion
    skimage.restoration.denoise_tv_chambolle : Another filter that keeps edges.

    References
    ----------
    .. [1] Perona, P. and Malik, J. (1990). Scale-space and edge detection using anisotropic
           diffusion. IEEE Transactions on Pattern Analysis and Machine Intelligence 12(7), 629-639.

    Examples
    --------
    >>> import numpy as np
    >>> perona_malik(np.array([[12, 8, 12, 8, 202, 198, 202, 198]], np.uint8), k=20)
    array([[ 10,  10,  10,  10, 200, 200, 200, 200]], dtype=uint8)
    """
    step = PeronaMalik.create(
        iterations=iterations, k=k, conductance=conductance, dt=dt, volume=volume, roi=roi
    )
    return step.run(image, rgb)


def scale_space(
    image: ImageLike,
    iterations: Sequence[int] = (0, 1, 5, 25),
    *,
    theta: float = DEFAULT_THETA,
    dt: float = DEFAULT_DT,
    output: Output = "complex",
    volume: bool = False,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Show linear complex diffusion after several numbers of iterations.

    Each plane is what `complex_diffusion` gives. Edge pixels are repeated. No data and infinite
    pixels take no part.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    iterations
        The numbers of time steps.
    theta
        The phase angle, in radians.
    dt
        The length of a step. More than ``cos(theta) / 4`` is unstable, and refused.
    output
        "complex"; "real" or "imaginary" for Re or Im / theta as floats; "smoothed" for Re in the
        image's own type; "real_8bit" or "imaginary_8bit" for ``|Re|`` or ``128 + Im / theta`` as
        uint8, with the white of the image's type (1 for floats) as 255.
    volume
        Work in 3-D, with six neighbours weighted by their distance. The bound on `dt` is then
        lower, and the default is lowered to suit it.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    stack
        Of the same kind as `image`, with a new first axis that has a plane for each number.

    See Also
    --------
    complex_diffusion
    skimage.transform.pyramid_gaussian : Also reduces the size.

    References
    ----------
    .. [1] Gilboa, G., Sochen, N. and Zeevi, Y. Y. (2004). Image enhancement and denoising by
           complex diffusion processes. IEEE Transactions on Pattern Analysis and Machine
           Intelligence 26(8), 1020-1036.

    Examples
    --------
    >>> import numpy as np
    >>> scale_space(np.array([[0, 100]], np.uint8), [0, 1, 50], output="smoothed")[:, 0].tolist()
    [[0, 100], [20, 80], [50, 50]]
    """
    step = ScaleSpace.create(
        iterations=iterations, theta=theta, dt=dt, output=output, volume=volume, roi=roi
    )
    return step.run(image, rgb)
