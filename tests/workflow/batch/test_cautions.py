"""A warning about one image of a batch reaches the user, in the words of the report."""

import csv

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main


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
    assert line.endswith(f"in b.tif and 1 more: {first.removeprefix('Warning: ')}")
    assert run() == (said, [quiet, first, second])
