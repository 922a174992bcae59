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

from napari_microprep.engine.execution.job import Job, chose, current_job, warn, without_counts
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, ArrayRaster
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import RECORDED_NAMES, Background, uniform
from napari_microprep.filters.illumination.estimators.fields.from_fields import (
    FromFields,
    lattices_for,
    patches_by_field,
    under_patches,
)
from napari_microprep.filters.illumination.estimators.fields.tile_gains import tile_gains
from napari_microprep.filters.illumination.estimators.fields.tile_grid import Profile, read_profiles
from napari_microprep.filters.illumination.estimators.grid_polynomial import as_pair
from napari_microprep.filters.illumination.estimators.measured import (
    check_intensities,
    opened,
    source_of,
)
from napari_microprep.filters.illumination.estimators.patches import Lattice
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Axis, Surface

MISPLACED = 0.03
"""The share of a tile by which given edges may miss those that the image shows."""


class Stack(FromFields):
    """From many fields under one light, whatever they show."""

    kind: ClassVar[str] = "stack"

    def estimate(self, image: Any, rgb: bool | None = None) -> Background:
        return self.from_images([as_image(image, rgb)])

    def from_images(self, images: Sequence[Any], rgb: bool | None = None) -> Background:
        """Every plane of every image is a field; each channel has its own light."""
        if not len(images):
            raise ValueError("there are no images to estimate a background from")
        first = opened(images[0], rgb).without_data_bar()
        layout = Layout.of(first).per_field()
        each = math.prod(first.raster.planes) // math.prod(layout.planes)
        lattices = lattices_for(layout.size, each * len(images))
        task = partial(_field_patches, layout, lattices, rgb)
        with without_counts():
            shared = map_tasks(task, images, label="Sampling fields")
            parts = list(shared if len(images) > 1 else map(task, images))
            facts: dict[str, Any] = {"sources": [name for name, _ in parts[:RECORDED_NAMES]]}
            table = np.concatenate([part for _, part in parts], axis=1)
            del parts
            if placeholders := _drop_placeholders(table):
                facts["placeholders"] = placeholders
            background = self._fit(table, lattices, first, layout, **facts)
        if "disagreeing" in background.record:
            warn(
                "the fields were not all taken in one light, so one background cannot suit them "
                "all: give each channel or setting its own (in a batch, use --group). "
                "If they only differ in brightness, give a dark frame or the camera offset (--dark)"
            )
        return background


def fields_disagree(images: Sequence[Any]) -> bool:
    """Whether some of `images`, paths or `Image` objects, are clearly in another light."""
    with (current_job() or Job()).child().active():
        return "disagreeing" in Stack.create().from_images(images).record


def _field_patches(
    layout: Layout, lattices: Sequence[Lattice], rgb: bool | None, source: Any
) -> tuple[str, Array]:
    image = opened(source, rgb).without_data_bar()
    check_intensities(image)
    name, own = source_of(image)["source"], Layout.of(image).per_field()
    if own[1:] != layout[1:]:
        raise ValueError(
            f"the fields must be of one shape, but {name} has {own.shape} "
            f"and the first {layout.shape}"
        )
    return name, patches_by_field(usable(image), lattices)


def _drop_placeholders(table: Array) -> list[list[float]]:
    """Put NaN in the fields that are constant while others vary, and return their values."""
    means = table[0].reshape(table.shape[1], -1, *table.shape[-3:])
    constant = (means == means[..., :1, :1]).all(axis=(-3, -2, -1))
    if not table[1].any():
        return []
    values = np.unique(means[..., 0, 0][constant], axis=0)
    table[0][constant.reshape(table.shape[1:-3])] = np.nan
    return list(values.tolist())


_Pitch = Annotated[float, Field(ge=8)]
_Pair = tuple[float, float]


def _pair_or_auto(value: Any) -> Any:
    is_auto = isinstance(value, str) and value.strip().lower() in ("", "auto", "none")
    return None if is_auto else as_pair(value)


class Periodic(FromFields):
    """One vignette that repeats in every tile of a stitched mosaic."""

    kind: ClassVar[str] = "periodic"
    title: ClassVar[str] = "Mosaic"

    pitch: Annotated[tuple[_Pitch, _Pitch] | None, BeforeValidator(_pair_or_auto)] = parameter(
        None,
        unit="px",
        help="The distance from one tile to the next, in Y and X; it may be fractional. By "
        "default it is found.",
    )
    origin: Annotated[_Pair | None, BeforeValidator(_pair_or_auto)] = parameter(
        None, unit="px", help="The first pixel, Y and X, of any one tile. By default it is found."
    )
    even_tiles: bool = parameter(
        False, help="Also even out the steps in brightness from one tile to the next."
    )

    def label(self) -> str:
        pitch = ", pitch {:g} x {:g}".format(*self.pitch) if self.pitch else ""
        return "Mosaic" + pitch + ", tiles evened" * self.even_tiles

    def _estimate(self, image: Image) -> Background:
        layout = Layout.of(image).per_field()
        if self.pitch and (self.pitch[0] > layout.size[0] or self.pitch[1] > layout.size[1]):
            raise ValueError(
                f"a tile pitch of {self.pitch} is larger than the image, {layout.size}"
            )
        profiles = read_profiles(image)
        pitch, origin, fault = self._grid(profiles)
        if fault:
            warn(fault)
        background = self.on_grid(image, pitch, origin) if pitch else uniform(layout, 1.0)
        if fault:
            background.record = {**self._record(), **background.record, "failed": fault}
        return background

    def _grid(self, profiles: Sequence[Profile]) -> tuple[_Pair | None, _Pair, str | None]:
        """The pitch and the origin to use, and what is wrong with them."""
        found = [profile.find() for profile in profiles]
        seen = tuple(f.pitch if f else p.length for f, p in zip(found, profiles, strict=True))
        fault: str | None = None
        if self.pitch is None and not any(found):
            fault = "no tile pitch was found, so nothing is corrected: give the pitch, or use auto"
            return None, (0, 0), fault
        pitch = self.pitch or (float(seen[0]), float(seen[1]))
        tiles = found if self.pitch is None else list(map(Profile.at, profiles, pitch))
        down, across = (tile.origin if tile else 0.0 for tile in tiles)
        origin = self.origin or (down, across)
        if self.pitch is None:
            chose("pitch", list(pitch), "the tile pitch is {:g} x {:g} pixels".format(*pitch))
            if not all(found) and pitch[found.index(None)] > 2 * min(pitch):
                warn(
                    "tiles were found along only one side of the image: if it has several rows "
                    "and several columns of them, give the pitch"
                )
        if self.origin is None:
            chose("origin", list(origin), "a tile starts at row {:g}, column {:g}".format(*origin))
        for i, profile in enumerate(profiles):
            drift = abs(seen[i] - pitch[i]) * profile.length / seen[i]
            shift = abs(((down, across)[i] - origin[i]) / pitch[i] % 1 - 0.5)
            if found[i] and drift > 2 * MISPLACED * pitch[i]:
                fault = "the pitch does not fit the image, whose tiles repeat every "
                fault += "{:g} x {:g} pixels: give that pitch, or none".format(*seen)
            elif tiles[i] and 0.5 - shift > MISPLACED and not fault:
                fault = f"the origin does not fit the image, where a tile starts at row {down:g}, "
                fault += f"column {across:g}: give that origin, or none"
        if not (fault or any(tiles)):
            fault = "no shading repeats with this pitch: check the pitch, or use auto"
        return pitch, origin, fault

    def on_grid(
        self, image: Image, pitch: _Pair, origin: _Pair, *, trend: bool = False
    ) -> Background:
        """The background for these tiles, of an image whose no data is NaN.

        A `trend` across the mosaic shows as small, regular steps, and may be taken out too.
        """
        whole = Layout.of(image)
        corners = list(map(_tile_starts, whole.size, pitch, origin))
        tile = whole.per_field()._replace(size=(int(pitch[0]), int(pitch[1])))
        grid = len(corners[0]), len(corners[1])
        lattices = lattices_for(tile.size, math.prod(grid + whole.planes) // math.prod(tile.planes))
        table = np.concatenate(list(_tile_patches(image, corners, lattices)), axis=1)
        facts = {"pitch": list(pitch), "origin": list(origin), **source_of(image)}
        one = self._fit(table, lattices, image, tile, **facts)
        repeated = one.changed(
            tile._replace(size=whole.size),
            lambda surface: replace(
                surface,
                rows=surface.rows._replace(period=pitch[0], origin=origin[0]),
                columns=surface.columns._replace(period=pitch[1], origin=origin[1]),
            ),
        )
        if self.even_tiles or trend:
            axes = (
                Axis(round((starts[0] - start) / period), 1, period, start, per_tile=True)
                for starts, period, start in zip(corners, pitch, origin, strict=True)
            )
            gains = _gains(one, table[0].reshape(*grid, -1, *table.shape[2:]), lattices, trend)
            repeated.gains = (Surface(ArrayRaster(gains), next(axes), next(axes)),)
        return repeated


def _gains(one: Background, means: Array, lattices: Sequence[Lattice], trend: bool) -> Array:
    """Of each channel and tile. `means` are (*tiles, planes, *channels, rows, columns)."""
    gains = np.empty((*one.layout.channels, *means.shape[:2]), np.float32)
    for channel in np.ndindex(one.layout.channels):
        dark = under_patches(one.dark, channel, lattices) if one.dark else 0
        light = under_patches(one, channel, lattices)
        even = (means[:, :, :, *channel] - dark) / np.where(light > 0, light, 1)
        gains[channel] = tile_gains(even, trend_only=trend)
    message = f"the tiles had from {gains.min():.2f} to {gains.max():.2f} times the mean brightness"
    chose("tile_gains", [round(float(gain), 3) for gain in (gains.min(), gains.max())], message)
    return gains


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
    found = patches_by_field(image, everywhere)
    table = np.full((*found.shape[:-2], len(inside[0]), len(inside[1])), np.nan, np.float32)
    table[..., np.outer(*inside)] = found.reshape(*found.shape[:-2], -1)
    for row in np.split(table, len(corners[0]), axis=-2):
        yield from np.split(row, len(corners[1]), axis=-1)


def stack_background(images: Any, *, dark: Any = "auto", rgb: bool | None = None) -> Background:
    """Estimate one background from many fields that were taken in the same light.

    Fields are opened one at a time, and only small patches of each are kept. No data,
    filler and placeholder frames take no part. A warning says if the fields are not in one light.

    Parameters
    ----------
    images
        A folder or a pattern; a sequence of arrays, `Image` objects or paths; or one stack.
        Each plane is a field, except along a channel axis "C".
    dark
        What the camera records without light: a frame, its path, a level, or None. With
        ``"auto"`` it is estimated if dim and bright parts are clearly shaded differently.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background
        With the shape of one field.

    See Also
    --------
    measured_background, periodic_background

    References
    ----------
    .. [1] T. Peng and others, "A BaSiC tool for background and shading correction of optical
           microscopy images", Nature Communications 8, 14836, 2017. It does the same job by
           another method.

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
    pitch: float | tuple[float, float] | None = None,
    origin: tuple[float, float] | None = None,
    even_tiles: bool = False,
    dark: Any = "auto",
    rgb: bool | None = None,
) -> Background:
    """Estimate the one vignette that repeats in every tile of a stitched mosaic.

    Tiles that the border cuts are used too. No data and filler, such as missing tiles, take no
    part. A warning says if no pitch is found, or if the given one does not fit.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`.
    pitch
        The distance in pixels from one tile to the next, (y, x); it may be fractional. By default
        it is found.
    origin
        The first pixel, (y, x), of any one tile. By default it is found.
    even_tiles
        Also even out the steps in brightness from one tile to the next.
    dark
        As for `stack_background`; a frame has the size of one tile.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background
        Its `record` holds the ``"pitch"`` and the ``"origin"``.

    See Also
    --------
    stack_background : For the tiles before they are stitched.

    Examples
    --------
    >>> mosaic = np.tile(np.linspace(1, 2, 32), (64, 3))
    >>> field = np.asarray(periodic_background(mosaic, pitch=32))
    >>> (field[0, [31, 32, 63]] / field[0, 0]).round(1)
    array([2., 1., 2.], dtype=float32)
    """
    options = {"pitch": pitch, "origin": origin, "even_tiles": even_tiles, "dark": dark}
    return Periodic.create(**options).estimate(image, rgb)
