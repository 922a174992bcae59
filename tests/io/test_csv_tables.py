import csv

import numpy as np
import pyarrow.parquet
import pytest

from napari_microprep.engine.execution.job import Job, inform, warn
from napari_microprep.engine.table import LazyRows, Table, stacked, with_messages
from napari_microprep.io import arrow_tables, csv_tables
from napari_microprep.io.csv_tables import write_table


def lines(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.fixture(params=[0, csv_tables.CELLS_FOR_ARROW], ids=["large", "small"])
def written(request, tmp_path, monkeypatch):
    def written(*cells):
        write_table(Table(("a",) * len(cells), [cells]), tmp_path / "table.csv")
        return lines(tmp_path / "table.csv")[1]

    monkeypatch.setattr(csv_tables, "CELLS_FOR_ARROW", request.param)
    return written


def test_the_file_says_that_it_is_utf_8(tmp_path):
    write_table(Table(("área (µm²)",), [(1.5,)]), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes() == "\ufeffárea (µm²)\r\n1.5\r\n".encode()


@pytest.mark.parametrize("text", ["=1+1", "-x", "+1", "@A1", " =1", "\t1", "007", "1e5", "1-2"])
def test_text_that_a_spreadsheet_would_change_is_guarded(written, text):
    assert written(text) == [f"'{text}"]


def test_other_text_is_left_alone(written):
    cells = ["a-b", 'say "x", then\ny', "001.tif", "12", "Fe=3"]
    assert written(*cells) == cells


def test_numbers_stay_numbers_and_unknown_is_empty(written):
    cells = written(-3, -0.1, np.float64(0.25), np.int64(7), None, float("nan"))
    assert cells == ["-3", "-0.1", "0.25", "7", "", ""]


def test_nothing_is_overwritten_unless_asked(tmp_path):
    path, table = tmp_path / "table.csv", Table(("a",), [])
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        write_table(table, path)
    assert path.read_text() == "earlier"
    write_table(table, path, overwrite=True)
    assert path.read_text(encoding="utf-8-sig") == "a\n"


def test_bytes_of_a_name_that_are_no_letters_are_spelt_out(written):
    assert written("a\udcff", 1) == ["a\\udcff", "1"]


@pytest.mark.parametrize("rows_in_a_part", [1, 1000])
def test_parts_of_unlike_types_give_the_same_cells_in_every_format(
    tmp_path, monkeypatch, rows_in_a_part
):
    columns = [np.array([1, 2]), np.array([np.nan, 0.1]), "=x", np.array([True, False])]
    first = Table(("n", "x", "name", "cut"), LazyRows.of_columns([(2, lambda: columns)]))
    second = Table(("x", "n", "late"), [(3, None, "007"), (4, 2**40, None)])
    table = stacked("image", [("a", first), ("b", second)])
    expected = [
        ("a", 1, None, "=x", 1, None),
        ("a", 2, 0.1, "=x", 0, None),
        ("b", None, 3, None, None, "007"),
        ("b", 2**40, 4, None, None, None),
    ]
    assert list(table.rows) == expected
    monkeypatch.setattr(arrow_tables, "ROWS_IN_A_PART", rows_in_a_part)
    write_table(table, tmp_path / "t.parquet")
    stored = pyarrow.parquet.read_table(tmp_path / "t.parquet").to_pylist()
    assert stored == [dict(zip(table.columns, row, strict=True)) for row in expected]
    write_table(table, tmp_path / "small.csv")
    monkeypatch.setattr(csv_tables, "CELLS_FOR_ARROW", 0)
    write_table(table, tmp_path / "large.csv")
    assert lines(tmp_path / "large.csv") == lines(tmp_path / "small.csv")


def test_what_was_said_while_measuring_is_passed_on_and_saved_with_the_table(tmp_path):
    def measure():
        inform("left out the data bar")
        warn("saturated")
        return Table(("a",), [(1,), (2,)])

    with Job().active() as job:
        table = with_messages(measure)
    assert job.said() == table.messages
    write_table(table, tmp_path / "t.csv")
    notes = "Warning: saturated; left out the data bar"
    assert lines(tmp_path / "t.csv") == [["a", "notes"], ["1", notes], ["2", ""]]
