"""Keep or drop objects by their measures, by id, or because an edge cuts them."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.declaration import did_you_mean
from napari_microprep.engine.steps.parameters import CommaSeparated, parameter
from napari_microprep.engine.steps.step import ImageLike, same_kind
from napari_microprep.filters.image_parameter import OptionalImage
from napari_microprep.filters.objects.foreground import bare
from napari_microprep.filters.objects.steps import ObjectStep
from napari_microprep.measure.objects.columns import Columns
from napari_microprep.measure.objects.intensities import intensity_image
from napari_microprep.measure.objects.survey import Survey
from napari_microprep.measure.objects.tiles import as_labels, read_ids
from napari_microprep.measure.scope import Region

_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TESTS |= {"==": operator.eq, "=": operator.eq, "!=": operator.ne}
_CONDITION = re.compile(
    r"\s*([a-z][\w-]*)\s*([<>=!]=|[<>=])\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*", re.I
)
_LENGTHS = ("perimeter", "equivalent", "feret", "axis")
_NOT_LOCAL = ("label", "centroid", "bbox", "intensity")

Ids = Annotated[tuple[Annotated[int, Field(ge=1, lt=2**64)], ...], CommaSeparated]


class _Condition(NamedTuple):
    column: str
    test: str
    value: float

    @classmethod
    def parse(cls, text: str) -> _Condition:
        if match := _CONDITION.fullmatch(text):
            try:
                return cls(match[1], match[2], float(match[3]))
            except ValueError:
                pass
        raise ValueError(f"{text[:80]!r} is not a condition such as area >= 30")

    def at_scale(self, scale: float) -> str:
        is_length = self.column.startswith(_LENGTHS) and not self.column.endswith("_um")
        factor = scale**2 if self.column == "area" else scale if is_length else 1
        return f"{self.column}{self.test}{self.value / factor}"


class KeepObjects(ObjectStep):
    """Keep the objects that meet some conditions, and remove all others.

    Conditions name the columns of measure_objects. The objects that stay keep their ids. With a
    ROI, only what is inside it is judged and kept.
    """

    name: ClassVar[str] = "keep_objects"

    where: Annotated[tuple[str, ...], CommaSeparated] = parameter(
        (), label="Conditions", help="All must hold, such as: area >= 30, solidity > 0.8"
    )
    drop_edge: bool = parameter(
        False,
        label="Drop cut objects",
        help="Remove the objects that touch the edge of the image, of the ROI or of the data.",
    )
    ids: Ids = parameter((), advanced=True, label="Only ids", help="Keep no other ids than these.")
    drop_ids: Ids = parameter((), advanced=True, label="Drop ids", help="Remove these ids.")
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

    @field_validator("where")
    @classmethod
    def _are_conditions(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        for text in texts:
            _Condition.parse(text)
        return texts

    @property
    def _conditions(self) -> list[_Condition]:
        return [_Condition.parse(text) for text in self.where]

    def inputs(self) -> dict[str, Any]:
        return {}  # the intensities may have more planes than the labels; `Survey` reads them

    def __call__(self, image: Image) -> Image:
        result = super().__call__(image).replace(classes=image.classes)
        return result.replace(intensities=image.intensities, labels=image.dtype.kind in "iu")

    def check(self, image: Image) -> None:
        super().check(image)
        if self.plane and self.plane not in image.raster.all_planes():
            raise ValueError(f"there is no plane {self.plane} in an image of shape {image.shape}")

    def is_quick(self, image: Image) -> bool:
        by_id = bool(self.plane or (image.dtype.kind == "b" and (self.ids or self.drop_ids)))
        exact_only = by_id or any(c.column.startswith(_NOT_LOCAL) for c in self._conditions)
        return exact_only or not (self.where or self.drop_edge) or super().is_quick(image)

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"where": tuple(c.at_scale(scale) for c in self._conditions)})

    def prepare(self, image: Image) -> Raster:
        labels = as_labels(image, self.roi)
        labels.raster.prepare()
        failed = self._failed(labels, image) if self.where or self.drop_edge else {}
        for plane in [self.plane] if self.plane else labels.raster.all_planes():
            dropped = np.array(self.drop_ids, np.uint64)
            failed[plane] = np.sort(np.append(failed.get(plane, dropped[:0]), dropped))
        keep = _Kept(labels, np.array(self.ids, np.uint64), failed)
        return Mapped(np.multiply, [image.raster, keep], image.dtype)

    def _failed(self, labels: Image, image: Image) -> dict[Plane, Array]:
        intensity = None
        if any(condition.column.startswith("intensity") for condition in self._conditions):
            intensity = image.intensities if self.intensity is None else self.intensity.image
        survey, count = Survey(labels, intensity, [Region("", self.roi)]), 0
        if len(survey.fields) != len(labels.raster.all_planes()):
            raise ValueError("the intensity image has more planes than the labels: select one")
        self._passing(survey.no_objects())
        failed = {}
        for field in survey.fields:
            parts = [np.empty(0, np.uint64)]
            for ids in field.ranges():
                columns = survey.columns(field, ids)
                parts.append(columns["label"][~self._passing(columns)].astype(np.uint64))
                count += len(columns["label"])
            failed[survey.pairing.label_plane(field.plane)] = np.concatenate(parts)
        inform(f"Objects dropped: {sum(map(len, failed.values())):,} of {count:,}")
        return failed

    def _passing(self, columns: Columns) -> Array:
        passing = ~(columns["touches_edge"] & self.drop_edge)
        numbers = [name for name, column in columns.items() if column.dtype.kind != "U"]
        for name, test, value in self._conditions:
            if name not in numbers:
                raise ValueError(f"there is no measure {name!r}; {_advice(name, numbers)}")
            passing &= _TESTS[test](columns[name], value)
        return passing


def _advice(name: str, known: list[str]) -> str:
    if "_um" in name and "area_um2" not in known:
        return "set the pixel size first"
    if name.startswith("intensity") and not any(word.startswith("intensity") for word in known):
        return "give an intensity image"
    return did_you_mean(name, known)


class _Kept(Derived):
    """True in the objects that stay. `failed` holds the rising ids that go from each plane."""

    def __init__(self, labels: Image, only: Array, failed: dict[Plane, Array]) -> None:
        super().__init__(labels.raster, dtype=bool)
        self._labels, self._only, self._failed = bare(labels), only, failed

    def read(self, plane: Plane, box: Box) -> Array:
        from napari_microprep.kernels.components import Pieces, runs_of

        runs, ids = runs_of(read_ids(self._labels, (), plane, box)[0])
        keep = np.isin(ids, self._only) if len(self._only) else np.ones(len(ids), bool)
        if (failed := self._failed.get(plane)) is not None:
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
        ``"area >= 30, solidity > 0.8"``.
    drop_edge
        Remove the objects that touch the edge of the image, of the ROI or of the data.
    ids, drop_ids
        Keep no other ids than these; and remove these. Both apply to every plane.
    intensity
        The image for conditions on intensity, as for `measure_objects`.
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
    image = as_image(labels, rgb=False)
    step = KeepObjects.create(
        where=where,
        drop_edge=drop_edge,
        ids=() if ids is None else ids,
        drop_ids=drop_ids,
        intensity=None if intensity is None else intensity_image(intensity, image),
        roi=roi,
    )
    if ids is not None and not step.ids:  # an empty selection keeps nothing
        step = step.changed(where=("area < 0",))
    return same_kind(step(image), labels)
