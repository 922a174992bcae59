"""Fill outlines, each given as offsets from its centre, that may overlap."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]


@kernel(error_model="numpy")
def runs_inside(
    outline: Floats, y: float, x: float, box: tuple[int, int, int, int], runs: Indices
) -> int:
    """Put the row, start and stop of each run of pixels in `box` into `runs`, and count them."""
    low = high = outline[0, 0]
    for n in range(len(outline)):
        low, high = min(low, outline[n, 0]), max(high, outline[n, 0])
    crossings, count = np.empty(len(outline)), 0
    for row in range(max(math.ceil(y + low), box[0]), min(math.floor(y + high) + 1, box[2])):
        found, dy = 0, row - y
        for n in range(len(outline)):
            y0, y1 = outline[n - 1, 0], outline[n, 0]
            if (y0 <= dy) != (y1 <= dy):
                at = outline[n - 1, 1] + (dy - y0) / (y1 - y0) * (outline[n, 1] - outline[n - 1, 1])
                place = found
                while place and crossings[place - 1] > at:
                    crossings[place] = crossings[place - 1]
                    place -= 1
                crossings[place] = at
                found += 1
        for n in range(0, found, 2):
            start = max(math.ceil(x + crossings[n]), box[1])
            stop = min(math.ceil(x + crossings[n + 1]), box[3])
            if start < stop:
                runs[count, 0], runs[count, 1], runs[count, 2] = row, start, stop
                count += 1
    return count


@kernel
def compete(
    outlines: Floats, centres: Doubles, order: Indices, height: int, width: int, overlap: float
) -> NDArray[np.bool_]:
    """Accept outlines in `order`, unless earlier ones hold more than `overlap` of their area.

    No accepted outline holds the centre of another.
    """
    taken, accepted = np.zeros((height, width), np.uint8), np.zeros(len(outlines), np.bool_)
    runs = np.empty((height * outlines.shape[1] // 2, 3), np.intp)
    for i in order:
        y, x = centres[i, 0], centres[i, 1]
        row, column = min(int(y + 0.5), height - 1), min(int(x + 0.5), width - 1)
        if taken[row, column]:
            continue
        count = runs_inside(outlines[i], y, x, (0, 0, height, width), runs)
        area = shared = holds_centre = 0
        for run in range(count):
            area += runs[run, 2] - runs[run, 1]
            for at in range(runs[run, 1], runs[run, 2]):
                shared += taken[runs[run, 0], at] & 1
                holds_centre += taken[runs[run, 0], at] >> 1
        if area and not holds_centre and shared <= overlap * area:
            accepted[i] = True
            for run in range(count):
                taken[runs[run, 0], runs[run, 1] : runs[run, 2]] = 1
            taken[row, column] = 3
    return accepted


@kernel
def paint(
    outlines: Floats, centres: Doubles, areas: Doubles, box: tuple[int, int, int, int]
) -> NDArray[np.uint32]:
    """The pixels of `box`, each with the number from 1 of its outline, or 0.

    A pixel in several goes to the one whose centre is nearest for its size.
    """
    owners = np.zeros((box[2] - box[0], box[3] - box[1]), np.uint32)
    runs = np.empty((len(owners) * outlines.shape[1] // 2, 3), np.intp)
    for i in range(len(outlines)):
        y, x = centres[i, 0], centres[i, 1]
        for run in range(runs_inside(outlines[i], y, x, box, runs)):
            row = runs[run, 0]
            line = owners[row - box[0]]
            for column in range(runs[run, 1], runs[run, 2]):
                j = np.intp(line[column - box[1]]) - 1
                if j >= 0:
                    theirs = (row - centres[j, 0]) ** 2 + (column - centres[j, 1]) ** 2
                    if theirs * areas[i] <= ((row - y) ** 2 + (column - x) ** 2) * areas[j]:
                        continue
                line[column - box[1]] = i + 1
    for i in range(len(outlines)):  # so that no object is left without a pixel
        row, column = int(centres[i, 0] + 0.5), int(centres[i, 1] + 0.5)
        if box[0] <= row < box[2] and box[1] <= column < box[3]:
            owners[row - box[0], column - box[1]] = i + 1
    return owners
