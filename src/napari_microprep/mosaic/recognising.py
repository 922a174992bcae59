"""What tiles are although their files do not say so: labels, masks, or padded with zeros."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_microprep.engine.execution.job import Job, chose
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.matching import spread_over
from napari_microprep.mosaic.tiles import Tiles

_SAMPLED = 8


def recognised(tiles: Tiles) -> Tiles:
    """`tiles`, as labels or with 0 as no data if a few of them show that."""
    if holds_labels(tiles.first) or tiles.first.nodata is not None:
        return tiles
    pictures = [each for each in _pictures(tiles) if each.any()]
    with_zeros = [each for each in pictures if not each.any(axis=2).all()]
    if not with_zeros:
        return tiles
    if len(with_zeros) == len(pictures) and _are_ids(pictures):
        chose("labels", True, "the tiles hold the ids of objects, and are joined as labels")
        overrides = replace(tiles.overrides, labels=True)
    elif all(map(_is_padded, with_zeros)):
        chose("nodata", 0, "the tiles are padded with zeros, which were taken for no data")
        overrides = replace(tiles.overrides, nodata=0)
    else:
        return tiles
    with Job().active():  # the first tile has had its say
        return Tiles(tiles.sources, overrides)


def are_masks(tiles: Tiles) -> bool:
    """Whether the tiles hold 0 and one other value, so that a mean of two would mean nothing."""
    values = set()
    for picture in _pictures(tiles):
        values.add(top := picture.max())
        if ((picture != 0) & (picture != top)).any():
            return False
        values.add(picture.min())
    return len(values) == 2 and 0 in values


def _pictures(tiles: Tiles) -> list[Array]:
    """One plane of some tiles, as (rows, columns, colours)."""
    planes, pictures = tiles.planes_of(0), []
    for index in spread_over(len(tiles), _SAMPLED):
        tile = tiles[index]
        pictures.append(np.atleast_3d(tile.raster.read(planes[len(planes) // 2], tile.content)))
    return pictures


def _are_ids(pictures: list[Array]) -> bool:
    """Labels are flat patches, and hardly any value stands for more than one of them."""
    if pictures[0].dtype.kind not in "iu" or pictures[0].shape[2] > 1:
        return False
    counts = []
    for ids in (picture[..., 0] for picture in pictures):
        if np.count_nonzero((ids[1:] == ids[:-1]) & (ids[1:] != 0)) < 0.6 * np.count_nonzero(ids):
            return False
        values = np.unique(ids)
        places = ndimage.find_objects(np.searchsorted(values, ids))
        pieces = [
            ndimage.label(ids[place] == value, np.ones((3, 3)))[1]
            for value, place in zip(values[1:], places, strict=True)
        ]
        counts.append((len(pieces), pieces.count(1)))
    total, whole = np.sum(counts, axis=0)
    return bool(total > 2 * len(pictures) and whole > 0.8 * total)


def _is_padded(picture: Array) -> bool:
    """Padding lies around one large picture. A black specimen also has holes and fringes."""
    filled = picture.any(axis=2)
    if filled.mean() < 0.5 or ndimage.binary_fill_holes(filled).sum() > 1.0005 * filled.sum():
        return False
    grey = picture.sum(axis=2, dtype=float)
    rim = filled & ndimage.binary_dilation(~filled)
    is_abrupt = np.median(grey[rim]) > 0.25 * np.median(grey[filled])
    is_picture = np.mean(grey[1:] != grey[:-1]) > 0.25
    return bool(is_abrupt and is_picture and np.count_nonzero(~filled) >= min(filled.shape))
