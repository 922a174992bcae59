"""Keep or drop objects by their measures, by id, by place, or because an edge cuts them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.masks import is_mask
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.roi import RoiLike, laid_over
from napari_microprep.engine.steps.parameters import CommaSeparated, parameter
from napari_microprep.engine.steps.step import ImageLike, same_kind
from napari_microprep.filters.image_parameter import OptionalImage
from napari_microprep.filters.objects.foreground import bare
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space, volume_parameter
from napari_microprep.filters.objects.steps import ObjectStep
from napari_microprep.measure.objects.conditions import Condition, check_form, measures_in
from napari_microprep.measure.objects.intensities import intensity_image
from napari_microprep.measure.objects.measurements import MeasureObjects
from napari_microprep.measure.objects.sources import as_labels, as_objects_of, read_ids
from napari_microprep.measure.scope import Region

_LENGTH = re.compile(r"\b(?:perimeter|equivalent|feret|axis)\w*\b(?<!_um)", re.I)
_INTENSITY = re.compile(r"\b(?:intensity|(?:mean|median|std|min|max|sum)\b)", re.I)
_NOT_LOCAL = re.compile(r"\b(?:label|centroid|bbox)", re.I)

Ids = Annotated[tuple[Annotated[int, Field(ge=1, lt=2**64)], ...], CommaSeparated]
IdsByPlane = dict[Plane, list[Array]]


def _as_places(value: Any) -> Any:
    if isinstance(value, str):
        return [place.split(",") for place in value.split(";") if place.strip()]
    return value.tolist() if isinstance(value, np.ndarray) else value


Places = Annotated[
    tuple[Annotated[tuple[int, ...], Field(min_length=2)], ...], BeforeValidator(_as_places)
]


class KeepObjects(ObjectStep):
    """Keep the objects that meet some conditions, and remove all others.

    Conditions name the columns of measure_objects. The objects that stay keep their ids. With a
    ROI, only what is inside it is judged and kept.
    """

    name: ClassVar[str] = "keep_objects"

    where: Annotated[tuple[str, ...], CommaSeparated] = parameter(
        (), label="Conditions", help="Such as: area >= 30 and mean GFP / mean DAPI > 0.5"
    )
    drop_edge: bool = parameter(
        False,
        label="At the edge",
        help="Remove the objects that touch the edge of the image, of the ROI or of the data.",
    )
    ids: Ids = parameter((), advanced=True, label="Only ids", help="Keep no other ids than these.")
    drop_ids: Ids = parameter((), advanced=True, label="Drop ids", help="Remove these ids.")
    drop_at: Places = parameter(
        (),
        advanced=True,
        label="Drop at",
        help="Remove the objects at these places of the image as it was read, such as Y,X;Y,X. "
        "In a stack, the indices of the plane come first.",
    )
    plane: Annotated[tuple[Annotated[int, Field(ge=0)], ...], CommaSeparated] = parameter(
        (),
        advanced=True,
        help="In a stack, the indices of the one plane that the dropped ids are removed from.",
    )
    intensity: OptionalImage = parameter(
        None,
        advanced=True,
        help="The image for conditions on intensity; by default the one the labels were made from.",
    )
    volume: bool | None = volume_parameter()

    @field_validator("where")
    @classmethod
    def _are_conditions(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        if texts:
            check_form(", ".join(texts))
        return texts

    @property
    def _text(self) -> str:
        return ", ".join(self.where)

    def inputs(self) -> dict[str, Any]:
        return {}  # the intensities may have more planes than the labels; the survey reads them

    def __call__(self, image: Image) -> Image:
        result = super().__call__(image).replace(classes=image.classes)
        is_declared = image.labels and image.path is None
        are_ids = image.dtype.kind in "iu" and (is_declared or not is_mask(image))
        return result.replace(intensities=image.intensities, labels=are_ids)

    def check(self, image: Image) -> None:
        super().check(image)
        if self.plane and self.plane not in image.raster.all_planes():
            raise ValueError(f"there is no plane {self.plane} in an image of shape {image.shape}")

    def result_samples(self, samples: int) -> int:
        return samples

    def is_quick(self, image: Image) -> bool:
        by_id = self.plane or self.drop_at or (not image.labels and (self.ids or self.drop_ids))
        exact_only = by_id or _NOT_LOCAL.search(self._text) or _INTENSITY.search(self._text)
        return bool(exact_only or not (self.where or self.drop_edge) or super().is_quick(image))

    def at_scale(self, scale: float) -> Self:
        text = re.sub(r"(?i)\barea\b", f"(area * {scale**2})", self._text)
        text = _LENGTH.sub(rf"(\g<0> * {scale})", text)
        return self.model_copy(update={"where": (text,) if text else ()})

    def prepare(self, image: Image) -> Raster:
        picks_a_class = self.ids and _is_two_classes(image)
        labels = image if picks_a_class else as_labels(image, self.roi, self.volume)
        labels.raster.prepare()
        space, keep = self.space(labels), []
        if self.ids or self.drop_ids:
            planes = [space.first(self.plane)] if self.plane else space.planes(labels.raster)
            dropped = {plane: [np.array(self.drop_ids, np.uint64)] for plane in planes}
            keep.append(_Staying(labels, space, dropped, np.array(self.ids, np.uint64)))
        if self.where or self.drop_edge or self.drop_at or not keep:
            objects = as_objects_of(labels, self.roi, self.volume)
            failed: IdsByPlane = defaultdict(list)
            if self.where or self.drop_edge:
                self._judge(objects.replace(intensities=image.intensities), failed)
            self._look_up_places(objects, space, failed)
            keep.append(_Staying(objects, space, failed))
        return Mapped(_masked, [image.raster, *keep], image.dtype)

    def _judge(self, labels: Image, failed: IdsByPlane) -> None:
        if not _INTENSITY.search(self._text):
            labels = labels.replace(intensities=None)
        intensity = self.intensity if _INTENSITY.search(self._text) else None
        settings = MeasureObjects.create(intensity=intensity, volume=self.volume, roi=self.roi)
        condition = None
        if self.where:
            condition = Condition(self._text, measures_in(settings.headings(labels)))
        survey, count, dropped = (
            settings.survey(labels, [Region("", laid_over(self.roi, labels))]),
            0,
            0,
        )
        if len(survey.fields) != len(survey.space.planes(labels.raster)):
            raise ValueError("the intensity image has more planes than the labels: select one")
        for objects in survey.fields:
            for columns in survey.blocks(objects):
                fails = columns["touches_edge"] & self.drop_edge
                if condition is not None:
                    fails |= ~condition.holds(columns)
                ids = columns["label"][fails].astype(np.uint64)
                failed[survey.pairing.label_plane(objects.plane)].append(ids)
                count, dropped = count + len(fails), dropped + len(ids)
        inform(f"Objects dropped: {dropped:,} of {count:,}")

    def _look_up_places(self, labels: Image, space: Space, failed: IdsByPlane) -> None:
        missed, planes = 0, labels.raster.all_planes()
        for *plane, y, x in self.drop_at:
            pixel = Box(y, x, y + 1, x + 1).shifted(*np.negative(labels.origin).tolist())
            is_inside, is_found = (pixel & labels.content).area > 0, False
            for own in planes if is_inside else ():
                if not plane or own == tuple(plane):
                    ids = read_ids(labels, Space(), own, Block(pixel))[0].ravel()
                    failed[space.first(own)].append(ids.astype(np.uint64))
                    is_found |= bool(ids.any())
            missed += not is_found
        if missed:
            inform(f"At {missed:,} of the places where objects were deleted, there is none now")


def _is_two_classes(image: Image) -> bool:
    """Whether it is a mask whose ground is not 0, such as ilastik's 1 and 2."""
    corner, plane = image.content & Box(0, 0, 256, 256), image.raster.all_planes()[0]
    if image.dtype.kind not in "iu" or image.raster.samples or not is_mask(image):
        return False
    return bool(np.ptp(pixels := image.raster.read(plane, corner)) and pixels.all())


def _masked(pixels: Array, *keep: Array) -> Array:
    return np.asarray(pixels.T * np.logical_and.reduce(keep).T).T


class _Staying(Derived):
    """True in the objects that are not among the `failed`, and are among `only` if that has any."""

    def __init__(
        self, labels: Image, space: Space, failed: IdsByPlane, only: Array | tuple[()] = ()
    ) -> None:
        super().__init__(labels.raster, dtype=bool)
        self._labels, self._space, self._only = bare(labels), space, only
        self._failed = {plane: np.sort(np.concatenate(ids)) for plane, ids in failed.items()}

    def read(self, plane: Plane, box: Box) -> Array:
        from napari_microprep.kernels.components import Pieces, runs_of

        labels = self._labels.replace(raster=self.source)  # which may be a slab that was fetched
        runs, ids = runs_of(read_ids(labels, Space(), plane, Block(box))[0])
        keep = np.isin(ids, self._only) if len(self._only) else np.ones(len(ids), bool)
        if (failed := self._failed.get(self._space.first(plane))) is not None:
            keep &= failed.searchsorted(ids) == failed.searchsorted(ids, "right")
        return Pieces(runs, keep.astype(np.uint32), 1).paint(0, 0, np.empty(box.shape, bool))


def keep_objects(
    labels: ImageLike,
    where: str | Sequence[str] = (),
    *,
    drop_edge: bool = False,
    ids: Sequence[int] | None = None,
    drop_ids: Sequence[int] = (),
    intensity: Any = None,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> ImageLike:
    """Keep the objects that meet some conditions, and set all others to 0.

    An object ends at the edge of the image and where there is no data.

    Parameters
    ----------
    labels
        Labels or a mask. A NumPy array, a dask array or an `Image`; the result is of the same kind.
    where
        Conditions on the columns of `measure_objects`, which must all hold, such as
        ``"area >= 30, solidity > 0.8"``. Each is as for `classify_objects`.
    drop_edge
        Remove the objects that touch the edge of the image, of the ROI or of the data.
    ids, drop_ids
        Keep no other ids than these; and remove these. Both apply to every plane.
    intensity
        The image for conditions on intensity, as for `measure_objects`.
    volume
        Whether objects go on across the slices. By default, if Z is stated.
    roi
        Judge and keep only what is inside these regions.

    Returns
    -------
    labels
        Of the same type. The objects that stay keep their ids.

    See Also
    --------
    measure_objects
    skimage.morphology.remove_small_objects, skimage.segmentation.clear_border

    Examples
    --------
    >>> keep_objects(np.array([[7, 7, 0, 2, 0, 4, 4]]), "area >= 2", drop_ids=[4])
    array([[7, 7, 0, 0, 0, 0, 0]])
    """
    image = as_image(labels)
    step = KeepObjects.create(
        where=where,
        drop_edge=drop_edge,
        ids=() if ids is None else ids,
        drop_ids=drop_ids,
        intensity=None if intensity is None else intensity_image(intensity, image),
        volume=volume,
        roi=roi,
    )
    if ids is not None and not step.ids:  # an empty selection keeps nothing
        step = step.changed(where=("label < 0",))
    return same_kind(step(image), labels)
