import numpy as np
import pytest
import tifffile
from scipy import stats

from napari_microprep.cli.main import main
from napari_microprep.engine.pooling import Figure
from napari_microprep.workflow.batch.summary import FieldFigures, spreads
from tests.workflow.batch.test_batch import rows_of, run


@pytest.mark.parametrize(
    ("heading", "values", "limits"),
    [
        ("ore: modal share", [0.05, 0.9], (0, 1)),
        ("share of ore: count", [0, 1, 9], (0, np.inf)),
        ("mean intensity", [-1, 2, 9], (-np.inf, np.inf)),
    ],
)
def test_an_interval_holds_only_values_that_can_be(heading, values, limits):
    found = spreads([FieldFigures("", {heading: Figure(value)}) for value in values])[heading]
    expected = np.clip(stats.ttest_1samp(values, 0).confidence_interval(), *limits)
    assert [found.low, found.high] == pytest.approx(expected)


@pytest.fixture
def two_positions(tmp_path):
    with tifffile.TiffWriter(tmp_path / "scan.ome.tif") as writer:
        for count in (2, 5):
            mask = np.zeros((20, 40), np.uint8)
            mask[5:9, 3 : 3 + 4 * count : 4] = 255
            writer.write(mask, metadata={"Name": f"p{count}"})
    return tmp_path / "scan.ome.tif"


def test_a_batch_that_measures_takes_every_image_of_a_file(two_positions, tmp_path):
    run(["count_objects"], [two_positions], tmp_path / "out")
    rows = rows_of(tmp_path / "out" / "summary.csv")
    assert [(row["row"], row["count"]) for row in rows[:3]] == [
        *(("field", "2"), ("field", "5"), ("pooled", "7"))
    ]
    assert not any("Warning" in row.get("notes", "") for row in rows)


def test_a_command_that_measures_asks_which_image(two_positions, tmp_path, capsys):
    words = ["count-objects", str(two_positions), str(tmp_path / "a.csv")]
    assert main(words) == 1
    assert "2 separate images: choose one with --series" in capsys.readouterr().err
    assert main([*words, "--series", "1"]) == 0
    assert rows_of(tmp_path / "a.csv")[0]["count"] == "5"
