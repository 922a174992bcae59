"""The declared measurements of labelled objects: a row for each, or counts for each region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table
from napari_microprep.filters.image_parameter import OptionalImage
from napari_microprep.filters.objects.expanding import MAX_DISTANCE
from napari_microprep.filters.objects.foreground import bare
from napari_microprep.filters.objects.space import Space, volume_parameter
from napari_microprep.measure.objects import export, figures
from napari_microprep.measure.objects.blobs import find_blobs
from napari_microprep.measure.objects.classes import ClassRules, ObjectClasses
from napari_microprep.measure.objects.columns import Columns
from napari_microprep.measure.objects.intensities import Pairing
from napari_microprep.measure.objects.reading import Reader
from napari_microprep.measure.objects.sources import (
    Searched,
    as_labels,
    as_objects_of,
    check_ids,
    padding_of,
)
from napari_microprep.measure.objects.stacks import with_z_of_ids
from napari_microprep.measure.objects.survey import ObjectSurvey
from napari_microprep.measure.objects.table import counts_of, table_of
from napari_microprep.measure.scope import Region, Scope

_CLASSES_HELP = (
    "A condition for each class, such as: positive: mean DAB > 0.2. Join several with ';'. "
    "The classes 1+, 2+ and 3+ give an H-score."
)


class ObjectMeasurement(Measurement):
    """What can be measured of labelled objects."""

    intensity: OptionalImage = parameter(
        None,
        help="The image whose channels are measured in each object. In a recipe it is, by default, "
        "the image that the labels were made from.",
    )
    ring: float = parameter(
        0,
        ge=0,
        le=MAX_DISTANCE,
        label="Cytoplasm ring",
        unit="px",
        help="Also measure a ring of this width round each object, such as the cytoplasm round a "
        "nucleus, and the cell that both make. Rings never overlap.",
    )
    spots: OptionalImage = parameter(
        None, advanced=True, help="Labels or a mask of smaller objects to count in each object."
    )
    spot_channel: str | None = parameter(
        None, label="Spots in", help="Count the bright spots of this channel in each object."
    )
    spot_radius: float = parameter(2, ge=1, le=100, unit="px", help="The radius of those spots.")
    volume: bool | None = volume_parameter()

    def intensities(self, image: Image) -> Image | None:
        return image.intensities if self.intensity is None else self.intensity.image

    def classifier(self) -> ObjectClasses | None:
        return None

    def survey(self, image: Image, regions: Sequence[Region] | None = None) -> ObjectSurvey:
        """One pass over `regions`: by default each ROI, and then all of them together."""
        if self.classifier():
            self.headings(image)  # a wrong condition is refused at once
        labels, phases = as_labels(image, self.roi, self.volume), None
        if labels.classes:
            inform("These labels are phases, so each grain of a phase is an object")
            phases, labels = (
                bare(labels).replace(metadata=labels.metadata),
                as_objects_of(labels, self.roi, self.volume),
            )
        check_ids(labels)
        intensity = self.intensities(image)
        if intensity is not None:
            labels = _with_scale_of(intensity, labels)
        space = Space.of(labels, self.volume)
        reader = Reader(
            bare(labels).replace(data_bar=labels.data_bar),
            space,
            Pairing(labels, intensity, space),
            self.roi,
            Searched.of(image),
            self.ring,
            phases,
            self._spots(labels, intensity, space),
            padding_of(image),
        )
        if regions is None:
            regions = Scope(labels, self.roi, "luminance").regions
            if not self.roi and reader.searched.limits:
                regions = [replace(regions[0], name="area searched")]
        if space.is_volume and not (labels.pixel_size and "Z" in labels.spacing):
            inform("The size of a voxel is not fully known, so sizes are in voxels only")
        survey = ObjectSurvey(labels, reader, _sides(labels, space), self.classifier())
        survey.read(regions)
        return survey

    def headings(self, image: Image) -> Columns:
        """The columns that `image` would get, but empty. At most a sample of the ids is read."""
        labels, intensity = with_z_of_ids(image, self.volume), self.intensities(image)
        if intensity is not None:
            labels = _with_scale_of(intensity, labels)
        space = Space.of(labels, self.volume)
        spots: dict[Plane, Array] | None = {} if self.spots or self.spot_channel else None
        reader = Reader(
            labels, space, Pairing(labels, intensity, space), ring=self.ring, spots=spots
        )
        return ObjectSurvey(labels, reader, _sides(labels, space), self.classifier()).no_objects

    def _spots(
        self, labels: Image, intensity: Image | None, space: Space
    ) -> dict[Plane, Array] | None:
        """The pixels that hold their centres, as z, y, x, for each plane or volume."""
        if self.spots is not None:
            self.spots.check_fits(labels.without_data_bar(), "image of spots")
            places = _centres(self.spots.image.replace(intensities=None), space)
        elif self.spot_channel is None:
            return None
        elif intensity is None:
            raise ValueError("spots are looked for in the intensity image: give one")
        else:
            stack = intensity.replace(z_guessed=not space.is_volume)
            places = find_blobs(stack, self.spot_radius, channel=self.spot_channel)
        if places.shape[1] != len(labels.shape):
            raise ValueError("the spots must have the same slices and time points as the labels")
        pixels = np.floor(places + 0.5).astype(np.int64)
        slices = np.zeros(len(pixels), int) if space.z is None else pixels[:, space.z].copy()
        if space.z is not None:
            pixels[:, space.z] = 0
        points = np.column_stack([slices, pixels[:, -2:]])
        planes = space.planes(labels.raster)
        return {plane: points[(pixels[:, :-2] == plane).all(axis=1)] for plane in planes}

    def write_outlines(self, image: Image, path: Path, *, overwrite: bool = False) -> None:
        """Save the objects of `image` as GeoJSON, with their measures and classes."""
        export.write_outlines(self.survey(image), path, overwrite=overwrite)


def _with_scale_of(intensity: Image, labels: Image) -> Image:
    """Labels from another program seldom know their scale."""
    size = labels.pixel_size or intensity.pixel_size
    spacing = {axis: step for axis, step in intensity.spacing.items() if axis in labels.axes}
    return labels.replace(pixel_size=size, spacing={**spacing, **labels.spacing})


def _sides(labels: Image, space: Space) -> tuple[float, float, float] | None:
    if space.is_volume and "Z" not in labels.spacing:
        return None
    return labels.pixel_size and (labels.spacing.get("Z", 1.0), *labels.pixel_size)


def _centres(spots: Image, space: Space) -> Array:
    """A row for each object: the indices of its plane, then y and x."""
    survey = MeasureObjects.create(volume=space.is_volume).survey(spots)
    rows = [np.empty((0, len(spots.shape)))]
    for objects in survey.fields:
        for columns in survey.blocks(objects):
            *z, y, x = (columns[f"centroid-{i}"] for i in range(2 + space.is_volume))
            plane = [z[0] if axis == space.z else i for axis, i in enumerate(objects.plane)]
            rows.append(np.column_stack(np.broadcast_arrays(*plane, y, x)))
    return np.concatenate(rows)


class MeasureObjects(ObjectMeasurement):
    """Measure the size, shape and intensity of each labelled object.

    Columns are in pixels and named as in scikit-image, with twins in µm if the pixel size is
    known. Each ROI, and each plane or volume of a stack, is measured by itself. An object that the
    edge of the image, of the ROI or of the data cuts short is marked. The objects of a mask are
    its connected pieces.
    """

    name: ClassVar[str] = "measure_objects"

    def measure(self, image: Image) -> Table:
        table = table_of(self.survey(image))
        inform(f"Objects measured: {len(table.rows):,}")
        return table

    def figures(self, table: Table) -> dict[str, Figure]:
        return figures.of_objects(table, self.classifier())


class ClassifyObjects(MeasureObjects):
    """Measure each labelled object, and give it a class by conditions on its measures.

    An object gets the first class whose condition it meets, unless it also meets a later one that
    is stricter. All others are negative. A batch sums up each field by the share of each class,
    the share positive and, for the classes 1+, 2+ and 3+, the H-score.
    """

    name: ClassVar[str] = "classify_objects"

    classes: ClassRules = parameter(help=_CLASSES_HELP)

    def classifier(self) -> ObjectClasses:
        if not self.classes:
            raise ValueError("give at least one class, such as positive: mean DAB > 0.2")
        return ObjectClasses(self.classes)


class CountObjects(ObjectMeasurement):
    """Count the labelled objects in each ROI and plane or volume, and give their density.

    Objects that an edge cuts short are included, and also counted by themselves. The density is
    per mm² or mm³ of what was searched for objects, without the data bar and pixels without data.
    With classes, each has its count and share.
    """

    name: ClassVar[str] = "count_objects"

    classes: ClassRules = parameter((), help=_CLASSES_HELP)

    def intensities(self, image: Image) -> Image | None:
        return super().intensities(image) if self.classes else None

    def classifier(self) -> ObjectClasses | None:
        return ObjectClasses(self.classes) if self.classes else None

    def measure(self, image: Image) -> Table:
        survey = self.survey(image)
        if not (survey.searched.is_known or self.roi):
            warn(
                "These objects were looked for in a ROI that their file does not hold, so there "
                "is no density: give count_objects that ROI"
            )
        return counts_of(survey)

    def figures(self, table: Table) -> dict[str, Figure]:
        return figures.of_counts(table)
