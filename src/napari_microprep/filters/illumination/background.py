"""The light that an image was taken in, as a small model that is evaluated where needed."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Surface

if TYPE_CHECKING:
    from napari_microprep.filters.illumination.background_file import Contents

RECORDED_NAMES = 20
"""How many of its inputs a background's record lists."""


class Background:
    """The uneven light in an image, for each channel. ``np.asarray`` evaluates it.

    Make one with `auto_background`, `gaussian_background` or a related function, or with `load`.
    `save` and `export` write it. Methods and attributes that are not named here are internal.

    Attributes
    ----------
    shape
        That of the image it fits, without data bar and alpha.
    dark
        What the camera records without light, or None. It is taken off an image before the
        correction, and is no part of this background's values.
    record
        How it was made, as plain data.

    See Also
    --------
    correct_illumination

    Examples
    --------
    >>> from napari_microprep import measured_background
    >>> np.asarray(measured_background([[5, 7]], dark=1))
    array([[4., 6.]], dtype=float32)
    """

    path: Path | None = None
    """The file that holds it, if it was opened from one."""
    files: tuple[Path, ...] = ()
    """The blank fields and the dark frame that it was measured from."""
    made_of: Mapping[str, Any] | None = None
    """How a recipe makes it again, if it was measured from files."""
    frames: Background | None = None
    """The planes that it is the mean of, for an image that has them as its channels."""
    mean_of_frames: Background | None = None
    """The mean of its planes, once an image without those planes has needed it."""

    def __init__(
        self,
        layout: Layout,
        surfaces: Sequence[Surface],
        record: Mapping[str, Any],
        dark: Background | None = None,
        gains: Sequence[Surface] = (),
    ) -> None:
        """Its value is the sum of `surfaces` times each of `gains`."""
        self.layout, self.surfaces, self.gains = layout, tuple(surfaces), tuple(gains)
        self.record, self.dark = dict(record), dark
        self._means: dict[Plane, float] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    def values(self, plane: Plane, ys: Array, xs: Array, dtype: DTypeLike = np.float32) -> Array:
        """The background at all crossings of `ys` and `xs`; `plane` ends in the colour."""
        out = np.empty((len(ys), len(xs)), dtype)
        self.fill(plane, ys, xs, out)
        return out

    def fill(self, plane: Plane, ys: Array, xs: Array, out: Array) -> None:
        """As `values`, into `out`."""
        self.surfaces[0].fill(plane, ys, xs, out)
        for combine, surfaces in ((np.add, self.surfaces[1:]), (np.multiply, self.gains)):
            for surface in surfaces:
                term = np.empty(out.shape, out.dtype)
                surface.fill(plane, ys, xs, term)
                combine(out, term, out=out)

    def level(self, plane: Plane) -> float:
        """The mean of one channel."""
        if plane not in self._means:
            size = self.layout.size
            gain = math.prod(surface.mean(plane, size) for surface in self.gains)
            self._means[plane] = gain * sum(surface.mean(plane, size) for surface in self.surfaces)
        return self._means[plane]

    def changed(self, layout: Layout, change: Callable[[Surface], Surface]) -> Background:
        """With another layout, and each surface changed to fit it, those of the dark field too."""
        surfaces, gains = (list(map(change, part)) for part in (self.surfaces, self.gains))
        dark = self.dark and self.dark.changed(layout, change)
        return Background(layout, surfaces, self.record, dark, gains)

    def resized(self, rows: int, columns: int) -> Background:
        """The same light, stretched over an image of another size."""
        if min(rows, columns) < 1:
            raise ValueError(f"cannot resize a background to {rows} rows by {columns} columns")
        down, across = rows / self.layout.size[0], columns / self.layout.size[1]
        resized = self.changed(
            self.layout._replace(size=(rows, columns)),
            lambda s: replace(s, rows=s.rows.zoomed(down), columns=s.columns.zoomed(across)),
        )
        resized.record = {"resized_from": list(self.layout.size), **self.record}
        return resized

    def cut_to(self, size: tuple[int, int]) -> Background:
        """Only its first rows and columns."""
        return self.changed(self.layout._replace(size=size), lambda surface: surface)

    def as_image(self, size: tuple[int, int] | None = None) -> Image:
        """The values as a lazy float32 `Image`; with `size`, at that many rows and columns."""
        raster = _Evaluated(self, size or self.layout.size)
        axes = self.layout.axes + ("YXS" if raster.samples else "YX")
        return Image(raster, axes=axes).replace(name="background")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a background file, whose usual suffix is ``.background``."""
        from napari_microprep.filters.illumination import background_file

        background_file.save(self.contents(), user_path(path), overwrite=overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Background:
        """Read what `save` wrote."""
        from napari_microprep.filters.illumination import background_file

        background = Background.of(background_file.load(path := user_path(path)))
        background.path = path.absolute()
        return background

    def contents(self) -> Contents:
        from napari_microprep.filters.illumination.background_file import Contents

        dark = self.dark.surfaces if self.dark else ()
        return Contents(self.layout, self.record, self.surfaces, dark, self.gains)

    @staticmethod
    def of(contents: Contents) -> Background:
        layout, record, light, dark, gains = contents
        darkness = Background(layout, dark, {"kind": "dark"}) if dark else None
        return Background(layout, light, record, darkness, gains)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every pixel's value as a float32 image, such as a TIFF, for other programs."""
        from napari_microprep.io.writing import write

        image = self.as_image().replace(provenance={"background": self.record})
        write(image, path, overwrite=overwrite)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.as_image(), dtype)

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Background) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self.layout)

    def __repr__(self) -> str:
        return f"<Background {self.record.get('kind')}: {self.shape}>"

    def _key(self) -> tuple[Any, ...]:
        parts = ([surface.identity for surface in part] for part in (self.surfaces, self.gains))
        return self.layout, *parts, self.dark


class _Evaluated(Raster):
    def __init__(self, background: Background, size: tuple[int, int]) -> None:
        layout = background.layout._replace(size=size)
        super().__init__(layout.shape, np.float32, has_samples=layout.colours > 1)
        self.background = background
        self.scale = background.layout.size[0] / size[0], background.layout.size[1] / size[1]

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        ys, xs = centres(box, self.scale)
        for colour in range(self.colours):
            part = out[..., colour] if self.samples else out
            self.background.fill((*plane, colour), ys, xs, part)


def centres(box: Box, scale: tuple[float, float] = (1.0, 1.0)) -> tuple[Array, Array]:
    """Where the rows and columns of `box`, on a level of that `scale`, lie at full resolution."""
    ys, xs = np.arange(box.y0, box.y1, dtype=float), np.arange(box.x0, box.x1, dtype=float)
    if scale == (1, 1):
        return ys, xs
    return (ys + 0.5) * scale[0] - 0.5, (xs + 0.5) * scale[1] - 0.5


def uniform(layout: Layout, level: float) -> Background:
    """The same value everywhere."""
    if not math.isfinite(level):
        raise ValueError(f"a dark level must be a finite number, not {level}")
    surface = Surface.spanning(np.full((*layout.channels, 1, 1), level), layout.size)
    return Background(layout, [surface], {"kind": "level", "level": level})
