"""A plate: the channels of each field in files of their own, and figures by well."""

import numpy as np
import pyarrow.parquet
import pytest
import tifffile
import zarr
from scipy import stats

import napari_microprep as mp
from napari_microprep.cli.main import main
from tests.report.conftest import Page
from tests.workflow.batch.test_batch import rows_of, run

COUNTS = {"A01": (2, 3, 7), "B01": (4, 5, 5)}
STEPS = [
    {"select": {"c": "w1"}},
    {"local_threshold": {"size": 31, "offset": -20, "as": "mask"}},
    {"label": {"as": "nuclei"}},
    {"measure_objects": {"intensity": {"result": "image", "channel": "w2"}}},
]


def brightness(well, field):
    return 100 * field + 1000 * (well == "B01")


def write_plate(folder):
    folder.mkdir()
    for well, counts in COUNTS.items():
        for field, count in enumerate(counts, start=1):
            nuclei = np.zeros((40, 96), "uint16")
            for index in range(count):
                nuclei[16:22, 6 + 12 * index : 12 + 12 * index] = 1
            tifffile.imwrite(folder / f"p_{well}_s{field}_w1.tif", 500 * nuclei)
            tifffile.imwrite(folder / f"p_{well}_s{field}_w2.tif", brightness(well, field) * nuclei)
    return folder


@pytest.fixture
def command(tmp_path, monkeypatch):
    def command(*words, steps=STEPS, name="run", out="out"):
        mp.Recipe(steps).save("recipe.yaml", overwrite=True)
        return main([name, "recipe.yaml", "plate", "--out", out, *words])

    write_plate(tmp_path / "plate")
    monkeypatch.chdir(tmp_path)
    return command


@pytest.mark.parametrize("asked", [["--sets"], ["--names", "p_{well}_s{field}_w{C}.tif"]])
def test_each_well_gets_its_figures_with_the_interval_between_fields(command, tmp_path, asked):
    for _ in range(2):  # the second time from the journal
        assert command(*asked) == 0
        objects = rows_of(tmp_path / "out" / "measure_objects.csv")
        assert len(objects) == 26
        for row in objects:
            assert float(row["intensity_mean"]) == brightness(row["well"], int(row["field"]))
        wells = {row["well"]: row for row in rows_of(tmp_path / "out" / "groups.csv")}
        summary = {(r["well"], r["row"]): r for r in rows_of(tmp_path / "out" / "summary.csv")}
        assert summary["", "pooled"]["objects"] == "26"
        for well, counts in COUNTS.items():
            expected = np.clip(stats.ttest_1samp(counts, 0).confidence_interval(), 0, None)
            for end, value in zip(("from", "to"), expected, strict=True):
                row = f"95 % interval {end}"
                assert float(wells[well][f"objects ({row})"]) == pytest.approx(value)
                assert float(summary[well, row]["objects"]) == pytest.approx(value)
            assert int(wells[well]["objects (pooled)"]) == sum(counts)
    assert {row["status"] for row in rows_of(tmp_path / "out" / "report.csv")} == {"up to date"}


def test_the_report_compares_the_wells(command, tmp_path):
    assert command("--sets", name="report", out="plate.html") == 0
    page = Page(tmp_path / "plate.html")
    table = page.table("By well")
    assert (table["Well"], table["Fields"]) == (["A01", "B01"], ["3", "3"])
    assert any(cells[0] == "4 (0 to 10.57)" for cells in table.values())
    assert command("--sets") == 0
    summary = rows_of(tmp_path / "out" / "summary.csv")[-7]
    overall = page.table("All fields together")
    reported = dict(zip(overall["Figure"], overall["Pooled"], strict=True))
    assert summary["row"] == "pooled" and "mean intensity" in str(list(summary))
    for heading in list(summary)[4:]:
        if heading != "notes":
            value = float(reported[heading].replace(",", ""))
            assert value == pytest.approx(float(summary[heading]), rel=1e-3)
    assert any("A01" in words and "B01" in words for words in page.plots())
    assert "of a 2-D section" in page.text


def test_unasked_it_goes_file_by_file_and_pools_no_two_channels(command, tmp_path, capsys):
    assert command(steps=[{"area_fractions": {"thresholds": [50]}}]) == 0
    assert "--sets" in capsys.readouterr().err
    assert len(rows_of(tmp_path / "out" / "report.csv")) == 12
    pooled = [r for r in rows_of(tmp_path / "out" / "summary.csv") if r["row"] == "pooled"]
    expected = [(well, channel) for channel in ("w1", "w2") for well in ("A01", "B01", "")]
    assert [(row["well"], row["channel"]) for row in pooled] == expected


def test_names_that_only_look_like_wells_add_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ore_A12", "ore_B03"):
        tifffile.imwrite(f"{name}.tif", np.eye(4, dtype="uint8"))
    mp.Recipe([{"area_fractions": {"thresholds": [1]}}]).save("recipe.yaml")
    assert main(["run", "recipe.yaml", "*.tif", "--out", "out"]) == 0
    assert "well" not in rows_of(tmp_path / "out" / "summary.csv")[0]


def test_any_named_result_can_be_saved_and_tables_can_be_parquet(command, tmp_path, capsys):
    assert command("--sets", "--save", "nucli") == 1
    assert "did you mean 'nuclei'" in capsys.readouterr().err
    flags = "--sets", "--save", "mask", "--save", "nuclei", "--tables", "parquet"
    assert command(*flags) == 0
    (lost := tmp_path / "out" / "p_A01_s3-mask.tif").unlink()
    assert command(*flags) == 0
    assert "1 done, 5 up to date" in capsys.readouterr().out
    assert np.asarray(mp.read(lost)).sum() == 7 * 36
    assert np.asarray(mp.read(tmp_path / "out" / "p_A01_s3-nuclei.tif")).max() == 7
    assert len(list((tmp_path / "out").glob("*.tif"))) == 12
    table = pyarrow.parquet.read_table(tmp_path / "out" / "measure_objects.parquet")
    assert table["well"].to_pylist() == ["A01"] * 12 + ["B01"] * 14


def test_a_stray_file_is_listed_and_results_beside_the_inputs_are_not_joined(command, tmp_path):
    tifffile.imwrite(tmp_path / "plate" / "overview.tif", np.eye(4, dtype="uint8"))
    for status in ("done", "up to date"):
        assert command("--sets", out="plate") == 0
        report = rows_of(tmp_path / "plate" / "report.csv")
        assert [row["status"] for row in report] == [status] * 6 + ["skipped"]


def test_classes_pool_by_well_as_their_objects_do(command, tmp_path):
    """A well's share is that of all its objects, whatever its fields hold; one holds none."""
    tifffile.imwrite(tmp_path / "plate" / "p_A01_s1_w1.tif", np.zeros((40, 96), "uint16"))
    classes = {"negative": "mean w2 < 150", "1+": "mean w2 < 250", "3+": "mean w2 >= 250"}
    steps = [*STEPS[:-1], {"classify_objects": {"classes": classes, "intensity": "image"}}]
    assert command("--sets", steps=steps) == 0
    first, _ = rows_of(tmp_path / "out" / "groups.csv")
    assert (first["1+: count (pooled)"], first["3+: count (pooled)"]) == ("3", "7")
    assert float(first["3+: share (pooled)"]) == pytest.approx(0.7)
    assert float(first["3+: share (mean of fields)"]) == pytest.approx(0.5)
    assert float(first["H-score (pooled)"]) == pytest.approx(30 + 3 * 70)
    assert float(first["w2: mean intensity (pooled)"]) == pytest.approx(270)


def test_one_fields_intensities_are_not_used_for_all(command, capsys):
    steps = [*STEPS[1:-1], {"measure_objects": {"intensity": "plate/p_A01_s1_w2.tif"}}]
    assert command(steps=steps) == 1
    assert "every field would be measured" in capsys.readouterr().err


def test_the_fields_of_an_ome_zarr_plate_know_their_wells(tmp_path):
    def group(path, ome):
        zarr.open_group(path, mode="a").attrs.update({"ome": ome})

    group(
        plate := tmp_path / "plate.zarr", {"plate": {"wells": [{"path": "A/1"}, {"path": "B/3"}]}}
    )
    for well, bright in ("A/1", 1), ("B/3", 3):
        group(plate / well, {"well": {"images": [{"path": "0"}]}})
        mp.write(np.uint8([[9] * bright + [5] * (4 - bright)] * 4), tmp_path / "field.zarr")
        (tmp_path / "field.zarr").rename(plate / well / "0")
    run([{"area_fractions": {"thresholds": [7]}}], [plate], tmp_path / "out", series="all")
    wells = rows_of(tmp_path / "out" / "groups.csv")
    share = next(name for name in wells[0] if name.startswith("Phase 2") and "pooled" in name)
    assert [(row["well"], row[share]) for row in wells] == [("A01", "0.25"), ("B03", "0.75")]
