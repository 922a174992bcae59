import napari_microprep as mp
from tests.report.conftest import Page
from tests.report.test_one_image import SHARES, three_particles


def test_measure_and_batch_write_reports_and_measure_a_picture_of_the_map(
    viewer, open_widget, settle, answer_dialogs, tmp_path
):
    def press(widget, button, name):
        answer_dialogs(tmp_path / name)
        button.click()
        settle(widget)
        assert f"Saved {name}" in widget.status.text()
        return tmp_path / name

    (fields := tmp_path / "fields").mkdir()
    mp.write(mp.Image(three_particles(), pixel_size=(2, 2)), fields / "a.tif")
    measure = open_widget("Measure")
    viewer.open(fields / "a.tif", plugin="napari-microprep")
    settle(measure)
    suggested = Page(press(measure, measure.report_button, "suggested.html"))
    assert suggested.table("Shares")["Pixels"] == ["5,244", "700", "200"]
    assert [e.declaration.name for e in measure.document.entries] == ["area_fractions"]
    measure.medium.value = 1
    settle(measure)
    page = Page(press(measure, measure.report_button, "one.html"))
    assert page.table("Liberated share of each")["Liberated (%)"] == ["57.1", "50.0"]
    picture = press(measure, measure.picture_button, "map.svg")
    assert "Phase 1 (medium)" in picture.read_text(encoding="utf-8")

    (fields / "b.tif").write_text("no image")
    mp.Recipe(SHARES).save(tmp_path / "recipe.yaml")
    batch = open_widget("Batch")
    batch.source.value, batch.recipe_file.value = str(fields), str(tmp_path / "recipe.yaml")
    settle(batch)
    page = Page(press(batch, batch.report_button, "all.html"))
    assert page.table("Failed")["File"] == ["b.tif"]
    assert page.table("Each field")["Image"] == ["a.tif"]
