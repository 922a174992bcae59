"""What is known about an image's pixels: readers fill it, steps pass it on, writers store it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from napari_microprep.engine.copies import copy_with
from napari_microprep.engine.raster import Raster


@dataclass(frozen=True)
class LabelClass:
    """What one id of a label image stands for, such as a mineral.

    Attributes
    ----------
    colour
        As ``"#rrggbb"``.
    density
        In g/cm³.
    medium
        Whether this is the mounting medium.
    """

    id: int
    name: str | None = None
    colour: str | None = None
    density: float | None = None
    medium: bool = False


@dataclass(frozen=True)
class Metadata:
    """Immutable. `Image` shows each field as an attribute of its own.

    Attributes
    ----------
    axes
        One letter per axis, ending in YX, or in YXS for colour samples.
    z_guessed
        Whether Z only stands for pages or an array's axis that nobody has named. Those may as
        well be times or separate fields, so they are no volume unless the user says so.
    pixel_size
        Height and width in micrometres.
    pixel_size_source
        Where `pixel_size` came from, in words for the user.
    spacing
        The step along other axes: micrometres for Z, seconds for T.
    position
        Where the first pixel lies along each axis that is not at 0, in the unit of that axis's
        step; in pixels if the step is unknown.
    channels, channel_colours
        A name, and a ``"#rrggbb"`` or None, for each index of C. Without a C axis, for the one
        channel that the image is.
    labels, classes
        Whether the values are ids, 0 being no object, and what those ids stand for. A mask is
        known by its type, bool.
    nodata
        The value of pixels that hold no data.
    data_bar
        Rows at the bottom that hold a microscope's caption.
    """

    axes: str
    pixel_size: tuple[float, float] | None = None
    pixel_size_source: str | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    position: Mapping[str, float] = field(default_factory=dict)
    channels: tuple[str, ...] | None = None
    channel_colours: tuple[str | None, ...] | None = None
    labels: bool = False
    classes: tuple[LabelClass, ...] = ()
    nodata: int | float | None = None
    data_bar: int = 0
    z_guessed: bool = False

    def step(self, axis: str) -> float | None:
        """From one pixel to the next along `axis`, if known."""
        if axis in "YX":
            return self.pixel_size and self.pixel_size["YX".index(axis)]
        return self.spacing.get(axis)

    def channel_index(self, channel: str | int, count: int) -> int:
        """Where among `count` channels the one of this name or index is."""
        names = self.channels or ()
        for same in (str, str.casefold):
            found = [i for i, name in enumerate(names) if same(name) == same(str(channel))]
            if len(found) > 1 and isinstance(channel, str):
                raise ValueError(f"channels {found} are all called {channel!r}: give an index")
            if found and isinstance(channel, str):
                return found[0]
        if str(channel).removeprefix("-").isdecimal() and -count <= int(channel) < count:
            return int(channel) % count
        choices = [*map(repr, names), f"an index from 0 to {count - 1}"]
        raise ValueError(f"there is no channel {channel!r}: choose from {', '.join(choices)}")

    def moved(self, pixels: Mapping[str, int]) -> Metadata:
        """The same for a part whose first pixel has these indices."""
        shifts = {axis: count * (self.step(axis) or 1) for axis, count in pixels.items() if count}
        moved = {axis: self.position.get(axis, 0) + shift for axis, shift in shifts.items()}
        return replace(self, position={**self.position, **moved})

    def checked(self, raster: Raster) -> Metadata:
        """In plain types, which every format can record; ValueError if it does not fit."""
        self._check_axes(raster.shape)
        count = raster.shape[self.axes.index("C")] if "C" in self.axes else 1
        if self.labels and raster.dtype.kind not in "biu":
            raise ValueError(f"labels must be whole numbers, not {raster.dtype}")
        if self.labels and raster.samples:
            raise ValueError("labels cannot be a colour image: give axes without S")
        size = None if self.pixel_size is None else _checked_pixel_size(self.pixel_size)
        return copy_with(
            self,
            z_guessed=self.z_guessed and "Z" in self.axes and "Z" not in self.spacing,
            spacing=_checked_spacing(self.spacing),
            pixel_size=size,
            pixel_size_source=size and self.pixel_size_source,
            position={axis: float(at) for axis, at in self.position.items() if at},
            channels=_per_channel(self.channels, count, "names"),
            channel_colours=_per_channel(self.channel_colours, count, "colours"),
            labels=bool(self.labels) and raster.dtype.kind != "b",
            classes=tuple(self.classes) if self.labels else (),
            nodata=_checked_nodata(self.nodata, raster.dtype),
            data_bar=_checked_data_bar(self.data_bar, raster.height),
        )

    def _check_axes(self, shape: tuple[int, ...]) -> None:
        if len(self.axes) != len(shape) or not self.axes.endswith(("YX", "YXS")):
            raise ValueError(
                f"axes {self.axes!r} do not fit shape {shape}: "
                "give one letter per axis, ending in YX or YXS"
            )
        if len(set(named := self.axes.replace("Q", ""))) < len(named):
            raise ValueError(f"axes {self.axes!r} name one axis twice")


def _checked_pixel_size(size: Any) -> tuple[float, float]:
    pair = np.asarray(size)
    two_numbers = pair.shape == (2,) and pair.dtype.kind in "iuf"
    if not (two_numbers and 0 < pair.min() <= pair.max() < math.inf):
        raise ValueError(f"pixel_size must be two positive numbers (y, x), not {size!r}")
    return float(pair[0]), float(pair[1])


def _checked_spacing(spacing: Mapping[str, Any]) -> dict[str, float]:
    for axis, step in spacing.items():
        if not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise ValueError(f"the spacing along {axis} must be a positive number, not {step!r}")
    return {axis: float(step) for axis, step in spacing.items()}


def _per_channel(values: Any, count: int, what: str) -> Any:
    if values is None:
        return None
    values = (values,) if isinstance(values, str) else tuple(values)
    if len(values) != count:
        hint = "; name the channel axis C in axes" if count == 1 else ""
        raise ValueError(f"{len(values)} channel {what} do not fit {count} channels{hint}")
    return tuple(value if value is None else str(value) for value in values)


def _checked_nodata(value: Any, dtype: np.dtype[Any]) -> int | float | None:
    if value is None:
        return None
    if not isinstance(value, Real | np.bool_):
        raise ValueError(f"nodata must be a number, not {value!r}")
    number: Any = value
    if dtype.kind in "fc":  # NaN is no data without being declared
        with np.errstate(over="ignore"):
            return None if math.isnan(number) else float(dtype.type(number).real)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    if not (math.isfinite(number) and number == int(number) and low <= int(number) <= high):
        raise ValueError(f"the no-data value {number:g} cannot occur in {dtype} pixels")
    return int(number)


def _checked_data_bar(rows: Any, height: int) -> int:
    if not isinstance(rows, (int, np.integer)):
        raise ValueError(f"data_bar must be a whole number of rows, not {rows!r}")
    if not 0 <= int(rows) < height:
        raise ValueError(f"a data bar of {rows} rows does not fit an image of {height} rows")
    return int(rows)
