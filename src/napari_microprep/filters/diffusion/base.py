"""What the diffusion steps share: running a scheme on a tile, and a contrast from the image."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from napari_microprep.engine.execution.job import check_cancelled, inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.patches import patches_with_data
from napari_microprep.engine.raster import Array, channel_of
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.footprint.windows import Window, surround, within

DEFAULT_THETA = math.pi / 1000
DEFAULT_DT = 0.2
MOST_STEPS = 2000
"""Each step adds a pixel of margin, which is held as floats."""

Scheme = Callable[[Array, tuple[int, int], int], None]
"""Takes a number of steps, in place, for a range of rows of planes, or of slices of slabs."""

_MOST_STEPS_IN_FLOAT32 = 50
"""Beyond this, float32's rounding adds up to hundredths of a 16-bit grey level."""
# Chosen so that the rows which a sweep keeps fit a core's own cache.
_STEPS_PER_SWEEP = 25
_BLOCKS = {2: (400, 700), 3: (32, 256, 256)}
_SHARE_OF_BOUND = 0.9
"""At the bound itself, a chequerboard would never fade."""

Voxel = tuple[float, float, float]
NEIGHBOURS = "Each voxel then has six neighbours, weighted by their distance."


class DiffusionStep(Step):
    """Takes `iterations` explicit time steps of `dt`, in each slice or in the volume."""

    handles_gaps = True

    if TYPE_CHECKING:  # each step declares them, in the order that suits it
        iterations: int
        dt: float
        volume: bool

    def bound_in_plane(self) -> float:
        """The longest time step that is stable."""
        return 0.25

    def check(self, image: Image) -> None:
        image.is_volume(self.volume)

    def fitted(self, image: Image) -> Self:
        if not self.volume:
            return self
        bound = self.bound_in_plane() * 2 / sum(side**-2 for side in image.voxel)
        if self.dt == DEFAULT_DT:  # which suits a plane
            return self.model_copy(update={"dt": min(self.dt, _SHARE_OF_BOUND * bound)})
        if self.dt > bound:
            raise ValueError(
                f"a step of dt = {self.dt:.9g} is unstable in this volume: "
                f"the bound is {math.floor(bound * 1e7) / 1e7:.7g}"
            )
        return self

    def margin(self) -> tuple[int, int]:
        return self.iterations, self.iterations

    def depth(self) -> int:
        return self.margin()[0] if self.volume else 0

    def at_scale(self, scale: float) -> Self:
        """The iterations and step that diffuse as far on the larger pixels."""
        if not (fewer := math.ceil(self.iterations / scale**2)):
            return self
        dt = self.dt * self.iterations / scale**2 / fewer
        return self.model_copy(update={"iterations": fewer, "dt": dt})

    def prepare(self, image: Image) -> Any:
        if self.volume:
            inform(f"Time step in the volume: {self.dt:.3g}")


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The float type that holds every value of `dtype`."""
    return np.result_type(dtype, np.float32)


def complex_scheme(
    theta: float, dt: float, voxel: Voxel = (1.0, 1.0, 1.0), k: float | None = None
) -> Scheme:
    """Linear complex diffusion, or with `k` the ramp-preserving kind, of Re and Im / theta."""
    sine = math.sin(theta)
    gains = dt * np.array([math.cos(theta), theta * sine, sine / theta if theta else 1.0])
    return partial(_advance_complex, gains, voxel, k)


def _advance_complex(
    gains: Array, voxel: Voxel, k: float | None, state: Array, rows: tuple[int, int], steps: int
) -> None:
    from napari_microprep.kernels import diffusion

    if state.ndim == 4:
        from napari_microprep.kernels.diffusion_volume import advance, complex_diffusion

        per_k = inverse(math.inf if k is None else k, state.dtype)
        advance(complex_diffusion, state, rows, steps, voxel, gains.astype(state.dtype), per_k)
    elif k is None:
        diffusion.linear(state, rows, steps, gains.astype(state.dtype))
    else:
        diffusion.ramp_preserving(
            state, rows, steps, gains.astype(state.dtype), inverse(k, state.dtype)
        )


def inverse(contrast: float, dtype: np.dtype[Any]) -> Any:
    """1 / `contrast` as a finite number of `dtype`."""
    return dtype.type(min(1 / contrast, float(np.finfo(dtype).max)))


def diffuse(
    pixels: Array,
    window: Window,
    steps: int,
    scheme: Scheme,
    planes: int = 2,
    gaps: Array | None = None,
) -> Array:
    """The planes within `window` after `steps`: at first the pixels, and then zeros.

    The pixels at `gaps` take no part, and come out as NaN.
    """
    state, wanted = diffuse_with_margin(pixels, window, steps, scheme, planes, gaps)
    return state[:, *wanted]


def diffuse_with_margin(
    pixels: Array, window: Window, steps: int, scheme: Scheme, planes: int, gaps: Array | None
) -> tuple[Array, Window]:
    """As `diffuse`, but a contiguous array, and where `window` lies in it."""
    ones = (1,) * pixels.ndim
    held = surround(pixels, window, ones, steps)
    window = within(window, held)
    precise = pixels.itemsize > 1 and steps > _MOST_STEPS_IN_FLOAT32
    state = np.empty(
        (planes, *pixels[held].shape), float if precise else working_dtype(pixels.dtype)
    )
    state[0], state[1:] = pixels[held], 0
    if pixels.dtype.kind == "f" and not (finite := np.isfinite(state[0])).all():
        state[:, ~finite] = np.nan
    if gaps is not None:
        state[:, gaps[held]] = np.nan
    for remaining in range(steps, 0, -_STEPS_PER_SWEEP):
        check_cancelled()
        needed = surround(state[0], window, ones, remaining)
        state, window = np.ascontiguousarray(state[:, *needed]), within(window, needed)
        now = min(remaining, _STEPS_PER_SWEEP)
        wanted = surround(state[0], window, ones, remaining - now)[0]
        scheme(state, (wanted.start, wanted.stop), now)
    return state, window


def blocks(window: Window, steps: int) -> Iterator[tuple[Window, Window]]:
    """Even parts of `window` that are quick to diffuse, each with its place in the result."""
    cuts = []
    for part, side in zip(window, _BLOCKS[len(window)], strict=True):
        length = part.stop - part.start
        side = math.ceil(length / math.ceil(length / max(side, 8 * steps)))
        cuts.append(
            [slice(at, min(at + side, part.stop)) for at in range(part.start, part.stop, side)]
        )
    for block in itertools.product(*cuts):
        yield block, within(block, window)


def usual_contrast(image: Image) -> float:
    """The difference that nine in ten pairs of neighbours stay within, to two figures.

    This is Perona and Malik's estimate of the noise. Where there is no noise, it is a small share
    of the intensity range.
    """
    patches = [
        channel_of(patch, channel).astype(float)
        for patch in patches_with_data(image)
        for channel in range(image.raster.colours)
    ]
    with np.errstate(invalid="ignore"):
        steps = np.abs(
            np.concatenate([np.diff(p, axis=a).ravel() for p in patches for a in (0, 1)])
        )
    steps = steps[np.isfinite(steps)]
    if not steps.any():
        return 1.0
    return float(f"{np.percentile(steps, 90) or steps.max() / 50:.2g}")
