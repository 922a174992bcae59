"""A warning about one image of a batch reaches the user, in the words of the report."""

import csv

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.execution.job import Job, Messages
from tests.report.conftest import Page
from tests.workflow.batch.test_batch import rows_of


@pytest.fixture
def run(tmp_path, capsys):
    ramp = np.arange(400, dtype=np.uint8).reshape(20, 20)
    for name, pixels in {"a": ramp // 4, "b": ramp, "c": ramp | 128}.items():
        mp.write(pixels, tmp_path / f"{name}.tif")
    mp.Recipe([{"convolve": {"kernel": [[2]]}}]).save(tmp_path / "double.yaml")

    def run():
        arguments = tmp_path / "double.yaml", tmp_path / "*.tif", "--out", tmp_path / "out"
        assert main(["run", *map(str, arguments), "--quiet"]) == 0
        text = (tmp_path / "out" / "report.csv").read_text("utf-8-sig")
        return capsys.readouterr().err, [row["notes"] for row in csv.DictReader(text.splitlines())]

    return run


def test_like_warnings_are_said_once_and_again_when_the_results_are_up_to_date(run):
    said, (quiet, first, second) = run()
    assert not quiet
    assert first != second
    assert first.startswith("Warning: ")
    assert first.endswith("were clipped")
    (line,) = said.splitlines()
    assert line.endswith(f"in b.tif and 1 more, with other figures:{first.partition(':')[2]}")
    assert run() == (said, [quiet, first, second])


def test_a_warning_stays_in_every_table(run, tmp_path):
    shares = {"area_fractions": {"thresholds": [100]}}
    mp.Recipe([{"convolve": {"kernel": [[2]]}}, shares]).save(
        tmp_path / "double.yaml", overwrite=True
    )
    run()
    for name in ("area_fractions.csv", "measurements.csv", "summary.csv"):
        warned = [
            row["image"] for row in rows_of(tmp_path / "out" / name) if "clipped" in row["notes"]
        ]
        assert warned == ["b.tif", "c.tif"]


def test_what_a_saved_image_was_warned_of_reaches_its_report_and_its_table(tmp_path):
    image = mp.Image(np.eye(8, dtype=np.uint8)).replace(said=([Messages((), ("saturated",))],))
    mp.write(image, saved := tmp_path / "saved.tif")
    with Job().active():
        mp.write_report(mp.Recipe(["invert"]), saved, tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert "saturated" in text and "no warnings" not in text
    assert main(["histogram", str(saved), str(tmp_path / "table.csv")]) == 0
    assert rows_of(tmp_path / "table.csv")[0]["notes"] == "Warning: saturated"


@pytest.mark.parametrize(("hits", "is_warning"), [(9, False), (10, True)])
def test_what_hits_very_few_pixels_is_only_noted(hits, is_warning):
    (job := Job()).count_pixels("were clipped", hits, 10_000)
    assert (bool(job.said().warnings), bool(job.said().notes)) == (is_warning, not is_warning)
