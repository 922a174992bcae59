import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.execution.job import Job
from napari_microprep.io.storage import atomic
from napari_microprep.workflow.batch.running import Batch
from tests.workflow.batch.test_batch import DELINEATE, MEASURE, rows_of, run


def test_a_users_file_under_the_name_of_a_failed_item_is_kept(fields, tmp_path):
    whole = (fields / "field 1.tif").read_bytes()
    (fields / "field 1.tif").write_bytes(whole[:3000])
    out = tmp_path / "out"
    assert run(DELINEATE, [fields], out)["field 1.tif"] == "failed"
    (fields / "field 1.tif").write_bytes(whole)
    (out / "field 1.tif").write_text("mine")
    assert run(DELINEATE, [fields], out)["field 1.tif"] == "failed"
    assert (out / "field 1.tif").read_text() == "mine"


def test_a_result_retouched_to_the_same_size_is_kept_and_a_copied_one_is_known(fields, tmp_path):
    run(DELINEATE, [fields], out := tmp_path / "out")
    retouched = (out / "field 1.tif").read_bytes()[:-1] + b"?"
    (out / "field 1.tif").write_bytes(retouched)
    for name in ("field 1.tif", "field 2.tif"):
        os.utime(out / name, (0, 0))
    assert list(run(["invert"], [fields], out).values()) == ["failed", "done", "done"]
    assert (out / "field 1.tif").read_bytes() == retouched


def test_a_file_that_appears_during_the_run_is_kept(fields, tmp_path):
    mine = tmp_path / "out" / "field 10.tif"
    with Job(
        workers=1, on_progress=lambda _, done, total: done and mine.write_text("mine")
    ).active():
        assert run(DELINEATE, [fields], mine.parent)["field 10.tif"] == "failed"
    assert mine.read_text() == "mine"


def test_a_users_table_is_kept(fields, tmp_path):
    run(DELINEATE, [fields], out := tmp_path / "out")
    (out / "measurements.csv").write_text("mine")
    (batch := Batch(mp.Recipe(MEASURE), [fields], out)).run()
    assert (out / "measurements.csv").read_text() == "mine"
    assert "measurements-new.csv" in batch.problems[0]
    assert len(rows_of(out / "measurements-new.csv")) == 6


def test_the_results_of_the_first_release_are_still_known_as_ours(tmp_path):
    released = Path(__file__).parents[2] / "released" / "0.1.0" / "batch"
    out = shutil.copytree(released, tmp_path / "batch")
    (out / "field.tif").write_bytes(bytes(1244))  # the size that its journal gives
    (out / "report.csv").write_text("of that run")
    mp.write(np.eye(4, dtype=np.uint8), tmp_path / "field.tif")
    assert run(["invert"], [tmp_path / "field.tif"], out) == {"field.tif": "done"}
    assert rows_of(out / "report.csv")[0]["output"] == "field.tif"


def test_a_second_batch_cannot_share_the_folder(fields, tmp_path):
    refusals = []

    def start_another(*_):
        with Job().active(), pytest.raises(OSError, match="another batch is writing") as caught:
            run(["invert"], [fields], tmp_path / "out")
        refusals.append(caught)

    with Job(on_progress=start_another).active():
        assert set(run(DELINEATE, [fields], tmp_path / "out").values()) == {"done"}
    assert refusals
    assert set(run(["invert"], [fields], tmp_path / "out").values()) == {"done"}


def test_a_table_that_is_open_in_excel_does_not_stop_the_others(
    fields, tmp_path, monkeypatch, capsys
):
    def locked(source, target, *, real=os.replace):
        if Path(target).name == "report.csv":
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        real(source, target)

    run(DELINEATE, [fields], out := tmp_path / "out")
    mp.Recipe(MEASURE).save(tmp_path / "recipe.yaml")
    monkeypatch.setattr(atomic, "RETRY_SECONDS", ())
    monkeypatch.setattr(os, "replace", locked)
    assert main(["run", str(tmp_path / "recipe.yaml"), str(fields), "--out", str(out)]) == 1
    assert "report-new.csv" in capsys.readouterr().err
    assert (len(rows_of(out / "measurements.csv")), len(rows_of(out / "report-new.csv"))) == (6, 3)


def write_set(folder, level):
    """One image of two slices, in two OME-TIFF files."""
    ids = [f"urn:uuid:00000000-0000-4000-8000-00000000000{z}" for z in range(2)]
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">{ids[z]}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2) if not (folder / "z0.ome.tif").exists() else [1]:
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{ids[z]}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="9" SizeY="8" SizeC="1" SizeZ="2" SizeT="1">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        pixels = np.full((8, 9), level + z, np.uint8)
        tifffile.imwrite(folder / f"z{z}.ome.tif", pixels, description=xml, metadata=None)
        os.utime(folder / f"z{z}.ome.tif", (level, level))


def test_a_set_of_files_is_one_item_and_all_of_them_are_its_input(tmp_path):
    options = {"format": "ome.tif", "overwrite": True}
    for level, status in (10, "done"), (10, "up to date"), (20, "done"):
        write_set(tmp_path, level)
        statuses = run(["invert"], [tmp_path / "z?.ome.tif"], tmp_path, **options)
        assert statuses == {"z0.ome.tif": status, "z1.ome.tif": "skipped"}
    assert np.asarray(mp.read(tmp_path / "z0-processed.ome.tif"))[:, 0, 0].tolist() == [245, 234]


def test_a_batch_can_take_every_image_of_a_file(tmp_path):
    with tifffile.TiffWriter(tmp_path / "wells.ome.tif") as file:
        for level, name in enumerate(["A/1", "B 2"]):
            file.write(np.full((8, 9), level, np.uint8), metadata={"Name": name})
    for status in ("done", "up to date"):
        batch = Batch(mp.Recipe(["invert"]), [tmp_path / "*.tif"], tmp_path / "out", series="all")
        batch.run()
        assert [(i.output, i.status) for i in batch.items] == [
            ("wells-A-1.tif", status),
            ("wells-B-2.tif", status),
        ]
    assert np.asarray(mp.read(tmp_path / "out" / "wells-B-2.tif")).max() == 254


@pytest.mark.parametrize("role", ["marker", "recipe", "link to another input", "dark frame"])
def test_no_file_that_a_batch_reads_is_replaced(fields, tmp_path, role):
    (out := tmp_path / "out").mkdir()
    victim, recipe, flags = out / "field 1.tif", tmp_path / "recipe.yaml", []
    steps = {
        "marker": [{"reconstruction": {"marker": str(victim)}}],
        "dark frame": [{"correct_illumination": {"background": "auto"}}],
    }.get(role, ["invert"])
    if role == "link to another input":
        victim.symlink_to(fields / "field 2.tif")
    else:
        mp.write(mp.invert(mp.Image(np.full((96, 96), 254, np.uint8))), victim)
    mp.Recipe(steps).save(recipe)
    recipe = victim if role == "recipe" else recipe
    flags += ["--dark", victim] * (role == "dark frame")
    before = victim.read_bytes()
    assert main(list(map(str, ["run", recipe, fields, "--out", out, "--overwrite", *flags]))) == 0
    assert victim.read_bytes() == before
    assert rows_of(out / "report.csv")[0]["output"] == "field 1-processed.tif"


def test_neither_a_report_nor_a_table_replaces_the_recipe(fields, tmp_path, capsys):
    mp.Recipe(MEASURE).save(recipe := tmp_path / "summary.csv")
    (tmp_path / "link.html").symlink_to(recipe)
    before, words = recipe.read_bytes(), [str(recipe), str(fields), "--overwrite", "--out"]
    assert main(["report", *words, str(tmp_path / "link.html")]) == 1
    assert main(["run", *words, str(tmp_path)]) == 1
    assert "summary-new.csv" in capsys.readouterr().err
    assert recipe.read_bytes() == before
