import pickle

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.io import one_file
from napari_microprep.io.reading import list_series

PIXELS = np.random.default_rng(0).integers(1, 999, (2, 2, 12, 8, 9), np.uint16)


def saved(folder, template, pixels, leading, **options):
    for place in np.ndindex(pixels.shape[:leading]):
        path = folder / template.format(*place)
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, pixels[place], **options)
    return folder


def test_a_folder_a_pattern_and_a_list_open_the_same_image(tmp_path):
    saved(tmp_path, "a_z{2}_c{1}_t{0}.tif", PIXELS, 3)
    for source in (tmp_path, tmp_path / "a_*.tif", sorted(tmp_path.iterdir(), reverse=True)):
        image = mp.read(source)
        assert (image.axes, image.channels, image.name) == ("TCZYX", ("c0", "c1"), "a")
        assert image.is_volume()
        assert np.array_equal(image, PIXELS)
    assert np.array_equal(mp.Image(pickle.loads(pickle.dumps(image.raster))), PIXELS)


def test_files_keep_their_own_axes(tmp_path):
    options = {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 2, "unit": "um"}}
    image = mp.read(saved(tmp_path, "TimePoint_{}/a_w{}.tif", PIXELS, 2, **options))
    assert (image.axes, image.spacing) == ("TCZYX", {"Z": 2})
    assert np.array_equal(image, PIXELS)
    with pytest.raises(ValueError, match="one of its own"):
        mp.read(tmp_path, names="TimePoint_{Z}/a_w{C}.tif")


def test_headers_give_the_step_and_the_channel_names(tmp_path):
    for c, z in np.ndindex(2, 3):
        plane = {"PositionZ": [10 - 1.5 * z], "PositionZUnit": ["µm"]}
        metadata = {"Channel": {"Name": [["DAPI", "GFP"][c]]}, "Plane": plane}
        tifffile.imwrite(tmp_path / f"a_ch{c}_z{z}.ome.tif", PIXELS[0, c, z], metadata=metadata)
    image = mp.read(tmp_path)
    assert (image.channels, image.spacing) == (("DAPI", "GFP"), {"Z": 1.5})


def test_wells_and_fields_are_series(tmp_path):
    saved(tmp_path, "B0{0}1_s{2}_w{1}.tif", PIXELS[:, :, :2], 3)
    names = "{well}_s{field}_w{C}.tif"
    assert [s.name for s in list_series(tmp_path, names)][1:3] == ["B001_s1", "B011_s0"]
    with pytest.warns(UserWarning, match="4 separate images"):
        assert np.array_equal(mp.read(tmp_path, names=names), PIXELS[0, :, 0])
    assert np.array_equal(mp.read(tmp_path, "B011_s0", names=names), PIXELS[1, :, 0])


def test_a_well_that_lacks_its_first_time_point_does_not_start_later(tmp_path):
    saved(tmp_path, "B1{}_t{}.tif", PIXELS[:, 0, :3], 2)
    (tmp_path / "B11_t0.tif").unlink()
    assert np.array_equal(mp.read(tmp_path, "B11").select(t=1), PIXELS[1, 0, 1])


def test_ambiguous_names_are_refused_until_a_pattern_decides(tmp_path):
    saved(tmp_path, "img_{}_{}.tif", PIXELS[0], 2)
    with pytest.raises(ValueError, match="names="):
        mp.read(tmp_path)
    assert np.array_equal(mp.read(tmp_path, names="img_{C}_{Z}"), PIXELS[0])


def test_a_missing_file_is_no_data_and_strays_are_named(tmp_path):
    saved(tmp_path, "rock{:03}.tif", PIXELS[0, 0], 1)
    (tmp_path / "rock004.tif").rename(tmp_path / "overview.tif")
    (tmp_path / "scan.log").touch()
    image = mp.read(tmp_path)
    assert np.isnan(image.with_nan()).all(axis=(1, 2)).tolist() == [z == 4 for z in range(12)]
    assert np.array_equal(image.select(z=5), PIXELS[0, 0, 5])
    assert all(word in str(image.messages) for word in ("Z = 4", "overview.tif", "scan.log"))
    assert not image.messages.warnings


@pytest.mark.parametrize("odd", [PIXELS[0, 0, 0, 1:], PIXELS[0, 0, 0].astype("u1")])
@pytest.mark.parametrize(("count", "at"), [(3, 0), (90, 0), (90, 41)])
def test_a_file_of_another_size_or_type_is_refused_by_name(tmp_path, odd, count, at):
    saved(tmp_path, "{}.tif", np.ones((count, 8, 9), "u2"), 1)
    tifffile.imwrite(tmp_path / f"{at}.tif", odd)
    with pytest.raises(ValueError, match=f"^{at}.tif does not fit"):
        mp.read(tmp_path)


def test_few_of_many_files_are_opened_and_each_is_checked_when_read(tmp_path, monkeypatch):
    saved(tmp_path, "{}.tif", np.ones((200, 8, 9), "u2"), 1)
    tifffile.imwrite(tmp_path / "77.tif", np.ones((8, 9), "i2"))
    opened, real = set(), one_file.container_at
    monkeypatch.setattr(one_file, "container_at", lambda path: opened.add(path) or real(path))
    image = mp.read(tmp_path)
    assert len(opened) < 80
    with pytest.raises(ValueError, match=r"^77\.tif does not fit"):
        np.asarray(image)
    tifffile.imwrite(tmp_path / "5.tif", np.ones((9, 9), "u2"))
    with pytest.raises(OSError, match=r"5\.tif has changed"):
        np.asarray(image.select(z=5))


@pytest.mark.parametrize(("across", "is_volume"), [(0, False), (2, True)])
def test_numbered_files_are_a_volume_unless_they_are_unrelated(tmp_path, rng, across, is_volume):
    pixels = ndimage.gaussian_filter(rng.random((6, 128, 128)), (across, 2, 2))
    assert mp.read(saved(tmp_path, "img{}.tif", pixels, 1)).is_volume() == is_volume


def test_a_result_may_lie_beside_the_slices_but_replaces_none(tmp_path):
    image = mp.read(saved(tmp_path, "z{}.tif", PIXELS[0, 0], 1))
    mp.write(image, tmp_path / "whole.tif")
    with pytest.raises(ValueError, match="input"):
        mp.write(image, tmp_path / "z3.tif", overwrite=True)


def test_the_folder_of_an_ome_set_opens_that_set(shared_data):
    assert mp.read(shared_data / "instruments/ome_companion").shape == (5, 24, 18)
    assert mp.read(shared_data / "instruments/ome_prairie", 2).shape == (4, 2, 128, 128)


@pytest.mark.parametrize("folder", ["tiles/zircon_reflected", "illumination/brain_tiles"])
def test_numbered_tiles_are_no_volume(shared_data, folder):
    assert not mp.read(shared_data / folder).is_volume()


def test_slices_that_each_hold_times_and_channels(tmp_path):
    for z in range(12):
        mp.write(mp.Image(PIXELS[:, :, z], axes="TCYX"), tmp_path / f"z{z}.tif")
    assert np.array_equal(mp.read(tmp_path), PIXELS)


def test_the_no_data_of_each_file_is_kept_beside_a_missing_one(tmp_path):
    for z in (0, 1, 3):
        mp.write(mp.Image(np.eye(4, dtype="u1"), nodata=1), tmp_path / f"z{z}.tif")
    assert np.isnan(mp.read(tmp_path).with_nan()).sum(axis=(1, 2)).tolist() == [4, 4, 16, 4]


@pytest.mark.parametrize(
    ("template", "times", "frames"),
    [
        ("a_{}h.tif", (0, 6, 12, 24), 4),
        ("a_day{}.tif", (1, 2, 3, 7), 4),
        ("a_t{}.tif", (0, 5, 10, 20), 4),
        ("a_t{}.tif", (1, 2, 3, 5), 5),
    ],
)
def test_only_a_count_of_frames_has_gaps(tmp_path, template, times, frames):
    for time, plane in zip(times, PIXELS[0, 0], strict=False):
        tifffile.imwrite(tmp_path / template.format(time), plane)
    image = mp.read(tmp_path)
    assert (image.axes, image.shape[0]) == ("TYX", frames)
    assert np.array_equal(image.select(t=frames - 1), PIXELS[0, 0, 3])
