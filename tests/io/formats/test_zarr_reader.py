import json
import pickle
import shutil
import warnings

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.io.reading import is_image_path, list_series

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


def test_an_image_of_ours_opens_after_zarr_has_blanked_a_chunk(tmp_path):
    mp.write(np.ones((8, 1100), "u1"), path := tmp_path / "a.ome.zarr")
    zarr.open_array(path / "0", mode="r+")[:, :1024] = 0
    assert not (path / "0/c/0/0").exists()
    with pytest.warns(UserWarning, match="stores no pixels for some regions"):
        assert np.asarray(mp.read(path)).sum() == 8 * 76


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


@pytest.mark.parametrize("count", [2, 4, 5])
def test_a_bare_array_whose_channels_come_last(tmp_path, rng, count):
    pixels = rng.integers(1, 99, (40, 50, count), "uint16")
    zarr.create_array(tmp_path / "a.zarr", data=pixels, dimension_names=list("yxc"))
    old = zarr.create_array(tmp_path / "b.zarr", data=pixels.T.copy(), zarr_format=2)
    old.attrs["_ARRAY_DIMENSIONS"] = list("cxy")
    zarr.create_array(tmp_path / "c.zarr", data=pixels)
    images = [mp.read(tmp_path / "a.zarr"), mp.read(tmp_path / "b.zarr")]
    images.append(mp.read(tmp_path / "c.zarr", axes="YXC"))
    if count != 4:
        images.append(mp.read(tmp_path / "c.zarr"))
        assert "taken for channels" in images[-1].messages.notes[0]
    for image in images:
        assert image.axes == "CYX"
        np.testing.assert_array_equal(image, np.moveaxis(pixels, -1, 0))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_plate_lists_its_fields_and_their_labels(tmp_path, version):
    def group(path, ome):
        node = zarr.open_group(path, mode="a", zarr_format=2 if version == "0.4" else 3)
        node.attrs.update(
            ome if version == "0.4" else {"ome": {**node.attrs.get("ome", {}), **ome}}
        )

    plate = tmp_path / "plate.zarr"
    group(plate, {"plate": {"wells": [{"path": "B/3"}, {"path": "A/1"}]}})
    for number, well in enumerate(("B/3", "A/1"), 1):
        group(plate / well, {"well": {"images": [{"path": "0"}]}})
        write(plate / well / "0", version, np.full_like(PIXELS[..., :9], number))
    group(plate / "A/1/0/labels", {"labels": ["cells"]})
    cells = write(plate / "A/1/0/labels/cells", version, np.full_like(PIXELS[..., :9], 100))
    group(cells, {"image-label": {"colors": [{"label-value": 100, "rgba": [255, 0, 0, 255]}]}})
    assert [(s.name, s.kind, s.parent) for s in list_series(plate)] == [
        ("B/3/0", "image", None),
        ("A/1/0", "image", None),
        ("A/1/0/labels/cells", "labels", 1),
    ]
    with pytest.warns(UserWarning, match="2 separate images"):
        assert np.asarray(mp.read(plate)).max() == 1
    assert (
        np.asarray(mp.read(plate, "A/1/0")).max() == np.asarray(mp.read(plate / "A/1")).max() == 2
    )
    for labels in (mp.read(plate, "cells"), mp.read(cells)):
        assert (labels.labels, labels.classes) == (True, (LabelClass(100, colour="#ff0000"),))
    shutil.rmtree(plate / "B")
    with pytest.warns(UserWarning, match="lacks 1 of the wells"):
        mp.read(plate)


def test_a_translation_is_scaled_by_the_transformations_after_it(tmp_path):
    header = write(tmp_path / "a.zarr", "0.4") / ".zattrs"
    attributes = json.loads(header.read_text())
    first = attributes["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    first.append({"type": "translation", "translation": [0, 3, -500, 0]})
    header.write_text(json.dumps(attributes))
    assert mp.read(tmp_path / "a.zarr").position == {"Z": 3, "Y": -1}


KEYS = st.sampled_from(
    [
        "channels",
        "label",
        "color",
        "colors",
        "properties",
        "label-value",
        "rgba",
        "name",
        "wells",
        "path",
        "scale",
        "translation",
    ]
)
JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.sampled_from(["", "..", "s0", "00FF00"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=3),
)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("any") / "a.zarr", "0.4", PIXELS[..., :9, :9])
    return folder, (folder / ".zattrs").read_text()


@given(st.sampled_from(["omero", "image-label", "plate", "coordinateTransformations"]), JSON)
def test_any_attributes_give_the_pixels_or_a_refusal_by_name(small, key, value):
    folder, text = small
    attributes = {} if key == "plate" else json.loads(text)
    (attributes["multiscales"][0] if key.startswith("coord") else attributes)[key] = value
    (folder / ".zattrs").write_text(json.dumps(attributes))
    try:
        with warnings.catch_warnings(action="ignore"):
            np.testing.assert_array_equal(mp.read(folder), PIXELS[..., :9, :9])
    except ValueError as error:
        assert "a.zarr" in str(error)
        assert key not in ("omero", "image-label")


def test_sparse_labels_open_quietly(tmp_path):
    ids = np.zeros_like(PIXELS)
    ids[0, 0, :5, :5] = 7
    zarr.create_array(tmp_path / "bare.zarr", data=ids, chunks=(1, 1, 40, 200))
    write(tmp_path / "wide.zarr", pixels=ids.astype("uint32"))
    zarr.open_group(write(tmp_path / "named.zarr", "0.4", ids)).attrs["image-label"] = {}
    with warnings.catch_warnings(action="error"):
        for path in tmp_path.iterdir():
            assert np.array_equal(mp.read(path), ids)


@pytest.mark.parametrize(
    ("samples", "offset", "axes"), [(3, 0, "ZYXS"), (1, 200, "ZYXS"), (1, 0, "CZYX")]
)
def test_a_slide_from_bioformats2raw_is_colour(tmp_path, rng, samples, offset, axes):
    pixels = rng.integers(1, 50, (3, 1, 70, 90), np.uint8) + offset
    zarr.open_group(root := tmp_path / "a.zarr", mode="w", zarr_format=2)
    write(root / "0", "0.4", pixels)
    (root / "OME").mkdir()
    channel = f'<Channel SamplesPerPixel="{samples}"/>'
    (root / "OME/METADATA.ome.xml").write_text(
        f"<OME><Image><Pixels>{channel}</Pixels></Image></OME>"
    )
    image = mp.read(root)
    assert (image.axes, len(image.levels)) == (axes, 1)
    assert np.array_equal(image, np.moveaxis(pixels, 0, -1) if "S" in axes else pixels)
    assert np.array_equal(mp.read(root, axes="CZYX"), pixels)
