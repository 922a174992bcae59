"""The mosaic file: JSON that names the tiles, and holds their positions and their light."""

from __future__ import annotations

import base64
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, PositiveFloat, PositiveInt, ValidationError

from napari_microprep.engine.execution.job import counts_as_warnings, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.io.listing import relative_name
from napari_microprep.io.storage.atomic import atomic
from napari_microprep.io.text import read_text
from napari_microprep.mosaic.position_files import write_positions
from napari_microprep.mosaic.raster import Mosaic, MosaicRaster, Seams
from napari_microprep.mosaic.shading import Shading
from napari_microprep.mosaic.states import State, report
from napari_microprep.mosaic.tiles import Overrides, TileFile, Tiles

SUFFIX = ".mosaic"
FORMAT = "napari-microprep mosaic"
VERSION = 1


class _Tile(BaseModel):
    file: str
    series: int | str | None = None
    y: FiniteFloat
    x: FiniteFloat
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


class _Contents(BaseModel):
    format: Literal["napari-microprep mosaic"]
    version: int
    tile_shape: list[PositiveInt]
    dtype: str
    pixel_size: tuple[PositiveFloat, PositiveFloat] | None = None
    nodata: float | None = None
    data_bar: Annotated[int, Field(ge=0)] = 0
    has_gaps: bool = False
    seams: Seams = "blend"
    tiles: Annotated[list[_Tile], Field(min_length=1)]
    light: _Light | None = None


def write_mosaic(image: Image, path: Path, *, overwrite: bool = False) -> None:
    """Save what `stitch` returned. The tiles are named relative to the file."""
    if not isinstance(image.raster, MosaicRaster):
        raise ValueError(
            f"cannot write {path}: a {SUFFIX} file holds only a mosaic as it was stitched; "
            "save this image as .ome.zarr or .ome.tif"
        )
    mosaic = image.raster.mosaic
    tiles, shading, folder = mosaic.tiles, mosaic.shading, path.absolute().parent
    states: Any = mosaic.states or [None] * len(tiles)
    listed = zip(_files(tiles, path), mosaic.positions.tolist(), states, strict=True)
    light = shading and {k: _Values.of(v) for k, v in asdict(shading).items() if v is not None}
    contents = _Contents(
        format="napari-microprep mosaic",
        version=VERSION,
        tile_shape=list(tiles.first.shape),
        dtype=tiles.first.dtype.name,
        pixel_size=image.pixel_size,
        nodata=tiles.overrides.nodata,
        data_bar=tiles.first.raster.height - tiles.size[0],
        has_gaps=tiles.has_gaps,
        seams=mosaic.seams,
        tiles=[
            _Tile(file=relative_name(file, folder), series=series, y=y, x=x, state=state)
            for (file, series), (y, x), state in listed
        ],
        light=_Light(**light) if light else None,
    )
    with atomic(path, overwrite=overwrite) as temporary:
        temporary.write_text(json.dumps(contents.model_dump(exclude_none=True), indent=1), "ascii")


def export_positions(mosaic: Mosaic, path: Path, *, overwrite: bool = False) -> None:
    """Write where the tiles lie in the mosaic, for Fiji or as a table."""
    positions = mosaic.positions - mosaic.positions.min(axis=0)
    write_positions(path, _files(mosaic.tiles, path), positions, overwrite=overwrite)


def read_mosaic(path: Path) -> Image:
    """Open a mosaic file. Of the tiles, only the first is opened now."""
    contents = _contents(path)
    sources = []
    for tile, file in zip(contents.tiles, _paths(path, contents), strict=True):
        if not file.exists():
            raise FileNotFoundError(f"{path.name} names the tile {tile.file}, which is missing")
        if file.suffix.lower() == SUFFIX:
            raise ValueError(f"{path.name} names another mosaic file, {tile.file}, as a tile")
        sources.append(TileFile.at(file, tile.series))
    with counts_as_warnings():
        tiles = Tiles(sources, Overrides(contents.pixel_size, contents.nodata, contents.data_bar))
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
    positions = np.array([(tile.y, tile.x) for tile in contents.tiles])
    shading = _shading(path, contents.light, tiles) if contents.light else None
    mosaic = Mosaic(tiles, positions, shading, contents.seams, states if is_registered else None)
    return mosaic.image(path.stem).replace(path=path)


def mosaic_files(path: Path) -> list[Path]:
    """The tiles that a mosaic file names."""
    return _paths(path, _contents(path))


def _paths(path: Path, contents: _Contents) -> list[Path]:
    folder = path.resolve().parent
    return [Path(os.path.normpath(folder / tile.file)) for tile in contents.tiles]


def _files(tiles: Tiles, target: Path) -> list[tuple[Path, int | str | None]]:
    files = [(s.file.path, s.series) for s in tiles.sources if isinstance(s, TileFile)]
    if len(files) < len(tiles):
        raise ValueError(
            f"cannot write {target}: it must name the tiles' files, so give the tiles as paths"
        )
    return files


def _contents(path: Path) -> _Contents:
    try:
        data = json.loads(read_text(path, limit=256 << 20))
    except (json.JSONDecodeError, RecursionError):
        raise ValueError(f"{path.name} is cut off, or is not a mosaic file") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ValueError(f"{path.name} is not a mosaic file")
    if data.get("version") != VERSION:
        raise ValueError(
            f"{path.name} has version {data.get('version')!r:.20}, and this release reads "
            f"version {VERSION}: upgrade napari-microprep"
        )
    try:
        return _Contents.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ValueError(f"{path.name} is damaged at {place}: {first['msg']}") from None


def _shading(path: Path, light: _Light, tiles: Tiles) -> Shading:
    channels, colours = tiles.channel_count, tiles.first.raster.colours
    try:
        field, gains = light.field.array(), light.gains.array()
        dark = light.dark.array() if light.dark else None
        fits = (
            (field.ndim, len(field), field.shape[-1]) == (4, channels, colours)
            and gains.shape == (len(tiles), channels, colours)
            and all(((part > 0) & (part < np.inf)).all() for part in (field, gains))
            and (dark is None or (dark.shape == field.shape and np.isfinite(dark).all()))
        )
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(f"{path.name} is damaged: its light does not fit its tiles")
    return Shading(field, gains, dark)
