"""What a stack and a mosaic share: one light, and perhaps a dark field, from many fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import chose, inform, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, ArrayRaster, Plane
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.bright_objects import objects_on
from napari_microprep.filters.illumination.estimators.camera_offset import (
    NEGLIGIBLE,
    estimate_offset,
)
from napari_microprep.filters.illumination.estimators.dim_ground import (
    Witnesses,
    if_common,
    shading_of,
    suggest_haze,
    witnesses_of,
)
from napari_microprep.filters.illumination.estimators.fields import comparing
from napari_microprep.filters.illumination.estimators.fields.dark_field import separate_dark
from napari_microprep.filters.illumination.estimators.measured import Dark, dark_for
from napari_microprep.filters.illumination.estimators.pair_fit import Scene
from napari_microprep.filters.illumination.estimators.patches import Lattice, read_patches
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.lines import LARGE_IMAGE, some_planes
from napari_microprep.filters.illumination.surface import Axis, Surface

MOST_PATCHES = 1 << 20
"""In all fields together, per channel; it bounds time and memory for up to 2000 fields."""
FEW_FIELDS, MOST_WITNESSES = 4, 100
NOTHING_USABLE = (
    "there is nothing to estimate a background from, since all is saturated or holds no data: "
    "give a blank field as the background"
)


class _ChannelFit(NamedTuple):
    """Of one channel: the nodes of the light, and what was found out on the way."""

    nodes: Array
    dark: Array | float | None
    doubtful: bool
    odd: list[int]
    hazy: bool = False
    by_objects: bool = False
    """Whether bright objects bear out that the fields are shaded."""
    added: Array | None = None
    """The nodes of what adds to the light, if the ground is shaded unlike the objects."""


class FromFields(Estimator):
    """The option and the fit of both backgrounds that come from many fields."""

    dark: Dark = parameter(
        "auto",
        label="Dark field",
        help="What the camera records without light: an image, a level (the camera offset), "
        "none, or auto to estimate it if the fields clearly show it.",
    )

    def _fit(
        self, table: Array, lattices: Sequence[Lattice], like: Image, layout: Layout, **facts: Any
    ) -> Background:
        """`table` holds means and variances: (2, fields, *channels, rows, columns)."""
        count = int(np.isfinite(table[0]).reshape(table.shape[1], -1).any(axis=1).sum())
        if count < FEW_FIELDS:
            number = "1 field" if count == 1 else f"{count} fields"
            few = f"with only {number}, the specimen may show in the background"
            warn(f"{few}: use {FEW_FIELDS} or more" if count else NOTHING_USABLE)
        given = None if self.dark == "auto" else dark_for(like, self.dark, layout)
        task = partial(self._fit_channel, table, lattices, layout.size, given)
        fits = list(map_tasks(task, list(np.ndindex(layout.channels)), label="Fitting the light"))
        nodes = np.reshape([fit.nodes for fit in fits], (*layout.channels, *fits[0].nodes.shape))
        record = {**self._record(), "fields": count, **facts}
        hazy = np.reshape([fit.hazy for fit in fits], (-1, layout.colours))
        record["haze"] = (hazy.mean(axis=1) >= 0.5).tolist()
        if any(fit.by_objects for fit in fits):
            record["by_objects"] = True
        if odd := sorted({field for fit in fits for field in fit.odd}):
            record["disagreeing"] = odd
        elif any(fit.doubtful for fit in fits):
            inform(
                "the fields do not show the camera offset clearly, and an offset leaves part of "
                "the shading in the objects: give it as the dark level (--dark), or 0 for none"
            )
        dark = given
        if self.dark == "auto" and any(fit.added is None for fit in fits):
            dark = estimated_dark([fit.dark for fit in fits], lattices, layout)
        dark = with_added(dark, [fit.added for fit in fits], layout)
        return Background(layout, [Surface.spanning(nodes, layout.size)], record, dark)

    def _fit_channel(
        self,
        table: Array,
        lattices: Sequence[Lattice],
        size: tuple[int, int],
        given: Background | None,
        channel: Plane,
    ) -> _ChannelFit:
        means, variances = np.moveaxis(table, (0, 1), (-4, -3))[channel]
        scene, scenes = Scene(means, variances, lattices, size), comparing.scenes_of(means)
        if given is not None:
            means = means - under_patches(given, channel, lattices)
        light = scene.light(comparing.without_newcomers(means, variances, scenes, scene.pixels))
        if light.additive:
            return _ChannelFit(light.nodes(), None, False, [])
        values = light.at(*scene.centres).astype(np.float32)
        ground, odd = light.nodes(), comparing.odd_fields(means / values, scenes)
        fit = _ChannelFit(ground, None, False, odd)
        if self.dark == "auto":
            # In a time-lapse, late objects would be taken for the dark field of early frames.
            independent = 2 * (scenes[-1] + 1) > len(scenes)
            if independent and (both := separate_dark(scene, light)):
                if odd:
                    evened = (means - both[1]) / both[0].at(*scene.centres)
                    odd = comparing.odd_fields(evened, scenes)
                return _ChannelFit(both[0].nodes(), both[1], False, odd)
            if not odd:
                objects = objects_on(values, means, variances, scene.pixels)
                level, doubtful = estimate_offset(objects, values)
                nodes = np.maximum(ground - level, (values.min() - level) / 2)
                fit = _ChannelFit(nodes, level or None, doubtful, odd)
        some = range(0, len(means), -(-len(means) // MOST_WITNESSES))
        witnesses = if_common([witnesses_of(means[i], variances[i], scene.pixels) for i in some])
        if not witnesses:
            return fit
        if (shading := shading_of(witnesses)) is None:
            hazy = fit.dark is None and suggest_haze(witnesses)
            return fit._replace(hazy=hazy, doubtful=fit.doubtful and not hazy)
        fit = fit._replace(by_objects=True, doubtful=fit.doubtful and shading.error > NEGLIGIBLE)
        if self.dark is None or shading.is_near(fit.nodes):
            return fit
        nodes, added = shading.split(ground)
        return fit._replace(nodes=nodes, dark=None, added=added)


def witnesses_in(image: Image) -> list[Witnesses | None]:
    """Of one plane of each channel and colour. A slide is no field, and would be slow to sample."""
    if image.raster.bounds.area >= LARGE_IMAGE:
        return []
    raster, lattices = usable(image).raster, lattices_for(image.raster.bounds.shape, 1)
    pixels = lattices[0].side * lattices[1].side
    return [
        witnesses_of(means, variances, pixels)
        for plane in some_planes(image, 1)
        for means, variances in zip(*read_patches(raster, plane, *lattices), strict=True)
    ]


def with_added(
    dark: Background | None, added: Sequence[Array | None], layout: Layout
) -> Background | None:
    """`dark`, and the nodes of what else adds to the light of each channel. It tells the user."""
    if not (shapes := [each.shape for each in added if each is not None]):
        return dark
    inform(
        "the light was found from the brightness of the objects, and what their background "
        "shows besides, such as a camera offset or a glow, is subtracted"
    )
    nodes = np.array([np.zeros(shapes[0]) if each is None else each for each in added])
    surface = Surface.spanning(nodes.reshape(*layout.channels, *shapes[0]), layout.size)
    return dark_with(dark, [surface], layout)


def dark_with(dark: Background | None, more: Sequence[Surface], layout: Layout) -> Background:
    """The sum of a dark field, if there is one, and `more` surfaces."""
    if dark is None:
        return Background(layout, more, {"kind": "estimated dark"})
    return Background(layout, [*dark.surfaces, *more], dark.record)


def under_patches(background: Background, channel: Plane, lattices: Sequence[Lattice]) -> Array:
    """The mean of `background` in each patch."""
    ys, xs = (np.add.outer(starts, np.arange(side)) for starts, side in lattices)
    values = background.values(channel, ys.ravel(), xs.ravel())
    return values.reshape(*ys.shape, *xs.shape).mean(axis=(1, 3))


def estimated_dark(
    darks: Sequence[Array | float | None], lattices: Sequence[Lattice], layout: Layout
) -> Background | None:
    """From a field on `lattices`, a level or None for each channel. It tells the user."""
    found = [
        "field" if isinstance(dark, np.ndarray) else round(float(dark or 0), 3) for dark in darks
    ]
    value = found if found[1:] else found[0]
    if all(dark is None for dark in darks):
        chose("dark", value, "the fields show no camera offset or dark field, so none is taken off")
        return None
    if "field" in found:
        message = "dim and bright fields are shaded differently, so a dark field was estimated too"
    else:
        levels = ", ".join(f"{level:.4g}" for level in found)
        message = f"the camera offset was estimated to be {levels}, and is taken off"
    chose("dark", value, message)
    shape, axes = [1, 1], [Axis(), Axis()]
    if "field" in found:
        shape = [len(lattice.starts) for lattice in lattices]
        axes = [Axis(float(lattice.centres[0]), lattice.spacing) for lattice in lattices]
    nodes = np.array([np.broadcast_to(0 if dark is None else dark, shape) for dark in darks], "f4")
    surface = Surface(ArrayRaster(nodes.reshape(*layout.channels, *shape)), axes[0], axes[1])
    return Background(layout, [surface], {"kind": "estimated dark", "level": value})


def lattices_for(size: tuple[int, int], count: int) -> list[Lattice]:
    """The patches of each of `count` fields."""
    most = min(max(math.isqrt(MOST_PATCHES // count), 24), 128)
    return [Lattice.over(length, most) for length in size]


def patches_by_field(image: Image, lattices: Sequence[Lattice]) -> Array:
    """Means and variances of all planes, as (2, fields, *channels, rows, columns)."""

    def read(plane: Plane) -> Array:
        return np.stack(read_patches(image.raster, plane, *lattices))

    planes = image.raster.all_planes()
    found = map_tasks(read, planes, label="Sampling") if planes[1:] else map(read, planes)
    table = np.stack(list(found), axis=1)
    layout, patches = Layout.of(image), table.shape[2:]
    table = table.reshape(2, *layout.planes, *patches)
    channels = [1 + i for i, letter in enumerate(layout.axes) if letter == "C"]
    table = np.moveaxis(table, channels, range(-3 - len(channels), -3))
    return table.reshape(2, -1, *layout.per_field().planes, *patches)
