import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli import terminal
from napari_microprep.cli.main import command_groups, main
from napari_microprep.sample_data import ore_section


@pytest.fixture(autouse=True)
def ore(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels = ore_section((80, 90)).image
    mp.write(mp.Image(pixels, pixel_size=(0.25, 0.5)), "in.tif")
    return pixels


def test_flags_reach_the_step_and_the_pixel_size_survives(ore, capsys):
    flags = "--threshold 20.5 --footprint disk:2 --iterations 2 --roi rectangle:5,5,40,60"
    assert main(f"delineate in.tif out.ome.zarr {flags} --data-bar 50 --workers 1".split()) == 0
    options = {"footprint": mp.footprints.disk(2), "roi": mp.Roi.rectangle(5, 5, 40, 60)}
    expected = np.vstack([mp.delineate(ore[:30], 20.5, iterations=2, **options), ore[30:]])
    result = mp.read("out.ome.zarr")
    np.testing.assert_array_equal(result, expected)
    assert result.pixel_size == (0.25, 0.5)
    assert main(["info", "out.ome.zarr"]) == 0
    shown = capsys.readouterr().out
    for fact in ("90 x 80 pixels", "uint8", "0.25 x 0.5 µm", "50 rows", "threshold: 20.5"):
        assert fact in shown


def test_nothing_is_overwritten_unless_asked(ore, capsys):
    assert main(["invert", "in.tif", "out.png"]) == 0
    assert main(["delineate", "in.tif", "out.png"]) == 1
    assert "overwrite" in capsys.readouterr().err
    np.testing.assert_array_equal(mp.read("out.png"), 255 - ore)
    assert main(["delineate", "in.tif", "out.png", "--overwrite"]) == 0
    np.testing.assert_array_equal(mp.read("out.png"), mp.delineate(ore))


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("delinate in.tif out.tif", 2, "did you mean 'delineate'"),
        ("delineate in.tif", 2, "required: OUT"),
        ("delineate in.tif out.tif --threshold -4", 2, "threshold must be greater"),
        ("delineate in.tif out.tif --thresh 4", 2, "unrecognized"),
        ("delineate in.tif out.tif --workers 0", 2, "at least 1"),
        ("erosion in.tif out.tif --footprint dsk:3", 2, "disk"),
        ("delineate in.tif out.tif --roi rectangle:200,200,300,300", 1, "outside the image"),
        ("delineate gone.tif out.tif", 1, "gone.tif does not exist"),
        ("delineate in.tif out.gif", 1, "must end in"),
        ("delineate in.tif in.tif --overwrite", 1, "would change the input"),
        ("info [red]\x1b[2J.tif", 1, "[red]\\x1b[2J.tif"),
        ("run gone.yaml in.tif --out results", 1, "gone.yaml"),
        ("view gone.tif", 1, "gone.tif"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(tmp_path, capsys, line, status, cause):
    assert main(line.split(" ")) == status
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]


def test_quiet_drops_notes(capsys):
    assert main(["delineate", "in.tif", "a.tif", "--threshold", "auto"]) == 0
    assert "Suggested threshold" in capsys.readouterr().err
    assert main(["delineate", "in.tif", "b.tif", "--threshold", "auto", "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")


def test_a_measurement_is_printed_or_saved(ore, capsys, tmp_path):
    dark = str(np.count_nonzero(ore < 100))
    assert main(["area-fractions", "in.tif", "--thresholds", "100"]) == 0
    assert dark in capsys.readouterr().out.split()
    assert main(["area-fractions", "in.tif", "out.csv", "--thresholds", "100"]) == 0
    assert dark in (tmp_path / "out.csv").read_text(encoding="utf-8-sig").split(",")


def test_a_batch_with_a_bad_file_names_it_and_fails(tmp_path, capsys):
    (tmp_path / "bad.tif").write_text("no image")
    (tmp_path / "recipe.yaml").write_text("version: 1\nsteps: [invert]")
    assert main(["run", "recipe.yaml", "*.tif", "--out", "results", "--format", "png"]) == 1
    output = capsys.readouterr()
    assert "1 done, 1 failed" in output.out
    assert "bad.tif" in output.err
    assert (tmp_path / "results" / "in.png").exists()


def test_every_command_has_help(capsys):
    assert main(["--help"]) == 0
    overview = capsys.readouterr().out
    for command in (command for group in command_groups().values() for command in group):
        assert f"  {command.name} " in overview
        assert main([command.name, "--help"]) == 0
        assert f"usage: microprep {command.name}" in capsys.readouterr().out


def test_a_step_without_a_docstring_does_not_break_the_help(capsys):
    class Undescribed(mp.Step):
        name = "undescribed"

        def apply(self, tile, out):
            out[...] = 0

    assert main(["--help"]) == 0
    assert f"Run {Undescribed.name}." in capsys.readouterr().out


def test_long_work_shows_a_bar_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(terminal, "SECONDS_BEFORE_BAR", 0)
    with terminal.progress_bar() as update:
        update("Writing [bold]", 1, 4)
    assert "Writing [bold]" in screen.getvalue()
    assert "25%" in screen.getvalue()


def test_the_demo_writes_a_result_and_a_picture_and_can_run_again(tmp_path):
    for folder in ("demo", "demo-2"):
        assert main(["demo", "--no-view"]) == 0
        result = mp.read(tmp_path / folder / "result.tif")
        repeated = mp.Recipe.load(tmp_path / folder / "recipe.yaml")(mp.read(f"{folder}/ore.tif"))
        np.testing.assert_array_equal(result, repeated)
        assert mp.read(tmp_path / folder / "before-after.png").axes == "YXS"
        report = (tmp_path / folder / "report.html").read_text(encoding="utf-8")
        assert "Liberated share of each phase" in report and "There were no warnings" in report


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import napari_microprep as mp; [getattr(mp, n) for n in mp.__all__]", "napari qtpy"),
        ("main(['--help'])", "numba scipy dask tifffile zarr skimage rich"),
        ("main(['delineate', 'in.tif', 'out.tif'])", "napari qtpy dask zarr skimage"),
    ],
)
def test_start_up_loads_only_what_it_needs(code, unwanted):
    script = f"import sys; from napari_microprep.cli.main import main; {code}; print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    )
    loaded = set(output.stdout.splitlines()[-1].split())
    assert "numpy" in loaded
    assert loaded.isdisjoint(unwanted.split())


def test_a_table_never_replaces_an_image(ore):
    Path("in.dat").write_bytes(Path("in.tif").read_bytes())
    assert main(["histogram", "in.tif", "in.tif", "--overwrite"]) == 2
    assert main(["histogram", "in.dat", "in.dat", "--overwrite"]) == 2
    for name in ("in.tif", "in.dat"):
        np.testing.assert_array_equal(mp.read(name), ore)


@pytest.mark.filterwarnings("ignore:.*were clipped")
def test_a_list_of_numbers_may_start_with_a_minus(ore):
    assert main(["convolve", "in.tif", "out.tif", "--kernel", "-1,0,1"]) == 0
    np.testing.assert_array_equal(mp.read("out.tif"), mp.convolve(ore, [[-1, 0, 1]]))


def test_a_reader_that_stops_early_is_no_error():
    mp.write(np.arange(60_000, dtype=np.uint16).reshape(200, 300), "levels.tif")
    command = [sys.executable, "-m", "napari_microprep.cli", "histogram", "levels.tif"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert sys.platform == "win32" or not process.stderr.read()


@pytest.mark.filterwarnings("ignore:.*were clipped")
def test_a_batch_keeps_a_given_data_bar_out_of_an_added_correction(ore):
    mp.Recipe(["invert"]).save("recipe.yaml")
    line = "run recipe.yaml in.tif --out out --data-bar 20 --background each"
    assert main(line.split()) == 0
    expected = np.vstack([255 - mp.correct_illumination(ore[:60]), ore[60:]])
    np.testing.assert_array_equal(mp.read("out/in.tif"), expected)


@pytest.mark.parametrize(
    "line",
    [
        "invert in.tif other.tif --roi mask:other.tif",
        "invert in.tif link.tif --roi mask:other.tif",
        "reconstruction in.tif other.tif --marker other.tif",
        "correct-illumination in.tif other.tif --background other.tif",
        "histogram in.tif link.csv --roi mask:other.tif",
        "convolve in.tif kernel.png --kernel kernel.txt",
        "map other.tif recipe.png --recipe recipe.yaml",
    ],
)
def test_no_file_that_a_command_reads_is_replaced(ore, line, capsys):
    mp.write((ore > 100).astype(np.uint8), "other.tif")
    Path("kernel.txt").write_text("1 1 1")
    mp.Recipe([{"label_phases": {"thresholds": [1]}}]).save("recipe.yaml")
    for link in ("link.tif", "link.csv"):
        Path(link).symlink_to("other.tif")
    for name in ("kernel.txt", "recipe.yaml"):
        Path(name).with_suffix(".png").symlink_to(name)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main([*line.split(), "--overwrite"]) == 1
    assert "would change the input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_regions_come_from_geojson_and_a_table_keeps_to_its_formats(ore, capsys):
    ring = [[10, 5], [30, 5], [30, 25], [10, 25], [10, 5]]
    Path("a.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    assert main(["invert", "in.tif", "out.tif", "--roi", "a.geojson"]) == 0
    ore[5:25, 10:30] = ~ore[5:25, 10:30]
    np.testing.assert_array_equal(mp.read("out.tif"), ore)
    for name in ("out.xlsx", "out.geojson"):
        assert main(["histogram", "in.tif", name]) == 2
        assert "must end in .csv or .parquet" in capsys.readouterr().err


def test_objects_are_saved_as_geojson():
    mask = np.zeros((9, 9), bool)
    mask[1:3, 1:4] = mask[6:8, 5:7] = True
    mp.write(mask, "mask.tif")
    assert main(["measure-objects", "mask.tif", "out.geojson"]) == 0
    features = json.loads(Path("out.geojson").read_text())["features"]
    assert [each["properties"]["measurements"]["area"] for each in features] == [6, 4]
