"""The public functions for overlapping tiles."""

from __future__ import annotations

import os
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.execution.job import counts_as_warnings, listening
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import Array
from napari_microprep.io.storage.atomic import check_target
from napari_microprep.mosaic.file import export_positions
from napari_microprep.mosaic.grids import Hints
from napari_microprep.mosaic.states import report
from napari_microprep.mosaic.stitching import (
    Stitcher,
    about,
    check_seams,
    find_groups,
    path_for,
    wells_of,
)


def register_tiles(
    tiles: Any,
    positions: Any = None,
    *,
    grid: tuple[int, int] | str | None = None,
    overlap: float | tuple[float, float] | None = None,
    order: str | None = None,
    channel: int | str | None = None,
    names: str | None = None,
    well: str | None = None,
) -> Array:
    """Find where overlapping tiles lie, to a fraction of a pixel.

    Neighbours are compared by normalised cross-correlation [1]_, and all positions are solved
    together [2]_. Tiles are only shifted, never turned or scaled. A tile that is blank, or has
    no clear match, keeps its given place, and is named.

    Parameters
    ----------
    tiles
        A folder, a pattern or a position file; or a sequence of paths, arrays or `Image`
        objects. All must have one shape and type. Data bars and no data take no part.
        Files whose names differ in a channel, a slice or a time point are one tile.
    positions
        Rough top-left corners (y, x) or (z, y, x) in pixels, or the path of a position file of
        Fiji or MIST, or of a CSV table. By default the layout comes from a position file in the
        folder, the stage positions in the headers, the file names, or the overlaps alone.
    grid
        Rows and columns, such as ``(4, 3)``. It is detected if it is not given.
    overlap
        Of neighbours, in percent; a value below 1 is a fraction. A pair is (y, x).
    order
        ``"rows"``, ``"rows-snake"``, ``"columns"`` or ``"columns-snake"``. The order, and the
        corner at which it starts, are detected from the overlaps.
    channel
        The name or index of the channel to compare; by default the one with the clearest
        detail. Colours and slices are averaged, and the first time point is used.
    names
        What the parts of the file names stand for, where that cannot be told, such as
        ``"{well}_{tile}_{C}.tif"``. See `read`.
    well
        The one to work on, such as ``"B07"``, if the files are of several wells or samples.

    Returns
    -------
    numpy.ndarray
        Of shape (tiles, 2): the top-left corner (y, x) of each tile, in the frame of `positions`.
        Without those, the smallest y and x are 0. A folder's tiles are in natural order.
        Given (z, y, x), it has those three columns.

    Raises
    ------
    ValueError
        If the tiles differ in size or type, do not overlap, or fit no layout.

    See Also
    --------
    stitch : Also joins the tiles.
    skimage.registration.phase_cross_correlation : The shift between two images.

    References
    ----------
    .. [1] J. P. Lewis, "Fast normalized cross-correlation", Vision Interface, 1995.
    .. [2] S. Preibisch, S. Saalfeld and P. Tomancak, "Globally optimal stitching of tiled 3D
       microscopic image acquisitions", Bioinformatics 25(11), 2009.

    Examples
    --------
    >>> import numpy as np
    >>> scene = np.random.default_rng(0).random((110, 180))
    >>> register_tiles([scene[:100, :100], scene[3:103, 75:175]]).round()
    array([[ 0.,  0.],
           [ 3., 75.]])
    """
    with counts_as_warnings():
        hints = Hints.parse(grid, overlap, order)
        group, *others = groups = find_groups(tiles, positions, hints, well=well, names=names)
        if others:
            raise ValueError(f"the tiles are of several wells ({wells_of(groups)}): give well=")
        stitcher = Stitcher.open(group, hints, channel=channel)
        registration = stitcher.register()
        report(stitcher.tiles, registration.states)
        if isinstance(group.given, np.ndarray) and group.given.shape[1] == 3:
            depths = stitcher.placement(registration).depths + group.given[:, 0].min()
            return np.column_stack([depths, registration.positions])
    return registration.positions


def stitch(
    tiles: Any,
    positions: Any = None,
    register: bool = True,
    illumination: Any = "auto",
    *,
    grid: tuple[int, int] | str | None = None,
    overlap: float | tuple[float, float] | None = None,
    order: str | None = None,
    channel: int | str | None = None,
    names: str | None = None,
    well: str | None = None,
    each_time: bool = False,
    seams: Literal["blend", "cut"] = "blend",
    save_positions: str | os.PathLike[str] | None = None,
) -> Image | dict[str, Image]:
    """Join overlapping tiles into one mosaic, in even light.

    Parameters
    ----------
    tiles, positions, grid, overlap, order, channel, names, well
        As for `register_tiles`.
    register
        Whether to register the tiles. If not, they are placed as given.
    illumination
        ``"auto"`` estimates one field for all tiles, and a gain and an offset for each, and keeps
        what makes the overlaps agree. None leaves the values as they are. A `Background`, its
        file, or a picture of a blank field is used as it is.
    each_time
        Register each time point by itself, for a stage that does not return to the same places.
    seams
        ``"blend"`` fades from one tile to the next. ``"cut"`` takes each pixel from one tile, so
        that no mixed grey levels arise. Labels and masks are always cut, and objects that were
        labelled tile by tile get one id each.
    save_positions
        A new file for the positions: a table if it ends in ``.csv``, and otherwise Fiji's format.

    Returns
    -------
    Image or dict of Image
        Lazy, with the tiles' type, planes, channels and pixel size. Each tile lies on the nearest
        whole pixel. Where no tile lies there is no data, which reads as 0, or as NaN in floats.
        `write` saves its pixels or, under a name that ends in ``.mosaic``, only the positions
        and the light, which `read` opens again. Tiles of several wells give a mosaic for each, by
        its name.

    Raises
    ------
    ValueError
        If the tiles differ in size or type, do not overlap, or fit no layout.

    See Also
    --------
    register_tiles : Only the positions.
    stack_background : The light of fields that do not overlap.

    Examples
    --------
    >>> import numpy as np
    >>> scene = np.random.default_rng(0).integers(50, 200, (100, 175), np.uint8)
    >>> mosaic = stitch([scene[:, :100], scene[:, 75:]], illumination=None)
    >>> np.array_equal(mosaic, scene)
    True
    """
    check_seams(seams)
    with counts_as_warnings():
        hints, images = Hints.parse(grid, overlap, order), {}
        with listening() as gathering:
            groups = find_groups(tiles, positions, hints, well=well, names=names)
        targets = [user_path(save_positions)] if save_positions is not None else []
        if groups[1:]:
            targets = [path_for(path, group) for path in targets for group in groups]
        for path in targets:
            check_target(path, overwrite=False)
        for index, group in enumerate(groups):
            with listening() as job, about(group):
                stitcher = Stitcher.open(group, hints, channel=channel, exact=not register)
                registration = stitcher.register() if register else None
                mosaic = stitcher.mosaic(registration, illumination, seams, each_time)
            if targets:
                export_positions(mosaic, targets[index])
            images[group.name] = mosaic.image().replace(said=([gathering.said(), job.said()],))
    return images if groups[1:] else images[groups[0].name]
