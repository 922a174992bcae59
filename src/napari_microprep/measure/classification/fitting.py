"""Fit a model to the image at hand: its channels, and the exposure of each of its time points."""

from __future__ import annotations

from typing import Literal

import numpy as np

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import by_volume
from napari_microprep.measure.classification.appearance import (
    fingerprint,
    look_columns,
    novel_share,
    sampled,
    spread_patches,
)
from napari_microprep.measure.classification.exposure_search import exposure_of_picture
from napari_microprep.measure.classification.model import Header, PhaseModel
from napari_microprep.measure.classification.view import Scaling, channel_count, rescaling

ExposureChoice = Literal["auto", "same", "likeliest"]
_POINTS = 2000
_NOTED, _WARNED = 0.01, 0.1
"""Shares of an image that are unlike every example."""


def channel_order(header: Header, image: Image) -> list[int]:
    """Where each of the model's channels is in `image`. Raises ValueError if it has others."""
    count, wanted = channel_count(image), len(header.factors)
    names = image.channels if "C" in image.axes else None
    is_colour = count > 1 and "C" not in image.axes
    if header.channels and names and names != header.channels:
        if all(names.count(name) == 1 for name in header.channels):
            return [names.index(name) for name in header.channels]
    elif (count, is_colour) == (wanted, header.is_colour):
        return list(range(count))
    raise ValueError(
        f"the examples were drawn on {_kind(wanted, header.is_colour, header.channels)}, and this "
        f"image has {_kind(count, is_colour, names)}: draw examples on an image like this one"
    )


def _kind(count: int, is_colour: bool, names: tuple[str, ...] | None) -> str:
    if names:
        return f"the channel{'s' * (count > 1)} {', '.join(names)}"
    return "colours" if is_colour else f"{count} channels" if count > 1 else "one grey channel"


def views_for(
    model: PhaseModel, image: Image, padding: Raster | None, exposure: ExposureChoice
) -> dict[Plane, Scaling]:
    """How to see each plane of `image`, whose channels are together. Slices share an exposure."""
    header, everything = model.header, image.raster.all_planes()
    ratio = rescaling(image.pixel_size, header.pixel_size)
    if ratio != (1, 1):
        inform(f"Rescaled by {1 / ratio[1]:.3g}, to the pixel size of the examples")
    for doubt in header.warnings:
        warn(doubt)
    first = Scaling(np.array(header.factors), np.array(header.shifts), ratio)
    mark = fingerprint(image, everything)
    known = next((each for each in header.sources if each.fingerprint == mark), None)
    if known is not None:
        first = first.exposed(*known.exposure())
    image = image if padding is None else image.replace(gaps=padding)
    stacks = by_volume(image.axes, everything)
    searches = exposure != "same" and (known is None or len(stacks) > 1)
    # On real images, most close calls of a model of three images were right.
    asks = exposure == "auto" and known is None and not header.is_varied
    views: dict[Plane, Scaling] = {}
    novel = 0.0
    for planes in stacks:
        if searches:
            view = first if known else first.exposed(_unit(model, image, planes), 0)
            view, looks = _matched(model, view, *sampled(image, planes, view, _POINTS), asks)
        else:
            view, looks = first, sampled(image, planes, first, 0)[0]
        views |= dict.fromkeys(planes, view)
        novel += novel_share(looks, model.examples) / len(stacks)
    if novel >= _NOTED:
        (warn if novel >= _WARNED else inform)(
            f"{100 * novel:.0f} % of the image is unlike every example, and got the nearest phase: "
            "mark that too"
        )
    return views


def _matched(
    model: PhaseModel, view: Scaling, looks: list[Array], features: Array, asks: bool
) -> tuple[Scaling, list[Array]]:
    """`view` and its `looks`, at the exposure and the white balance of the examples."""
    exposure, disputed = exposure_of_picture(model, features, view.black())
    if disputed:
        taken, other = (model.header.classes[index].name for index in disputed)
        if asks:
            raise ValueError(
                f"cannot tell {taken} from {other}, as two exposures fit this image: draw one "
                "example on it, or set exposure to 'same' (as the examples) or 'likeliest'"
            )
        warn(
            f"Another exposure fits this image nearly as well, and {taken} may be {other}: "
            "one example drawn on this image settles it"
        )
    black = view.black()[look_columns(len(view.factors))]
    view = view.exposed(*exposure)
    _note_exposure(model.header, view)
    return view, [exposure.of(each - black) + black for each in looks]


def _unit(model: PhaseModel, image: Image, planes: list[Plane]) -> float:
    """A first gain for values of quite another size, as of 16 bits beside 8."""
    header = model.header
    plane, box = spread_patches(image, planes)[0]
    values = np.atleast_3d(image.with_nan().raster.read(plane, box))[::4, ::4]
    values = (values[..., : len(header.factors)] * header.factors).mean(-1)
    values = np.abs(values[np.isfinite(values)])
    times = np.percentile(values, 99.5) / (1 - np.mean(header.shifts)) if values.size else 0
    return 1 / float(times) if times > 8 or 0 < times < 1 / 100 else 1.0


def _note_exposure(header: Header, view: Scaling) -> None:
    gains, offsets = view.factors / header.factors, (view.shifts - header.shifts) / view.factors
    gain, offset = gains.mean(), offsets.mean()
    if abs(gain - 1) > 0.005:
        inform(f"Allowed for an exposure {1 / gain:.3g} times that of the examples")
    if abs(offset * view.factors.mean()) > 0.005:
        way = "darker" if offset > 0 else "brighter"
        inform(f"Allowed for an image {abs(offset):.3g} grey levels {way} than the examples")
    if np.ptp(gains / gain + offsets * view.factors) > 0.03:
        inform("Allowed for another balance of the channels than that of the examples")
