"""The mosaic file: JSON that names the tiles, and holds their positions and their light."""

from __future__ import annotations

import base64
import json
import os
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, PositiveFloat, PositiveInt, ValidationError

from napari_microprep.engine.execution.job import counts_as_warnings, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.io.listing import relative_name
from napari_microprep.io.rasters.limits import MAX_SIDE
from napari_microprep.io.sets.file_set import FileSet
from napari_microprep.io.storage.atomic import atomic
from napari_microprep.io.text import read_text
from napari_microprep.mosaic.object_ids import object_ids
from napari_microprep.mosaic.placement import Placement
from napari_microprep.mosaic.position_files import Listed, write_positions
from napari_microprep.mosaic.raster import Mosaic, MosaicRaster, Seams
from napari_microprep.mosaic.states import State, report
from napari_microprep.mosaic.tile_light import TileLight
from napari_microprep.mosaic.tiles import (
    Overrides,
    TileFile,
    Tiles,
    TileSource,
    files_in,
    slices_of,
)

SUFFIX = ".mosaic"
FORMAT = "napari-microprep mosaic"
VERSION = 2
"""Version 2 added tiles of several files, depths, later positions, offsets and object ids."""


class _TileEntry(BaseModel):
    file: str
    planes: list[str | None] | None = None
    series: int | str | None = None
    y: FiniteFloat
    x: FiniteFloat
    z: Annotated[int, Field(ge=0, le=MAX_SIDE)] = 0
    later: list[tuple[FiniteFloat, FiniteFloat]] | None = None
    state: State | None = None


class _Values(BaseModel):
    """An array as little-endian float32, in Base64."""

    shape: list[PositiveInt]
    float32: str

    @classmethod
    def of(cls, array: Array) -> _Values:
        text = base64.b64encode(array.astype("<f4").tobytes()).decode()
        return cls(shape=list(array.shape), float32=text)

    def array(self) -> Array:
        values = np.frombuffer(base64.b64decode(self.float32), "<f4")
        return values.astype(np.float32).reshape(self.shape)


class _Light(BaseModel):
    field: _Values
    gains: _Values
    dark: _Values | None = None
    offsets: _Values | None = None


class _Contents(BaseModel):
    format: Literal["napari-microprep mosaic"]
    version: int
    tile_shape: list[PositiveInt]
    dtype: str
    pixel_size: tuple[PositiveFloat, PositiveFloat] | None = None
    nodata: float | None = None
    data_bar: Annotated[int, Field(ge=0)] = 0
    has_gaps: bool = False
    labels: bool | None = None
    renumbered: bool = False
    planes: dict[Annotated[str, Field(pattern="^[TCZ]$")], list[str]] | None = None
    seams: Seams = "blend"
    tiles: Annotated[list[_TileEntry], Field(min_length=1)]
    light: _Light | None = None


def write_mosaic(image: Image, path: Path, *, overwrite: bool = False) -> None:
    """Save what `stitch` returned. The tiles are named relative to the file."""
    if not isinstance(image.raster, MosaicRaster):
        raise ValueError(
            f"cannot write {path}: a {SUFFIX} file holds only a mosaic as it was stitched; "
            "save this image as .ome.zarr or .ome.tif"
        )
    mosaic = image.raster.mosaic
    tiles, light, first = mosaic.tiles, mosaic.light, mosaic.tiles.sources[0]
    _check_files(tiles, path)
    contents = _Contents(
        format="napari-microprep mosaic",
        version=VERSION,
        labels=tiles.overrides.labels,
        renumbered=mosaic.ids is not None,
        planes={a: list(names) for a, names in first.planes.items()}
        if isinstance(first, FileSet)
        else None,
        tile_shape=list(tiles.first.shape),
        dtype=tiles.first.dtype.name,
        pixel_size=image.pixel_size,
        nodata=tiles.overrides.nodata,
        data_bar=tiles.first.raster.height - tiles.size[0],
        has_gaps=tiles.has_gaps,
        seams=mosaic.seams,
        tiles=[_entry(mosaic, index, path.absolute().parent) for index in range(len(tiles))],
        light=_Light(**{k: _Values.of(v) for k, v in light.arrays().items()}) if light else None,
    )
    with atomic(path, overwrite=overwrite) as temporary:
        temporary.write_text(json.dumps(contents.model_dump(exclude_none=True), indent=1), "ascii")


def _entry(mosaic: Mosaic, index: int, folder: Path) -> _TileEntry:
    source, placement = mosaic.tiles.sources[index], mosaic.placement
    names = [relative_name(file, folder) for file in files_in(source)]
    (y, x), *later = placement.positions[:, index].tolist()
    entry = _TileEntry(file=names[0], y=y, x=x, z=int(placement.depths[index]), later=later or None)
    entry.state = mosaic.states[index] if mosaic.states else None
    if isinstance(source, FileSet):
        entry.planes = [names[at] if at >= 0 else None for at in source.places.flat]
    elif isinstance(source, TileFile):
        entry.series = source.series
    return entry


def export_positions(mosaic: Mosaic, path: Path, *, overwrite: bool = False) -> None:
    """Write where each file lies at the first time point, for Fiji or as a table."""
    tiles, entries = mosaic.tiles, list[Listed]()
    _check_files(tiles, path)
    corners = (mosaic.positions - mosaic.positions.min(axis=0)).tolist()
    for source, (y, x), depth in zip(tiles.sources, corners, mosaic.placement.depths, strict=True):
        for file, z in zip(files_in(source), slices_of(source), strict=True):
            series: Any = source.series if isinstance(source, TileFile) else None
            name = relative_name(file, path.absolute().parent)
            entries.append(Listed(len(entries), name, series, y, x, depth + z))
    write_positions(path, entries, with_z=tiles.length("Z") > 1, overwrite=overwrite)


def read_mosaic(path: Path) -> Image:
    """Open a mosaic file. Only its first tile is opened now, unless objects are renumbered."""
    contents = _contents(path)
    sources = [_source(path, contents, tile) for tile in contents.tiles]
    with counts_as_warnings():
        tiles = Tiles(
            sources,
            Overrides(contents.pixel_size, contents.nodata, contents.data_bar, contents.labels),
        )
        tiles.has_gaps |= contents.has_gaps
        if (list(tiles.first.shape), tiles.first.dtype.name) != (
            contents.tile_shape,
            contents.dtype,
        ):
            raise ValueError(
                f"{tiles.name(0)} has changed in size or type since {path.name} was saved"
            )
        states = tuple(tile.state for tile in contents.tiles if tile.state)
        if is_registered := len(states) == len(tiles):
            report(tiles, states)
        else:
            warn(f"the tiles of {path.name} were placed as given, and not registered")
    frames = [[(tile.y, tile.x), *(tile.later or ())] for tile in contents.tiles]
    if set(map(len, frames)) not in ({1}, {tiles.length("T")}):
        raise ValueError(f"{path.name} is damaged: its positions do not fit its time points")
    depths = np.array([tile.z for tile in contents.tiles])
    placement = Placement.of(tiles, np.swapaxes(frames, 0, 1), depths)
    light = _light(path, contents.light, tiles) if contents.light else None
    ids = object_ids(placement) if contents.renumbered and tiles.first.labels else None
    mosaic = Mosaic(placement, light, contents.seams, states if is_registered else None, ids)
    return mosaic.image(path.stem).replace(path=path)


def _source(path: Path, contents: _Contents, tile: _TileEntry) -> TileSource:
    files = _paths(path, tile)
    for file in files:
        if not file.exists():
            raise FileNotFoundError(f"{path.name} names the tile {file.name}, which is missing")
        if file.suffix.lower() == SUFFIX:
            raise ValueError(f"{path.name} names another mosaic file, {file.name}, as a tile")
    if not (tile.planes and contents.planes):
        return TileFile.at(files[0], tile.series)
    planes = contents.planes
    shape, present = tuple(map(len, planes.values())), np.array([bool(n) for n in tile.planes])
    if present.size != np.prod(shape) or not present.any():
        raise ValueError(f"{path.name} is damaged: the planes of {tile.file} do not fit")
    places = np.where(present, present.cumsum() - 1, -1).reshape(shape)
    return FileSet(files[0].name, {}, tuple(files), planes, places)


def mosaic_files(path: Path) -> list[Path]:
    """The tiles that a mosaic file names."""
    return [file for tile in _contents(path).tiles for file in _paths(path, tile)]


def _paths(path: Path, tile: _TileEntry) -> list[Path]:
    names = [name for name in tile.planes or () if name] or [tile.file]
    return [Path(os.path.normpath(path.resolve().parent / name)) for name in names]


def _check_files(tiles: Tiles, target: Path) -> None:
    if not all(map(files_in, tiles.sources)):
        raise ValueError(
            f"cannot write {target}: it must name the tiles' files, so give the tiles as paths"
        )


def _contents(path: Path) -> _Contents:
    try:
        data = json.loads(read_text(path, limit=256 << 20))
    except (json.JSONDecodeError, RecursionError):
        raise ValueError(f"{path.name} is cut off, or is not a mosaic file") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ValueError(f"{path.name} is not a mosaic file")
    if data.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path.name} has version {data.get('version')!r:.20}, and this release reads "
            f"up to version {VERSION}: upgrade napari-microprep"
        )
    try:
        return _Contents.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ValueError(f"{path.name} is damaged at {place}: {first['msg']}") from None


def _light(path: Path, light: _Light, tiles: Tiles) -> TileLight:
    channels, colours = tiles.channel_count, tiles.first.raster.colours
    try:
        field, gains = light.field.array(), light.gains.array()
        dark, offsets = (part.array() if part else None for part in (light.dark, light.offsets))
        fits = (
            (field.ndim, len(field), field.shape[-1]) == (4, channels, colours)
            and gains.shape == (len(tiles), channels, colours)
            and all(((part > 0) & (part < np.inf)).all() for part in (field, gains))
            and all(
                part is None or (part.shape == like.shape and np.isfinite(part).all())
                for part, like in ((dark, field), (offsets, gains))
            )
        )
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(f"{path.name} is damaged: its light does not fit its tiles")
    return TileLight.of(tiles.size, field, gains, dark, offsets)
