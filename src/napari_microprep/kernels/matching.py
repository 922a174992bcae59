"""Prepare pictures for being compared, and measure how one is shifted against the other.

In NumPy these are so many short calls that threads would mostly wait for the GIL.
"""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

_kernel = kernel(_nrt=False, error_model="numpy", fastmath={"contract", "reassoc"})
RIM = 4
"""Half the side of the square whose mean `local_detail` takes off."""
_FAR, _NEAR, _MIDDLE = np.float32(0.054488685), np.float32(0.24420134), np.float32(0.40261995)
"""A Gaussian with a deviation of 1."""


@_kernel
def block_sums(pixels: Array, side: int, line: Array, out: Array) -> None:
    """Sum blocks of (rows, columns, samples), for the colours of `out`. `line` holds one row."""
    samples = pixels.shape[2]
    for y in range(len(out)):
        for x in range(len(line)):
            line[x] = 0
        for row in range(y * side, y * side + side):
            source = pixels[row].reshape(-1)
            for x in range(len(line)):
                line[x] += np.float32(source[x])
        for colour in range(out.shape[2]):
            target = out[y, :, colour]
            for k in range(side):
                part = line[k * samples + colour :: side * samples]
                for x in range(len(target)):
                    target[x] = part[x] + target[x] if k else part[x]


@_kernel
def local_detail(pixels: Array, work: Array, out: Array) -> bool:
    """Blur `pixels`, and take off the mean of a square. Returns False if some are not finite.

    The blur mirrors the picture at its border, and the square continues it with its slope, so that
    steep shading leaves no rim. `work` is two pictures, with `RIM` more on all sides.
    """
    (height, width), total = pixels.shape, 0.0
    for y in range(height):
        for x in range(width):
            total += pixels[y, x]
    if not math.isfinite(total):
        return False
    mean, blurred, line = np.float32(total / pixels.size), work[0], work[1, 0]
    for y in range(height):
        a, b = pixels[min(max(y - 2, 1 - y), height - 1)], pixels[max(y - 1, 0)]
        d, e = pixels[min(y + 1, height - 1)], pixels[max(min(y + 2, 2 * height - 3 - y), 0)]
        for x in range(width):
            far, near = (a[x] - mean) + (e[x] - mean), (b[x] - mean) + (d[x] - mean)
            line[x + 2] = _FAR * far + _NEAR * near + _MIDDLE * (pixels[y, x] - mean)
        line[1], line[width + 2] = line[2], line[width + 1]
        line[0], line[width + 3] = line[3], line[width]
        row = blurred[y + RIM]
        for x in range(width):
            far, near = line[x] + line[x + 4], line[x + 1] + line[x + 3]
            row[x + RIM] = _FAR * far + _NEAR * near + _MIDDLE * line[x + 2]
        for k in range(1, RIM + 1):
            inner, last = min(k, width - 1), RIM + width - 1
            row[RIM - k] = 2 * row[RIM] - row[RIM + inner]
            row[last + k] = 2 * row[last] - row[last - inner]
    for k in range(1, RIM + 1):
        inner, last = min(k, height - 1), RIM + height - 1
        for x in range(len(line)):
            blurred[RIM - k, x] = 2 * blurred[RIM, x] - blurred[RIM + inner, x]
            blurred[last + k, x] = 2 * blurred[last, x] - blurred[last - inner, x]
    for y in range(height):
        square = blurred[y:]
        for x in range(len(line)):
            column = np.float32(0)
            for k in range(2 * RIM + 1):
                column += square[k, x]
            line[x] = column
        for x in range(width):
            around = np.float32(0)
            for k in range(2 * RIM + 1):
                around += line[x + k]
            out[y, x] = square[RIM, x + RIM] - around / np.float32((2 * RIM + 1) ** 2)
    return True


@_kernel
def remove_stripes(picture: Array, means: Array) -> float:
    """Take off the means of the columns, and then of the rows. `means` is a row of zeros.

    Returns the root mean square of what is left.
    """
    (height, width), squares = picture.shape, 0.0
    for y in range(height):
        for x in range(width):
            means[x] += picture[y, x] * (1 / height)
    for y in range(height):
        row, total = picture[y], 0.0
        for x in range(width):
            total += row[x] - means[x]
        for x in range(width):
            value = row[x] - means[x] - total / width
            row[x], squares = value, squares + value * value
    return math.sqrt(squares / picture.size)


@_kernel
def taper(picture: Array, unit: float, down: Array, across: Array) -> None:
    """Divide by `unit`, and multiply by `down` and `across`."""
    for y in range(len(down)):
        factor = np.float32(down[y] / unit)
        for x in range(len(across)):
            picture[y, x] *= factor * across[x]


@_kernel
def saturate(picture: Array, limit: float) -> None:
    """Divide by `limit`, and hold the values between -1 and 1."""
    one, factor = np.float32(1), np.float32(1 / limit)
    for y in range(len(picture)):
        for x in range(picture.shape[1]):
            picture[y, x] = min(max(picture[y, x] * factor, -one), one)


@_kernel
def normalise(
    products: Array, pictures: tuple[Array, Array], top: int, left: int, sums: Array, out: Array
) -> None:
    """From the circular `products` of two pictures, their correlation at each shift.

    That goes to ``out[0]``, which starts at the shift (`top`, `left`), and the area of the overlap
    to ``out[1]``. `sums` is zeros, for two pictures with one more row and column (Crow 1984).
    """
    height, width = pictures[0].shape
    for k in range(2):
        for y in range(height):
            total = 0.0
            for x in range(width):
                total += pictures[k][y, x] ** 2
                sums[k, y + 1, x + 1] = sums[k, y, x + 1] + total
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            dy, dx, energy = top + i, left + j, 1.0
            area = (height - abs(dy)) * (width - abs(dx))
            for k in range(2):
                y, x = (-dy, -dx) if k else (dy, dx)
                y0, x0, y1, x1 = max(y, 0), max(x, 0), height + min(y, 0), width + min(x, 0)
                inside = sums[k, y1, x1] - sums[k, y0, x1] - sums[k, y1, x0] + sums[k, y0, x0]
                # An empty overlap must not divide by nearly nothing.
                energy *= inside + 1e-3 * sums[k, height, width] * area / (height * width)
            out[0, i, j], out[1, i, j] = products[dy, dx] / math.sqrt(energy), area


@_kernel
def cross_spectrum_sums(
    one: Array, other: Array, width: int, highest: float, dy: float, dx: float, out: Array
) -> None:
    """Sum two spectra from ``rfft2``, of pictures of `width`, in rings up to `highest` frequency.

    Each row of `out`, which starts as zeros, is a ring. It gets the count, the two powers, and of
    the cross-spectrum after a shift by (`dy`, `dx`): its real part; that times the angular
    frequencies yy, yx and xx; and its imaginary part times y and x.
    """
    height, pace = len(one), 2 * math.pi / width
    step = complex(math.cos(pace * dx), math.sin(pace * dx))
    rings = len(out) / (2 * math.pi * highest)
    for i in range(height):
        wy = 2 * math.pi / height * (i if 2 * i < height else i - height)
        turn = complex(math.cos(wy * dy), math.sin(wy * dy))
        for j in range(one.shape[1]):
            wx = pace * j
            ring = int(math.sqrt(wy * wy + wx * wx) * rings)
            if ring >= len(out):
                break
            if i or j:
                a, b, sums = one[i, j], other[i, j], out[ring]
                cross = a * b.conjugate() * turn
                sums[0] += 1
                sums[1] += a.real * a.real + a.imag * a.imag
                sums[2] += b.real * b.real + b.imag * b.imag
                sums[3] += cross.real
                sums[4] += cross.real * wy * wy
                sums[5] += cross.real * wy * wx
                sums[6] += cross.real * wx * wx
                sums[7] += cross.imag * wy
                sums[8] += cross.imag * wx
            turn *= step
