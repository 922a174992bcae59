"""After any edits, a document, its recipe and the record of each picture give the same pixels."""

import random
from contextlib import suppress

import pytest
from numpy.testing import assert_array_equal

import napari_microprep as mp
from napari_microprep.engine.provenance import StepListing
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.workflow.document import Document
from napari_microprep.workflow.recipe_format import steps_as_data
from napari_microprep.workflow.regions import Regions
from napari_microprep.workflow.wiring import swapped
from tests.workflow.test_document import ORE, PHASES, shown, step


def add(document, choose):
    stage, other = (choose(range(len(document.stages))) for _ in "ab")
    image, before = document.stages[stage].image, len(document.entries)
    rois = document.rois_on(image)
    marker = document.input(other, given=image)
    new = choose(
        [
            step("erosion", roi=rois),
            step("invert", roi=rois),
            step("local_threshold", size=choose([9, 15]), roi=rois),
            step("reconstruction", marker=marker),
            step("crop", roi=mp.Roi.rectangle(2, 3, 50, 60)),
            step("area_fractions", **PHASES, roi=rois),
            step("measure_objects", intensity=marker, roi=rois),
        ]
    )
    index = document.add([new], stage, name=choose([None, None, None, "kept"]))
    own = document.entries[document.stages[index].start : document.stages[index].stop]
    assert new.name in [entry.declaration.name for entry in own]
    assert len(document.entries) >= before


def choose_roi(document, choose):
    roi = ResultRoi.of(Reference(choose(document.stages).name))
    document.set_regions(Regions(choose([(roi,), (roi,), ()])))


def edit(document, choose):
    history, stage = document.history, choose(range(len(document.stages)))
    actions = [document.undo, document.redo, document.undo_step]
    actions += [lambda: document.add([step("set_scale", pixel_size=choose([1, 2]))], stage)]
    if stage:
        actions += [lambda: document.discard(stage), lambda: document.rename(stage, "my result")]
    if len(history.entries) > 1:
        index = choose(range(len(history.entries) - 1))
        enabled = not history.entries[index].enabled
        actions += [
            lambda: document.remove(index),
            lambda: document.edit(history.switched(index, enabled=enabled)),
            lambda: document.edit(history.with_entries(swapped(history.entries, index))),
        ] * 2
    choose(actions)()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [*range(20), 42, 64, 137])
def test_a_document_and_its_recipe_agree(seed):
    document, choose = Document(mp.Image(ORE)), random.Random(seed).choice
    for _ in range(25):
        with suppress(ValueError):  # a refusal
            choose([add, add, add, choose_roi, edit, edit])(document, choose)
    recipe = mp.Recipe(steps_as_data(document.recipe().entries))
    recipe.regions = document.regions
    (reopened := Document(document.source)).open(recipe)
    assert [stage.steps for stage in reopened.stages] == [stage.steps for stage in document.stages]
    try:
        pictures = shown(document)
    except ValueError as error:
        assert "is empty" in str(error)
        return
    for stage, picture in zip(document.stages, pictures, strict=True):
        name = stage.name if recipe.names or stage.parent is None else None
        for again in (
            recipe(document.source, result=name),
            mp.Recipe(StepListing(picture.steps).steps)(document.source),
        ):
            assert_array_equal(again, picture)
            assert again.pixel_size == picture.pixel_size
