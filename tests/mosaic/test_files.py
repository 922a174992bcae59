import json
import pickle
import shutil

import numpy as np
import psutil
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.mosaic.functions import register_tiles, stitch
from napari_microprep.mosaic.position_files import read_positions
from napari_microprep.mosaic.sample_tiles import write_ore_tiles


@pytest.fixture(scope="module")
def ore(tmp_path_factory):
    folder = tmp_path_factory.mktemp("set") / "tiles"
    corners = write_ore_tiles(folder, (2, 2), (160, 192), overlap=0.3)
    return folder, np.array(list(corners.values())), stitch(folder)


@pytest.mark.parametrize(
    "text",
    [
        "# a comment\ndim = 2\n\na.tif; ; (0.0, 0.0)\nb c.tif; ; (921.5, -3e0) # moved\n",
        "dim = 3\r\na.tif;;(0, 0, 0)\r\nb c.tif;;(921.5, -3, 0)",
        "file: a.tif; corr: -1; position: (0, 0); grid: (0, 0);\n"
        "file: b c.tif; corr: 0.9; position: (921.5, -3); grid: (1, 0);",
        "Datei,y,x\na.tif,0,0\nb c.tif,-3,921.5\n",
        'Scan 7\n\n"X (px)";"Y (px)";"File name"\n0;0;a.tif\n921,5;-3;b c.tif\n;;\n',
        "tile\tfile\tx [µm]\ty [mm]\n1\ta.tif\t0\t0\n2\tb c.tif\t460.75\t-0.0015\n",
    ],
)
def test_position_files(tmp_path, text):
    (tmp_path / "p.txt").write_text(text, "utf-16", newline="")
    listed = read_positions(tmp_path / "p.txt")
    assert [entry.name for entry in listed.entries] == ["a.tif", "b c.tif"]
    np.testing.assert_allclose(listed.in_pixels(listed.entries, (0.5, 0.5)), [(0, 0), (-3, 921.5)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.tif,0,0\nb.tif,0,9", "names the columns file, y and x"),
        ("file,y,x\na.tif,0,nan", "line 2: 'nan' is not a number"),
        ("file,y,x\na.tif,0,9,5", "line 2: expected 3 values"),
        ("file;y;x\na.tif;0;1,228", "thousands or decimals"),
        ("a.tif; ; (0, 0)\nb.tif; ; (9,", "line 2: expected a tile"),
        ("a.tif; ; (0, 0)\na.tif; ; (9, 0)", "lists a.tif twice"),
        (
            "ore_r1_c1.tif; ; (0, 0)\nlost.tif; ; (9, 0)",
            "names the tile lost.tif, which is missing",
        ),
    ],
)
def test_bad_position_files_name_the_cause(ore, tmp_path, text, cause):
    (tmp_path / "p.txt").write_text(text)
    with pytest.raises((ValueError, OSError), match=cause):
        register_tiles(ore[0], tmp_path / "p.txt")


def test_a_mosaic_file_moves_with_its_tiles(ore, tmp_path):
    folder, _, mosaic = ore
    mp.write(mosaic, folder.parent / "ore.mosaic")
    moved = shutil.copytree(folder.parent, tmp_path / "moved") / "ore.mosaic"
    again = mp.read(moved)
    np.testing.assert_array_equal(again, mosaic)
    assert (again.pixel_size, again.gaps.shape) == ((0.5, 0.5), mosaic.shape)
    with pytest.raises(ValueError, match="only a mosaic as it was stitched"):
        mp.write(mp.erosion(again, np.ones((3, 3))), tmp_path / "filtered.mosaic")

    saved = json.loads(moved.read_text())
    for change, cause in [
        ({"version": 3}, "upgrade"),
        ({"tiles": saved["tiles"][:3]}, "light does not fit"),
        ({"tiles": [{"file": "a"}]}, r"damaged at tiles\.0\.y"),
        ({"tiles": [{"file": "gone.tif", "y": 0, "x": 0}]}, "gone.tif, which is missing"),
    ]:
        moved.write_text(json.dumps(saved | change))
        with pytest.raises((ValueError, OSError), match=cause):
            mp.read(moved)


def test_a_mosaic_pickles_small_and_holds_no_file(ore):
    folder, _, mosaic = ore
    pixels, sent = np.asarray(mosaic), pickle.dumps(mosaic.raster)
    assert mosaic.raster.worker_readable
    assert len(sent) < 50_000
    np.testing.assert_array_equal(pickle.loads(sent).read((), mosaic.raster.bounds), pixels)
    assert not [file for file in psutil.Process().open_files() if str(folder) in file.path]


def test_the_command_equals_the_function_and_exports_for_fiji(ore, tmp_path, capsys):
    folder, true, mosaic = ore
    tiles = shutil.copytree(folder, tmp_path / "tiles")
    out, fiji = tiles / "whole.ome.tif", tiles / "TileConfiguration.txt"
    assert main(["stitch", str(tiles), str(out), "--save-positions", str(fiji)]) == 0
    np.testing.assert_array_equal(mp.read(out), mosaic)
    last = fiji.read_text().splitlines()[-1].removeprefix("ore_r2_c2.tif; ; ")
    np.testing.assert_allclose(
        np.array(last.strip("()").split(","), float), true[3, ::-1], atol=0.3
    )

    # Again, beside the first result and the position file.
    flags = ["--no-register", "--illumination", "none", "--pixel-size", "2um"]
    assert main(["stitch", str(tiles), str(tiles / "raw.mosaic"), *flags]) == 0
    assert "not registered" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="not registered"):
        raw = mp.read(tiles / "raw.mosaic")
    assert (raw.shape, raw.pixel_size) == (mosaic.shape, (2, 2))
    assert main(["stitch", str(tiles), str(tiles / "ore_r1_c1.tif"), "--overwrite"]) == 1
    assert main(["stitch", str(tiles), str(tmp_path / "x.tif"), "--grid", "four"]) == 2


@pytest.mark.parametrize("target", ["p.csv", "p.txt"])
def test_exported_names_are_no_formulas_headers_or_comments(ore, tmp_path, target):
    files = [tmp_path / name for name in ("=1+1.tif", "dimple_1.tif", "#2.tif", "@a.tif")]
    for tile, file in zip(sorted(ore[0].glob("*.tif")), files, strict=True):
        shutil.copy(tile, file)
    mosaic = stitch(files, ore[1], save_positions=tmp_path / target)
    assert all(line.startswith("./") for line in (tmp_path / target).read_text().splitlines()[-4:])
    np.testing.assert_array_equal(stitch(files, tmp_path / target), mosaic)
