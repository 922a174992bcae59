import json

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import points_in_poly

from napari_microprep import Roi
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job, listening
from napari_microprep.io import rings
from napari_microprep.io.geojson import read_rois, write_objects, write_rois

FIELD = Box(0, 0, 40, 50)


def square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def feature(kind, coordinates, members=(), **properties):
    geometry = {"type": kind, "coordinates": coordinates, **dict(members)}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def painted(geometry):
    """As GeoJSON defines it: each outer ring without its holes. Pixel (0, 0) is at (0.5, 0.5)."""
    centres = np.argwhere(np.ones(FIELD.shape))[:, ::-1] + 0.5
    polygons, total = geometry["coordinates"], 0
    for shell, *holes in polygons if geometry["type"] == "MultiPolygon" else [polygons]:
        for ring in (shell, *holes):
            assert ring[0] == ring[-1]
            assert len(set(map(tuple, ring))) == len(ring) - 1
        total += 1 * points_in_poly(centres, shell) - sum(points_in_poly(centres, h) for h in holes)
    return total.reshape(FIELD.shape)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rois.geojson"


def test_what_qupath_writes(path):
    diamond = [[30, 5], [40, 10], [30, 15], [20, 10], [30, 5]]
    parts = [[square(2, 2, 10), square(4, 4, 4)], [square(20, 20, 5)], [square(5, 5, 1)]]
    features = [
        feature("Polygon", [[[10, 2], [30, 2], [30, 7], [10, 7], [10, 2]]], name="Tumör 1"),
        feature("Polygon", [diamond], {"isEllipse": True}, classification={"names": ["a", "b"]}),
        feature("MultiPolygon", parts, classification={"name": "Stroma"}),
        feature("Point", [3, 3]),
        feature("Polygon", [square(1, 1, 2)], objectType="cell"),
    ]
    for content in (features, {"type": "FeatureCollection", "features": features}):
        path.write_text(json.dumps(content, ensure_ascii=False), encoding="utf-8-sig")
        with listening() as job:
            rectangle, ellipse, tissue = read_rois(path)
        assert ["left out" in note for note in job.said().notes] == [True, True]
        assert (rectangle.name, rectangle.kind) == ("Tumör 1", "rectangle")
        assert rectangle.bounds == Box(2, 10, 7, 30)
        assert ellipse == Roi.ellipse(4.5, 19.5, 14.5, 39.5).named("a: b")
        assert (tissue.name, tissue.mask(FIELD).sum()) == ("Stroma", 100 - 16 + 25 + 1)
    write_rois([tissue], path, overwrite=True)
    saved = json.loads(path.read_text())["features"][0]["geometry"]["coordinates"]
    assert [[sorted(ring[1:]) for ring in polygon] for polygon in saved] == [
        [sorted(ring[1:]) for ring in polygon] for polygon in parts
    ]


def test_shapes_come_back_as_they_were(path):
    rois = (
        Roi.rectangle(1.25, 2, 30, 40.5).named('a "b"\n'),
        Roi.ellipse(3, 4, 20, 45),
        Roi.from_vertices("ellipse", [(5, 10), (15, 40), (30, 35), (20, 5)]),
        Roi.polygon([(1.25, 1), (30, 8.5), (12, 14), (22, 44)]),
    )
    write_rois(rois, path)
    back = read_rois(path)
    assert [(roi.kind, roi.name) for roi in back] == [(roi.kind, roi.name) for roi in rois]
    for before, after in zip(rois, back, strict=True):
        np.testing.assert_array_equal(after.mask(FIELD), before.mask(FIELD))
    with pytest.raises(FileExistsError):
        write_rois(rois, path)


@pytest.mark.parametrize("seed", range(12))
def test_masks_and_tangled_outlines_keep_their_pixels(path, seed, monkeypatch):
    monkeypatch.setattr(rings, "_TILE", 16)
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.normal(size=FIELD.shape), seed % 3)
    for roi in (Roi.from_mask(noise > 0), Roi.polygon(rng.uniform(0, 39, (9, 2)))):
        expected = roi.mask(FIELD)
        for _ in range(2):  # the second time, it is one outline with bridges
            write_rois([roi], path, overwrite=True)
            (saved,) = json.loads(path.read_text())["features"]
            np.testing.assert_array_equal(painted(saved["geometry"]), expected)
            (roi,) = read_rois(path)
            np.testing.assert_array_equal(roi.mask(FIELD), expected)


def test_objects_are_written_one_by_one(path):
    ring = np.array([(1.5, 2.5), (1.5, 6.5), (5.5, 6.5), (5.5, 2.5)])
    with write_objects(path) as out:
        out.add([[ring]], name="7", measurements={"area": np.uint32(16), "nan": np.nan, "C": "a"})
        out.add([[ring], [ring + 10]], classification="Positive", z=2)
        assert not path.exists()
    first, second = json.loads(path.read_text())["features"]
    assert first == feature(
        "Polygon", [square(3, 2, 4)], objectType="detection", name="7", measurements={"area": 16}
    )
    assert second["geometry"]["plane"] == {"c": -1, "z": 2, "t": 0}


def test_rois_of_one_slice_hold_for_all_and_those_of_several_are_refused(path):
    first, third = (
        feature("Polygon", [square(3, 2, 4)], members) for members in ({}, {"plane": {"z": 2}})
    )
    path.write_text(json.dumps([third, third, feature("Point", [1, 1])]))
    with Job().active() as job:
        assert len(read_rois(path)) == 2
    assert "apply to all" in job.notes[0]
    path.write_text(json.dumps([first, third]))
    with pytest.raises(ValueError, match="several slices or time points"):
        read_rois(path)


def test_any_damage_gives_rois_or_a_refusal_that_names_the_file(path, rng):
    junk = [None, True, 1e400, "x", [], {}, [[]], [1], 10**400, {"type": []}]
    members = {"ellipseCorners": square(0, 0, 3), "plane": {"z": 0}}
    whole = feature("MultiPolygon", [[square(1, 1, 9), square(2, 2, 2)]], members, name="a")

    def damaged(value):
        if rng.random() < 0.03:
            return junk[rng.integers(len(junk))]
        if isinstance(value, dict):
            return {key: damaged(part) for key, part in value.items()}
        return [damaged(part) for part in value] if isinstance(value, list) else value

    outcomes = set()
    for _ in range(300):
        text = json.dumps(damaged([whole]))
        path.write_text(text[: rng.integers(len(text))] if rng.random() < 0.05 else text)
        try:
            with Job().active():
                outcomes.add(type(read_rois(path)[0]).__name__)
        except ValueError as error:
            outcomes.add(str(error)[: len(path.name)])
    assert outcomes == {"Roi", path.name}
