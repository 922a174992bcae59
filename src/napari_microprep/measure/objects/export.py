"""Save the outlines of measured objects as GeoJSON."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from napari_microprep.io.geojson import write_objects
from napari_microprep.measure.objects.classes import colour_of
from napari_microprep.measure.objects.outlines import outlines
from napari_microprep.measure.objects.survey import CLASS, FieldObjects, ObjectSurvey

_PLACES = ("centroid", "bbox")


def write_outlines(survey: ObjectSurvey, path: Path, *, overwrite: bool = False) -> None:
    """A QuPath detection for each object, in the pixels of the file, with its measures and class.

    In a volume, an object has one in each of its slices.
    """
    labels, space = survey.labels, survey.space
    names = survey.classes.names if survey.classes else []
    # Further fields hold the same objects, with other intensities.
    fields = {(survey.pairing.label_plane(f.plane), f.region): f for f in reversed(survey.parts)}
    with write_objects(path, overwrite=overwrite) as features:
        for (first, region), objects in reversed(fields.items()):
            rows = _rows(survey, objects)
            by_id = {row["label"]: row for row in rows} if space.is_volume else {}
            for z in space.whole(labels.raster).slices:
                indices = dict(zip(labels.axes, plane := space.first(first, z), strict=False))
                for label, polygons in outlines(labels, plane, region.rois):
                    row = by_id[label] if space.is_volume else next(rows)
                    name = row.get(CLASS)
                    features.add(
                        [[ring + labels.origin for ring in polygon] for polygon in polygons],
                        name=str(label),
                        classification=name,
                        colour=name and colour_of(name, names),
                        measurements=row,
                        z=indices.get("Z", 0),
                        t=indices.get("T", 0),
                    )


def _rows(survey: ObjectSurvey, objects: FieldObjects) -> Iterator[dict[str, Any]]:
    for block in survey.blocks(objects):
        names = [name for name in block if not name.startswith(_PLACES)]
        for row in range(len(block["label"])):
            yield {name: block[name][row].item() for name in names}
