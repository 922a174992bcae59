"""Tiles that come as several files, of several wells, as stacks, time-lapses or labels."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.cli.main import main
from tests.mosaic.scenes import cut, texture

CELLS = list(np.ndindex(2, 2))
SIZE = (96, 112)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def save(folder, pattern, scene, **metadata):
    """Write four tiles, and return the mosaic that they should give."""
    tiles, _, true = cut(scene, CELLS, jitter=0)
    for n, (tile, (r, c)) in enumerate(zip(tiles, CELLS, strict=True)):
        tifffile.imwrite(folder / pattern.format(n=n + 1, r=r, c=c), tile, **metadata)
    return scene[: true[-1, 0] + SIZE[0], : true[-1, 1] + SIZE[1]]


def alike(number):
    """Scenes that would register with each other."""
    return texture() // 2 + texture(seed=number + 1) // 4


@pytest.mark.parametrize(
    ("pattern", "parts", "axis"),
    [
        ("img_r{r:03}_c{c:03}_%s.tif", ["t000", "t001"], "T"),
        ("well_s{n:02}_%s.tif", ["DAPI", "FITC"], "C"),
        ("f{n}-%s.tif", ["z0", "z1", "z2"], "Z"),
    ],
)
def test_planes_in_files_stay_apart_also_in_saved_positions(tmp_path, pattern, parts, axis):
    (tiles := tmp_path / "tiles").mkdir()
    expected = [save(tiles, pattern % part, alike(k)) for k, part in enumerate(parts)]
    mosaic = mp.stitch(tiles, save_positions=tmp_path / "p.txt")
    assert mosaic.axes == f"{axis}YX"
    assert (tmp_path / "p.txt").read_text().startswith("dim = 3" if axis == "Z" else "dim = 2")
    mp.write(mosaic, tmp_path / "a.mosaic")
    for image in (mosaic, mp.read(tmp_path / "a.mosaic"), mp.stitch(tmp_path / "p.txt")):
        np.testing.assert_array_equal(image, expected)


def test_a_missing_file_is_no_data_and_a_stray_is_left_out(tmp_path):
    expected = [save(tmp_path, f"s{{n}}_w{k}.tif", alike(k)) for k in (1, 2)]
    (tmp_path / "s4_w2.tif").unlink()
    tifffile.imwrite(tmp_path / "overview.tif", texture()[:50, :60])
    mosaic = mp.stitch(tmp_path, channel=0)
    np.testing.assert_array_equal(np.asarray(mosaic)[0], expected[0])
    assert [mosaic.gaps.read((c,), mosaic.gaps.bounds)[-1, -1] for c in (0, 1)] == [False, True]
    assert "overview.tif" in str(mosaic.messages)


def test_an_unusual_name_is_a_tile_only_if_it_overlaps(tmp_path):
    expected = save(tmp_path, "t{n}.tif", texture())
    (tmp_path / "t4.tif").rename(tmp_path / "again.tif")
    tifffile.imwrite(tmp_path / "snapshot.tif", texture(seed=5)[:96, :112])
    np.testing.assert_array_equal(mp.stitch(tmp_path), expected)


def test_names_that_may_hide_channels_are_asked_about(tmp_path):
    expected = [
        save(tmp_path, f"s{{n}}_{word}.tif", alike(k)) for k, word in enumerate(["ab", "cd"])
    ]
    with pytest.raises(ValueError, match="names="):
        mp.stitch(tmp_path)
    np.testing.assert_array_equal(mp.stitch(tmp_path, names="s{tile}_{C}.tif"), expected)


@pytest.mark.parametrize("scene", [alike, lambda k: texture(seed=k)], ids=["alike", "unlike"])
def test_a_bare_number_for_the_channel_is_asked_about(tmp_path, scene):
    for k in (1, 2):
        save(tmp_path, f"img_{{n}}_{k}.tif", scene(k))
    with pytest.raises(ValueError, match="names="):
        mp.stitch(tmp_path)


def test_each_well_is_a_mosaic(tmp_path):
    (plate := tmp_path / "plate").mkdir()
    wells = {w: save(plate, w + "_s{n}.tif", texture(seed=k)) for k, w in enumerate(["A01", "B07"])}
    mosaics = mp.stitch(plate)
    assert main(["stitch", str(plate), str(tmp_path / "out.ome.tif")]) == 0
    for well, expected in wells.items():
        saved = mp.read(tmp_path / f"out_{well}.ome.tif")
        for image in (mosaics[well], mp.stitch(plate, well=well.lower()), saved):
            np.testing.assert_array_equal(image, expected)
    with pytest.raises(ValueError, match=r"several wells \(A01, B07\)"):
        mp.register_tiles(plate)


def test_a_position_file_stacks_files_whose_names_say_nothing(tmp_path):
    expected = [save(tmp_path, word + "{n}.tif", alike(k)) for k, word in enumerate(["top", "low"])]
    lines = [
        f"{word}{n + 1}.tif; ; ({90 * c}, {77 * r}, {z})"
        for z, word in enumerate(["top", "low"])
        for n, (r, c) in enumerate(CELLS)
    ]
    (tmp_path / "TileConfiguration.txt").write_text("\n".join(["dim = 3", *lines]))
    np.testing.assert_array_equal(mp.stitch(tmp_path), expected)


def test_channels_in_another_order_are_matched_by_name():
    (a, b), _, true = cut(np.dstack([alike(0), alike(1)]), CELLS[:2], jitter=0)
    first, second = np.moveaxis(a, 2, 0), np.moveaxis(b, 2, 0)[::-1]
    tiles = [mp.Image(first, channels=["a", "b"]), mp.Image(second, channels=["b", "a"])]
    np.testing.assert_array_equal(np.asarray(mp.stitch(tiles, true))[1], alike(1)[:96, :202])


@pytest.mark.parametrize("given", [(0, 4, 1), (0, 3, 2), None], ids=["right", "rough", "unknown"])
def test_stacks_are_joined_at_their_depths(tmp_path, rng, given):
    noise = ndimage.gaussian_filter(rng.normal(size=(16, 96, 292)), (1, 1.5, 1.5))
    volume, expected = (2000 + 300 * noise / noise.std()).astype(np.uint16), np.zeros(noise.shape)
    files = [tmp_path / f"{name}.tif" for name in "abc"]
    for file, z, x in zip(files, (0, 4, 1), (0, 90, 180), strict=True):
        stack = expected[z : z + 12, :, x : x + 112] = volume[z : z + 12, :, x : x + 112]
        mp.write(mp.Image(stack, axes="ZYX", spacing={"Z": 2}), file)
    positions = given and [(z, 0, 90 * k) for k, z in enumerate(given)]
    mosaic = mp.stitch(files, positions, save_positions=tmp_path / "p.csv")
    mp.write(mosaic, tmp_path / "m.mosaic")
    placed = mp.stitch(files, tmp_path / "p.csv", register=False)
    for image in (mosaic, mp.read(tmp_path / "m.mosaic"), placed):
        np.testing.assert_array_equal(image, expected)
    np.testing.assert_array_equal(mp.Image(mosaic.gaps), expected == 0)
    if given:
        assert np.diff(mp.register_tiles(files, positions)[:, 0]).tolist() == [4, -3]


def test_slices_in_files_start_at_the_depth_that_a_position_file_gives(tmp_path):
    lines = ["dim = 3"]
    for n, z in np.ndindex(2, 2):
        tifffile.imwrite(tmp_path / f"s{n}_z{z}.tif", np.full((8, 8), 1 + z + 2 * n, np.uint8))
        lines.append(f"s{n}_z{z}.tif; ; ({8 * n}, 0, {z + n})")
    (tmp_path / "TileConfiguration.txt").write_text("\n".join(lines))
    mosaic = np.asarray(mp.stitch(tmp_path, register=False))
    assert mosaic[:, 0, ::8].tolist() == [[1, 0], [2, 3], [0, 4]]


def test_each_time_point_can_be_registered_by_itself(tmp_path):
    frames = [cut(texture(), CELLS, seed=seed) for seed in range(3)]
    for n in range(4):
        stack = np.array([tiles[n] for tiles, _, _ in frames])
        mp.write(mp.Image(stack, axes="TYX"), tmp_path / f"s{n}.tif")
    mosaic = mp.stitch(tmp_path, illumination=None, each_time=True)
    mp.write(mosaic, tmp_path / "m.mosaic")
    np.testing.assert_array_equal(mp.read(tmp_path / "m.mosaic"), mosaic)
    corners = mosaic.raster.mosaic.placement.corners
    for frame, found, (tiles, _, true) in zip(np.asarray(mosaic), corners, frames, strict=True):
        assert not np.ptp(found - true, axis=0).any()
        for tile, (y, x) in zip(tiles, found, strict=True):
            np.testing.assert_array_equal(frame[y:, x:][:96, :112], tile)


@pytest.mark.parametrize("overlap", [0.2, 0])
def test_objects_of_tiles_that_were_labelled_apart_get_one_id_each(tmp_path, overlap):
    y, x = np.indices((200, 230))
    mask = np.hypot(y % 12 - 6, (x + 5 * (y // 12)) % 11 - 5) < 3.3 + (x * y // 900 % 2) * (
        y % 12 > 5
    )
    tiles, _, true = cut(mask, CELLS, overlap=overlap, jitter=0)
    for n, tile in enumerate(tiles):
        tifffile.imwrite(tmp_path / f"s{n}.tif", ndimage.label(tile)[0].astype(np.uint8))
    mosaic = mp.stitch(tmp_path, true, register=False)
    ids = np.asarray(mosaic)
    pieces, count = ndimage.label(mask[: ids.shape[0], : ids.shape[1]])
    assert count > 255
    assert len(np.unique(ids)) == len(set(zip(ids.flat, pieces.flat, strict=True))) == count + 1
    mp.write(mosaic, tmp_path / "m.mosaic")
    with pytest.warns(UserWarning, match="not registered"):
        np.testing.assert_array_equal(mp.read(tmp_path / "m.mosaic"), ids)


def test_ids_that_agree_from_tile_to_tile_are_kept():
    ids = 7 * ndimage.label(texture() > 135)[0]
    tiles, nominal, true = cut(ids, CELLS)
    mosaic = mp.stitch([mp.Image(tile, labels=True) for tile in tiles], nominal)
    for tile, (y, x) in zip(tiles, true - true.min(axis=0), strict=True):
        np.testing.assert_array_equal(np.asarray(mosaic)[y:, x:][:96, :112], tile)


def test_a_tile_scan_in_a_lif_file(shared_data):
    mosaic = mp.stitch(shared_data / "instruments" / "generated_tile_scan.lif")
    np.testing.assert_allclose(mosaic.shape[-2:], (304, 448), atol=1)
