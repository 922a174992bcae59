"""Phases by example, as functions."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import counts_as_warnings
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.roi import Roi, RoiLike
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.measure.classification.fitting import ExposureChoice
from napari_microprep.measure.classification.marks import (
    marks_of_labels,
    marks_of_rois,
    planes_without_channels,
)
from napari_microprep.measure.classification.model import PhaseModel
from napari_microprep.measure.classification.steps import ClassifyPhases
from napari_microprep.measure.classification.training import Marked, train


def train_phases(
    image: Any,
    examples: Any,
    names: Sequence[str] | Mapping[int, str] | None = None,
    *,
    rgb: bool | None = None,
) -> PhaseModel:
    """Learn the phases of an image from a few examples of each.

    A small network learns from brightness, colour and texture. The same examples always give
    the same model.

    Parameters
    ----------
    image
        Grey, colour or of any number of channels; or a list of such images.
    examples
        Labels of the image's shape, with 0 where nothing is marked; or the ROIs of each phase by
        its name, which get the ids 1, 2 and so on. For a list of images, a list of these.
    names
        For labels: the name of each phase in the order of their ids, or by id.
    rgb
        Whether the last axis of an array is colour. By default, as napari would guess.

    Returns
    -------
    PhaseModel

    See Also
    --------
    classify_phases

    Examples
    --------
    >>> import numpy as np
    >>> from napari_microprep import Roi
    >>> image = np.random.default_rng(0).normal(100, np.repeat([2, 20], 64), (64, 128))
    >>> rois = {"smooth": Roi.rectangle(9, 9, 50, 30), "rough": Roi.rectangle(9, 90, 50, 110)}
    >>> train_phases(image, rois).names
    {1: 'smooth', 2: 'rough'}
    """
    is_list = isinstance(image, list | tuple)
    if is_list != isinstance(examples, list | tuple) or (is_list and len(image) != len(examples)):
        raise ValueError("give one image and its examples, or a list of each, equally long")
    pairs = zip(image, examples, strict=True) if is_list else [(image, examples)]
    classes: dict[int, LabelClass] = {}
    with counts_as_warnings():
        marked = [_marked(as_image(each, rgb), given, classes) for each, given in pairs]
        return train(marked, _named(classes, names))


def _marked(image: Image, examples: Any, classes: dict[int, LabelClass]) -> Marked:
    """Adds the phases that it meets to `classes`."""
    if image.labels:
        raise ValueError("this image holds labels: give the picture first, and then the examples")
    if not isinstance(examples, Mapping):
        labels = as_image(examples, rgb=False)
        marks = marks_of_labels(image, labels)
        known = {each.id: each for each in labels.classes}
        for number in np.unique(marks["id"]).tolist():
            classes.setdefault(number, known.get(number, LabelClass(number)))
        return Marked(image, marks)
    rois = {}
    for name, given in examples.items():
        ids = {each.name: number for number, each in classes.items()}
        number = ids.get(str(name), max(classes, default=0) + 1)
        classes.setdefault(number, LabelClass(number, str(name)))
        listed = given if isinstance(given, list | tuple) else [given]
        rois[number, 0] = [Roi.parse(each) for each in listed]
    if int(np.prod(planes_without_channels(image))) > 1:
        raise ValueError(
            "a ROI does not say which slice it is on: give the examples as labels of the stack's "
            "shape, or select one slice"
        )
    return Marked(image, marks_of_rois(rois, image.raster.bounds))


def _named(
    classes: dict[int, LabelClass], names: Sequence[str] | Mapping[int, str] | None
) -> list[LabelClass]:
    if not classes:
        raise ValueError("nothing is marked: give examples of at least two phases")
    if names is not None and not isinstance(names, Mapping):
        # A list may also name phases that are not marked here.
        ids = sorted(classes) if len(names) == len(classes) else range(1, len(names) + 1)
        if isinstance(names, str) or not set(classes) <= set(ids):
            raise ValueError(f"names must be {len(classes)}, one for each phase that is marked")
        names = dict(zip(ids, names, strict=True))
    given = names or {}
    return [replace(c, name=str(given[i])) if i in given else c for i, c in classes.items()]


def classify_phases(
    image: ImageLike,
    model: PhaseModel | str | os.PathLike[str],
    *,
    exposure: ExposureChoice = "auto",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Give each pixel the phase whose examples it is most like.

    Another exposure and another pixel size are allowed for, and other channels are refused.
    If much of the image is unlike every example, a warning says how much.

    Parameters
    ----------
    image
        With the channels of the image that the examples were drawn on.
    model
        From `train_phases`, or the file that it was saved in.
    exposure
        "auto" finds it from the picture. Where two fit, and the examples are of one or two
        images, it raises ValueError. "likeliest" then takes the better, and warns. "same" is for
        images that were taken with the settings of the first examples.
    roi
        Classify only inside these regions.
    rgb
        Whether the last axis of an array is colour. By default, as napari would guess.

    Returns
    -------
    labels
        The ids of the examples, with 0 for no data; of the same kind as `image`. An `Image` keeps
        the names of the phases, for `area_fractions`, `liberation` and reports.

    See Also
    --------
    train_phases, label_phases

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).normal(100, np.repeat([2, 20], 64), (64, 128))
    >>> examples = np.zeros(image.shape, np.uint8)
    >>> examples[9:50, 9:30], examples[9:50, 90:110] = 1, 2
    >>> classify_phases(image, train_phases(image, examples))[32, ::32]
    array([1, 1, 2, 2], dtype=uint8)
    """
    return ClassifyPhases.create(model=model, exposure=exposure, roi=roi).run(image, rgb)
