import csv

import numpy as np
import pytest

from napari_microprep.engine.table import Table
from napari_microprep.io.csv_tables import write_csv


def written(tmp_path, *cells):
    write_csv(Table(("a",) * len(cells), [cells]), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))[1]


def test_the_file_says_that_it_is_utf_8(tmp_path):
    write_csv(Table(("área (µm²)",), [(1.5,)]), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes() == "\ufeffárea (µm²)\r\n1.5\r\n".encode()


@pytest.mark.parametrize("text", ["=1+1", "-x", "+1", "@A1", " =1", "\t1", "007", "1e5", "1-2"])
def test_text_that_a_spreadsheet_would_change_is_guarded(tmp_path, text):
    assert written(tmp_path, text) == [f"'{text}"]


def test_other_text_is_left_alone(tmp_path):
    cells = ["a-b", 'say "x", then\ny', "001.tif", "12", "Fe=3"]
    assert written(tmp_path, *cells) == cells


def test_numbers_stay_numbers_and_unknown_is_empty(tmp_path):
    cells = written(tmp_path, -3, -0.1, np.float64(0.25), np.int64(7), None, float("nan"))
    assert cells == ["-3", "-0.1", "0.25", "7", "", ""]


def test_nothing_is_overwritten_unless_asked(tmp_path):
    path, table = tmp_path / "table.csv", Table(("a",), [])
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        write_csv(table, path)
    assert path.read_text() == "earlier"
    write_csv(table, path, overwrite=True)
    assert path.read_text(encoding="utf-8-sig") == "a\n"
