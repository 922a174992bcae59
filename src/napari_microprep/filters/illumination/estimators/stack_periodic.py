"""One background from many fields taken in one light: a stack, a folder, or a mosaic's tiles."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from napari_microprep.engine.execution.job import inform, warn, without_counts
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, ArrayRaster, Plane
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import RECORDED_NAMES, Background
from napari_microprep.filters.illumination.estimators.base import Estimator, check_real
from napari_microprep.filters.illumination.estimators.dark_field import separate_dark
from napari_microprep.filters.illumination.estimators.grid_polynomial import as_pair
from napari_microprep.filters.illumination.estimators.measured import (
    Dark,
    dark_for,
    opened,
    source_of,
)
from napari_microprep.filters.illumination.estimators.pair_fit import Scene
from napari_microprep.filters.illumination.estimators.patches import Lattice, read_patches
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Axis, Surface

MOST_PATCHES = 1 << 20
"""In all fields together, per channel; it bounds time and memory for up to 2000 fields."""
FEW_FIELDS = 4


class _FromFields(Estimator):
    dark: Dark = parameter(
        "auto",
        label="Dark field",
        help="What the camera records without light: an image, a level, none, or auto to "
        "estimate one if the fields clearly show it.",
    )

    def _record(self) -> dict[str, Any]:
        dark = self.dark.record if isinstance(self.dark, Background) else self.dark
        return {
            "kind": self.kind,
            **self.model_dump(mode="json", exclude={"dark", "roi"}),
            "dark": dark,
        }

    def _fit(
        self, table: Array, lattices: Sequence[Lattice], like: Image, layout: Layout, **facts: Any
    ) -> Background:
        """`table` holds means and variances: (2, fields, *channels, rows, columns)."""
        if table.shape[1] < FEW_FIELDS:
            warn(f"only {table.shape[1]} field(s): their content may show in the background")
        given = None if self.dark == "auto" else dark_for(like, self.dark, layout)
        task = partial(self._fit_channel, table, lattices, layout.size, given)
        channels = list(np.ndindex(layout.channels))
        lights, darks = zip(*map_tasks(task, channels, label="Fitting the light"), strict=True)
        nodes = np.reshape(lights, (*layout.channels, *lights[0].shape))
        record = {**self._record(), "fields": table.shape[1], **facts}
        dark = given or _estimated_dark(darks, lattices, layout)
        return Background(layout, [Surface.spanning(nodes, layout.size)], record, dark)

    def _fit_channel(
        self,
        table: Array,
        lattices: Sequence[Lattice],
        size: tuple[int, int],
        dark: Background | None,
        channel: Plane,
    ) -> tuple[Array, Array | None]:
        """The nodes of the light, and the dark field at the patches if one is found."""
        means, variances = np.moveaxis(table, (0, 1), (-4, -3))[channel]
        scene = Scene(means, variances, lattices, size)
        light = scene.light(
            None if dark is None else means - _under_patches(dark, channel, lattices)
        )
        both = separate_dark(scene, light) if self.dark == "auto" else None
        return (light.nodes(), None) if both is None else (both[0].nodes(), both[1])


def _under_patches(dark: Background, channel: Plane, lattices: Sequence[Lattice]) -> Array:
    ys, xs = (np.add.outer(starts, np.arange(side)) for starts, side in lattices)
    values = dark.values(channel, ys.ravel(), xs.ravel())
    return values.reshape(*ys.shape, *xs.shape).mean(axis=(1, 3))


def _estimated_dark(
    darks: Sequence[Array | None], lattices: Sequence[Lattice], layout: Layout
) -> Background | None:
    if all(dark is None for dark in darks):
        return None
    inform("dim and bright fields are shaded differently, so a dark field was estimated too")
    shape = [len(lattice.starts) for lattice in lattices]
    nodes = np.array([np.zeros(shape) if dark is None else dark for dark in darks], np.float32)
    axes = (Axis(float(lattice.centres[0]), lattice.spacing) for lattice in lattices)
    surface = Surface(ArrayRaster(nodes.reshape(*layout.channels, *shape)), next(axes), next(axes))
    return Background(layout, [surface], {"kind": "estimated dark"})


def _lattices(size: tuple[int, int], fields: int) -> list[Lattice]:
    most = min(max(math.isqrt(MOST_PATCHES // fields), 24), 128)
    return [Lattice.over(length, most) for length in size]


class Stack(_FromFields):
    """From many fields under one light, whatever they show."""

    kind: ClassVar[str] = "stack"

    def _estimate(self, image: Image) -> Background:
        return self.from_images([image])

    def from_images(self, images: Sequence[Any], rgb: bool | None = None) -> Background:
        """Every plane of every image is a field; each channel has its own light."""
        if not len(images):
            raise ValueError("there are no images to estimate a background from")
        first = opened(images[0], rgb).without_data_bar()
        layout = Layout.of(first).per_field()
        each = math.prod(first.raster.planes) // math.prod(layout.planes)
        lattices = _lattices(layout.size, each * len(images))
        task = partial(_field_patches, layout, lattices, rgb)
        with without_counts():
            parts = list(map_tasks(task, images, label="Sampling fields"))
            names = [name for name, _ in parts[:RECORDED_NAMES]]
            table = np.concatenate([part for _, part in parts], axis=1)
            del parts
            return self._fit(table, lattices, first, layout, sources=names)


def _field_patches(
    layout: Layout, lattices: Sequence[Lattice], rgb: bool | None, source: Any
) -> tuple[str, Array]:
    image = opened(source, rgb).without_data_bar()
    check_real(image)
    name, own = source_of(image)["source"], Layout.of(image).per_field()
    if own[1:] != layout[1:]:
        raise ValueError(
            f"the fields must be of one shape, but {name} has {own.shape} "
            f"and the first {layout.shape}"
        )
    image.raster.prepare()
    planes = image.raster.all_planes()
    table = list(map_tasks(partial(_plane_patches, image, lattices), planes, label="Sampling"))
    return name, _by_field(np.stack(table, axis=1), image)


def _plane_patches(image: Image, lattices: Sequence[Lattice], plane: Plane) -> Array:
    return np.stack(read_patches(image.raster, plane, *lattices))


def _by_field(table: Array, image: Image) -> Array:
    """From (2, planes, colours, rows, columns) to (2, fields, *channels, rows, columns)."""
    layout, patches = Layout.of(image), table.shape[2:]
    table = table.reshape(2, *layout.planes, *patches)
    channels = [1 + i for i, letter in enumerate(layout.axes) if letter == "C"]
    table = np.moveaxis(table, channels, range(-3 - len(channels), -3))
    return table.reshape(2, -1, *layout.per_field().planes, *patches)


_Pitch = Annotated[float, Field(ge=8)]


class Periodic(_FromFields):
    """One vignette that repeats in every tile of a stitched mosaic."""

    kind: ClassVar[str] = "periodic"

    pitch: Annotated[tuple[_Pitch, _Pitch], BeforeValidator(as_pair)] = parameter(
        unit="px", help="The distance from one tile to the next, in Y and X; it may be fractional."
    )
    origin: Annotated[tuple[float, float], BeforeValidator(as_pair)] = parameter(
        (0, 0), unit="px", help="The first pixel, Y and X, of any one tile."
    )

    def label(self) -> str:
        return "Mosaic, pitch {:g} x {:g}".format(*self.pitch)

    def _estimate(self, image: Image) -> Background:
        whole = Layout.of(image)
        if self.pitch[0] > whole.size[0] or self.pitch[1] > whole.size[1]:
            raise ValueError(f"a tile pitch of {self.pitch} is larger than the image, {whole.size}")
        corners = list(map(_tile_starts, whole.size, self.pitch, self.origin))
        tile = whole.per_field()._replace(size=(int(self.pitch[0]), int(self.pitch[1])))
        count = len(corners[0]) * len(corners[1]) * math.prod(whole.planes)
        lattices = _lattices(tile.size, count // math.prod(tile.planes))
        table = np.concatenate(list(_tile_patches(image, corners, lattices)), axis=1)
        one = self._fit(table, lattices, image, tile, **source_of(image))
        return self._repeated(one, tile._replace(size=whole.size))

    def _repeated(self, one: Background, layout: Layout) -> Background:
        surfaces = [
            replace(
                surface,
                rows=surface.rows._replace(period=self.pitch[0], origin=self.origin[0]),
                columns=surface.columns._replace(period=self.pitch[1], origin=self.origin[1]),
            )
            for surface in one.surfaces
        ]
        return Background(
            layout, surfaces, one.record, one.dark and self._repeated(one.dark, layout)
        )


def _tile_starts(length: int, pitch: float, origin: float) -> Array:
    """The first pixel of each tile that shows, even in part."""
    starts = np.ceil(np.arange(origin % pitch - pitch, length, pitch) - 0.5).astype(int)
    return starts[(starts + int(pitch) > 0) & (starts < length)]


def _tile_patches(
    image: Image, corners: Sequence[Array], lattices: Sequence[Lattice]
) -> Iterator[Array]:
    """The mosaic is read once, with the patches of all tiles as one lattice."""
    everywhere, inside = [], []
    for starts, lattice, length in zip(corners, lattices, image.content.shape, strict=True):
        all_starts = np.add.outer(starts, lattice.starts).ravel()
        inside.append((all_starts >= 0) & (all_starts + lattice.side <= length))
        everywhere.append(Lattice(all_starts[inside[-1]], lattice.side))
    planes = [_plane_patches(image, everywhere, plane) for plane in image.raster.all_planes()]
    found = _by_field(np.stack(planes, axis=1), image)
    table = np.full((*found.shape[:-2], len(inside[0]), len(inside[1])), np.nan, np.float32)
    table[..., np.outer(*inside)] = found.reshape(*found.shape[:-2], -1)
    for row in np.split(table, len(corners[0]), axis=-2):
        yield from np.split(row, len(corners[1]), axis=-1)


def stack_background(images: Any, *, dark: Any = "auto", rgb: bool | None = None) -> Background:
    """Estimate one background from many fields that were taken in the same light.

    Fields are opened one at a time, and only small patches of each are kept.

    Parameters
    ----------
    images
        A folder or a pattern; a sequence of arrays, `Image` objects or paths; or one stack.
        Each plane is a field, except along a channel axis "C".
    dark
        What the camera records without light: a frame, its path, a level, or None. With
        ``"auto"``, one is estimated if dim and bright fields are clearly shaded differently.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> light = np.tile(np.linspace(1, 2, 32), (32, 1))
    >>> field = np.asarray(stack_background([light * level for level in (1, 2, 3, 4)]))
    >>> round(float(field[0, -1] / field[0, 0]), 1)
    2.0
    """
    from napari_microprep.io.listing import find_images

    if isinstance(images, str | os.PathLike):
        images = [images]
    elif hasattr(images, "shape"):
        images = [as_image(images, rgb)]
    sources: list[Any] = []
    for item in images:
        sources += find_images(item) if isinstance(item, str | os.PathLike) else [item]
    return Stack.create(dark=dark).from_images(sources, rgb)


def periodic_background(
    image: Any,
    *,
    pitch: float | tuple[float, float],
    origin: tuple[float, float] = (0, 0),
    dark: Any = "auto",
    rgb: bool | None = None,
) -> Background:
    """Estimate the one vignette that repeats in every tile of a stitched mosaic.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`.
    pitch
        The distance in pixels from one tile to the next, (y, x); it may be fractional.
    origin
        The first pixel, (y, x), of any one tile. Tiles that the border cuts are used too.
    dark
        As for `stack_background`; a frame has the size of one tile.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> mosaic = np.tile(np.linspace(1, 2, 32), (64, 3))
    >>> field = np.asarray(periodic_background(mosaic, pitch=32))
    >>> (field[0, [31, 32, 63]] / field[0, 0]).round(1)
    array([2., 1., 2.], dtype=float32)
    """
    return Periodic.create(pitch=pitch, origin=origin, dark=dark).estimate(image, rgb)
