"""Trace a closed outline around a seed, and describe how well it fits the picture.

An outline is `RAYS` corners, as offsets in y and x from its centre. An ellipse is a row of its
centre's y and x, then yy, xx and yx of the symmetric matrix that turns a unit circle into it,
then the area of its outline inside the image.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.bilinear import UNIT, bilinear
from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Places = NDArray[np.int32]

RAYS = 32
RIM_MEASURES = 16
_STEPS = 20
"""Places along a ray where the outline may cross it, evenly spaced in the log of the radius."""
_LAP = 6
"""Rays that are visited twice at each end of the circle, so that the outline closes."""
_CLIMB = 0.6
"""The cost of passing over a valley, beyond which a neighbour begins."""
_SATURATION = 0.4
"""Limits what a few very steep rays can gain, which often belong to a brighter neighbour."""
_SIN = np.sin(np.arange(RAYS) * 2 * np.pi / RAYS).astype(np.float32)
_COS = np.cos(np.arange(RAYS) * 2 * np.pi / RAYS).astype(np.float32)
_LANES = 64
"""Outlines that are traced side by side, so that the innermost loops are vectorised."""
_F, _I = np.float32, np.int32


@kernel(error_model="numpy")
def trace(image: Floats, ellipses: Doubles, step: float, stiffness: float, stride: int) -> Floats:
    """The outline with the steepest fall near each ellipse, by dynamic programming over rays.

    `step` is the log of the ratio between two radii that are tried. With a `stride` of 2, only
    every other ray is searched, and the corners between them are interpolated.
    """
    outlines, size = np.empty((len(ellipses), RAYS, 2), _F), (_STEPS + 1) * _LANES
    radii = np.empty(_STEPS + 1, _F)
    for k in range(_STEPS + 1):
        radii[k] = math.exp(step * (k - _STEPS / 2))
    centres, rays = np.empty((2, _LANES), _I), np.empty((RAYS, 2, _LANES), _F)
    ys, xs, values = np.empty(size, _I), np.empty(size, _I), np.empty(size, _F)
    running, count = np.empty((4, _LANES), _F), RAYS // stride
    gains, places = np.empty((count, _STEPS * _LANES), _F), np.empty((count, _LANES), _F)
    totals = np.full((count + 2 * (_LAP // stride) + 1, (_STEPS + 4) * _LANES), -1e9, _F)
    for first in range(0, len(ellipses), _LANES):
        for lane in range(_LANES):
            i = min(first + lane, len(ellipses) - 1)
            centres[0, lane] = ellipses[i, 0] * UNIT + 0.5
            centres[1, lane] = ellipses[i, 1] * UNIT + 0.5
            yy, xx, yx = _F(ellipses[i, 2]), _F(ellipses[i, 3]), _F(ellipses[i, 4])
            for n in range(RAYS):
                rays[n, 0, lane] = yy * _SIN[n] + yx * _COS[n]
                rays[n, 1, lane] = yx * _SIN[n] + xx * _COS[n]
            running[3, lane] = 1e-30
        for n in range(count):
            _along(centres[0], rays[n * stride, 0], radii, ys)
            _along(centres[1], rays[n * stride, 1], radii, xs)
            bilinear(image, ys, xs, values)
            _falls(values, _F(_CLIMB * step), running, gains[n])
        _best_paths(gains, running[3], _F(stiffness * (step / stride) ** 2), totals, places)
        for n in range(RAYS):
            before, after = (n - 1) % RAYS // stride, (n + stride) % RAYS // stride
            first_own, last_own = n // stride, (n + stride - 1) % RAYS // stride
            for lane in range(min(_LANES, len(ellipses) - first)):
                around = places[before, lane] + places[after, lane]
                place = (around + places[first_own, lane] + places[last_own, lane]) / _F(4) + _F(
                    0.5
                )
                k = int(place)
                radius = radii[k] + (place - _F(k)) * (radii[k + 1] - radii[k])
                outlines[first + lane, n, 0] = radius * rays[n, 0, lane]
                outlines[first + lane, n, 1] = radius * rays[n, 1, lane]
    return outlines


@kernel
def _along(centres: Places, rays: Floats, radii: Floats, out: Places) -> None:
    for k in range(_STEPS + 1):
        radius = radii[k] * _F(UNIT)
        for lane in range(len(rays)):
            out[k * _LANES + lane] = centres[lane] + _I(radius * rays[lane])


@kernel
def _falls(values: Floats, climb_cost: float, running: Floats, falls: Floats) -> None:
    """The fall at each place of one ray. The last row of `running` sums the steepest ones."""
    lowest, climb, steepest, total = running[0], running[1], running[2], running[3]
    for lane in range(len(lowest)):
        lowest[lane], climb[lane], steepest[lane] = values[lane], 0, 0
    for k in range(_STEPS):
        for lane in range(len(lowest)):
            inner, outer = values[k * _LANES + lane], values[(k + 1) * _LANES + lane]
            low = min(lowest[lane], inner)
            rise = max(climb[lane], inner - low)
            lowest[lane], climb[lane] = low, rise
            steepest[lane] = max(steepest[lane], inner - outer)
            falls[k * _LANES + lane] = inner - outer - climb_cost * rise
    for lane in range(len(total)):
        total[lane] += steepest[lane]


@kernel(error_model="numpy")
def _best_paths(
    gains: Floats, typical: Floats, cost: float, totals: Floats, places: Floats
) -> None:
    """From one ray to the next, a path moves by up to two places, at `cost` times the square."""
    last, count = len(totals) - 1, len(gains)
    lap = (last - count) // 2
    for i in range(gains.shape[1]):
        totals[0, i + 2 * _LANES] = 0
        totals[1, i + 2 * _LANES] = typical[i % _LANES] / _F(count)  # a spare row, for now
    for n in range(count):
        for i in range(gains.shape[1]):
            gains[n, i] /= totals[1, i + 2 * _LANES] + _F(_SATURATION) * abs(gains[n, i])
    for m in range(last):
        gain, old, new = gains[(m - lap) % count], totals[m], totals[m + 1]
        for i in range(len(gain)):
            near = max(old[i + _LANES], old[i + 3 * _LANES]) - cost
            far = max(old[i], old[i + 4 * _LANES]) - _F(4) * cost
            new[i + 2 * _LANES] = gain[i] + max(old[i + 2 * _LANES], max(near, far))
    ends = np.zeros(_LANES, np.intp)
    for lane in range(_LANES):
        for k in range(_STEPS):
            if (
                totals[last, (k + 2) * _LANES + lane]
                > totals[last, (ends[lane] + 2) * _LANES + lane]
            ):
                ends[lane] = k
    for n in range(last - 1 - lap, -1, -1):
        for lane in range(_LANES):
            place = ends[lane]
            at = place * _LANES + lane
            if n < count:
                shift = _F(0)
                if 0 < place < _STEPS - 1:
                    before, after = gains[n, at - _LANES], gains[n, at + _LANES]
                    bend = min(before + after - _F(2) * gains[n, at], _F(-1e-9))
                    shift = min(max((before - after) / (bend + bend), _F(-0.5)), _F(0.5))
                places[n, lane] = _F(place) + shift
            move, best = 0, _F(-np.inf)
            for other in range(-2, 3):
                total = totals[n + lap, np.uintp(at + (2 + other) * _LANES)]
                total -= cost * _F(other * other)
                move, best = move + (other - move) * (total > best), max(total, best)
            ends[lane] = place + move


@kernel(error_model="numpy")
def fit_ellipses(outlines: Floats, ellipses: Doubles, height: int, width: int) -> None:
    """Give each ellipse the moments of its outline inside the image, and centre the outline."""
    for i in range(len(outlines)):
        outline, ellipse = outlines[i], ellipses[i]
        top, left = -0.5 - ellipse[0], -0.5 - ellipse[1]
        area = y = x = yy = xx = yx = y0 = x0 = 0.0
        for n in range(-1, RAYS):
            y1 = min(max(outline[n, 0], top), top + height)
            x1 = min(max(outline[n, 1], left), left + width)
            part = (x0 * y1 - x1 * y0) / 2
            area += part
            y += part * (y0 + y1) / 3
            x += part * (x0 + x1) / 3
            yy += part * (y0 * y0 + y0 * y1 + y1 * y1) / 6
            xx += part * (x0 * x0 + x0 * x1 + x1 * x1) / 6
            yx += part * (x0 * y1 + 2 * x0 * y0 + 2 * x1 * y1 + x1 * y0) / 12
            y0, x0 = y1, x1
        ellipse[5] = area
        if area < 1:
            continue
        y, x = y / area, x / area
        yy, xx = 4 * (yy / area - y * y) + 0.05, 4 * (xx / area - x * x) + 0.05
        yx = 4 * (yx / area - y * x)
        root = math.sqrt(max(yy * xx - yx * yx, 1e-6))
        norm = math.sqrt(yy + xx + 2 * root)
        ellipse[0] += y
        ellipse[1] += x
        ellipse[2], ellipse[3], ellipse[4] = (yy + root) / norm, (xx + root) / norm, yx / norm
        for n in range(RAYS):
            outline[n, 0] -= y
            outline[n, 1] -= x


@kernel(error_model="numpy")
def measure_rims(
    image: Floats, known: NDArray[np.bool_], outlines: Floats, ellipses: Doubles, gap: float
) -> Floats:
    """For each outline, the share of it on `known` pixels, and means over its corners there.

    `gap` is how far inside and outside the outline the picture is compared.
    """
    measures, (height, width) = np.zeros((len(outlines), RIM_MEASURES), _F), image.shape
    size = 7 * RAYS + 16
    ys, xs, values = np.zeros(size, _I), np.zeros(size, _I), np.empty(size, _F)
    dents = np.empty(RAYS, _F)
    for i in range(len(outlines)):
        cy, cx = _I(ellipses[i, 0] * UNIT + 0.5), _I(ellipses[i, 1] * UNIT + 0.5)
        for n in range(RAYS):
            y, x = outlines[i, n, 0], outlines[i, n, 1]
            y0, x0 = outlines[i, (n - 1) % RAYS, 0], outlines[i, (n - 1) % RAYS, 1]
            y1, x1 = outlines[i, (n + 1) % RAYS, 0], outlines[i, (n + 1) % RAYS, 1]
            scale = _F(gap) / (math.sqrt((x0 - x1) ** 2 + (y1 - y0) ** 2) + _F(1e-9))
            ny, nx = (x0 - x1) * scale, (y1 - y0) * scale  # the outward normal
            dents[n] = ((y0 + y1 - y - y) * ny + (x0 + x1 - x - x) * nx) / _F(gap)
            dys = _F(0.3) * y, _F(0.6) * y, y - ny, y + ny, y + _F(3) * ny, y + nx, y - nx
            dxs = _F(0.3) * x, _F(0.6) * x, x - nx, x + nx, x + _F(3) * nx, x - ny, x + ny
            for k in range(7):
                ys[7 * n + k] = cy + _I(dys[k] * _F(UNIT))
                xs[7 * n + k] = cx + _I(dxs[k] * _F(UNIT))
        ys[-1], xs[-1] = cy, cx
        bilinear(image, ys, xs, values)
        centre, zero, count = values[-1], _F(0), 0
        yy, xx, yx = _F(ellipses[i, 2]), _F(ellipses[i, 3]), _F(ellipses[i, 4])
        for n in range(RAYS):
            y, x = outlines[i, n, 0], outlines[i, n, 1]
            row, column = ellipses[i, 0] + y, ellipses[i, 1] + x
            if not (0 <= row <= height - 1 and 0 <= column <= width - 1):
                continue
            if not known[int(row + 0.5), int(column + 0.5)]:
                continue
            count += 1
            core, body = values[7 * n] - centre, values[7 * n + 1] - centre
            inner, outer = values[7 * n + 2] - centre, values[7 * n + 3] - centre
            far, along = values[7 * n + 4] - centre, values[7 * n + 5] - values[7 * n + 6]
            fall, rim = max(inner - outer, zero), (inner + outer) * _F(0.5)
            radius = math.sqrt((xx * y - yx * x) ** 2 + (yy * x - yx * y) ** 2)
            valleys = min(max(core, zero), inner) - body, min(max(body, inner), zero) - core
            terms = (
                fall,
                math.sqrt(fall),
                fall * fall,
                (inner - outer) / (math.sqrt((inner - outer) ** 2 + along**2) + _F(1e-30)),
                (radius / (yy * xx - yx * yx) - _F(1)) ** 2,
                max(dents[n], zero),
                (core + body + inner) * _F(1 / 3),
                (core * core + body * body + inner * inner) * _F(1 / 3),
                outer,
                far,
                rim,
                rim * rim,
                max(max(valleys[0], valleys[1]), zero),
                max(far - outer, zero),
                abs(along),
            )
            for term in range(RIM_MEASURES - 1):
                measures[i, term + 1] += terms[term]
        for term in range(RIM_MEASURES):
            measures[i, term] /= _F(max(count, 1))
        measures[i, 0] = count / RAYS
    return measures
