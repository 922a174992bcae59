"""Pixels as pictures for a page: in colours, with outlines and a scale bar, and encoded."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from PIL import Image as Pillow

from napari_microprep.display.contrast import value_range
from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import as_bytes, is_colour, label_colours
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array, Plane, has_alpha
from napari_microprep.engine.roi import Roi
from napari_microprep.report.blocks import Illustration, number
from napari_microprep.report.pixels import cut_out, plane_name, reduced, shown_plane

OUTLINE = (255, 230, 0)
MAXIMUM_MARKS = 40
THUMBNAIL = 200
_CHANNEL_COLOURS = ("#ff00ff", "#00ff00", "#00ffff", "#ffff00", "#ff0000", "#0000ff")
_NO_DATA = 200


@dataclass(frozen=True)
class Detail:
    """How much is shown of an image: the longest `side` of its pictures, or 0 for none."""

    side: int

    @property
    def is_full(self) -> bool:
        return self.side > THUMBNAIL

    @property
    def crop(self) -> tuple[int, int]:
        """Rows and columns of a part at full resolution."""
        width = min(self.side, 560)
        return 3 * width // 4, width


class View:
    """One plane of `image` in colours. Channels are added up, each in its own colour.

    Attributes
    ----------
    limits
        The values of black and of white in each channel. The first picture sets them.
    """

    def __init__(self, image: Image, plane: Plane | None = None) -> None:
        self.image, self.limits = image, list[tuple[float, float]]()
        self.plane = shown_plane(image.axes, image.raster.planes) if plane is None else plane
        self._planes, self._axis = [self.plane], -1
        if "C" in image.axes and not (holds_labels(image) or image.raster.samples):
            self._axis = axis = image.axes.index("C")
            count = min(image.shape[axis], len(_CHANNEL_COLOURS))
            self._planes = [(*self.plane[:axis], c, *self.plane[axis + 1 :]) for c in range(count)]

    def whole(self, side: int) -> list[Array]:
        return [reduced(self.image, plane, side) for plane in self._planes]

    def part(self, box: Box) -> list[Array]:
        return [cut_out(self.image, plane, box) for plane in self._planes]

    def set_limits(self, *pictures: list[Array]) -> None:
        """From all of `pictures`, since means of blocks lack the extremes of single pixels."""
        raster = self.image.raster
        if raster.colours == 3 and raster.dtype == np.uint8:
            self.limits = [(0, 255)]
            return
        ranges = [
            [value_range(np.atleast_3d(p)[..., : raster.colours], self.image.nodata) for p in parts]
            for parts in zip(*pictures, strict=True)
        ]
        self.limits = [(min(r[0] for r in each), max(r[1] for r in each)) for each in ranges]

    def rgb(self, layers: list[Array]) -> Array:
        """8-bit colours for the result of `whole` or `part`."""
        if self.image.dtype == bool:
            return np.repeat(np.atleast_3d(layers[0])[..., :1] * np.uint8(255), 3, axis=2)
        if self.image.labels:
            ids, index = np.unique(layers[0], return_inverse=True)
            return as_bytes(label_colours(self.image.classes, ids.tolist()))[index]
        if not self.limits:
            self.set_limits(layers)
        raster, total = self.image.raster, np.zeros((*layers[0].shape[:2], 3), np.float32)
        for layer, (low, high), tint in zip(layers, self.limits, self._tints(), strict=True):
            values = np.atleast_3d(layer)[..., : 3 if raster.colours >= 3 else 1]
            total += ((values.clip(low, high) - low) / (high - low)) * as_bytes([tint])[0]
        if has_alpha(raster.samples):
            total[layers[0][..., -1] == 0] = _NO_DATA
        return np.nan_to_num(total, nan=_NO_DATA).round().clip(0, 255).astype(np.uint8)

    def _tints(self) -> list[str]:
        if len(self._planes) == 1:
            return ["#ffffff"]
        own = [c if c and is_colour(c) else None for c in self.image.channel_colours or ()]
        own = own[: len(self._planes)]
        are_distinct = len(set(own) - {None, "#000000"}) == len(self._planes)
        return [str(c) for c in (own if are_distinct else _CHANNEL_COLOURS)[: len(self._planes)]]

    def legend(self) -> list[tuple[str, str]]:
        """The colour and the name of each channel, if there are several."""
        names = self.image.channels or [f"Channel {c}" for c in range(len(self._planes))]
        return list(zip(self._tints(), names, strict=False)) if len(self._planes) > 1 else []

    def note(self) -> str:
        """Which part of a stack is shown, and with what contrast."""
        axes, lengths, parts = self.image.axes, self.image.raster.planes, []
        shown = [i for i, length in enumerate(lengths) if length > 1 and i != self._axis]
        if shown:
            name = plane_name("".join(axes[i] for i in shown), tuple(self.plane[i] for i in shown))
            parts.append(f"Only the plane {name} is shown.")
        if self._axis >= 0 and lengths[self._axis] > len(self._planes):
            parts.append(f"Only the first {len(self._planes)} channels are shown.")
        if len(self.limits) == 1 and self.limits != [(0, 255)]:
            low, high = (number(limit, 3) for limit in self.limits[0])
            parts.append(f"Black is {low} and white is {high}.")
        return " ".join(parts)


def scale_bar(image: Image, columns: int) -> tuple[float, str]:
    """A round length of at most a quarter of `columns` pixels: its share of them, and its text."""
    width = columns * (image.pixel_size[1] if image.pixel_size else 1)
    quarter = width / 4 if image.pixel_size else max(width / 4, 1)
    power = 10.0 ** math.floor(math.log10(quarter))
    length = power * max(n for n in (1, 2, 5) if n == 1 or n * power <= quarter)
    factor, unit = (1e-3, "mm") if length >= 1e3 else (1, "µm") if length >= 1 else (1e3, "nm")
    text = f"{length * factor:,.6g} {unit}" if image.pixel_size else f"{length:,.0f} px"
    return length / width, text


def aspect_of(image: Image, box: Box) -> float:
    """Width over height of `box` on the specimen. Pixels need not be square."""
    height, width = image.pixel_size or (1, 1)
    return box.shape[1] * width / (box.shape[0] * height)


def picture(
    rgb: Array,
    image: Image,
    caption: str,
    side: int,
    *,
    box: Box | None = None,
    rois: Mapping[Roi, str] | None = None,
    outlined: Callable[[int], Array] | None = None,
) -> Illustration:
    """`rgb`, which shows `box` of `image`, with at most `side` pixels across.

    `outlined` gives, for a zoom, the pixels to draw in the colour of outlines.
    """
    box, is_map = box or image.raster.bounds, holds_labels(image)
    drawn, longest = Pillow.fromarray(rgb), max(rgb.shape[:2])
    zoom = max(side // longest, 1)  # a browser would blur what it enlarges
    factor = zoom if longest <= side else side / longest
    resampling = Pillow.Resampling.NEAREST if is_map or factor >= 1 else Pillow.Resampling.BOX
    size = max(round(drawn.width * factor), 1), max(round(drawn.height * factor), 1)
    pixels = np.array(drawn.resize(size, resampling))
    if outlined is not None:
        pixels[outlined(zoom)] = OUTLINE
    marks = _draw_rois(pixels, box, rois or {})
    share, length = scale_bar(image, box.shape[1])
    uri = _encoded(pixels, is_map=is_map, is_small=side <= THUMBNAIL)
    return Illustration(uri, caption, aspect_of(image, box), (100 * share, length), marks)


def outlines(ids: Array, zoom: int = 1) -> Array:
    """The pixels of objects that lie beside another id, once `ids` are enlarged by `zoom`."""
    from skimage.segmentation import find_boundaries

    ids = ids.repeat(zoom, axis=0).repeat(zoom, axis=1)
    return find_boundaries(ids, mode="inner")


def _draw_rois(pixels: Array, box: Box, rois: Mapping[Roi, str]) -> list[tuple[float, float, str]]:
    """Outline `rois` on `pixels`, which show a whole image. Returns where their names belong."""
    from scipy import ndimage

    frame, marks = Box(0, 0, *pixels.shape[:2]), []
    scale = box.y1 / frame.y1, box.x1 / frame.x1
    for roi, name in rois.items():
        small = roi.at_scale(scale)
        around, top = small.bounds & frame, roi.bounds & box
        place = (top.x0 + top.x1) / 2 / box.x1, top.y0 / box.y1
        if around.area and (inside := small.mask(around, None)).any():
            core = ndimage.binary_erosion(inside, iterations=1 + max(frame.shape) // 350)
            pixels[around.slices][inside & ~core] = OUTLINE
            row = inside.any(axis=1).argmax()
            columns = np.flatnonzero(inside[row])
            x = around.x0 + columns[len(columns) // 2]
            place = float(x / frame.x1), float((around.y0 + row) / frame.y1)
        marks.append((100 * place[0], 100 * place[1], name))
    return marks[:MAXIMUM_MARKS]


def _encoded(pixels: Array, *, is_map: bool, is_small: bool) -> str:
    drawn, file = Pillow.fromarray(pixels), io.BytesIO()
    if not is_map:
        options = {"quality": 70} if is_small else {"quality": 85, "subsampling": 0}
        drawn.save(file, "JPEG", optimize=True, **options)
        return data_uri("image/jpeg", file.getvalue())
    if found := drawn.getcolors(256):  # with no more colours than it has, none is changed
        drawn = drawn.quantize(len(found), dither=Pillow.Dither.NONE)
    drawn.save(file, "PNG")
    return data_uri("image/png", file.getvalue())


def data_uri(kind: str, data: bytes) -> str:
    """A file as the address that holds it."""
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def where(box: Box) -> str:
    """For a caption."""
    return f"rows {box.y0:,} to {box.y1 - 1:,}, columns {box.x0:,} to {box.x1 - 1:,}"
