import pytest

from napari_microprep.io.listing import find_files


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("scan [1]/*.tif", ["a1.tif", "a2.tif", "b[2].tif"]),
        ("scan [1]/a[2-9].tif", ["a2.tif"]),
        ("*/b[2].*", ["b[2].tif"]),
        ("**/scan [1]/?1.tif", ["a1.tif"]),
    ],
)
def test_brackets_are_part_of_a_name_where_one_has_them(tmp_path, monkeypatch, pattern, expected):
    for name in ("scan [1]/a1.tif", "scan [1]/a2.tif", "scan [1]/b[2].tif", "scan 1/c1.tif"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    for source in (pattern, tmp_path / pattern):
        assert find_files([source]) == [tmp_path / "scan [1]" / name for name in expected]
