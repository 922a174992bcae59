import itertools
from pathlib import Path

import pytest

from napari_microprep.io.sets.naming import understand

GUIDS = (f"{n:08X}-BD0D-4D94-A6AD-3FF28BB1B105" for n in itertools.count(0xE78EB128))


def understood(template, *values, more=(), **options):
    names = [template.format(*each, guid=next(GUIDS)) for each in itertools.product(*values)]
    return understand([Path("/data", name) for name in (*names, *more)], **options)


TWO, WELLS = (1, 2), ("A01", "B07")


@pytest.mark.parametrize(
    ("template", "values", "planes", "labels"),
    [
        ("rock_rec{:08}.bmp", [TWO], {"Z": "00000002"}, {}),
        ("{}.tif", [(9, 10)], {"Z": "10"}, {}),
        ("ct_20x_s{:04}.tif", [TWO], {"Z": "0002"}, {}),
        ("a_z{:03}_c{}_t{:03}.tif", [TWO] * 3, {"Z": "002", "C": "c2", "T": "002"}, {}),
        ("T1_mouse_t{}_ch0{}.tif", [TWO] * 2, {"T": "2", "C": "ch02"}, {}),
        ("cell_{}.tif", [("DAPI", "CD3", "CD8", "Ki67")], {"C": "Ki67"}, {}),
        ("e_{}h.tif", [(0, 6, 12, 24)], {"T": "24"}, {}),
        ("wound_day{}.tif", [(1, 3)], {"T": "3"}, {}),
        ("C{}-stack.tif", [TWO], {"C": "C2"}, {}),
        ("s{}_{}.tif", [TWO, ("DAPI", "Ki-67")], {"C": "Ki-67"}, {"field": "2"}),
        ("{}/f{}.tif", [("Cy3", "Cy5"), TWO], {"C": "Cy5"}, {"field": "2"}),
        ("cells_{}.tif", [(488, 561)], {"C": "C561"}, {}),
        ("{}_s{}_w{}.tif", [WELLS, TWO, TWO], {"C": "w2"}, {"well": "B07", "field": "2"}),
        ("C0{}_s{}_w{}.tif", [TWO] * 3, {"C": "w2"}, {"well": "C02", "field": "2"}),
        (
            "{}_{}_{}.tif",
            [WELLS, TWO, ("DAPI", "GFP")],
            {"C": "GFP"},
            {"well": "B07", "field": "2"},
        ),
        ("{}_w{}.tif", [("GFP_wt", "GFP_ko_2"), TWO], {"C": "w2"}, {"name": "ko_2"}),
        (
            "e_w{}_s{}_t{}.TIF",
            [("1DAPI", "2GFP 488"), TWO, TWO],
            {"C": "GFP 488", "T": "2"},
            {"field": "2"},
        ),
        ("img_r{}_c{}_t{}.tif", [TWO] * 3, {"T": "2"}, {"row": "2", "column": "2"}),
        ("tile_c{}_r{}.tif", [TWO] * 2, {}, {"row": "2", "column": "2"}),
        ("C0{}_{}.tif", [TWO, ("DAPI", "GFP")], {"C": "GFP"}, {"well": "C02"}),
        ("P{}_{}01.tif", [TWO, "AB"], {}, {"plate": "2", "well": "B01"}),
        ("{}01_w{}.tif", ["ab", TWO], {"C": "w2"}, {"well": "b01"}),
        ("A{}.tif", [range(1, 31)], {"Z": "30"}, {}),
        ("{}_s{}.tif", [("GFP", "WT"), TWO], {}, {"name": "WT", "field": "2"}),
        ("x{}_y{}_z{}.tif", [(0, -460.5), TWO, TWO], {"Z": "2"}, {"x": "-460.5", "y": "2"}),
        ("{}/{:04}.png", [("a", "b"), TWO], {"Z": "0002"}, {"folder": "b"}),
        (
            "TimePoint_{}/ZStep_{}/Mix-2_{}_s{}_w{}{guid}.tif",
            [TWO, TWO, WELLS, TWO, TWO],
            {"T": "2", "Z": "2", "C": "w2"},
            {"well": "B07", "field": "2"},
        ),
        (
            "r0{}c07f0{}p0{}-ch{}sk{}fk1fl1.tiff",
            [TWO] * 5,
            {"Z": "02", "C": "ch2", "T": "2"},
            {"well": "B07", "field": "2"},
        ),
        (
            "Pos{}/img_{:09}_{}_{:03}.tif",
            [TWO, TWO, ("Cy5", "My_dye"), TWO],
            {"T": "000000002", "C": "My_dye", "Z": "002"},
            {"field": "2"},
        ),
        (
            "img_channel00{}_position00{}_time00000000{}_z00{}.tif",
            [TWO] * 4,
            {"C": "channel002", "T": "000000002", "Z": "002"},
            {"field": "2"},
        ),
    ],
)
def test_ordinary_names_need_no_pattern(template, values, planes, labels):
    naming = understood(template, *values)
    assert (naming.files[-1].planes, naming.files[-1].labels) == (planes, labels)
    assert not naming.strays
    assert not naming.unclear


@pytest.mark.parametrize(
    ("template", "values"), [("img_{}_{}.tif", [TWO, TWO]), ("s{}_{}.tif", [TWO, ("foo", "bar")])]
)
def test_what_is_unclear_is_asked_with_a_pattern_that_fits(template, values):
    naming = understood(template, *values)
    assert naming.unclear
    answer = naming.pattern.replace(f"{{{naming.unclear[-1]}}}", "{C}")
    assert naming.pattern in str(naming.question())
    assert len(understood(template, *values, names=answer).channels) == 2


def test_a_part_that_only_follows_the_planes_makes_no_images():
    names = [f"{4 * z + c:04}_z{z}_c{c}_{9 + z}h.tif" for z in range(3) for c in range(2)]
    assert not any(file.labels for file in understand(list(map(Path, names))).files)


@pytest.mark.parametrize(
    "stray", ["overview.png", "a_z2 copy.tif", "a_z2_thumb.tif", "ZStep_0/a_z1.tif"]
)
def test_a_stray_changes_nothing_else(stray):
    naming = understood("a_z{}.tif", range(4), more=[stray])
    assert naming.strays == [Path("/data", stray)]
    assert [(file.planes["Z"], file.stem) for file in naming.files] == [(z, "a") for z in "0123"]


@pytest.mark.parametrize("template", ["t{}.tif", "scan-{}.tif", "A{}.tif", "t{}_c{}.tif"])
def test_something_tells_tiles_apart(template):
    naming = understood(template, *[TWO] * template.count("{"), tiles=True)
    assert len({file.stem for file in naming.files}) == 2


@pytest.mark.parametrize("names", ["a.tif", "{}.tif", "{Z}_{z}.tif", "{Z.tif", "b{Z}.tif"])
def test_a_wrong_pattern_is_refused(names):
    with pytest.raises(ValueError, match="name"):
        understood("a{}.tif", TWO, names=names)
