import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.pooling import Figure
from napari_microprep.sample_data import ore_section
from napari_microprep.workflow.batch.groups import group_pattern
from napari_microprep.workflow.batch.summary import FieldFigures, summary_of
from tests.workflow.batch.test_batch import MEASURE, rows_of, run


def test_each_kind_has_its_table_and_the_summary_pools_by_area(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name, dark, rows in ("a", 2, 10), ("b", 24, 30):
        mp.write(
            np.repeat([0, 200], [dark, rows - dark]).astype("u1")[:, None], folder / f"{name}.tif"
        )
    for _ in range(2):  # the second time from the journal
        run(["histogram", *MEASURE], [folder], out := tmp_path / "out")
        fractions = rows_of(out / "area_fractions.csv")
        assert [(r["image"], r["name"], r["pixels"]) for r in fractions[1::2]] == [
            ("a.tif", "light", "8"),
            ("b.tif", "light", "6"),
        ]
        assert "name" not in rows_of(out / "histogram.csv")[0]
        summary = rows_of(out / "summary.csv")
        share = next(heading for heading in summary[0] if "light" in heading)
        expected = [0.8, 0.2, 14 / 40, 0.5, np.std([0.8, 0.2], ddof=1), 0.2, 0.8]
        assert [float(row[share]) for row in summary] == pytest.approx(expected)


def test_groups_are_pooled_apart_and_only_what_all_fields_have():
    count, median = Figure(3, "sum"), Figure(7.0)
    fields = [
        FieldFigures("a", {"n": count, "D50": median, "rare": count}, "w1"),
        FieldFigures("b", {"n": count, "D50": median}, "w1"),
        FieldFigures("c", {"n": count}, "w2"),
    ]
    first, second = (row for row in summary_of(fields).rows if row[1] == "pooled")
    assert (first[:-1], second) == (
        ("w1", "pooled", None, 6, None, None),
        ("w2", "pooled", None, 3, *[None] * 3),
    )
    assert "“rare” is not pooled" in first[-1]


def test_areas_in_pixels_and_in_micrometres_are_not_weighed_together():
    figures = {"n": Figure(3, "sum"), "share": Figure(0.5, "weighted", 100)}
    rows = summary_of([FieldFigures("a", figures), FieldFigures("b", figures, has_scale=True)]).rows
    assert rows[2][:-1] == ("pooled", None, 6, None)
    assert "only some of the images have a scale" in rows[2][-1]


@pytest.mark.parametrize("text", ["w?", "_w[12]", "*_w?.tif", r"_(w\d)", r"w\d+", "s*w?"])
def test_the_forms_of_a_group_pattern(text):
    keys = [group_pattern(text).search(name) for name in ("s1_w1.tif", "s2_w1.tif", "s1_w2.tif")]
    first, second, third = (key.groups() or key[0] for key in keys)
    assert first == second != third


@pytest.mark.parametrize("text", ["*", "(w", "(w)?"])
def test_a_useless_group_pattern_is_refused(text):
    with pytest.raises(ValueError, match="group pattern"):
        group_pattern(text)


@pytest.mark.parametrize("names", [("w1", "w2"), ("lamp1", "lamp2")])
def test_each_group_or_channel_gets_its_own_background(tmp_path, capsys, names):
    ramp = np.linspace(0.55, 1, 128)
    (folder := tmp_path / "in").mkdir()
    for site in range(8):
        scene = np.array([60, 110, 160, 220])[ore_section((128, 128), seed=site).phases]
        for name, light in zip(names, (ramp, ramp[:, None]), strict=True):
            mp.write(np.rint(scene * light).astype("u1"), folder / f"s{site}_{name}.tif")
    mp.Recipe([{"correct_illumination": {"background": "stack"}}]).save(tmp_path / "r.yaml")
    words = ["run", str(tmp_path / "r.yaml"), str(folder), "--out", str(out := tmp_path / "out")]
    assert main(words) == 0
    if names[0] != "w1":  # these are not known to be channels
        assert "--group" in capsys.readouterr().err
        assert "--group" in rows_of(out / "report.csv")[0]["notes"]
        assert main([*words, "--group", "_lamp?", "--dark", "0"]) == 0
        assert "--group" not in capsys.readouterr().err
    for name in names:
        gain = np.asarray(mp.read(out / f"s7_{name}.tif")) / scene
        assert gain.std() / gain.mean() < 0.02


def test_rois_of_the_recipe_are_mentioned_and_can_be_dropped(fields, tmp_path, capsys):
    steps = [{"area_fractions": {"thresholds": [100], "roi": "rectangle:0,0,9,9"}}]
    mp.Recipe(steps).save(tmp_path / "r.yaml")
    words = ["run", str(tmp_path / "r.yaml"), str(fields), "--out", str(out := tmp_path / "out")]
    for more, pixels in ([], 100), (["--general"], 96 * 96):
        assert main(words + more) == 0
        assert ("only inside the ROIs" in capsys.readouterr().out) != bool(more)
        assert sum(int(r["pixels"]) for r in rows_of(out / "area_fractions.csv")) == 3 * pixels


def test_all_fields_get_one_list_of_phases_which_a_new_field_changes(tmp_path):
    def write(name, *greys):
        field = np.random.default_rng(0).normal(np.repeat(greys, 60), 3, (120, 120))
        mp.write(field.astype("uint8"), tmp_path / f"{name}.tif")

    def phases():
        statuses = run(["area_fractions"], [tmp_path / "*.tif"], tmp_path / "out")
        assert set(statuses.values()) == {"done"}
        return [int(row["pixels"]) for row in rows_of(tmp_path / "out" / "area_fractions.csv")]

    write("a", 20, 90)
    assert phases() == [7200, 7200]
    write("b", 90, 200)
    assert phases() == [7200, 7200, 0, 0, 7200, 7200]
    summary = rows_of(tmp_path / "out" / "summary.csv")
    assert any("threshold" in heading and summary[1][heading] for heading in summary[1])
