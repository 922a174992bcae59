"""What we write comes back through `read` as it was, with the record of its making."""

import json
import pickle

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.pyramid import halve
from napari_microprep.io import record, stored_gaps

CONTAINERS = ["a.tif", "a.ome.tif", "a.ome.zarr"]


@pytest.mark.parametrize("name", [*CONTAINERS, "a.png"])
def test_the_recipe_version_calibration_and_data_bar_come_back(tmp_path, name):
    source = mp.Image(np.eye(20, dtype="uint8"), pixel_size=(0.0018871, 1 / 3), data_bar=4)
    mp.write(mp.invert(source.replace(path=tmp_path / "größe.tif")), tmp_path / name)
    image = mp.read(tmp_path / name)
    assert (image.pixel_size, image.data_bar) == (source.pixel_size, 4)
    assert image.provenance["package_version"] == mp.__version__
    assert image.provenance["source"] == "größe.tif"
    assert [[*step] for step in image.provenance["recipe"]["steps"]] == [["invert"]]


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("pyramid", [False, True])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        ("YX", (1, 7)),
        ("YX", (7, 1)),
        ("YXS", (9, 8, 2)),
        ("YXS", (9, 8, 4)),
        ("ZYX", (3, 9, 8)),
        ("CYX", (3, 9, 8)),
        ("ZYXS", (3, 9, 8, 3)),
        ("CYXS", (2, 9, 8, 3)),
        ("ZCYX", (2, 3, 9, 8)),
        ("CZYX", (2, 3, 9, 8)),
        ("TCZYX", (1, 2, 1, 9, 8)),
        ("QPYX", (2, 3, 9, 8)),
    ],
)
def test_axes_come_back(tmp_path, rng, name, pyramid, axes, shape):
    pixels = rng.integers(0, 256, shape, "uint8")
    spacing = {axis: step for axis, step in {"Z": 0.3, "T": 2.0}.items() if axis in axes}
    saved = mp.Image(pixels, axes=axes, pixel_size=(0.1, 0.1)).replace(spacing=spacing)
    mp.write(saved, tmp_path / name, pyramid=pyramid)
    image = mp.read(tmp_path / name)
    assert (image.axes, image.pixel_size, image.spacing) == (axes, (0.1, 0.1), spacing)
    np.testing.assert_array_equal(np.asarray(image), pixels, strict=True)
    if pyramid and min(saved.raster.bounds.shape) > 1:
        (level,), last = image.levels, saved.raster.all_planes()[-1]
        np.testing.assert_array_equal(level.read(last, level.bounds), halve(pixels[last]))


def test_a_record_that_no_longer_fits_the_pixels_is_not_applied(tmp_path):
    text = record.as_text(record.record_for(mp.Image(np.eye(20), pixel_size=(1, 1), data_bar=4)))
    tifffile.imwrite(tmp_path / "a.tif", np.eye(10), extratags=[(record.TIFF_TAG, "s", 0, text)])
    image = mp.read(tmp_path / "a.tif")
    assert (image.shape, image.pixel_size, image.data_bar) == ((10, 10), None, 0)


def test_a_later_calibration_wins():
    saved = record.record_for(mp.Image(np.eye(9), pixel_size=(1, 1)))
    assert record.restored(mp.Image(np.eye(9), pixel_size=(2, 2)), saved).pixel_size == (2, 2)


def test_a_newer_record_is_named_and_the_pixels_still_open():
    with pytest.warns(UserWarning, match="record version 4"):
        image = record.restored(mp.Image(np.eye(9)), {"version": 4, "data_bar": 3})
    assert image.data_bar == 0


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("YXSCZ", max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("Z"), inner),
)


@pytest.mark.filterwarnings("ignore:.*damaged record")
@settings(max_examples=200)
@given(st.sampled_from(["data_bar", "labels", *record.record_for(mp.Image([[0]]))["layout"]]), JSON)
def test_a_damaged_record_leaves_the_pixels_alone(field, value):
    image = mp.Image(np.eye(9), pixel_size=(1, 1))
    saved = record.record_for(image)
    (saved if field in saved else saved["layout"])[field] = value
    found = record.restored(image, json.loads(json.dumps(saved)))
    np.testing.assert_array_equal(np.asarray(found), np.eye(9))


FORMATS = [*CONTAINERS, "a.png"]
CLASSES = (
    LabelClass(1, "resin", "#101010", 1.1, medium=True),
    LabelClass(100, 'pyrite <&> "ç"', "#ffcc00", 5.01),
    LabelClass(7),
)
STACK = mp.Image(
    np.arange(2 * 3 * 6 * 8, dtype="uint16").reshape(2, 3, 6, 8),
    axes="ZCYX",
    pixel_size=(0.5, 0.25),
    channels=["DAPI", "CD3 <α>", "CD8"],
    nodata=5,
).replace(
    spacing={"Z": 2.0},
    position={"Z": 4.0, "Y": -10.0, "X": 1 / 3},
    channel_colours=["#0000ff", "#ff8000", "#ffffff"],
    pixel_size_source="a guess",
)
IDS = mp.Image(np.uint8([[0, 100, 1, 7] * 3] * 6), labels=True).replace(classes=CLASSES)
IMAGES = {
    "stack": STACK,
    "awkward names": STACK.replace(
        channels=[" a\nb", "", "\0"], channel_colours=[None, "#F00000", None]
    ),
    "in pixels": STACK.replace(pixel_size=None, spacing={}),
    "one channel": STACK.select(c="CD8", z=1),
    "labels": IDS,
    "colour": mp.Image(np.ones((6, 8, 3), "u1"), axes="YXS", channels=["H&E"], nodata=255),
    "infinite": mp.Image(np.ones((6, 8), "f4"), nodata=-np.inf),
    "mask": mp.Image(np.eye(6, dtype=bool), nodata=0),
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("kind", IMAGES)
def test_the_whole_record_comes_back(tmp_path, name, kind):
    saved = IMAGES[kind]
    if name == "a.png":
        saved = saved.select(z=0, c=1) if saved.raster.planes else saved
        saved = mp.Image(np.ones((6, 8), "u1"), nodata=0) if kind == "infinite" else saved
    mp.write(saved, tmp_path / name)
    image = mp.read(tmp_path / name)
    assert image.metadata == saved.metadata
    assert image.provenance["version"] == 3
    np.testing.assert_array_equal(np.asarray(image), np.asarray(saved), strict=True)


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_formats_own_fields_say_the_same_without_our_record(tmp_path, monkeypatch, name):
    monkeypatch.setattr(record, "record_for", lambda *_: None)
    mp.write(STACK, tmp_path / name)
    image = mp.read(tmp_path / name)
    assert image.provenance is None
    for field in ("channels", "channel_colours", "pixel_size", "spacing"):
        assert getattr(image, field) == getattr(STACK, field)
    if name != "a.ome.tif":  # there it is the place of the stage
        assert image.position == pytest.approx(STACK.position)


def test_other_programs_see_channels_position_and_no_data(tmp_path):
    for name in CONTAINERS:
        mp.write(STACK, tmp_path / name)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.imagej_metadata["Labels"] == [*STACK.channels] * 2
        assert file.imagej_metadata["LUTs"][1][:, -1].tolist() == [255, 128, 0]
        assert (file.imagej_metadata["yorigin"], file.pages.first.nodata) == (20, 5)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [(c["Name"], c["Color"]) for c in pixels["Channel"]][::2] == [
        ("DAPI", 65535),
        ("CD8", -1),
    ]
    assert [pixels["Plane"][-1][key] for key in ("TheZ", "PositionZ", "PositionY")] == [1, 6, -10]
    group = zarr.open_group(tmp_path / "a.ome.zarr")
    dapi = group.attrs["ome"]["omero"]["channels"][0]
    assert (dapi["label"], dapi["color"], dapi["window"]["end"]) == ("DAPI", "0000FF", 191)
    (level,) = group.attrs["ome"]["multiscales"][0]["datasets"]
    assert level["coordinateTransformations"][1]["translation"] == [0, 4, -10, 1 / 3]
    assert group["0"].fill_value == 5


def test_other_programs_see_labels_and_a_pngs_scale(tmp_path, monkeypatch):
    from ome_zarr_models.v05.image import Image
    from ome_zarr_models.v05.image_label import ImageLabel

    mp.write(STACK, tmp_path / "b.zarr")
    assert len(Image.from_zarr(zarr.open_group(tmp_path / "b.zarr")).attributes.ome.omero) > 0
    monkeypatch.setattr(record, "record_for", lambda *_: None)
    mp.write(IDS, tmp_path / "a.zarr", pyramid=True)
    label = ImageLabel.from_zarr(zarr.open_group(tmp_path / "a.zarr")).attributes.ome.image_label
    assert (label.colors[1].label_value, label.colors[1].rgba) == (100, (255, 204, 0, 255))
    assert [each.label_value for each in label.colors] == [each.id for each in CLASSES]
    image = mp.read(tmp_path / "a.zarr")
    assert image.classes[2] == LabelClass(100, CLASSES[1].name, "#ffcc00")
    assert set(compute(image.levels[0]).flat) == {0, 1}
    mp.write(STACK.select(c=0, z=0), tmp_path / "a.png")
    assert b"sCAL\x012.5e-07\x005e-07" in (tmp_path / "a.png").read_bytes()
    assert mp.read(tmp_path / "a.png").pixel_size == (0.5, 0.25)


def test_channels_that_another_program_renamed_keep_their_new_names(tmp_path):
    mp.write(STACK, tmp_path / "a.zarr")
    header = tmp_path / "a.zarr/zarr.json"
    header.write_text(header.read_text().replace('"label": "DAPI"', '"label": "nuclei"'))
    assert mp.read(tmp_path / "a.zarr").channels == ("nuclei", *STACK.channels[1:])


@pytest.mark.parametrize("name", FORMATS)
def test_gaps_come_back_where_no_value_marks_them(tmp_path, rng, name):
    pixels = np.ma.array(rng.integers(0, 3, (30, 1100), "uint8"), mask=rng.random((30, 1100)) < 0.2)
    mp.write(pixels, tmp_path / name)
    image = pickle.loads(pickle.dumps(mp.read(tmp_path / name)))
    np.testing.assert_array_equal(compute(image.gaps), pixels.mask)
    np.testing.assert_array_equal(image, pixels.data)
    assert "gaps" not in image.provenance["layout"]


def test_data_that_a_step_gave_the_no_data_value_stays_data(tmp_path):
    mp.write(mp.invert(mp.Image(np.uint8([[0, 255, 9]]), nodata=0)), tmp_path / "a.tif")
    found = np.asarray(mp.read(tmp_path / "a.tif").with_nan())
    np.testing.assert_array_equal(found, [[np.nan, 0, 246]])


def test_gaps_beyond_the_limit_are_left_to_their_value_or_refused(tmp_path, rng, monkeypatch):
    for limit in ("SMALL_BYTES", "MAX_BYTES"):
        monkeypatch.setattr(stored_gaps, limit, 50)
    pixels = rng.integers(0, 3, (64, 64), "uint8")
    mp.write(mp.invert(mp.Image(pixels, nodata=0)), tmp_path / "a.tif")
    image = mp.read(tmp_path / "a.tif")
    assert (image.nodata, image.gaps) == (0, None)
    with pytest.raises(ValueError, match="too scattered"):
        mp.write(np.ma.masked_equal(pixels, 0), tmp_path / "b.tif")
    assert not (tmp_path / "b.tif").exists()


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("by_value", [True, False])
def test_a_pyramid_keeps_no_data_out_of_its_means(tmp_path, rng, name, by_value):
    pixels = rng.choice(np.uint8([7, 200]), (13, 2101))
    saved = mp.Image(pixels, nodata=7) if by_value else np.ma.masked_equal(pixels, 7)
    mp.write(saved, tmp_path / name, pyramid=True)
    half, quarter = map(compute, mp.read(tmp_path / name).levels)
    np.testing.assert_array_equal(half, pixels[::2, ::2])
    np.testing.assert_array_equal(quarter, pixels[::4, ::4])


def test_a_mean_of_data_does_not_become_the_no_data_value(tmp_path):
    pixels = np.uint8([[6, 8, 10, 7], [8, 6, 20, 30]])
    mp.write(mp.Image(pixels, nodata=7), tmp_path / "a.tif", pyramid=True)
    assert compute(mp.read(tmp_path / "a.tif").levels[0]).tolist() == [[6, 20]]


def test_the_record_holds_what_auto_chose(tmp_path, rng):
    pixels = np.uint8(rng.normal(0, 3, (64, 64)) + np.repeat([50, 150], 32))
    mp.write(mp.label_phases(mp.Image(pixels), "auto"), tmp_path / "a.tif")
    (threshold,) = mp.read(tmp_path / "a.tif").provenance["chosen"]["1"]["thresholds"]
    assert 60 < threshold < 140
