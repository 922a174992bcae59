"""ROIs and the outlines of objects as GeoJSON, in the form that QuPath reads and writes.

QuPath counts (x, y) in full-resolution pixels from the top left corner of the image. We count
(y, x) from the centre of the first pixel, which is half a pixel further along both.
"""

from __future__ import annotations

import json
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.paths import user_path
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi
from napari_microprep.io.rings import Polygon, joined, polygons_of
from napari_microprep.io.storage.atomic import atomic
from napari_microprep.io.text import read_text

_LARGEST_FILE = 256 << 20
_ELLIPSE_VERTICES = 128
_TURNED_ELLIPSE = "ellipseCorners"
"""Our own member of a geometry. QuPath's ellipses are upright, so it takes this for a polygon."""
_NO_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_DETECTIONS = (
    "detection",
    "cell",
    "tile",
    "PathDetectionObject",
    "PathCellObject",
    "PathTileObject",
)
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def read_rois(path: str | os.PathLike[str]) -> tuple[Roi, ...]:
    """The areas in a GeoJSON file, each under its name or else its class.

    An area with holes or in several parts is one ROI. Points and lines are left out with a
    note, and so are detections if the file has annotations too. A ROI holds for all slices and
    time points, so areas that were drawn on different ones are refused.
    """
    path = user_path(path)
    try:
        features = list(_features(json.loads(read_text(path, limit=_LARGEST_FILE))))
        drawn = [feature for feature in features if not _is_detection(feature)] or features
        left_out = Counter({"detections": len(features) - len(drawn)})
        areas = [
            (roi.named(_name(feature)), _plane(feature))
            for feature in drawn
            for roi in _rois(feature.get("geometry"), left_out)
        ]
    except json.JSONDecodeError as error:
        raise ValueError(f"{path.name} is not GeoJSON: line {error.lineno}: {error.msg}") from None
    except RecursionError:
        raise ValueError(f"{path.name} is not GeoJSON: it is nested too deeply") from None
    except _Invalid as error:
        raise ValueError(f"{path.name}: {error}") from None
    if not areas:
        raise ValueError(f"{path.name} holds no area: points and lines cannot be ROIs")
    rois, planes = zip(*areas, strict=True)
    if any(plane != planes[0] for plane in planes):
        raise ValueError(
            f"{path.name} has areas on several slices or time points, and each would apply to "
            "all: export those of one, or use a stack of masks as the ROI"
        )
    if any(planes[0]):
        inform(f"{path.name}: the ROIs were drawn on one slice or time point, and apply to all")
    for what, count in (+left_out).items():
        inform(f"{path.name}: {what} are not ROIs, so they were left out ({count:,})")
    return rois


class _Invalid(ValueError):
    pass


def _member(value: Any, name: str) -> Any:
    return value.get(name) if isinstance(value, dict) else None


def _features(value: Any) -> Iterator[dict[str, Any]]:
    """QuPath writes a collection, a plain list, or a single feature."""
    if isinstance(value, list):
        for item in value:
            yield from _features(item)
    elif (kind := _member(value, "type")) == "FeatureCollection":
        yield from _features(value.get("features"))
    elif kind == "Feature":
        if value.get("geometry"):
            yield value
        yield from _features(_member(value.get("properties"), "childObjects") or [])
    elif kind is None:
        raise _Invalid("it holds something that is not a GeoJSON feature")
    else:
        yield {"geometry": value}


def _is_detection(feature: dict[str, Any]) -> bool:
    properties = feature.get("properties")
    kind = _member(properties, "objectType") or _member(properties, "object_type")
    return (kind or feature.get("id")) in _DETECTIONS


def _plane(feature: dict[str, Any]) -> list[Any]:
    """Its slice and its time point. QuPath leaves them out for the first."""
    return [_member(_member(feature.get("geometry"), "plane"), axis) or 0 for axis in "zt"]


def _name(feature: dict[str, Any]) -> str:
    properties = feature.get("properties")
    classification = _member(properties, "classification")
    if isinstance(classification, dict):
        classification = classification.get("name") or classification.get("names")
    if isinstance(classification, list):
        classification = ": ".join(map(str, classification))
    name = _member(properties, "name")
    return str((classification or "") if name in (None, "") else name)


def _rois(geometry: Any, left_out: Counter[str]) -> Iterator[Roi]:
    kind, coordinates = _member(geometry, "type"), _member(geometry, "coordinates")
    if kind in _NO_AREA:
        left_out["points and lines"] += 1
    elif kind == "GeometryCollection":
        for part in _listed(geometry.get("geometries")):
            yield from _rois(part, left_out)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = _listed(coordinates) if kind == "MultiPolygon" else [coordinates]
        if rings := [_ring(ring) for polygon in polygons for ring in _listed(polygon)]:
            yield _roi(rings, geometry)
    else:
        raise _Invalid(f"{kind!r:.40} is not a kind of GeoJSON geometry")


def _listed(value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise _Invalid(f"a geometry needs a list of coordinates, not {value!r:.40}")
    return value


def _ring(positions: Any) -> Array:
    try:
        points = np.array([_listed(position)[:2] for position in _listed(positions)], float)
    except (TypeError, ValueError, OverflowError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or not (np.abs(points) < 1e11).all():
        raise _Invalid(f"an outline must be a list of [x, y] in pixels, not {positions!r:.40}")
    points = points[:-1] if (points[0] == points[-1]).all() else points
    if len(points) < 3:
        raise _Invalid("an outline needs at least three points")
    return points[:, ::-1] - 0.5


def _roi(rings: list[Array], geometry: dict[str, Any]) -> Roi:
    outline = joined(rings)
    if geometry.get("isEllipse") is True:
        return Roi.ellipse(*outline.min(axis=0), *outline.max(axis=0))
    if _TURNED_ELLIPSE in geometry and len(corners := _ring(geometry[_TURNED_ELLIPSE])) == 4:
        drawn = _ellipse_ring(corners)  # another program may have moved it and kept our member
        if drawn.shape == outline.shape and np.allclose(drawn, outline, rtol=0, atol=0.01):
            return Roi.from_vertices("ellipse", corners)
    return Roi.from_vertices("rectangle" if len(outline) == 4 else "polygon", outline)


def write_rois(
    rois: Iterable[Roi], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Save `rois` as annotations.

    A mask, and a polygon that crosses itself, which QuPath would refuse, are saved as the
    outline of their pixels.
    """
    with write_objects(path, overwrite=overwrite) as features:
        for roi in rois:
            name = {"name": roi.name} if roi.name else {}
            features.write(_geometry_of(roi), {"objectType": "annotation", **name})


def _geometry_of(roi: Roi) -> dict[str, Any]:
    corners = np.array(roi.vertices)
    if roi.kind == "ellipse":
        is_upright = (corners[0] == corners[1]).any() and (corners[0] == corners[3]).any()
        member = {"isEllipse": True} if is_upright else {_TURNED_ELLIPSE: _positions(corners)}
        return _geometry([[_ellipse_ring(corners)]]) | member
    if not (polygons := polygons_of(roi)):
        raise ValueError(f"the ROI {roi.name or roi.kind!r} has no area, so it cannot be saved")
    return _geometry(polygons)


def _ellipse_ring(corners: Array) -> Array:
    angles = np.linspace(0, 2 * math.pi, _ELLIPSE_VERTICES, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(14)
    return (corners[0] + corners[2]) / 2 + circle @ (corners[[1, 3]] - corners[0]) / 2


def _positions(ring: Array) -> list[list[float]]:
    points = ring[:, ::-1] + 0.5
    whole = points.astype(np.int64)  # shorter in the file, and quicker to write
    positions: list[list[float]] = (whole if (whole == points).all() else points).tolist()
    return positions if positions[0] == positions[-1] else [*positions, positions[0]]


def _wound(ring: Array, *, is_shell: bool) -> Array:
    """RFC 7946 asks that a shell has a positive area in x and y, and a hole a negative one."""
    y, x = (ring - ring[0]).T
    return ring if (x[:-1] @ y[1:] > x[1:] @ y[:-1]) == is_shell else ring[::-1]


def _geometry(polygons: Sequence[Polygon]) -> dict[str, Any]:
    coordinates = [
        [_positions(_wound(ring, is_shell=i == 0)) for i, ring in enumerate(polygon)]
        for polygon in polygons
    ]
    if len(coordinates) == 1:
        return {"type": "Polygon", "coordinates": coordinates[0]}
    return {"type": "MultiPolygon", "coordinates": coordinates}


class FeatureWriter:
    """Writes one feature after another, so that any number of them fits in memory."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self.count = 0

    def add(
        self,
        polygons: Sequence[Polygon],
        *,
        name: str | None = None,
        classification: str | None = None,
        colour: str | None = None,
        measurements: Mapping[str, Any] | None = None,
        z: int = 0,
        t: int = 0,
    ) -> None:
        """Write a detection. Measurements that are not finite numbers are left out."""
        properties: dict[str, Any] = {"objectType": "detection"}
        if name:
            properties["name"] = name
        if classification:
            rgb = {"color": list(bytes.fromhex(colour[1:]))} if colour else {}
            properties["classification"] = {"name": classification, **rgb}
        if measurements:
            properties["measurements"] = {
                key: float(value)
                for key, value in measurements.items()
                if isinstance(value, float | int | np.number | np.bool_) and math.isfinite(value)
            }
        plane = {"plane": {"c": -1, "z": int(z), "t": int(t)}} if z or t else {}
        self.write(_geometry(polygons) | plane, properties)

    def write(self, geometry: dict[str, Any], properties: dict[str, Any]) -> None:
        feature = {"type": "Feature", "geometry": geometry, "properties": properties}
        self._file.write((",\n" if self.count else "\n") + _encode(feature))
        self.count += 1


@contextmanager
def write_objects(
    path: str | os.PathLike[str], *, overwrite: bool = False
) -> Iterator[FeatureWriter]:
    """A feature collection to `add` objects to. The file gets its name only once it is whole."""
    with (
        atomic(user_path(path), overwrite=overwrite) as temporary,
        temporary.open("w", encoding="ascii", newline="\n") as file,
    ):
        file.write('{"type":"FeatureCollection","features":[')
        yield FeatureWriter(file)
        file.write("\n]}\n")
