import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from skimage import morphology

from napari_microprep import footprints as shapes
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.morphology.steps import Erosion
from napari_microprep.footprints import Footprint
from tests.filters.definitions import footprints

CORNER = Footprint([[1, 0, 0], [1, 1, 1]])


def parsed(value):
    return Erosion.create(footprint=value).footprint


def picture(footprint):
    return " ".join("".join(map(str, row)) for row in np.asarray(footprint, int))


@pytest.mark.parametrize("radius", [0, 1, 2, 7, 31])
def test_disk_and_diamond_equal_scikit_image(radius):
    assert_array_equal(shapes.disk(radius), morphology.disk(radius))
    assert_array_equal(shapes.diamond(radius), morphology.diamond(radius))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("rectangle:2,3", "111 111"),
        (" Rectangle : 1x2 ", "11"),
        ("ellipse:4,4", "0110 1111 1111 0110"),
        ("ellipse:1,4", "1111"),
        ("cross:4", "0010 0010 1111 0010"),
        ("octagon:3", "0011100 0111110 1111111 1111111 1111111 0111110 0011100"),
        ("line:3", "111"),
        ("line:4,90", "1 1 1 1"),
        ("line:3,-45", "100 010 001"),
        ("line:5,20", "00001 01110 10000"),
    ],
)
def test_shapes(text, rows):
    assert picture(parsed(text)) == rows


@given(st.integers(1, 60), st.floats(-720, 720))
def test_a_line_has_its_length_and_passes_through_its_anchor(length, angle):
    line = shapes.line(length, angle)
    assert line.mask.sum() == length and line.mask[line.anchor]
    across = line.offsets() @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]
    assert np.abs(across).max() <= 0.5 + 1e-9


def test_a_footprint_is_an_immutable_value():
    source = np.ones((2, 4), bool)
    footprint = Footprint(source)
    source[0, 0] = False
    assert footprint.anchor == (1, 2) and footprint.reach == (1, 2)
    assert {footprint, shapes.rectangle(2, 4), pickle.loads(pickle.dumps(footprint))} == {footprint}
    assert footprint != shapes.rectangle(2, 4, anchor=(0, 0))
    with pytest.raises(ValueError, match="read-only"):
        footprint.mask[0, 0] = False


@given(footprints())
def test_mirroring_negates_the_offsets(footprint):
    assert_array_equal(footprint.mirrored().offsets(), -footprint.offsets()[::-1])


@pytest.mark.parametrize("text", ["disk:40", "square:81", "line:81,30", "cross:81@0,0"])
def test_coarsening_keeps_the_shape(text):
    fine = parsed(text)
    coarse = fine.at_scale(4)
    assert np.abs(np.multiply(coarse.reach, 4) - fine.reach).max() <= 4
    assert np.abs(4 * coarse.offsets().std(axis=0) - fine.offsets().std(axis=0)).max() < 2
    assert picture(fine.at_scale(1000)) == "1"


@pytest.mark.parametrize("text", ["disk:4.5", "square:4@0,3", "line:9,22.5"])
def test_shapes_are_saved_as_short_text(text):
    assert Erosion.create(footprint=text).to_data()["footprint"] == text


@given(footprints(side=50))
def test_any_footprint_survives_recipes_and_files(tmp_path, footprint):
    def keep(suffix, write):
        write(tmp_path / f"kept{suffix}")
        return f"kept{suffix}"

    step = Erosion.create(footprint=footprint)
    for files in (Files(), Files(tmp_path, keep)):
        assert Erosion.from_data(step.to_data(files), files) == step
    shapes.save(footprint, tmp_path / "saved.txt", overwrite=True)
    assert shapes.load(tmp_path / "saved.txt") == parsed(tmp_path / "saved.txt") == footprint
    assert_array_equal(np.loadtxt(tmp_path / "saved.txt", ndmin=2), footprint)


def test_saving_keeps_an_earlier_file(tmp_path):
    shapes.save(CORNER, tmp_path / "f.txt")
    with pytest.raises(FileExistsError):
        shapes.save("disk:1", tmp_path / "f.txt")
    assert shapes.load(tmp_path / "f.txt") == CORNER


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1 0 0\n1 1 1",
        "100\r111\r",
        "\r\n1\t0\t0\t\r\n\r\n1\t1\t1\t\r\n\t\t\t\r\n",
        " 1, 0, 0,\n 1, 1, 1,\n",
        "sep=;\n1;0;0\n;;\n1;1;1\n",
        "1,0;0,0;0,0\n1,0;1,0;1,0\n",
        '"1","0","0"\n"1","1","1"\n"","",""\n',
        "# 2 µm\n1.0e+00  0.0  0 # top\n1\xa01\xa01\n",
        "TRUE,FALSE,FALSE\nTRUE,TRUE,TRUE\n",
        "[[1 0 0]\n [1 1 1]]",
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "é f.TXT").write_bytes(text.encode(encoding))
    assert shapes.load(tmp_path / "é f.TXT") == CORNER


@pytest.mark.parametrize("line", ["anchor: 0, 2", "# Anchor = (0, 2)", "anchor;0;2;", "anchor 0 2"])
def test_anchor_in_a_file(tmp_path, line):
    (tmp_path / "f.txt").write_text(f"1 0 0\n1 1 1\n{line}\n")
    assert shapes.load(tmp_path / "f.txt").anchor == (0, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 1 1\n\n1 1\n", "line 3: this row has 2 values, but the first has 3"),
        ("", "line 1: it is empty"),
        ("0 0\n0 0", "at least one 1"),
        ("1 1\n1 2", "line 2: .* not 2"),
        ("1,1\n#DIV/0!,1", "line 2: '#DIV/0!' is not a number"),
        ("1,,1", "line 1: a value is missing"),
        ("1 x", "line 1: 'x' is not a number"),
        ("anchor: 1\n1", "line 1: write the anchor"),
        ("anchor: 0, 1\n1", "outside"),
        ("# version: 3\n1", "version 3 .* newer"),
        pytest.param("1\n" * 3000, "line 2050: the limit", id="tall"),
        pytest.param("1 " * 10**6, "line 1: the limit", id="wide"),
    ],
)
def test_bad_files_are_refused_by_name_and_line(tmp_path, text, cause):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(ValueError, match=f"bad.txt.*{cause}"):
        shapes.load(tmp_path / "bad.txt")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("disc:3", "did you mean 'disk'"),
        ("disk", "such as disk:3"),
        ("disk:", "disk:RADIUS"),
        ("disk:-1", "radius must be from 0 to 1024"),
        ("disk:1e9", "radius must be from 0 to 1024"),
        ("square:2.5", "whole number"),
        ("square:3@3,0", "outside"),
        ("line:100000000,45", "length must be"),
        ("absent.txt", "neither a file"),
        (3, "2-D or 3-D array"),
        ([[1, 2]], "zeros and ones"),
        ([[1, 1], [1]], "one length"),
        ({"rows": [[1]]}, "mask and anchor"),
        (np.zeros((3, 3)), "at least one 1"),
        (np.broadcast_to(True, (10**6, 10**6)), "at most 2049"),
        ([[1] * 10**5] * 10**5, "at most 2049"),
        ([[[[1] * 999] * 999] * 999] * 999, "2-D or 3-D array"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_values_are_refused_at_once(value, cause):
    with pytest.raises(ValueError, match=cause):
        parsed(value)


_PIECES = [*'0011 \t,;\n\r#"-.e@:x[', "anchor", "version", "disk:", "line:", "99", "nan", "\0", "²"]
_texts = st.lists(st.sampled_from(_PIECES), max_size=12).map("".join)


@settings(max_examples=400)
@given(_texts.map(str.encode) | st.binary(max_size=20))
def test_any_file_is_read_or_refused_by_name(tmp_path, content):
    (tmp_path / "any.txt").write_bytes(content)
    try:
        assert shapes.load(tmp_path / "any.txt").mask.any()
    except ValueError as error:
        assert "any.txt" in str(error) and "\n" not in str(error)


@settings(max_examples=400)
@given(st.tuples(st.sampled_from(["", "disk:", "line:3,", "square:3@"]), _texts).map("".join))
def test_any_text_is_a_footprint_or_a_plain_refusal(text):
    try:
        footprint = parsed(text)
    except ValueError as error:
        assert str(error).startswith("footprint") and "\n" not in str(error)
    else:
        assert parsed(Erosion.create(footprint=footprint).to_data()["footprint"]) == footprint
