import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_microprep as mp
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.io.storage import scratch
from napari_microprep.sample_data import ore_section
from napari_microprep.workflow.catalogue import find_declaration
from napari_microprep.workflow.document import Document
from napari_microprep.workflow.image_parts import image_parts, without_parts
from napari_microprep.workflow.regions import Regions
from napari_microprep.workflow.script import as_python

ORE = ore_section((64, 80)).image
GRAIN = mp.Roi.rectangle(20, 30, 39, 59).named("grain: <1>")
PHASES = {"thresholds": [100], "names": ["resin", "ore"]}


def step(name, **values):
    return find_declaration(name).create(**values)


def names(document):
    return [entry.declaration.name for entry in document.entries]


def shown(document):
    images = document.results.compute(document.stages)
    document.results.keep(document.stages, images)
    return images


@pytest.fixture
def document():
    return Document(mp.Image(ORE))


def test_measurements_and_labels_follow_the_filters_of_their_image(document):
    document.record(step("area_fractions", **PHASES))
    document.add([step("label_phases", **PHASES)])
    assert document.add([step("invert")], 0) == 1
    assert document.add([step("label_phases", thresholds=[90])], 1) == 2
    document.add([step("set_scale", pixel_size=2)], 2)
    document.add([step("set_scale", pixel_size=0.5)], 1)
    assert names(document) == ["set_scale", "invert", "area_fractions", "label_phases"]
    source, filtered, labels = shown(document)
    assert source.pixel_size == labels.pixel_size == (0.5, 0.5)
    assert_array_equal(filtered, 255 - ORE)
    assert_array_equal(labels, 1 + (255 - ORE >= 90))

    assert document.add([step("crop", roi=GRAIN)], 0) == 3  # another way from the original
    assert names(document) == ["set_scale", "invert", "area_fractions", "label_phases", "crop"]
    assert_array_equal(cropped := document.recipe()(document.source), ORE[20:40, 30:60])
    assert cropped.pixel_size == (0.5, 0.5)


@pytest.mark.parametrize("roi", [GRAIN, mp.Roi.from_mask(GRAIN.mask(mp.Image(ORE).content))])
def test_a_measurement_keeps_to_the_chosen_roi_through_a_crop(document, roi):
    def pixels():
        return [row["pixels"] for row in document.recipe().measure(ORE)]

    document.record(step("area_fractions", **PHASES))
    document.set_regions(Regions((roi,)))
    expected = np.bincount(ORE[20:40, 30:60].ravel() >= 100).tolist()
    assert pixels() == expected
    document.add([step("crop", roi=mp.Roi.rectangle(10, 15, 50, 70))])
    assert pixels() == expected
    document.set_regions(Regions((roi,), chosen=False))
    assert sum(pixels()) == 41 * 56
    for _ in range(3):
        document.undo()
    assert (sum(pixels()), document.regions) == (ORE.size, Regions())


def test_taking_back_a_step_keeps_the_phases_and_rois_that_came_later(document):
    for name in ("invert", "crop"):
        document.add([step(name)])
    for threshold in (80, 90, 100):
        document.record(step("area_fractions", thresholds=[threshold]), merge="drag")
    document.set_regions(Regions((GRAIN,)))
    assert len(document.history.past) == 4
    for left in (["invert"], []):
        document.undo_step()
        assert names(document) == [*left, "area_fractions"]
        assert document.entries[-1].declaration.roi == (GRAIN,)


def test_a_drag_after_undo_is_an_edit_of_its_own(document):
    for name in ("invert", "crop"):
        document.add([step(name)])
    document.record(step("area_fractions", thresholds=[80]), merge="drag")
    document.undo()
    document.record(step("area_fractions", thresholds=[90]), merge="drag")
    document.undo()
    assert names(document) == ["invert", "crop"]


@pytest.fixture
def branched(document):
    """A mask of the image, and an erosion of the image inside it. The image is measured there."""
    mask = document.add([step("local_threshold", size=15)])
    document.set_regions(Regions((ResultRoi.of(Reference(document.stages[mask].name)),)))
    rois = document.rois_on(document.source)
    document.add([step("erosion", roi=rois)], 0)
    document.record(step("area_fractions", **PHASES, roi=rois), 0)
    return document


def test_what_reads_a_result_follows_it_and_a_recipe_puts_that_in_order(branched, tmp_path):
    shown(branched)
    branched.add([step("erosion")], 1)
    mask = mp.erosion(mp.local_threshold(ORE, 15), "square:3")
    assert_array_equal(shown(branched)[2], mp.erosion(ORE, "square:3", roi=mask))
    assert branched.rois_on(branched.stages[1].image) == ()  # a mask is no ROI for itself
    branched.recipe().save(tmp_path / "recipe.yaml")
    recipe = mp.Recipe.load(tmp_path / "recipe.yaml")
    assert recipe.names == ["mask", "filtered"]
    assert [row["pixels"] for row in recipe.measure(ORE)] == np.bincount(ORE[mask] >= 100).tolist()
    (tomorrow := Document(mp.Image(ORE))).open(recipe)
    assert (names(tomorrow), tomorrow.regions) == (names(branched), branched.regions)
    assert tomorrow.recipe() == recipe


def test_a_saved_result_keeps_the_measurements_that_read_other_results(branched, tmp_path):
    rois = branched.rois_on(branched.stages[2].image)
    branched.record(step("area_fractions", **PHASES, roi=rois), 2)
    mp.write(shown(branched)[2].replace(document=branched.notes(2)), tmp_path / "result.tif")
    rows = mp.Recipe.load(tmp_path / "result.tif").measure(ORE)
    assert sum(row["pixels"] for row in rows) == mp.local_threshold(ORE, 15).sum()
    (reopened := Document(mp.read(tmp_path / "result.tif"))).restore()
    assert reopened.entries == ()


def test_a_result_that_is_read_goes_only_with_its_readers(branched):
    with pytest.raises(ValueError, match="Erosion needs the result 'mask'"):
        branched.remove(1)
    branched.rename(1, "bright grains!")
    assert branched.entries[2].declaration.roi[0].name == "bright_grains"
    branched.discard(1)
    assert (names(branched), branched.regions) == (["area_fractions"], Regions())
    assert sum(row["pixels"] for row in branched.recipe().measure(ORE)) == ORE.size


def test_the_first_filter_feeds_all_labels_and_a_named_step_gets_its_own_picture(document):
    document.add([step("local_threshold", size=15)])
    assert document.add([step("label_phases", **PHASES)], 0) == 2
    assert document.add([step("invert")], 0) == 1
    for footprint in ("disk:1", "disk:2"):
        assert document.add([step("dilation", footprint=footprint)], 2, name="wide") == 4
    assert [stage.parent for stage in document.stages] == [None, 0, 1, 1, 2]
    _, _, mask, phases, wide = shown(document)
    assert_array_equal(mask, mp.local_threshold(~ORE, 15))
    assert_array_equal(phases, 1 + (~ORE >= 100))
    assert_array_equal(wide, mp.dilation(np.asarray(mask), "disk:2"))
    document.remove(0)
    assert_array_equal(shown(document)[2], 1 + (ORE >= 100))


def test_an_edit_that_does_not_fit_changes_nothing(document):
    document.add([step("invert")])
    history = document.history
    with pytest.raises(ValueError, match="outside the image"):
        document.update({0: step("invert", roi=mp.Roi.rectangle(90, 90, 99, 99))})
    assert document.history is history


@pytest.mark.parametrize("has_room", [True, False])
def test_the_earlier_result_is_kept_where_there_is_room(document, has_room, monkeypatch, tmp_path):
    monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    document.add([step("invert")])
    first = shown(document)[-1]
    document.add([step("invert", roi=GRAIN)])
    images = document.results.compute(document.stages)
    with monkeypatch.context() as patch:
        patch.setattr(scratch, "free_bytes", lambda: ORE.size * (100 if has_room else 1))
        document.results.keep(document.stages, images)
    document.undo()
    assert (shown(document)[-1] is first) == has_room
    assert_array_equal(shown(document)[-1], 255 - ORE)


def test_a_recipe_and_a_saved_result_bring_all_back(document, tmp_path):
    document.add([step("invert"), step("crop", roi=mp.Roi.rectangle(10, 15, 50, 70))])
    document.record(step("area_fractions", **PHASES))
    document.set_regions(Regions((GRAIN,)))
    document.recipe().save(tmp_path / "recipe.yaml")
    mp.write(shown(document)[-1].replace(document=document.notes(1)), tmp_path / "result.tif")
    assert "version: 3" in (text := (tmp_path / "recipe.yaml").read_text(encoding="utf-8"))
    assert "# The ROI of step 2 (Crop) belongs to one image." in text
    for name in ("recipe.yaml", "result.tif"):
        (tomorrow := Document(mp.Image(ORE))).open(mp.Recipe.load(tmp_path / name))
        assert tomorrow.history.present == document.history.present

    (result := Document(mp.read(tmp_path / "result.tif"))).restore()
    assert result.regions.rois == (mp.Roi.rectangle(10, 15, 29, 44).named(GRAIN.name),)
    assert result.recipe().measure(result.source) == document.recipe().measure(ORE)


def test_the_rois_of_a_recipe_that_lists_none_come_from_its_steps(document):
    crop = {"crop": {"roi": mp.Roi.rectangle(10, 15, 50, 70)}}
    document.open(mp.Recipe([crop, {"histogram": {"roi": mp.Roi.rectangle(10, 15, 29, 44)}}]))
    assert document.regions == Regions((GRAIN.named(""),))


def test_the_parts_of_one_image_can_be_dropped():
    blank = mp.measured_background(np.full(ORE.shape, 9.0))
    recipe = mp.Recipe(
        [
            {"correct_illumination": {"background": blank}},
            {"correct_illumination": {"background": mp.gaussian_background(ORE, size=31)}},
            {"reconstruction": {"marker": [(5, 5)]}},
            {"invert": {"roi": GRAIN}},
        ]
    )
    parts = image_parts(recipe.entries)
    assert [(part.index, part.kind) for part in parts] == [
        (1, "background"),
        (2, "marker"),
        (3, "ROI"),
    ]
    _, estimated, marked, inverted = general = without_parts(recipe.entries, parts)
    assert estimated.declaration.background.size == 31
    assert (marked.enabled, inverted.declaration.roi, image_parts(general)) == (False, (), [])


def test_a_script_repeats_named_rois_masks_and_one_channel(tmp_path):
    image = mp.Image(np.stack([ORE, ORE.T.reshape(ORE.shape)]), channels=["DAPI", "CD3"])
    mp.write(image, tmp_path / "cells.ome.tif")
    recipe = mp.Recipe(
        [
            {"invert": {"roi": [GRAIN, mp.Roi.ellipse(0, 0, 9, 9)]}},
            {"invert": {"roi": ORE > 100}},
            {"invert": {"only_channel": "CD3"}},
            {"set_scale": {"pixel_size": "270nm"}},
            {"select": {"c": "CD3"}},
        ]
    )
    exec(as_python(recipe, tmp_path / "cells.ome.tif"), {})
    assert_array_equal(mp.read(tmp_path / "cells-processed.ome.tif"), recipe(image))
