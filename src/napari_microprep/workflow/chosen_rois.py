"""The ROIs that are chosen in a document, and the measurements that keep to them."""

from __future__ import annotations

from dataclasses import replace

from napari_microprep.engine.image import Image
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.extent.steps import Crop, NoData
from napari_microprep.workflow.chain import Chain
from napari_microprep.workflow.history import History
from napari_microprep.workflow.regions import Regions, moved


def chosen_on(image: Image, regions: Regions, chain: Chain) -> tuple[Roi, ...]:
    """Those in use, in the pixels of an `image` of `chain`. A mask is no ROI for itself."""
    rois = [
        roi
        for roi in regions.in_use
        if not isinstance(roi, ResultRoi) or chain.result_of(roi.reference).steps != image.steps
    ]
    return moved(rois, chain.source, image)


def with_rois_followed(history: History, earlier: Regions, before: Chain) -> History:
    """`history`, which is an edit of the entries of `before` and of the `earlier` regions.

    A measurement keeps to the chosen ROIs if it used them, and else to its own place. A result
    that has gone, or is no longer a mask, is no longer chosen.
    """
    entries = list(history.entries)
    only_steps = tuple(e if e.is_step else replace(e, enabled=False) for e in entries)
    chain = Chain(before.source, only_steps, before)
    rois = tuple(roi for roi in history.regions.rois if _is_usable(roi, chain))
    regions = replace(history.regions, rois=rois)
    places = {id(entry.declaration): index for index, entry in enumerate(before.entries)}
    for index, entry in enumerate(entries):
        measurement, old = entry.declaration, places.get(id(entry.declaration))
        if old is None or entry.is_step or not measurement.takes_roi:
            continue
        if measurement.roi == chosen_on(before.images[old], earlier, before):
            rois = chosen_on(chain.images[index], regions, chain)
        else:
            rois = moved(measurement.roi, before.images[old], chain.images[index])
        if rois != measurement.roi:
            entries[index] = replace(entry, declaration=measurement.changed(roi=rois))
    return replace(history, entries=tuple(entries), regions=regions)


def _is_usable(roi: Roi, chain: Chain) -> bool:
    if isinstance(roi, ResultRoi):
        try:
            roi.bound(chain.result_of(roi.reference), chain.source)
        except ValueError:
            return False
    return True


def regions_in(chain: Chain) -> Regions | None:
    """For a recipe that lists no ROIs of its own: those of the last entry that has some."""
    chosen = True
    for entry, image in reversed(list(zip(chain.entries, chain.images, strict=False))):
        declaration = entry.declaration
        if entry.enabled and declaration.roi and not isinstance(declaration, Crop | NoData):
            return Regions(moved(declaration.roi, image, chain.source), chosen)
        chosen &= not (entry.enabled and declaration.takes_roi)
    return None
