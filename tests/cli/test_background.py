from pathlib import Path

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from tests.filters.illumination.scenes import crops, light, lit, phases

FIELDS = lit(crops(phases(), 4, side=128), light("cos4", (128, 128)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fields").mkdir()
    for index, field in enumerate(FIELDS):
        mp.write(field, f"fields/{index}.tif")


def run(line):
    return main(line.split())


@pytest.mark.filterwarnings("ignore:.*(cells are empty|degree was lowered|pitch|hardly brighter)")
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("auto fields/0.tif", lambda: mp.auto_background(FIELDS[0])),
        ("auto fields/0.tif --data-bar 8", lambda: mp.auto_background(FIELDS[0][:120])),
        (
            "gaussian fields/*.tif --size 41",
            lambda: mp.mean_background(mp.gaussian_background(f, size=41) for f in FIELDS),
        ),
        ("grid fields/0.tif --grid 3x2", lambda: mp.grid_background(FIELDS[0], grid=(3, 2))),
        (
            "polynomial fields/0.tif --samples 9,9;90,20",
            lambda: mp.polynomial_background(FIELDS[0], [(9, 9), (90, 20)]),
        ),
        ("stack fields --dark 3", lambda: mp.stack_background(FIELDS, dark=3)),
        ("periodic fields/0.tif --pitch 64", lambda: mp.periodic_background(FIELDS[0], pitch=64)),
        (
            "measured fields/0.tif --dark fields/1.tif",
            lambda: mp.measured_background(FIELDS[0], dark=FIELDS[1]),
        ),
        (
            "rolling-ball fields/0.tif --radius 9 --polarity dark",
            lambda: mp.rolling_ball_background(FIELDS[0], 9, polarity="dark"),
        ),
        (
            "measured fields --dark 3 --finished",
            lambda: mp.measured_background(list(FIELDS), dark=3, finished=True),
        ),
        ("mean fields", lambda: mp.mean_background(FIELDS)),
    ],
)
def test_each_kind_equals_its_function(line, expected):
    assert run(f"background {line} --out b.background") == 0
    assert mp.Background.load("b.background") == expected()


def test_saved_exported_and_estimated_backgrounds_correct_alike():
    for name in ("b.background", "b.tif"):
        assert run(f"background auto fields/0.tif --out {name}") == 0
    for name in ("b.background", "b.tif", "auto"):
        line = f"correct-illumination fields/0.tif out.tif --background {name} --overwrite"
        assert run(f"{line} --method divide") == 0
        np.testing.assert_array_equal(mp.read("out.tif"), mp.correct_illumination(FIELDS[0]))


def test_best_prints_the_ranking(capsys):
    assert run("background best fields/0.tif --out b.background") == 0
    printed = capsys.readouterr().out
    assert "No correction" in printed
    assert "--method divide" in printed
    assert mp.Background.load("b.background").shape == (128, 128)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("auto fields --size 3", 2, "--size is for gaussian only"),
        ("auto fields --even-tiles", 2, "--even-tiles is for periodic only"),
        ("stack nowhere", 1, "nowhere"),
    ],
)
def test_mistakes_get_one_line(line, status, message, capsys):
    assert run(f"background {line} --out b.background") == status
    assert message in capsys.readouterr().err
    assert not Path("b.background").exists()


@pytest.mark.parametrize("line", ["auto fields", "measured fields/0.tif --dark fields/1.tif"])
def test_a_background_never_replaces_its_input(line):
    assert run(f"background {line} --out fields/1.tif --overwrite") == 1
    np.testing.assert_array_equal(mp.read("fields/1.tif"), FIELDS[1])


def test_a_pattern_takes_only_images_and_a_zarr_name_gives_a_zarr():
    Path("fields/notes.txt").write_text("Monday")
    assert run("background stack fields/* --out b.ome.zarr") == 0
    np.testing.assert_array_equal(mp.read("b.ome.zarr"), mp.stack_background(FIELDS))
