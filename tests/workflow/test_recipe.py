import contextlib
import shutil

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.sample_data import ore_section
from napari_microprep.workflow import plain_yaml
from napari_microprep.workflow.history import Entry, History
from napari_microprep.workflow.wiring import swapped

TEXT = """\
version: 1
steps:
  - correct_illumination: {background: auto, method: divide}
  - delineate: {threshold: 40}
  - opening: {footprint: "disk:3"}
  - area_fractions: {thresholds: [40, 78, 170]}
"""


@pytest.fixture(scope="module")
def ore():
    return ore_section((200, 240)).image


def load(folder, text, encoding="utf-8"):
    (folder / "recipe.yaml").write_bytes(text.encode(encoding))
    return mp.Recipe.load(folder / "recipe.yaml")


def test_a_recipe_equals_its_functions_and_the_command(tmp_path, ore):
    recipe = load(tmp_path, TEXT)
    even = mp.correct_illumination(ore, mp.auto_background(ore))
    expected = mp.opening(mp.delineate(even, threshold=40), mp.footprints.disk(3))
    np.testing.assert_array_equal(recipe(ore), expected)
    pixels = [row["pixels"] for row in recipe.measure(ore)]
    assert pixels == np.bincount(np.digitize(expected, [40, 78, 170]).ravel()).tolist()
    mp.write(ore, tmp_path / "ore.tif")
    paths = [str(tmp_path / name) for name in ("recipe.yaml", "ore.tif", "out")]
    assert main(["run", *paths[:2], "--out", paths[2]]) == 0
    np.testing.assert_array_equal(mp.read(tmp_path / "out" / "ore.tif"), expected)


@pytest.mark.parametrize("name", ["result.tif", "result.ome.tif", "result.ome.zarr"])
@pytest.mark.filterwarnings("ignore:.*were clipped")
def test_the_recipe_comes_back_from_a_result(tmp_path, ore, name):
    even = mp.correct_illumination(mp.Image(ore), mp.gaussian_background(ore, size=101))
    result = mp.delineate(even, threshold=25, roi=mp.Roi.ellipse(5, 5, 150, 200))
    mp.write(result, tmp_path / name)
    mp.write(mp.read(tmp_path / name), tmp_path / "saved again.tif")
    for path in (name, "saved again.tif"):
        np.testing.assert_array_equal(mp.Recipe.load(tmp_path / path)(ore), np.asarray(result))


def test_a_saved_recipe_moves_with_its_files(tmp_path, ore):
    (home := tmp_path / "lab").mkdir()
    mp.write(ore // 2, home / "marker.tif")
    recipe = mp.Recipe(
        [
            {"correct_illumination": {"background": mp.auto_background(ore)}},
            {"reconstruction": {"marker": str(home / "marker.tif")}},
            {"invert": {"enabled": False}},
            {
                "erosion": {
                    "footprint": np.tri(3),
                    "roi": mp.Roi.polygon([(0, 0), (90, 9), (9, 90)]),
                }
            },
        ]
    )
    expected = recipe(ore)
    recipe.save(home / "recipe.yaml")
    with pytest.raises(FileExistsError):
        recipe.save(home / "recipe.yaml")
    moved = shutil.move(home, tmp_path / "elsewhere")
    assert yaml.safe_load((moved / "recipe.yaml").read_text())["version"] == 3
    loaded = mp.Recipe.load(moved / "recipe.yaml")
    assert [entry.enabled for entry in loaded.entries] == [True, True, False, True]
    np.testing.assert_array_equal(loaded(ore), expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_recipes_as_windows_saves_them(tmp_path, encoding):
    text = ("# für Dünnschliffe\n" + TEXT + "\n\n").replace("\n", " \r\n")
    assert load(tmp_path, text, encoding) == load(tmp_path, TEXT)


def test_pasted_spaces_are_spaces_and_accents_survive(tmp_path):
    assert load(tmp_path, TEXT.replace(" ", "\xa0")) == load(tmp_path, TEXT)
    recipe = load(tmp_path, TEXT.replace("170]", "170], names: [résine, b, c, d]"), "cp1252")
    assert recipe.entries[-1].declaration.names[0] == "résine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "delineate",
            "delinate",
            "line 4: step 2: unknown step 'delinate'; did you mean 'delineate'",
        ),
        ("threshold:", "treshold:", "line 4: step 2: .* 'treshold'; did you mean 'threshold'"),
        ("{threshold: 40}", "\n      threshold: -3", "line 5: step 2: threshold must be greater"),
        ("divide", "devide", "line 3: step 1: method must be .*'divide'"),
        ("version: 1", "version: 4\nnovelty: 1", "line 1: .*version 4.*update"),
        ("version: 1\n", "", "there is no version"),
        ("steps", "step", "line 2: unknown key 'step'; did you mean 'steps'"),
        ("{threshold: 40}", "40", "line 4: .*need their names"),
        ("40}", "40, threshold: 50}", "line 4: threshold is given twice"),
        ("  - opening", "\t- opening", "line 5: .*spaces, not tabs"),
        ("auto", "missing.background", "line 3: .*missing.background"),
        ("40}", "!!python/object/apply:os.getcwd []}", "line 4: .*only data"),
        ("40}", "[" * 50 + "]" * 50 + "}", "nested more than 20 deep"),
        ("40}", "[" * 500_000, "nest"),
        ("steps:\n", "steps:\n" + "  - invert\n" * 100, "limit is 100"),
        ("steps:\n", "#" * (5 << 20) + "\nsteps:\n", "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_refused_with_its_place(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"recipe.yaml.*{message}"):
        load(tmp_path, TEXT.replace(old, new, 1))


def test_aliases_work_but_cannot_explode():
    assert plain_yaml.load("a: &x [1, 2]\nb: *x")[0] == {"a": [1, 2], "b": [1, 2]}
    lines = ["a0: &a0 [1]"] + [f"a{i}: &a{i} [{f'*a{i - 1},' * 9}]" for i in range(1, 12)]
    with pytest.raises(ValueError, match="values, which is the limit"):
        plain_yaml.load("\n".join(lines))


def test_scalars_mean_what_they_look_like():
    assert plain_yaml.load("[010, 1e-3, no, 1:30, '7', true]")[0] == [
        10,
        0.001,
        "no",
        "1:30",
        "7",
        True,
    ]


plain_data = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-9, 300)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=6)
    | st.sampled_from(["1e3", "disk:3", "auto", "null", "rectangle"]),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(
            st.sampled_from(["kind", "rectangle", "points", "mask", "a"]), inner, max_size=2
        )
    ),
    max_leaves=8,
)


@given(plain_data)
def test_what_is_dumped_loads_again(data):
    assert plain_yaml.load(plain_yaml.dump([data]))[0] == [data]


@settings(max_examples=300)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 12),
    st.text("-:{}[],&*!#\"' \n\t01aµ\x07", max_size=5),
)
def test_any_text_gives_a_recipe_or_a_clear_refusal(tmp_path_factory, start, cut, inserted):
    try:
        recipe = load(tmp_path_factory.getbasetemp(), TEXT[:start] + inserted + TEXT[start + cut :])
    except ValueError as error:
        assert str(error).startswith("recipe.yaml")
        assert "\n" not in str(error)
    else:
        assert len(recipe.entries) <= 5


@settings(max_examples=600)
@given(st.data(), plain_data)
def test_any_value_of_any_parameter_is_taken_or_refused(data, value):
    from napari_microprep.workflow.catalogue import our_declarations

    declared = data.draw(st.sampled_from(list(our_declarations().values())))
    name = data.draw(st.sampled_from(list(declared.model_fields)))
    with contextlib.suppress(ValueError):
        (entry,) = mp.Recipe([{declared.name: {name: value}}]).entries
        assert isinstance(entry.declaration, declared)


def test_history_undoes_and_redoes_every_kind_of_edit():
    a, b, c = (entry.declaration for entry in mp.Recipe(["invert", "crop", "to_grey"]).entries)
    start = History().with_entries([Entry(a), Entry(b)])
    edits = {
        (Entry(b), Entry(a)): start.with_entries(swapped(start.entries, 0)),
        (Entry(a), Entry(c)): start.edited(1, c),
        (Entry(a, enabled=False), Entry(b)): start.switched(0, enabled=False),
        (): start.reset(),
    }
    for entries, edited in edits.items():
        assert edited.entries == edited.undone().redone().entries == entries
        assert edited.undone().entries == start.entries
    assert not start.undone().with_entries([Entry(c)]).future


@pytest.mark.parametrize("steps", ["recipe.yaml", {"delineate": {"threshold": 5}}, None])
def test_steps_come_as_a_list(steps):
    with pytest.raises(ValueError, match="takes a list of steps"):
        mp.Recipe(steps)


def test_a_result_names_the_blank_field_and_the_dark_frame_that_made_it(tmp_path):
    blank = np.tile(np.linspace(100, 200, 200, dtype=np.float32), (200, 1))
    mp.write(blank, tmp_path / "blank.tif")
    mp.write(blank.T / 20, tmp_path / "dark.tif")
    background = mp.measured_background(tmp_path / "blank.tif", dark=tmp_path / "dark.tif")
    mp.write(mp.correct_illumination(mp.Image(blank.T), background), tmp_path / "result.tif")
    again = mp.Recipe.load(tmp_path / "result.tif")(blank.T)
    np.testing.assert_array_equal(again, mp.read(tmp_path / "result.tif"))


def test_a_tilde_is_the_home_folder_or_else_part_of_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    mp.Recipe(["invert"]).save("~/recipe.yaml")
    assert mp.Recipe.load("~/recipe.yaml") == mp.Recipe.load("recipe.yaml")
    mp.write(np.eye(3), "~copy.tif")
    np.testing.assert_array_equal(mp.read("~copy.tif"), np.eye(3))
