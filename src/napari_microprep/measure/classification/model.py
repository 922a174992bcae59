"""What was learnt from the examples, and its file: a ZIP of plain arrays, never of pickles."""

from __future__ import annotations

import base64
import hashlib
import io
import os
import zipfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import Gaussians
from napari_microprep.measure.classification.features import feature_kinds
from napari_microprep.measure.classification.marks import MOST_PHASES, Shape
from napari_microprep.measure.classification.network import RADIUS, UNITS, Network

SUFFIX = ".phasemodel"
FORMAT = "napari-microprep phase model"
VERSION = 1
_LARGEST_FILE = 1 << 30
_Positive = Annotated[float, Field(gt=0)]


class ExampleImage(NamedTuple):
    """An image that examples were drawn on.

    Attributes
    ----------
    gain, offsets
        What takes it to the exposure of the first. The offsets, if any, are one for each channel.
    shapes
        The examples, if they were drawn in the window, which shows them again.
    """

    name: str
    fingerprint: int
    gain: float
    shapes: tuple[Shape, ...] = ()
    offsets: tuple[float, ...] = ()

    def exposure(self) -> tuple[float, Array]:
        return self.gain, np.array(self.offsets or 0.0)


class Header(BaseModel):
    """All of a model that is not an array."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    format: str = FORMAT
    version: int = VERSION
    classes: tuple[LabelClass, ...] = Field(min_length=2, max_length=MOST_PHASES)
    channels: tuple[str, ...] | None
    is_colour: bool
    pixel_size: tuple[_Positive, _Positive] | None
    factors: tuple[_Positive, ...] = Field(min_length=1)
    shifts: tuple[float, ...]
    damping: _Positive
    sources: tuple[ExampleImage, ...]
    warnings: tuple[str, ...]
    radius: int = Field(RADIUS, ge=1, le=RADIUS)
    is_varied: bool = False
    """Whether the examples show how the phases differ between images."""


class Samples(NamedTuple):
    """The examples as features, with the id, the weight and the index of the source of each.

    Those of weight 0 are no examples, but points that the model gave a phase in its practice.
    """

    features: Array
    ids: Array
    weights: Array
    sources: Array

    @classmethod
    def of(cls, features: Array, ids: Array, weight: float, sources: Array | int) -> Samples:
        """In the types that are saved."""
        weights = np.full(len(ids), weight, np.float16)
        indices = np.full(len(ids), sources, np.uint16)
        return cls(features.astype(np.float16), ids.astype(np.uint32), weights, indices)

    def rows(self, which: Array | slice) -> Samples:
        return Samples(*(each[which] for each in self))

    def joined(self, other: Samples) -> Samples:
        return Samples(*map(np.concatenate, zip(self, other, strict=True)))

    def marked_ids(self) -> set[int]:
        return set(np.unique(self.ids[self.weights > 0]).tolist())


@dataclass(frozen=True, eq=False, repr=False)
class PhaseModel:
    """Phases that were learnt from examples. Get one from `train_phases` or `PhaseModel.load`.

    Attributes
    ----------
    names
        The name of each phase, by its id. All else but `save` and `load` is internal.
    """

    header: Header
    network: Network
    samples: Samples
    examples: Gaussians
    """How the examples look."""
    phases: Gaussians
    """How all that was classified as each phase looks, borders too."""
    shares: Array
    path: Path | None = field(default=None)

    @property
    def names(self) -> dict[int, str]:
        return {each.id: str(each.name) for each in self.header.classes}

    def with_classes(self, classes: tuple[LabelClass, ...]) -> PhaseModel:
        """The same phases under other names, colours or densities."""
        return replace(self, header=self.header.model_copy(update={"classes": classes}), path=None)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model and its examples to a file, by custom ``NAME.phasemodel``."""
        from napari_microprep.io.reading import is_image_path
        from napari_microprep.io.storage.atomic import atomic

        if is_image_path(target := user_path(path)):
            raise ValueError(f"{target.name} is named like an image: end it in {SUFFIX}")
        with atomic(target, overwrite=overwrite) as temporary:
            temporary.write_bytes(self._bytes)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> PhaseModel:
        """The model that `save` wrote to `path`."""
        source = user_path(path)
        with source.open("rb") as file:
            return replace(_read(file, source.name), path=source.absolute())

    def to_text(self) -> str:
        """In base 64, for the record of a saved image: without the examples, which are large."""
        sources = tuple(source._replace(shapes=()) for source in self.header.sources)
        header = self.header.model_copy(update={"sources": sources})
        bare = replace(self, header=header, samples=self.samples.rows(slice(0)))
        return base64.b64encode(bare._bytes).decode()

    @classmethod
    def from_text(cls, text: str) -> PhaseModel:
        return _read(io.BytesIO(base64.b64decode(text)), "the embedded model")

    @property
    def _bytes(self) -> bytes:
        arrays = {"header": np.frombuffer(self.header.model_dump_json().encode(), np.uint8)}
        for part in ("network", "samples", "examples", "phases"):
            arrays |= {f"{part}.{key}": v for key, v in getattr(self, part)._asdict().items()}
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, values in {**arrays, "shares": self.shares}.items():
                # Unlike numpy.savez, without the time: equal models give equal files.
                np.save(member := io.BytesIO(), values, allow_pickle=False)
                entry = zipfile.ZipInfo(f"{name}.npy")
                archive.writestr(entry, member.getvalue(), zipfile.ZIP_DEFLATED, 1)
        return file.getvalue()

    @cached_property
    def _digest(self) -> str:
        """Of all that the result depends on."""
        digest = hashlib.sha256(self.header.model_dump_json(exclude={"sources"}).encode())
        for values in (*self.network, *self.examples, *self.phases, self.shares):
            digest.update(values.tobytes())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PhaseModel) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __dask_tokenize__(self) -> str:
        return self._digest

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.header, self.network, self.samples, self.examples, self.phases, self.shares
        return PhaseModel, (*parts, self.path)

    def __repr__(self) -> str:
        return f"<PhaseModel of {', '.join(self.names.values())}>"


class _Kind(BaseModel):
    model_config = ConfigDict(defer_build=True)

    format: str
    version: int


def _read(file: IO[bytes], name: str) -> PhaseModel:
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(each.file_size for each in archive.infolist()) > _LARGEST_FILE:
                raise ValueError("too large")
            arrays = {
                each.removesuffix(".npy"): np.load(archive.open(each), allow_pickle=False)
                for each in archive.namelist()
            }
        kind = _Kind.model_validate_json(text := arrays["header"].tobytes())
        if kind.format == FORMAT and kind.version <= VERSION:
            return _checked(Header.model_validate_json(text), arrays)
    except (zipfile.BadZipFile, KeyError, ValueError, ValidationError, EOFError, MemoryError):
        kind = _Kind(format="", version=0)
    if kind.format == FORMAT:
        raise ValueError(
            f"{name} is a phase model of version {kind.version}, and this napari-microprep reads "
            f"up to version {VERSION}: update napari-microprep"
        )
    raise ValueError(f"{name} is not a phase model, or is damaged")


def _checked(header: Header, arrays: dict[str, Array]) -> PhaseModel:
    """Compiled code trusts the shapes."""

    def part(name: str, kind: Any, *shapes: tuple[int, ...]) -> Any:
        values = [arrays[f"{name}.{key}"] for key in kind._fields]
        if [each.shape for each in values] != list(shapes):
            raise ValueError("wrong shape")
        return kind(*values)

    def gaussians(name: str) -> Gaussians:
        count = arrays[f"{name}.means"].size // (channels + 1)
        return part(name, Gaussians, *[(count, channels + 1)] * 2, (count, phases))

    channels, phases, marks = len(header.factors), len(header.classes), arrays["samples.ids"].size
    inputs = len(feature_kinds(channels).level)
    is_sound = all(each.dtype.kind in "iuf" and np.isfinite(each).all() for each in arrays.values())
    is_sound &= all(len(each.offsets) in (0, channels) for each in header.sources)
    if not is_sound or len(header.shifts) != channels or arrays["shares"].shape != (phases,):
        raise ValueError("wrong values")
    network = part("network", Network, (inputs, UNITS), (UNITS,), (UNITS, phases), (phases,))
    return PhaseModel(
        header,
        Network(*(each.astype(np.float32) for each in network)),
        part("samples", Samples, (marks, inputs), *[(marks,)] * 3),
        gaussians("examples"),
        gaussians("phases"),
        arrays["shares"],
    )
