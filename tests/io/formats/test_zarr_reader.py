import json
import pickle
import shutil

import numpy as np
import pytest
import zarr

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.io.reading import is_image_path

PIXELS = np.random.default_rng(0).integers(1, 60_000, (2, 3, 70, 600), np.uint16)
AXES = [
    {"name": "c", "type": "channel"},
    {"name": "z", "type": "space", "unit": "micrometer"},
    *({"name": name, "type": "space", "unit": "nanometer"} for name in "yx"),
]


def write(folder, version="0.5", pixels=PIXELS, **options):
    group = zarr.open_group(folder, mode="w", zarr_format=2 if version == "0.4" else 3)
    datasets = []
    for name, step in (("s0", 1), ("s1", 2)):
        level = np.ascontiguousarray(pixels[..., ::step, ::step])
        group.create_array(name, data=level, chunks=(1, 2, 40, 200), **options)
        scale = {"type": "scale", "scale": [1, 0.3, 50 * step, 100 * step]}
        datasets.append({"path": name, "coordinateTransformations": [scale]})
    overall = [{"type": "scale", "scale": [1, 1, 2, 2]}]
    multiscale = {"axes": AXES, "datasets": datasets, "coordinateTransformations": overall}
    if version == "0.4":
        group.attrs["multiscales"] = [{**multiscale, "version": version}]
    else:
        group.attrs["ome"] = {"version": version, "multiscales": [multiscale]}
    return folder


@pytest.mark.parametrize(
    ("version", "options"), [("0.4", {}), ("0.5", {}), ("0.5", {"shards": (1, 2, 80, 400)})]
)
def test_pixels_axes_calibration_and_levels(tmp_path, version, options):
    image = mp.read(write(tmp_path / "cells.ome.zarr", version, **options))
    assert (image.name, image.axes) == ("cells", "CZYX")
    assert (image.pixel_size, image.spacing) == ((0.1, 0.2), {"Z": 0.3})
    np.testing.assert_array_equal(image, PIXELS)
    (level,) = pickle.loads(pickle.dumps(image.levels))
    np.testing.assert_array_equal(
        level.read((1, 2), Box(3, 5, 30, 250)), PIXELS[1, 2, 6:60:2, 10:500:2]
    )


def test_the_layout_of_bioformats2raw_and_bare_arrays(tmp_path):
    zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    write(tmp_path / "a.zarr" / "0", "0.4")
    np.testing.assert_array_equal(mp.read(tmp_path / "a.zarr"), PIXELS)
    np.testing.assert_array_equal(mp.read(tmp_path / "a.zarr" / "0" / "s0"), PIXELS)
    assert is_image_path(tmp_path / "a.zarr" / "0")
    assert not is_image_path(tmp_path)


def test_a_newer_version_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match=r"a\.zarr is OME-Zarr 0\.9"):
        mp.read(write(tmp_path / "a.zarr", "0.9"))


def test_a_missing_level_is_refused(tmp_path):
    shutil.rmtree(write(tmp_path / "a.zarr") / "s1")
    with pytest.raises(ValueError, match=r"a\.zarr is incomplete.*s1"):
        mp.read(tmp_path / "a.zarr")


def test_a_chunk_missing_from_an_image_of_ours_is_refused_even_after_opening(tmp_path):
    mp.write(PIXELS[0, 0], path := tmp_path / "a.ome.zarr")
    image = mp.read(path)
    (path / "0/c/0/0").unlink()
    for attempt in (lambda: mp.read(path), lambda: np.asarray(image)):
        with pytest.raises(ValueError, match=r"a\.ome\.zarr is incomplete.*0/c/0/0"):
            attempt()


def test_chunks_that_another_program_left_out_are_mentioned(tmp_path):
    pixels = PIXELS.copy()
    pixels[0] = 0
    with pytest.warns(UserWarning, match=r"a\.zarr stores no pixels for some regions"):
        image = mp.read(write(tmp_path / "a.zarr", pixels=pixels))
    np.testing.assert_array_equal(image, pixels)


@pytest.mark.parametrize("kept", [0, 10, -1, -3000])
@pytest.mark.parametrize("codec", ["auto", None, {"id": "blosc"}, {"id": "blosc", "clevel": 0}])
def test_a_cut_off_chunk_is_refused(tmp_path, codec, kept):
    chunk = write(tmp_path / "a.zarr", "0.4", compressors=codec) / "s0" / "0.0.0.1"
    chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"a\.zarr"):
        np.asarray(mp.read(tmp_path / "a.zarr"))


@pytest.mark.parametrize(
    "claim", [{"shape": [2, 3, 10**12, 600]}, {"chunks": [1, 2, 10**6, 10**6]}, {"dtype": "?!"}]
)
def test_absurd_metadata_is_refused(tmp_path, claim):
    header = write(tmp_path / "a.zarr", "0.4") / "s0" / ".zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | claim))
    with pytest.raises(ValueError, match=r"a\.zarr"):
        mp.read(tmp_path / "a.zarr")
