"""The background file: a ZIP of one JSON text and of NumPy arrays, never of pickles."""

from __future__ import annotations

import base64
import io
import json
import math
import struct
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from napari_microprep._version import __version__
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import ArrayRaster, Raster
from napari_microprep.filters.illumination import nodes
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.surface import Axis, Surface
from napari_microprep.io.rasters.source_file import UnreadableImage, wrap_decode_errors
from napari_microprep.io.storage.atomic import atomic

SUFFIX = ".background"
FORMAT = "napari-microprep background"
VERSION = 2
"""Version 2 added gains."""
_HEADER = "background.json"
_LARGEST_HEADER = 64 << 20
_Length = Annotated[int, Field(ge=1, le=2**31)]


class Contents(NamedTuple):
    """What a background file holds."""

    layout: Layout
    record: dict[str, Any]
    light: Sequence[Surface]
    dark: Sequence[Surface]
    gains: Sequence[Surface] = ()


class _Checked(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _AxisEntry(_Checked):
    first: float
    step: float = Field(gt=0)
    period: float = Field(ge=0)
    origin: float
    per_tile: bool = False

    @model_validator(mode="after")
    def _tiles_have_a_size(self) -> _AxisEntry:
        if self.per_tile and not self.period:
            raise ValueError("no period")
        return self


class _SurfaceEntry(_Checked):
    nodes: str
    rows: _AxisEntry
    columns: _AxisEntry
    weight: float


class _Header(_Checked):
    axes: str
    planes: tuple[_Length, ...]
    size: tuple[_Length, _Length]
    colours: int = Field(ge=1, le=3)
    record: dict[str, Any]
    light: list[_SurfaceEntry] = Field(min_length=1)
    dark: list[_SurfaceEntry]
    gains: list[_SurfaceEntry] = []


def is_background_file(path: Path) -> bool:
    """Whether `path` is named like a background file, or holds one under another name."""
    if path.suffix.lower() == SUFFIX:
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return _HEADER in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def save(background: Contents, path: Path, *, overwrite: bool) -> None:
    """Write `background` to `path`, whole or not at all."""
    from napari_microprep.io.reading import is_image_path

    if is_image_path(path):
        raise ValueError(f"{path.name} is named like an image: end it in {SUFFIX}, or export it")
    with atomic(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        _write(background, file)


def load(path: Path) -> Contents:
    """The background in the file at `path`. Large arrays stay there until they are needed."""
    with path.open("rb") as file, wrap_decode_errors(path):
        return _read(file, path)


def to_text(background: Contents) -> str:
    """The file in base 64, for a recipe that has no folder to keep it in."""
    _write(background, file := io.BytesIO())
    return base64.b64encode(file.getvalue()).decode()


def from_text(text: str) -> Contents:
    """Read what `to_text` returns."""
    name = Path("the embedded background")
    with wrap_decode_errors(name):
        return _read(io.BytesIO(base64.b64decode(text)), name)


def _write(background: Contents, file: IO[bytes]) -> None:
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "package_version": __version__}
    header |= background.layout._asdict() | {"record": background.record}
    with zipfile.ZipFile(file, "w") as archive:
        for role in ("light", "dark", "gains"):
            header[role] = []
            for index, surface in enumerate(getattr(background, role)):
                name = f"{role}-{index}.npy"
                with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                    _write_nodes(surface.nodes, member)
                axes = {"rows": surface.rows._asdict(), "columns": surface.columns._asdict()}
                header[role].append({"nodes": name, **axes, "weight": surface.weight})
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))


def _write_nodes(values: Raster, member: IO[bytes]) -> None:
    description = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
    np.lib.format.write_array_header_1_0(member, description)
    for plane in values.all_planes():
        for band in nodes.bands(values):
            check_cancelled()
            member.write(values.read(plane, band).tobytes())


def _read(file: IO[bytes], path: Path) -> Contents:
    if not zipfile.is_zipfile(file):
        raise UnreadableImage(f"{path.name} is not a background file, or is cut off")
    with zipfile.ZipFile(file) as archive:
        header = _read_header(archive, path)
        layout = Layout(header.axes, header.planes, header.size, header.colours)
        if len(layout.axes) != len(layout.planes):
            raise ValueError("its axes and planes disagree")
        light, dark, gains = (
            [
                Surface(
                    _read_nodes(archive, entry.nodes, layout, file, path),
                    Axis(**dict(entry.rows)),
                    Axis(**dict(entry.columns)),
                    entry.weight,
                )
                for entry in entries
            ]
            for entries in (header.light, header.dark, header.gains)
        )
    return Contents(layout, header.record, light, dark, gains)


def _read_header(archive: zipfile.ZipFile, path: Path) -> _Header:
    data = None
    if _HEADER in archive.namelist():
        with archive.open(_HEADER) as member:
            data = json.loads(member.read(_LARGEST_HEADER))
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise UnreadableImage(f"{path.name} is not a background file")
    if data.get("version") not in range(1, VERSION + 1):
        raise UnreadableImage(
            f"{path.name} is a background file of version {data.get('version')}, and this "
            f"napari-microprep reads up to version {VERSION}: update napari-microprep"
        )
    try:
        return _Header.model_validate(data)
    except ValidationError as error:
        raise ValueError(f"bad {'.'.join(map(str, error.errors()[0]['loc']))}") from None


def _read_nodes(
    archive: zipfile.ZipFile, name: str, layout: Layout, file: IO[bytes], path: Path
) -> Raster:
    info = archive.getinfo(name)
    with archive.open(info) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        start, length = member.tell(), math.prod(shape) * dtype.itemsize
        plain = dtype.kind in "biuf" and dtype.isnative and not fortran
        if not plain or shape[:-2] != layout.channels or not 0 < length == info.file_size - start:
            raise ValueError(f"{name} is not an array of the stated shape")
        if length <= nodes.MEMORY_BYTES:
            return ArrayRaster(np.frombuffer(member.read(), dtype).reshape(shape))
    if info.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is too large to be stored compressed")
    # A member's data follows a header of 30 bytes, which ends in the lengths of two more fields.
    file.seek(info.header_offset + 26)
    offset = info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return nodes.FileNodes(path, offset + start, shape, dtype)
