"""From each voxel's offset to a centre, to objects. A picture is a volume of one slice.

An object is kept as a **patch**: its box with a frame, in int8, positive inside the object. The
values are scaled logits, so a patch can be enlarged to a smooth outline.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.float32]
Ints = NDArray[np.int32]
Doubles = NDArray[np.float64]
Longs = NDArray[np.int64]

_FAINTEST = -1.4
"""The logit from which a voxel votes: a chance of a fifth."""
_HOPS = 3
_REACH, _SIGMA = 3, 1.2
"""In voxels: how far apart two centres are at least, and the blur of the votes."""
_SURE = 6.0
"""The logit well inside an outline."""
_PER_LOGIT = 24


@kernel(_nrt=False, error_model="numpy")
def vote(field: Floats, ends: Ints, votes: Ints) -> None:
    """Follow the offsets a few times. `ends` gets the flat index of where that leads, or -1."""
    _, depth, height, width = field.shape
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                end = -1
                k, j, i = z, y, x
                for _ in range(_HOPS):
                    if not field[0, k, j, i] > _FAINTEST:
                        break
                    dz, dy, dx = field[1, k, j, i], field[2, k, j, i], field[3, k, j, i]
                    k = min(max(int(k + dz + 0.5), 0), depth - 1)
                    j = min(max(int(j + dy + 0.5), 0), height - 1)
                    i = min(max(int(i + dx + 0.5), 0), width - 1)
                    end = (k * height + j) * width + i
                ends[(z * height + y) * width + x] = end
                if end >= 0:
                    votes[end] += 1


@kernel(_nrt=False, error_model="numpy")
def climb(shape: Any, places: Longs, votes: Ints, density: Floats, parents: Ints) -> None:
    """For each of the `places` that have votes, the number of the densest place close by.

    Afterwards `votes` holds each place's number, from 1.
    """
    depth, height, width = shape
    for stage in range(2):
        for n in range(len(places)):
            z, y, x = places[n] // (height * width), places[n] // width % height, places[n] % width
            total, best = 0.0, n
            for k in range(max(z - _REACH, 0), min(z + _REACH + 1, depth)):
                for j in range(max(y - _REACH, 0), min(y + _REACH + 1, height)):
                    for i in range(max(x - _REACH, 0), min(x + _REACH + 1, width)):
                        value = votes[(k * height + j) * width + i]
                        square = (k - z) * (k - z) + (j - y) * (j - y) + (i - x) * (i - x)
                        if value == 0 or square > _REACH * _REACH + 1:
                            continue
                        if stage == 0:
                            total += value * np.exp(-square / (2 * _SIGMA * _SIGMA))
                        elif density[value - 1] > density[best] or (
                            density[value - 1] == density[best] and value - 1 < best
                        ):
                            best = value - 1
            if stage == 0:
                density[n] = total
            parents[n] = best
        for n in range(len(places)):
            votes[places[n]] = n + 1


@kernel(_nrt=False, error_model="numpy")
def flood(
    field: Floats, owners: Ints, levels: Floats, queue: Ints, sums: Doubles, boxes: Ints
) -> int:
    """Number the connected pieces of the voxels with one owner and a logit above its level.

    In `owners`, piece n becomes -2 - n. Its row of `boxes` gets its lowest and highest z, y and x.
    Returns how many pieces there are. The columns of `sums` get:

    0, 1      the owner, and the count of voxels
    2         the sum of their chances
    3 to 6    the sums of z, y, x and 1, weighted to fade at the outline, for a precise centre
    7 to 10   the sums of the votes' z, y and x from the first voxel, and of their squared length
    """
    _, depth, height, width = field.shape
    count, area = 0, height * width
    for start in range(len(owners)):
        owner = owners[start]
        if owner < 0:
            continue
        first = start // area, start // width % height, start % width
        if not field[0, first[0], first[1], first[2]] > levels[owner]:
            continue
        row, box = sums[count], boxes[count]
        box[0], box[1], box[2] = first
        owners[start], queue[0], row[0], done, queued = -2 - count, start, owner, 0, 1
        while done < queued:
            place = queue[done]
            z, y, x = at = place // area, place // width % height, place % width
            done += 1
            weight = min(field[0, z, y, x] - levels[owner], _SURE)
            row[2] += 1 / (1 + np.exp(-field[0, z, y, x]))
            row[6] += weight
            for axis in range(3):
                aim = at[axis] - first[axis] + field[1 + axis, z, y, x]
                row[3 + axis] += weight * at[axis]
                row[10] += aim * aim
                row[7 + axis] += aim
                box[axis], box[3 + axis] = min(box[axis], at[axis]), max(box[3 + axis], at[axis])
            for side in range(6):
                axis, sign = side // 2, side % 2 * 2 - 1
                k, j, i = z + sign * (axis == 0), y + sign * (axis == 1), x + sign * (axis == 2)
                if 0 <= k < depth and 0 <= j < height and 0 <= i < width:
                    near = (k * height + j) * width + i
                    if owners[near] == owner and field[0, k, j, i] > levels[owner]:
                        owners[near], queue[queued] = -2 - count, near
                        queued += 1
        row[1] = queued
        count += 1
    return count


@kernel(_nrt=False, error_model="numpy")
def cut_patches(
    field: Floats,
    voxels: Floats,
    owners: Ints,
    pieces: Longs,
    levels: Floats,
    boxes: Ints,
    patches: NDArray[np.int8],
    contrasts: Floats,
) -> None:
    """Write the patch of each of `pieces`, one after another, and its contrast in `voxels`."""
    _, _, height, width = field.shape
    at, colours = 0, voxels.shape[3]
    for n in range(len(pieces)):
        inside = inside_weight = outside = outside_weight = 0.0
        for z in range(boxes[n, 0], boxes[n, 3]):
            for y in range(boxes[n, 1], boxes[n, 4]):
                for x in range(boxes[n, 2], boxes[n, 5]):
                    margin = abs(field[0, z, y, x] - levels[n])
                    size, grey = min(int(margin * _PER_LOGIT) + 1, 127), 0.0
                    for colour in range(colours):
                        grey += voxels[z, y, x, colour] / colours
                    is_own = owners[(z * height + y) * width + x] == -2 - pieces[n]
                    patches[at] = size if is_own else -size
                    at += 1
                    # The surer a voxel, the more it counts, so a blurred edge hardly does.
                    weight = size * size * (1 if is_own or field[0, z, y, x] < 0 else 1e-3)
                    if is_own:
                        inside, inside_weight = inside + weight * grey, inside_weight + weight
                    elif grey == grey:
                        outside, outside_weight = outside + weight * grey, outside_weight + weight
        contrasts[n] = inside / inside_weight - outside / outside_weight if outside_weight else 0


@kernel(_nrt=False, error_model="numpy")
def paint(
    patches: NDArray[np.int8],
    starts: Longs,
    boxes: Ints,
    ids: NDArray[np.uint32],
    steps: Doubles,
    corner: Longs,
    out: NDArray[np.uint32],
) -> None:
    """Write each id where its patch, enlarged by `steps` and interpolated, is positive.

    `out` starts at `corner` in the enlarged volume.
    """
    for n in range(len(ids)):
        z0, y0, x0 = boxes[n, 0], boxes[n, 1], boxes[n, 2]
        depth, height, width = boxes[n, 3] - z0, boxes[n, 4] - y0, boxes[n, 5] - x0
        patch = patches[starts[n] :]
        for z in range(*_span(z0, depth, steps[0], corner[0], out.shape[0])):
            k, deeper, w = _between(z + corner[0], steps[0], z0, depth)
            for y in range(*_span(y0, height, steps[1], corner[1], out.shape[1])):
                j, lower, v = _between(y + corner[1], steps[1], y0, height)
                a, c = (k * height + j) * width, (deeper * height + j) * width
                b, d = (k * height + lower) * width, (deeper * height + lower) * width
                for x in range(*_span(x0, width, steps[2], corner[2], out.shape[2])):
                    i, right, u = _between(x + corner[2], steps[2], x0, width)
                    value = (1 - v) * ((1 - u) * patch[a + i] + u * patch[a + right])
                    value += v * ((1 - u) * patch[b + i] + u * patch[b + right])
                    if w > 0:
                        other = (1 - v) * ((1 - u) * patch[c + i] + u * patch[c + right])
                        other += v * ((1 - u) * patch[d + i] + u * patch[d + right])
                        value += w * (other - value)
                    if value > 0:
                        out[z, y, x] = ids[n]


@kernel(_nrt=False, error_model="numpy")
def _span(first: int, count: int, step: float, corner: int, length: int) -> tuple[int, int]:
    """The indices into `out` whose centres lie in a patch."""
    start, stop = int(first * step + 0.5), int((first + count) * step + 0.5)
    return max(start - corner, 0), min(stop - corner, length)


@kernel(_nrt=False, error_model="numpy")
def _between(index: int, step: float, first: int, count: int) -> tuple[int, int, float]:
    """The two samples of a patch round an enlarged `index`, and the share of the second."""
    place = min(max((index + 0.5) / step - 0.5 - first, 0.0), count - 1.0)
    return int(place), min(int(place) + 1, count - 1), place - int(place)
