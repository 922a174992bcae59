"""Save the outlines of measured objects as GeoJSON."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.io.geojson import write_objects
from napari_microprep.measure.objects.outlines import outlines
from napari_microprep.measure.objects.survey import Field, Survey

_PLACES = ("centroid", "bbox")


def write_outlines(labels: Image, survey: Survey, path: Path, *, overwrite: bool = False) -> None:
    """A QuPath detection for each object, in the pixels of the file, with its measures."""
    done = set()
    with write_objects(path, overwrite=overwrite) as features:
        for field in survey.fields:
            plane = survey.pairing.label_plane(field.plane)
            if (plane, field.region) in done:  # the same objects, with other intensities
                continue
            done.add((plane, field.region))
            indices = dict(zip(labels.axes, plane, strict=False))
            traced = outlines(labels, plane, field.region.rois)
            for (label, polygons), row in zip(traced, _rows(survey, field), strict=True):
                features.add(
                    [[ring + labels.origin for ring in polygon] for polygon in polygons],
                    name=str(label),
                    measurements=row,
                    z=indices.get("Z", 0),
                    t=indices.get("T", 0),
                )


def _rows(survey: Survey, field: Field) -> Iterator[dict[str, Any]]:
    for ids in field.ranges():
        columns = {
            name: column.view(np.uint8) if column.dtype == bool else column
            for name, column in survey.columns(field, ids).items()
            if not name.startswith(_PLACES)
        }
        for row in range(len(columns["label"])):
            yield {name: column[row].item() for name, column in columns.items()}
