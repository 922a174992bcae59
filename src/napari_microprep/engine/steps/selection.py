"""Which channels, slices and time points to keep: for `Image.select` and the step of that name."""

from __future__ import annotations

import re
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, cast

import numpy as np
from pydantic import BeforeValidator

from napari_microprep.engine.planes import Selected
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.hooks import Converting, Previewing
from napari_microprep.engine.steps.parameters import parameter

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image
    from napari_microprep.engine.steps.step import Step

_RANGE = re.compile(r"(-?\d{1,9})?:(-?\d{1,9})?(?::(-?[1-9]\d{0,8})?)?")
_INDEX = re.compile(r"-?\d{1,9}")


def _plain(value: Any) -> Any:
    if isinstance(value, slice):
        return ":".join("" if n is None else str(n) for n in (value.start, value.stop, value.step))
    if isinstance(value, range | np.ndarray):
        return np.asarray(value).tolist()
    return None if isinstance(value, str) and not value.strip() else value


Planes = Annotated[int | str | tuple[int | str, ...] | None, BeforeValidator(_plain)]


class Selection(Converting, Previewing, Declaration):
    """The parameters of the step "select", and what they do to an image."""

    name: ClassVar[str] = "select"
    takes_roi: ClassVar[bool] = False

    c: Planes = parameter(
        None,
        label="Channels",
        help="Names or indices from 0, such as DAPI or 0,2. Empty keeps all.",
    )
    z: Planes = parameter(
        None, label="Slices", help="Indices from 0, or a range such as 2:5. Empty keeps all."
    )
    t: Planes = parameter(
        None, label="Times", help="Indices from 0, or a range such as 2:5. Empty keeps all."
    )

    def __call__(self, image: Image) -> Image:
        for axis, wanted in zip("CZT", (self.c, self.z, self.t), strict=True):
            if wanted is not None:
                image = _selected(image, axis, wanted)
        return image.after(cast("Step", self))


def _selected(image: Image, axis: str, wanted: Any) -> Image:
    if axis not in image.axes:
        is_rgb = axis == "C" and image.raster.colours > 1
        if not is_rgb and (wanted in (0, "0") or (axis == "C" and (wanted,) == image.channels)):
            return image
        hint = "; a colour is chosen in the step that measures it" if is_rgb else ""
        raise ValueError(f"the image has no axis {axis}: its axes are {image.axes}{hint}")
    place = image.axes.index(axis)
    indices = _indices(image, axis, wanted, image.shape[place])
    kept = [indices] if isinstance(indices, int) else indices
    changes: dict[str, Any] = {"axes": image.axes.replace(axis, axis * (kept is indices))}
    earlier = image.picked.get(axis, range(image.shape[place]))
    changes["picked"] = {**image.picked, axis: tuple(earlier[index] for index in kept)}
    if axis == "C":
        for name in ("channels", "channel_colours"):
            changes[name] = (known := getattr(image, name)) and [known[i] for i in kept]
    else:
        strides = set(np.diff(kept).tolist()) or {1}
        spacing = dict(image.spacing)
        if (step := spacing.pop(axis, None)) and kept is indices and len(strides) == 1:
            spacing |= {axis: step * stride} if (stride := strides.pop()) > 0 else {}
        changes |= {"spacing": spacing, "position": image.metadata.moved({axis: kept[0]}).position}
    return image.rearranged(partial(Selected, axis=place, indices=indices), **changes)


def _indices(image: Image, axis: str, wanted: Any, count: int) -> int | list[int]:
    def index(item: int | str) -> int:
        if axis == "C":
            return image.metadata.channel_index(item, count)
        if not (_INDEX.fullmatch(str(item)) and -count <= int(item) < count):
            raise ValueError(f"there is no {axis} = {item!r}: give an index from 0 to {count - 1}")
        return int(item) % count

    if isinstance(wanted, Integral) or (axis == "C" and wanted in (image.channels or ())):
        return index(cast(int, wanted))
    if isinstance(wanted, str) and (found := _RANGE.fullmatch(wanted.replace(" ", ""))):
        start, stop, step = (int(part) if part else None for part in found.groups())
        wanted = range(count)[start:stop:step]
    elif isinstance(wanted, str):
        if "," not in wanted:
            return index(wanted.strip())
        wanted = [part.strip() for part in wanted.split(",") if part.strip()]
    if not len(wanted):
        raise ValueError(f"nothing is selected along {axis}, which has {count} planes")
    return list(map(index, wanted))
