"""A map of labels with its legend and scale bar: in a report, or as a picture of its own."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import label_colours
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi
from napari_microprep.io.storage.atomic import atomic, check_target
from napari_microprep.io.writing import check_apart
from napari_microprep.measure.phases.areas import classes_of
from napari_microprep.measure.phases.labelling import phase_map
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.report.blocks import Figures
from napari_microprep.report.pictures import Detail, View, aspect_of, picture, scale_bar, where
from napari_microprep.report.pixels import busiest_box
from napari_microprep.workflow.chain import Chain
from napari_microprep.workflow.recipe import Recipe

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
LONGEST_LEGEND = 40
_PICTURE_SIDE = 2400


def map_figures(
    labels: Image,
    caption: str,
    detail: Detail,
    rois: tuple[Roi, ...] = (),
    classes: Sequence[LabelClass] = (),
) -> list[Figures]:
    """The whole map and, if it had to be reduced, a part of it at full resolution.

    `classes` stand in for those of `labels`, which may not list all.
    """
    if not detail.side:
        return []
    labels = labels.without_data_bar()
    view = View(labels)
    small = view.whole(detail.side)
    legend = legend_of(labels, small[0], classes)
    whole = picture(view.rgb(small), labels, caption, detail.side)
    found = [Figures([whole], legend, view.note(), columns=1)]
    if detail.is_full and small[0].shape != labels.raster.bounds.shape:
        box = busiest_box(small[0], labels, rois, (detail.side * 3 // 8, detail.side * 3 // 4))
        caption = f"A part at full resolution: {where(box)}"
        part = picture(view.rgb(view.part(box)), labels, caption, detail.side, box=box)
        found.append(Figures([part], legend, columns=1))
    return found


def legend_of(
    labels: Image, ids: Array, classes: Sequence[LabelClass] = ()
) -> list[tuple[str, str]]:
    """The colour and name of each class, and of what else is among `ids`. Objects have none."""
    if not (known := classes or labels.classes):
        return []
    listed = sorted({*np.unique(ids).tolist(), *(c.id for c in known)}, key=lambda i: (not i, i))
    names = [
        f"{c.name} (medium)" if c.medium else str(c.name)
        for c in classes_of([LabelClass(0, "Not measured"), *known], listed)
    ]
    legend = list(zip(label_colours(labels.classes, listed), names, strict=True))
    if (more := len(legend) - LONGEST_LEGEND) > 0:
        legend[LONGEST_LEGEND:] = [("#ffffff", f"and {more:,} more")]
    return legend


def labels_of(recipe: Recipe, image: Image) -> Image:
    """The labels that `recipe` ends in, or else the map of the last phases that it measures."""
    chain = Chain(image, recipe.entries)
    for index, declaration in reversed(list(enumerate(chain.declarations))):
        is_wanted = chain.entries[index].enabled and not holds_labels(chain.images[-1])
        if is_wanted and isinstance(declaration, PhaseList):
            return phase_map(chain.images[index], declaration)
    return chain.images[-1]


def write_map(labels: Image, path: Path, *, overwrite: bool = False) -> None:
    """Save `labels` as a picture to look at, in their colours, with a legend and a scale bar."""
    from napari_microprep.report.plots import save_map

    if (suffix := path.suffix.lower()) not in PICTURE_SUFFIXES:
        raise ValueError(f"cannot write {path}: a picture's name must end in .png, .pdf or .svg")
    if not holds_labels(labels):
        raise ValueError(
            f"{labels.name} holds intensities, and a map is of labels: label its phases first"
        )
    if labels.path is not None:
        check_apart(labels.path, path)
    check_target(path, overwrite=overwrite)
    labels = labels.without_data_bar()
    view, bounds = View(labels), labels.raster.bounds
    small = view.whole(_PICTURE_SIDE)
    with atomic(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        bar, legend = scale_bar(labels, bounds.x1), legend_of(labels, small[0])
        rgb, aspect = view.rgb(small), aspect_of(labels, bounds)
        save_map(file, suffix[1:], rgb, aspect=aspect, bar=bar, legend=legend, note=view.note())
