"""The objects that the network's answer holds. Each is judged by itself, never against others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.segmentation.network import THINNEST

RECORD = np.dtype(
    [("centre", "f8", 3), ("box", "i4", 6), ("start", "i8")]
    + [(name, "f4") for name in ("size", "score", "contrast")]
)
"""An object. Its `centre` is in the image's z, y and x, and its `box` on the working grid. Its
patch begins at `start`. The `size` is its diameter in working pixels."""

USUAL_SCORE = 0.6
"""What an object must score at the default sensitivity."""
_SMALLEST = 4.0
"""In working pixels."""
_SMALL, _DOUBT = 0.75, 1.0
"""Whole objects below this share of the diameter are mostly debris: scores fall at this rate."""
_LEVEL = 0.6
"""An unsure object is outlined at this share of its highest chance, and others at a half."""
_SCATTER = 0.5
"""An object's score is its mean chance, less this times the scatter of its votes in diameters."""


class Outlines(NamedTuple):
    """`RECORD`s, and the patches of `kernels.centre_votes` that they point into."""

    records: Array
    patches: Array

    @classmethod
    def none(cls) -> Outlines:
        return cls(np.empty(0, RECORD), np.empty(0, np.int8))

    @property
    def nbytes(self) -> int:
        return self.records.nbytes + self.patches.nbytes

    def paint(self, ids: Array, steps: Array, corner: tuple[int, int, int], out: Array) -> None:
        """Write `ids` into the part of the image that `out` is: 3-D, from `corner`."""
        from napari_microprep.kernels.centre_votes import paint

        starts, boxes = (self.records[name].copy() for name in ("start", "box"))
        patches = np.require(self.patches, requirements="W")
        paint(patches, starts, boxes, ids.astype(np.uint32), steps, np.array(corner), out)


def is_accepted(records: Array, sensitivity: float) -> Array:
    """Which are objects. A higher `sensitivity` only ever adds some."""
    least = np.interp(sensitivity, (0, 0.5, 1), (0.88, USUAL_SCORE, 0.1))
    accepted: Array = records["score"] > least
    return accepted


def patch_sizes(records: Array) -> Array:
    """The length of each one's patch."""
    sizes: Array = (records["box"][:, 3:] - records["box"][:, :3]).prod(1)
    return sizes


def outlines_in(field: Array, voxels: Array, diameter: float) -> Outlines:
    """The candidates in what `predict` gave for `voxels`, with places as indices into those."""
    from napari_microprep.kernels.centre_votes import cut_patches, flood

    shape = field.shape[1:]
    owners, levels, voters = _owners(field)
    # Untouched rows take no memory.
    sums, boxes = np.zeros((voters, 11)), np.zeros((voters, 6), np.int32)
    count = flood(field, owners, levels, np.empty(voters, np.int32), sums, boxes)
    order = np.argsort(-sums[:count, 1], kind="stable")
    pieces = np.sort(order[np.unique(sums[order, 0], return_index=True)[1]])  # each one's largest
    sizes = _diameters(sums[pieces, 1], boxes[pieces], shape[0])
    large = sizes >= _SMALLEST
    pieces, sizes = pieces[large], sizes[large]
    means = sums[pieces] / sums[pieces, 1:2]
    scatter = np.sqrt(np.maximum(means[:, 10] - np.square(means[:, 7:10]).sum(1), 0)) / sizes

    records = np.empty(len(pieces), RECORD)
    records["centre"], records["size"] = means[:, 3:6] / means[:, 6:7], sizes
    at_edge = (boxes[pieces, :3] == 0) | (boxes[pieces, 3:] + 1 == shape)
    is_whole = ~at_edge[:, shape[0] < THINNEST :].any(1)
    smallness = is_whole * np.maximum(_SMALL - sizes / diameter, 0)
    records["score"] = means[:, 2] - _SCATTER * scatter - _DOUBT * smallness
    records["box"] = framed = np.add(boxes[pieces], [-1, -1, -1, 2, 2, 2]).clip(0, 2 * shape)
    lengths = patch_sizes(records)
    records["start"] = lengths.cumsum() - lengths
    patches, contrasts = np.empty(lengths.sum(), np.int8), np.empty(len(pieces), np.float32)
    levels = levels[sums[pieces, 0].astype(int)]
    cut_patches(field, voxels, owners, pieces, levels, framed.astype("i4"), patches, contrasts)
    records["contrast"] = contrasts
    return Outlines(records, patches)


def _owners(field: Array) -> tuple[Array, Array, int]:
    """The centre that each voxel votes for, or -1; each centre's level; and the voters' count."""
    from napari_microprep.kernels.centre_votes import climb, vote

    owners, votes = np.empty(field[0].size, np.int32), np.zeros(field[0].size, np.int32)
    vote(field, owners, votes)
    places = np.flatnonzero(votes)
    roots = np.empty(len(places), np.int32)
    climb(field.shape[1:], places, votes, np.empty(len(places), np.float32), roots)
    while (roots != (further := roots[roots])).any():
        roots = further
    voters = np.flatnonzero(owners >= 0)
    owners[voters] = chosen = roots[votes[owners[voters]] - 1]
    highest = np.full(len(places), -10, np.float32)
    np.maximum.at(highest, chosen, field[0].ravel()[voters])
    chance = np.minimum(_LEVEL / (1 + np.exp(-highest)), 0.5)
    return owners, np.log(chance / (1 - chance)), len(voters)


def _diameters(counts: Array, boxes: Array, depth: int) -> Array:
    """Of a ball of that volume; of a disc of the mean section, if the slices are too few."""
    of_discs = np.sqrt(4 / np.pi * counts / (boxes[:, 3] - boxes[:, 0] + 1))
    diameters: Array = of_discs if depth < THINNEST else np.cbrt(6 / np.pi * counts)
    return diameters
