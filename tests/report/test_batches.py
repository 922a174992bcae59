import imagecodecs
import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.report import page as pages
from napari_microprep.report import writing
from tests.report.conftest import Page
from tests.report.test_one_image import PHASES, SHARES, three_particles


def fields():
    other = np.tile(three_particles(), (2, 1))
    other[68:88, 4:24] = 200
    return [three_particles(), other]


def test_pooled_tables_are_those_of_the_fields_put_together(report):
    pooled, whole = report(SHARES, fields()), report(SHARES, np.vstack(fields()))
    for caption, _ in whole.tables:
        if not caption.startswith("Sizes"):
            assert pooled.table(caption) == whole.table(caption)
    for name in ("D10", "D50", "P80", "D90"):
        ours, exact = (np.array(p.table("Sizes by area")[name], float) for p in (pooled, whole))
        np.testing.assert_allclose(ours, exact, rtol=0.01)
    assert pooled.table("Each field")["Image"] == ["image (1)", "image (2)"]
    summary = pooled.table("All fields together")
    assert [summary[name][0] for name in ("Pooled", "Mean of fields")] == ["63.0", "66.7"]


def test_fields_with_and_without_a_scale_are_not_pooled(report):
    page = report(SHARES, [mp.Image(fields()[0], pixel_size=(2, 2)), fields()[1]])
    assert "not pooled, because only some of the images have a pixel size" in page.text
    assert page.table("All fields together")["Pooled"][0] == "–"


def test_the_command_lists_a_bad_file_and_goes_on_with_groups(tmp_path, capsys):
    (folder := tmp_path / "in").mkdir()
    for index, field in enumerate(fields() * 2):
        mp.write(field, folder / f"f{index}_w{index % 2}.tif")
    (folder / "bad_w1.tif").write_bytes(b"II*\0 cut off")
    (folder / "notes.txt").write_text("no image")
    mp.Recipe(SHARES).save(recipe := tmp_path / "recipe.yaml")
    command = ["report", str(recipe), str(folder), "--out", str(out := tmp_path / "out.html")]
    assert main([*command, "--group", "_w?", "--pixel-size", "2um"]) == 1
    assert "bad_w1.tif" in capsys.readouterr().err
    page = Page(out)
    assert page.table("Failed")["File"] == ["bad_w1.tif"]
    assert page.table("Skipped")["File"] == ["notes.txt"]
    assert [page.table("All fields", i)["Pooled"][0] for i in (0, 1)] == ["77.8", "55.6"]
    assert page.table("Sizes by area (µm)")
    written = out.read_bytes()
    assert main(command) == 1
    assert "exists already" in capsys.readouterr().err and out.read_bytes() == written


def test_a_shared_background_gives_the_figures_of_run(tmp_path, report):
    (folder := tmp_path / "in").mkdir()
    for index in range(3):
        lit = np.roll(three_particles(), 20 * index, axis=1) * np.linspace(0.6, 1.2, 96)
        mp.write(lit.astype(np.uint8), folder / f"{index}.tif")
    steps = [{"correct_illumination": {"background": "auto"}}, *SHARES]
    mp.Recipe(steps).save(recipe := tmp_path / "recipe.yaml")
    out = tmp_path / "out"
    assert main(["run", str(recipe), str(folder), "--out", str(out), "--background", "mean"]) == 0
    counts = [np.histogram(mp.read(out / f"{i}.tif"), [0, 50, 150, 256])[0] for i in range(3)]
    page = report(steps, folder, background="mean")
    assert page.table("Shares")["Pixels"] == [f"{n:,}" for n in np.sum(counts, axis=0)]
    assert "corrected with one background" in page.text


def test_a_large_batch_says_what_it_leaves_out(report, monkeypatch):
    monkeypatch.setattr(writing, "WITH_PICTURES", 6)
    monkeypatch.setattr(pages, "MAXIMUM_BYTES", 50_000)
    page = report([], [three_particles() > 50] * 10)
    assert page.table("Each field")["count"] == ["3"] * 10
    assert page.table("Sizes and shapes")["Objects"][0] == "30"
    assert "only the first 2 images have a chapter" in page.text
    assert "pictures and plots are left out" in page.text and page.size <= 50_000


@pytest.mark.parametrize(
    ("images", "name", "cause"),
    [
        ("missing.tif", "a.html", "missing.tif does not exist"),
        (["a.tif", "b.tif"], "a.html", "all 2 images failed"),
        ([], "a.html", "there are no images"),
        (np.eye(3), "a.tif", "must end in .html"),
    ],
)
def test_nothing_is_written_without_a_result(tmp_path, images, name, cause):
    with pytest.raises(ValueError, match=cause):
        mp.write_report(mp.Recipe(SHARES), images, tmp_path / name)
    assert not (tmp_path / name).exists()


def test_the_map_command_draws_the_colours_a_legend_and_a_scale_bar(tmp_path, capsys):
    image, recipe = mp.Image(three_particles(), pixel_size=(2, 2)), tmp_path / "recipe.yaml"
    mp.write(image, grey := str(tmp_path / "grey.tif"))
    mp.write(mp.label_phases(image, **PHASES), labels := str(tmp_path / "labels.png"))
    mp.Recipe(SHARES).save(recipe)
    svg, png = tmp_path / "map.svg", tmp_path / "map.png"
    assert main(["map", labels, str(svg)]) == 0
    text = svg.read_text(encoding="utf-8")
    assert all(word in text for word in ("resin (medium)", "_$quartz^$", "&lt;script", "20 µm"))
    assert main(["map", grey, str(png), "--recipe", str(recipe)]) == 0
    assert "save the picture as .svg" in capsys.readouterr().err
    drawn = imagecodecs.imread(png)[..., :3]
    blue, green = ((drawn == c).all(axis=2).sum() for c in [(47, 155, 224), (63, 174, 106)])
    assert blue / green == pytest.approx(700 / 200, rel=0.05)
    assert main(["map", grey, str(tmp_path / "other.png")]) == 1
    assert main(["map", labels, labels, "--overwrite"]) == 1
    assert mp.read(labels).labels
