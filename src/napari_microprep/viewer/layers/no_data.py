"""A flat colour over the pixels that hold no data, which would otherwise look black or white.

A layer's own pixels must stay true, so the colour is a helper layer that comes and goes with it.
"""

from __future__ import annotations

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from napari.utils.colormaps import Colormap
from qtpy.QtCore import QCoreApplication, QTimer

from napari_microprep.display.channels import transposed
from napari_microprep.engine.coverage import Coverage, Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Projected
from napari_microprep.engine.raster import Raster
from napari_microprep.viewer.compat.napari_private import all_viewers
from napari_microprep.viewer.layers.binding import (
    AUXILIARY,
    Binding,
    ImageKey,
    attributes_of,
    binding_of,
)
from napari_microprep.viewer.layers.placement import Place
from napari_microprep.viewer.layers.progressive import ProgressiveLoader, as_array, needs_overview

_COLOURS = [(0.24, 0.35, 0.45, 0.0), (0.24, 0.35, 0.45, 1.0)]
_FOLLOWED = ("visible", "data", "scale", "translate", "rotate", "shear", "affine", "units")

_marks: WeakKeyDictionary[Layer, ImageKey] = WeakKeyDictionary()
_marked: WeakKeyDictionary[ImageKey, Coverage] = WeakKeyDictionary()
"""Each image is marked once, so a mark that the user deletes stays away."""
_watched: WeakSet[Any] = WeakSet()


def mark_no_data_soon() -> None:
    """For a caller that has no viewer, or whose layers are not in one yet."""
    if QCoreApplication.instance() is not None:
        QTimer.singleShot(0, _mark_everywhere)


def _mark_everywhere() -> None:
    for viewer in all_viewers():
        mark_no_data(viewer)


def mark_no_data(viewer: Viewer) -> None:
    """Give each of our images that has no-data pixels its mark, and keep the marks up to date."""
    layers = viewer.layers
    groups: dict[ImageKey, list[tuple[Layer, Binding]]] = {}
    for layer in layers:
        if isinstance(layer, ImageLayer) and (bound := binding_of(layer)):
            if _marked.get(bound.key) != bound.image.coverage:
                _marked.pop(bound.key, None)
            if bound.image.coverage and bound.order[-2:] == tuple(sorted(bound.order)[-2:]):
                groups.setdefault(bound.key, []).append((layer, bound))
    for mark in [layer for layer in layers if layer in _marks]:
        if _marks[mark] not in groups or _marks[mark] not in _marked:
            _marked.pop(_marks.pop(mark), None)
            layers.remove(mark)
    for key, members in groups.items():
        top, binding = members[-1]
        options = Place.of_layer(attributes_of(top), top.ndim).options()
        visible = viewer.dims.ndisplay == 2 and any(layer.visible for layer, _ in members)
        if key not in _marked and visible:
            _marked[key] = binding.image.coverage
            _marks[mark := _mark(binding, {**options, "axis_labels": top.axis_labels})] = key
            selected = set(layers.selection)
            layers.insert(layers.index(top) + 1, mark)
            layers.selection = selected
        for mark in [layer for layer in layers if _marks.get(layer) is key]:
            _follow(viewer, mark, top, options, visible=visible)
        _watch(viewer, [layer for layer, _ in members])


def _follow(
    viewer: Viewer, mark: Layer, top: Layer, place: dict[str, Any], *, visible: bool
) -> None:
    now, wanted = (Place.of_layer(each, top.ndim) for each in (attributes_of(mark), place))
    if not now.same_as(wanted):
        for name, value in place.items():
            setattr(mark, name, value)
    if mark.metadata.get("followed", True) != visible:  # else the user's own choice stays
        mark.visible = mark.metadata["followed"] = visible
    if (at := viewer.layers.index(mark)) != (above := viewer.layers.index(top) + 1):
        is_between = at > above and any(map(binding_of, viewer.layers[above:at]))
        if at < above or is_between:
            viewer.layers.move(at, above)


def _watch(viewer: Viewer, layers: list[Layer]) -> None:
    # Not at once: napari may be in the middle of changing its list of layers.
    def soon(weak: ref[Viewer] = ref(viewer)) -> None:  # noqa: B008 (no strong reference)
        QTimer.singleShot(0, partial(_mark_if_open, weak))

    emitters = []
    if viewer not in _watched:
        events = viewer.layers.events
        emitters += [events.removed, events.reordered, viewer.dims.events.ndisplay]
    for layer in layers:
        emitters += [] if layer in _watched else [layer.events[name] for name in _FOLLOWED]
    for emitter in emitters:
        emitter.connect(lambda _event: soon())
    _watched.update([viewer, *layers])


def _mark_if_open(weak: ref[Viewer]) -> None:
    if (viewer := weak()) is not None:
        mark_no_data(viewer)


def _mark(binding: Binding, options: dict[str, Any]) -> Layer:
    image = binding.image

    def missing(raster: Raster) -> Raster:
        gaps = Gaps(raster, image.coverage)
        if binding.channel is None:
            return gaps
        return Projected(gaps, Coverage(), image.axes.index("C"), "min")  # in every channel

    axes = image.axes.removesuffix("S")
    mask = Image(
        missing(image.raster), axes=axes if binding.channel is None else axes.replace("C", "")
    )
    if image.gaps is None:
        mask = mask.replace(levels=tuple(map(missing, image.levels)))
    mask = transposed(mask, binding.plane_order())
    if needs_overview(mask):
        data = ProgressiveLoader(mask, None).arrays(labels=True)
    else:
        data = as_array(mask.raster, labels=True)
    return ImageLayer(
        data,
        name="No data",
        metadata=dict(AUXILIARY),
        colormap=Colormap(_COLOURS, name="no data"),
        contrast_limits=(0, 1),
        blending="translucent_no_depth",
        multiscale=isinstance(data, list),
        rgb=False,
        cache=False,
        **options,
    )
