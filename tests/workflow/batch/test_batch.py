import csv
import os
import shutil

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.execution.job import Cancelled, Job
from napari_microprep.workflow.batch import attempts
from napari_microprep.workflow.batch.running import Batch
from tests.io.conftest import server  # noqa: F401

DELINEATE = [{"delineate": {"threshold": 40}}]
MEASURE = [{"area_fractions": {"thresholds": [100], "names": ["=dark", "light"]}}]


def run(steps, sources, out, **options):
    batch = Batch(mp.Recipe(steps), sources, out, **options)
    batch.run()
    return {item.source.name: item.status for item in batch.items}


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("small_bytes", [0, 1 << 20], ids=["in turn", "side by side"])
def test_a_bad_file_fails_alone_and_other_files_are_skipped(
    fields, tmp_path, monkeypatch, small_bytes
):
    monkeypatch.setattr(attempts, "SMALL_BYTES", small_bytes)
    (fields / "cut.tif").write_bytes((fields / "field 1.tif").read_bytes()[:3000])
    (fields / "notes.txt").write_text("Monday")
    run(DELINEATE + MEASURE, [fields, tmp_path / "gone.tif"], out := tmp_path / "out")
    report = rows_of(out / "report.csv")
    assert [row["status"] for row in report] == ["failed", *["done"] * 3, "skipped", "failed"]
    assert "cut.tif" in report[0]["error"]
    assert [row["output"] for row in report[1:4]] == ["field 1.tif", "field 2.tif", "field 10.tif"]
    measured = rows_of(out / "measurements.csv")
    for name, dark in zip((row["output"] for row in report[1:4]), measured[::2], strict=True):
        expected = mp.delineate(np.asarray(mp.read(fields / name)))
        np.testing.assert_array_equal(mp.read(out / name), expected)
        assert (dark["image"], dark["name"]) == (name, "'=dark")
        assert int(dark["pixels"]) == np.count_nonzero(expected < 100)


def test_a_second_run_redoes_only_what_is_missing_or_changed(fields, tmp_path):
    run(DELINEATE + MEASURE, [fields], out := tmp_path / "out")
    table, made = rows_of(out / "measurements.csv"), (out / "field 10.tif").stat().st_mtime_ns
    assert set(run(DELINEATE + MEASURE, [fields], out).values()) == {"up to date"}
    assert rows_of(out / "measurements.csv") == table
    (out / "field 1.tif").unlink()
    mp.write(np.zeros((5, 5), np.uint8), fields / "field 2.tif", overwrite=True)
    assert list(run(DELINEATE + MEASURE, [fields], out).values()) == ["done", "done", "up to date"]
    assert (out / "field 10.tif").stat().st_mtime_ns == made
    assert set(run([{"delineate": {"threshold": 41}}, *MEASURE], [fields], out).values()) == {
        "done"
    }


def test_a_change_to_a_file_that_the_recipe_uses_counts(fields, tmp_path):
    steps = [{"correct_illumination": {"background": str(blank := tmp_path / "blank.tif")}}]
    for level, status in ((100, "done"), (100, "up to date"), (101, "done")):
        mp.write(np.full((96, 96), level, np.uint8), blank, overwrite=True)
        assert set(run(steps, [fields], tmp_path / "out").values()) == {status}


def test_inputs_with_one_stem_keep_their_own_outputs_from_run_to_run(fields, tmp_path):
    (other := tmp_path / "other").mkdir()
    sources = [other / "a.png", other / "A.tif", fields / "a.tif"]
    for level, path in enumerate(sources):
        mp.write(np.full((4, 4), level, np.uint8), path)
    for given in (sources, sources[::-1], sources[2:]):
        run(["invert"], given, out := tmp_path / "out")
        levels = [np.asarray(mp.read(out / name))[0, 0] for name in ("a.tif", "A-2.tif", "a-3.tif")]
        assert levels == [255, 254, 253]


@pytest.mark.parametrize("format", ["tif", "ome.zarr"])
@pytest.mark.parametrize("subfolder", ["", "out"])
def test_outputs_are_never_taken_for_inputs(fields, subfolder, format):
    originals = {path: path.read_bytes() for path in fields.iterdir()}
    for status in ("done", "up to date"):
        batch = Batch(mp.Recipe(DELINEATE), [fields / "**" / "*"], fields / subfolder, format)
        batch.run()
        assert [item.status for item in batch.items if item.status != "skipped"] == [status] * 3
    assert all(path.read_bytes() == contents for path, contents in originals.items())


def test_files_that_no_batch_made_are_replaced_only_when_asked(fields, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "field 1.tif").write_text("mine")
    (out / "report.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="report"):
        run(DELINEATE, [fields], out)
    (out / "report.csv").unlink()
    for _ in range(2):
        assert run(DELINEATE, [fields], out)["field 1.tif"] == "failed"
    (out / "field 2.tif").write_text("retouched")
    assert run(["invert"], [fields], out)["field 2.tif"] == "failed"
    assert [(out / f"field {n}.tif").read_text() for n in (1, 2)] == ["mine", "retouched"]
    assert list(run(["invert"], [fields], out, overwrite=True).values())[:2] == ["done", "done"]


def test_a_cancelled_run_reports_and_the_next_goes_on(fields, tmp_path):
    job = Job(workers=1, on_progress=lambda _, done, total: done and job.cancel())
    with job.active(), pytest.raises(Cancelled):
        run(DELINEATE, [fields], out := tmp_path / "out")
    assert [row["status"] for row in rows_of(out / "report.csv")] == [
        "done",
        "cancelled",
        "cancelled",
    ]
    assert list(run(DELINEATE, [fields], out).values()) == ["up to date", "done", "done"]


def test_a_journal_cut_off_by_a_crash_costs_one_image(fields, tmp_path):
    run(DELINEATE, [fields], out := tmp_path / "out")
    journal = out / ".microprep-batch" / "journal.jsonl"
    os.truncate(journal, journal.stat().st_size - 20)
    statuses = run(DELINEATE, [fields], out).values()
    assert sorted(statuses) == ["done", "up to date", "up to date"]  # images end in any order
    journal.write_text('{"version": 99}\n')
    with pytest.raises(ValueError, match="version 99"):
        run(DELINEATE, [fields], out)


def test_a_batch_can_move_as_a_whole(fields, tmp_path):
    run(DELINEATE, [fields], fields / "out")
    moved = shutil.move(fields, tmp_path / "moved")
    assert set(run(DELINEATE, [moved], moved / "out").values()) == {"up to date"}


def test_measuring_alone_writes_no_images_and_several_steps_share_a_table(fields, tmp_path):
    out = tmp_path / "out"
    for status in ("done", "up to date"):
        assert set(run([*MEASURE, "histogram"], [fields], out).values()) == {status}
    assert not list(out.glob("field*"))
    kinds = {row["measurement"] for row in rows_of(out / "measurements.csv")}
    assert kinds == {"area_fractions (step 1)", "histogram (step 2)"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("choice", ["each", "mean", "stack", "file"])
def test_the_choices_of_background(fields, tmp_path, choice):
    images = [np.asarray(mp.read(fields / f"field {n}.tif")) for n in (1, 2, 10)]
    background = {
        "each": lambda: mp.auto_background(images[0]),
        "mean": lambda: mp.mean_background(map(mp.auto_background, images)),
        "stack": lambda: mp.stack_background(images),
        "file": lambda: mp.gaussian_background(images[1], size=31),
    }[choice]()
    background.save(saved := tmp_path / "saved.background")
    (fields / "cut.tif").write_bytes((fields / "field 1.tif").read_bytes()[:3000])
    if choice != "each":
        mp.write(images[0][:50], fields / "smaller.tif")
    statuses = run(
        DELINEATE, [fields], tmp_path / "out", background=saved if choice == "file" else choice
    )
    assert {name for name, status in statuses.items() if status == "done"} == {
        f"field {n}.tif" for n in (1, 2, 10)
    }
    expected = mp.delineate(mp.correct_illumination(images[0], background))
    np.testing.assert_array_equal(mp.read(tmp_path / "out" / "field 1.tif"), expected)


def test_nothing_to_do_is_an_error(tmp_path, fields):
    with pytest.raises(FileNotFoundError, match="no file matches"):
        run(DELINEATE, [fields / "*.png"], tmp_path / "out")
    with pytest.raises(ValueError, match="no images"):
        run(DELINEATE, [tmp_path], tmp_path / "out")
    with pytest.raises(ValueError, match="no steps"):
        run([], [fields], tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(os.name == "nt", reason="whole paths are limited to that length")
def test_a_damaged_zarr_is_reported_and_the_longest_name_works(fields, tmp_path):
    (fields / "emptied.ome.zarr").mkdir()
    long = (fields / "field 1.tif").rename(fields / f"{'x' * 250}.tif")
    statuses = run(DELINEATE + MEASURE, [fields], tmp_path / "out")
    assert (statuses["emptied.ome.zarr"], statuses[long.name]) == ("failed", "done")


def test_what_would_fail_every_image_is_refused_at_once(fields, tmp_path):
    with pytest.raises(ValueError, match="PNG has no compression"):
        run(DELINEATE, [fields], tmp_path / "out", format="png", writing={"compression": "lzw"})
    mp.write(np.eye(3), tmp_path / "image.zarr")
    for taken in (tmp_path / "image.zarr", fields / "field 1.tif"):
        with pytest.raises(ValueError, match="not a folder for the results"):
            run(DELINEATE, [fields], taken)


def test_an_address_is_an_input_too_and_is_read_anew_each_time(tmp_path, server):  # noqa: F811
    mp.write(np.eye(4, dtype=np.uint8), tmp_path / "a.zarr")
    for _ in range(2):
        statuses = run(["invert"], [server.url, f"{server.url}/gone"], tmp_path / "out")
        assert statuses == {"a": "done", "gone": "failed"}
    np.testing.assert_array_equal(mp.read(tmp_path / "out" / "a.tif"), ~np.eye(4, dtype=np.uint8))


def test_corrections_by_hand_are_not_repeated_on_other_images(fields, tmp_path):
    steps = [{"find_blobs": {"radius": 4}}]
    edited = [{"find_blobs": {"radius": 4, "added": [[5, 5]]}}]
    tables = []
    for recipe, out in (steps, tmp_path / "plain"), (edited, tmp_path / "edited"):
        with Job().active():
            run(recipe, [fields], out)
        tables.append(rows_of(out / "find_blobs.csv"))
    assert len(tables[0]) == len(tables[1])
    assert "belongs to one image, so it was left out" in tables[1][0]["notes"]


def test_inputs_stay_inputs_beside_their_named_results(fields):
    for status in ("done", "up to date"):
        statuses = run([{"invert": {"as": "dark"}}], [fields], fields, save=["dark"])
        assert [statuses[f"field {n}.tif"] for n in (1, 2, 10)] == [status] * 3
    assert statuses["field 1-dark.tif"] == "skipped"
