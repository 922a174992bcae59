"""Where a layer lies in napari's world, and what that says about the scale of its image."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array

_UNIT_OF_AXIS = {"X": "micrometer", "Y": "micrometer", "Z": "micrometer", "T": "second"}
_PIXEL = "pixel"


def unit_factor(unit: Any, target: Any) -> float | None:
    """How many of `target` make one `unit`; None if they measure different things."""
    return _factor(str(unit), str(target))


@lru_cache(maxsize=64)
def _factor(unit: str, target: str) -> float | None:
    if unit == target:
        return 1.0
    import pint

    try:
        factor = pint.get_application_registry().Quantity(1, unit).m_as(target)
    except (pint.PintError, ValueError):
        return None
    return _rounded(factor)


def _rounded(value: float) -> float:
    return float(f"{value:.12g}")


@dataclass(frozen=True, eq=False)
class Place:
    """All of a layer's transforms as one: world = `linear` @ index + `offset`, in `units`.

    `axes`, wherever it is asked for, has the letter of each of the layer's dimensions.
    """

    linear: Array
    offset: Array
    units: tuple[str, ...]

    @classmethod
    def of_layer(cls, attributes: Mapping[str, Any], ndim: int) -> Place:
        """From a layer's attributes, of which any may be missing."""
        given = {name: attributes.get(name) for name in ("scale", "translate", "rotate", "shear")}
        parts = {"scale": [1.0] * ndim, "translate": [0.0] * ndim}
        parts |= {name: value for name, value in given.items() if value is not None}
        matrix = CompositeAffine(**parts, ndim=ndim).affine_matrix
        if (affine := attributes.get("affine")) is not None:
            matrix = np.asarray(getattr(affine, "affine_matrix", affine)) @ matrix
        units = attributes.get("units") or [_PIXEL] * ndim
        return cls(matrix[:-1, :-1], matrix[:-1, -1], tuple(map(str, units)))

    @classmethod
    def of_image(cls, image: Image, axes: str) -> Place:
        """Where the calibration of `image` puts it.

        Unless the steps along both Z and X are known, voxels are drawn as cubes, as they are
        measured.
        """
        scale, offset, units = [], [], []
        for axis in axes:
            own = image.metadata.step(axis)
            like = "X" if axis == "Z" and not _has_voxel_size(image) else axis
            step = image.metadata.step(like)
            scale.append(step or 1.0)
            offset.append(image.position.get(axis, 0.0) * (scale[-1] / (own or 1.0)))
            units.append(_UNIT_OF_AXIS.get(like, _PIXEL) if step else _PIXEL)
        return cls(np.diag(scale), np.array(offset), tuple(units))

    def options(self) -> dict[str, Any]:
        """For a new layer in this place."""
        ndim = len(self.offset)
        if self._is_diagonal():
            scale, translate, affine = self.linear.diagonal(), self.offset, np.eye(ndim + 1)
        else:
            scale, translate = np.linalg.norm(self.linear, axis=0), np.zeros(ndim)
            affine = np.eye(ndim + 1)
            affine[:-1, :-1], affine[:-1, -1] = self.linear / scale, self.offset
        return {
            "scale": scale.tolist(),
            "translate": translate.tolist(),
            "affine": affine,
            "units": list(self.units),
        }

    def same_as(self, other: Place) -> bool:
        return (
            self.units == other.units
            and np.allclose(self.linear, other.linear, rtol=1e-9, atol=1e-12)
            and np.allclose(self.offset, other.offset, rtol=1e-9, atol=1e-9)
        )

    def for_result(self, source: Image, axes: str, result: Image, result_axes: str) -> Place:
        """The place that lays `result` over `source`, as far as their scales are the same."""
        own = Place.of_image(result, result_axes)
        linear, offset, units = own.linear.copy(), own.offset.copy(), list(own.units)
        kept = [
            axis
            for axis in result_axes
            if axes.count(axis) == 1 and source.metadata.step(axis) == result.metadata.step(axis)
        ]
        if not (axes.endswith("YX") and kept[-2:] == ["Y", "X"]):
            following = "YX" if _has_voxel_size(source) and _has_voxel_size(result) else "ZYX"
            kept = [axis for axis in kept if axis not in following]
        if "Z" in kept and self.units[axes.index("Z")] != self.units[-1]:
            kept = [axis for axis in kept if axis != "Z" or _has_voxel_size(result)]
        shift = np.zeros(len(axes))
        for axis in kept:
            moved = result.position.get(axis, 0) - source.position.get(axis, 0)
            shift[axes.index(axis)] = round(moved / (source.metadata.step(axis) or 1), 6)
        old, new = ([letters.index(axis) for axis in kept] for letters in (axes, result_axes))
        if kept and abs(np.linalg.det(part := self.linear[np.ix_(old, old)])) > 0:
            linear[np.ix_(new, new)] = part
            offset[new] = (self.linear @ shift + self.offset)[old]
            for there, here in zip(old, new, strict=True):
                units[here] = self.units[there]
        return Place(linear, offset, tuple(units))

    def calibrate(self, image: Image, axes: str, before: Place | None = None) -> Image:
        """`image` with the scale and position that this place gives it.

        A layer that is measured in pixels says nothing against what the image knows, unless it
        had a unit `before`.
        """
        if before is not None and self.same_as(before):
            return image
        lengths = np.linalg.norm(self.linear, axis=0)
        steps: dict[str, float | None] = {}
        position = dict(image.position)
        for index, axis in enumerate(axes):
            if axis not in _UNIT_OF_AXIS:
                continue
            known, unit = image.metadata.step(axis), self.units[index]
            is_as_drawn = before is not None and before._step(index) == self._step(index)
            if axis == "Z" and is_as_drawn and not _has_voxel_size(image):
                steps |= {axis: known} if known else {}
                position[axis] = _rounded(self.offset[index] / lengths[index] * (known or 1))
            elif factor := unit_factor(unit, _UNIT_OF_AXIS[axis]):
                step = _rounded(lengths[index] * factor)
                steps[axis] = known if known and math.isclose(step, known) else step
                position[axis] = _rounded(self.offset[index] * factor)
            elif known and (before is None or before.units[index] == unit):
                steps[axis] = known
            else:
                position[axis] = _rounded(self.offset[index] / lengths[index])
        y, x = steps.pop("Y", None), steps.pop("X", None)
        size = (y, x) if y and x else None
        source = image.pixel_size_source if size == image.pixel_size else "the layer's scale"
        return image.replace(
            pixel_size=size, pixel_size_source=source, spacing=steps, position=position
        )

    def is_stretched_without_unit(self, axes: str) -> bool:
        """Whether pixels or voxels are drawn oblong, by a scale that no measurement can use."""
        steps = [self._step(index) for index, axis in enumerate(axes) if axis in "ZYX"]
        return len({length for length, unit in steps if unit == _PIXEL}) > 1

    def what_is_lost(self) -> str | None:
        """In words, what no file of ours can record of this place."""
        if self._is_diagonal():
            if (self.linear.diagonal() > 0).all():
                return None
            return "The layer is mirrored on screen. Its pixels are saved without the mirroring."
        directions = self.linear / np.linalg.norm(self.linear, axis=0)
        if np.allclose(directions.T @ directions, np.eye(len(directions)), atol=1e-6):
            return "The layer is rotated on screen. Its pixels are saved without the rotation."
        return (
            "The layer is sheared on screen. Its pixels are measured and saved as rectangles, "
            "without the shear."
        )

    def _step(self, index: int) -> tuple[float, str]:
        return _rounded(float(np.linalg.norm(self.linear[:, index]))), self.units[index]

    def _is_diagonal(self) -> bool:
        others = self.linear - np.diag(self.linear.diagonal())
        return bool(np.abs(others).max() <= 1e-12 * np.abs(self.linear).max())


def _has_voxel_size(image: Image) -> bool:
    return bool(image.metadata.step("Z") and image.pixel_size)


def letters(image: Image, order: Sequence[int]) -> str:
    """The axes of a layer whose dimensions are the axes of `image` at `order`."""
    return "".join(image.axes[axis] for axis in order)
