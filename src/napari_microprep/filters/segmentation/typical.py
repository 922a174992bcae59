"""Find the size and the polarity of an image's objects, by outlining a sample at several scales."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.filters.colour.channels import Polarity, polarity_in
from napari_microprep.filters.segmentation.outlines import USUAL_SCORE
from napari_microprep.filters.segmentation.sample import ContrastSample
from napari_microprep.filters.segmentation.search import Part, Search

SMALLEST_DIAMETER = 4
_USUAL_DIAMETER = 20.0
"""For an image whose sample shows no object."""
_TRIALS = tuple(8.0 * 2**power for power in range(7))
"""Each finds objects from half to twice as wide."""
_MARGIN = 10
"""Working pixels round a window, so that the pieces of one object do not pass for small ones."""
_WHOLE_FIELD = 0.9
"""What spans this much of the image's height and width is its vignette, or the rim of a well."""
_FEW = 2
"""A trial that finds this many objects counts half: a lone blotch may be anything."""
_LEAST_MARGIN = 0.15
"""Half that of one clear object. Among so many trials, noise passes for a doubtful one."""
_FOR_BRIGHT = 1.5
"""Objects with a rim are found either way, so dark ones must be this much clearer."""
_OTHER_SIZE, _RIVAL, _MANY = 3.0, 0.4, 8
"""Objects of another size by this factor, with this share of the evidence, if there are so many."""
_ALIKE = 1.6
"""Fields whose diameters are within this factor of their median can all be searched with that."""


class Typical(NamedTuple):
    """What the objects of a sample are like.

    Attributes
    ----------
    objects
        How many the sample held.
    evidence
        Their widths times the margins of their scores, for each unit of the sample's contrast.
        By count alone, texture would outvote objects; by area, clumps would.
    rival
        The diameter of other objects that are about as clear, if there are any.
    """

    diameter: float
    polarity: Polarity
    objects: int = 0
    evidence: float = 0.0
    rival: float | None = None


def typical_objects(
    image: Image,
    channel: str,
    diameter: float | Literal["auto"],
    polarity: Polarity | Literal["auto"],
) -> Typical:
    """Fill in whichever is "auto". All the planes of `image` are taken to be of one kind."""
    either: tuple[Polarity, ...] = ("bright", "dark") if polarity == "auto" else (polarity,)
    polarities = list(dict.fromkeys(polarity_in(image, channel, each) for each in either))
    if diameter != "auto" and len(polarities) == 1:
        return Typical(diameter, polarities[0])
    sample = ContrastSample(
        Search.of(image, channel, _USUAL_DIAMETER, "bright", volume=False).source
    )
    tried = partial(_tried, image, channel, sample)
    if diameter != "auto":
        best = _clearest(tried([diameter], polarities, only_first=True))
        if best.polarity == "dark" or best.objects <= _FEW:  # one window settles the usual case
            best = _clearest(tried([diameter], polarities))
        return best._replace(diameter=diameter)

    side = max(min(image.raster.height * image.voxel[1], image.raster.width), SMALLEST_DIAMETER)
    trials = tried([each for each in _TRIALS if each <= max(side, _TRIALS[0])], polarities)
    if not (best := _clearest(trials)).objects:
        return Typical(min(_USUAL_DIAMETER, side), polarities[0])
    rivals = [
        each
        for each in trials
        if each.objects >= _MANY and each.evidence > _RIVAL * best.evidence
        if not 1 / _OTHER_SIZE < each.diameter / best.diameter < _OTHER_SIZE
    ]
    # The network leans towards the size that it is told, so measure again with a nearer one.
    (best,) = tried([best.diameter], [best.polarity])
    rival = round(_clearest(rivals).diameter) if rivals else None
    return best._replace(diameter=round(min(best.diameter, side), 1), rival=rival)


def common_to(fields: Sequence[Typical]) -> Typical | None:
    """What suits all the fields that hold more than a stray object; None if they differ."""
    telling = [each for each in fields if each.objects > _FEW]
    if len({each.polarity for each in telling}) != 1 or all(each.rival for each in telling):
        return None
    ratios = np.array([each.diameter for each in telling])
    ratios /= (diameter := float(np.median(ratios)))
    is_alike = ratios.min() > 1 / _ALIKE and ratios.max() < _ALIKE
    return Typical(round(diameter, 1), telling[0].polarity) if is_alike else None


def _clearest(trials: Sequence[Typical]) -> Typical:
    return max(trials, key=lambda t: t.evidence * (_FOR_BRIGHT if t.polarity == "bright" else 1))


def _tried(
    image: Image,
    channel: str,
    sample: ContrastSample,
    diameters: Sequence[float],
    polarities: Sequence[Polarity],
    *,
    only_first: bool = False,
) -> list[Typical]:
    """What each diameter finds in the sample, with each polarity."""
    trials = []
    for diameter in diameters:
        searches = [Search.of(image, channel, diameter, each, volume=False) for each in polarities]
        windows, contrast = sample.windows(searches[0].source, only_first=only_first)
        trials.append((searches, windows, contrast))
    tasks = [(searches, window) for searches, windows, _ in trials for window in windows]
    results = iter(list(map_tasks(_objects_in, tasks, label="Sizing the objects")))
    found = []
    for searches, windows, contrast in trials:
        parts = [next(results) for _ in windows]
        for search, objects in zip(searches, zip(*parts, strict=True), strict=True):
            found.append(_summary(search, np.concatenate(objects), contrast))
    return found


def _objects_in(task: tuple[list[Search], Part]) -> list[Array]:
    """For each search, rows of an object's width, the margin of its score, and if it is whole."""
    searches, window = task
    source, found = searches[0].source, []
    around = window.box.grown(_MARGIN, _MARGIN) & Box(0, 0, *source.shape[1:])
    voxels, own = source.read(*window._replace(box=around)), window.box.within(around)
    for search in searches:
        records = search.candidates(voxels.copy()).records
        widths, boxes = records["size"] * search.source.steps[2], records["box"]
        is_whole = (boxes[:, 1:3] > 0).all(1) & (boxes[:, 4:] < around.shape).all(1)
        centres = (boxes[:, 1:3] + boxes[:, 4:]) / 2
        margins = records["score"] - USUAL_SCORE
        # The network also outlines round things of the other polarity, such as drops of fat.
        fits = (margins > 0) & (records["contrast"] > 0)
        fits &= np.abs(np.log2(widths / search.diameter)) < 1
        fits &= ((centres >= (own.y0, own.x0)) & (centres < (own.y1, own.x1))).all(1)
        fits &= (boxes[:, 4:] - boxes[:, 1:3] < _WHOLE_FIELD * np.array(source.shape[1:])).any(1)
        found.append(np.c_[widths, margins, is_whole][fits])
    return found


def _summary(search: Search, objects: Array, contrast: float) -> Typical:
    count, (widths, margins, is_whole) = len(objects), objects.T
    if margins.sum() < _LEAST_MARGIN:
        return Typical(search.diameter, search.polarity)
    diameter = float(np.median(widths[is_whole > 0] if is_whole.any() else widths))
    evidence = float(widths @ margins) / float(contrast) * count / (count + _FEW)
    return Typical(max(diameter, SMALLEST_DIAMETER), search.polarity, count, evidence)
