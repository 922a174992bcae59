"""What must hold for every declared step, so that a new one is covered without asking."""

import runpy

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.workflow.catalogue import our_declarations
from napari_microprep.workflow.script import as_python
from tests.workflow.every_step import STEPS, in_chunks, input_for, required_values

ROI = "ellipse:10,10,70,80"


@pytest.mark.parametrize("name", our_declarations())
def test_it_is_explained_and_survives_a_recipe_file(tmp_path, name):
    declared = our_declarations()[name]
    assert declared.summary().endswith(".")
    assert all(field.description for field in declared.parameters().values())
    recipe = mp.Recipe([{name: {**required_values(name), "roi": ROI}}])
    recipe.save(tmp_path / "recipe.yaml")
    assert mp.Recipe.load(tmp_path / "recipe.yaml") == recipe


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STEPS)
def test_recipe_chunks_command_and_script_give_the_same_pixels(tmp_path, name):
    image = input_for(name)
    values = {**required_values(name), "roi": ROI}
    recipe = mp.Recipe([{name: values}])
    expected = np.asarray(recipe(image))
    np.testing.assert_allclose(recipe(in_chunks(image)).data, expected, atol=1e-4)
    mp.write(image, source := tmp_path / "ore.tif")
    flags = [
        word for key, value in values.items() for word in (f"--{key}".replace("_", "-"), value)
    ]
    assert main([name.replace("_", "-"), str(source), str(tmp_path / "out.ome.tif"), *flags]) == 0
    np.testing.assert_array_equal(mp.read(tmp_path / "out.ome.tif"), expected)
    (tmp_path / "script.py").write_text(as_python(recipe, source), encoding="utf-8")
    runpy.run_path(str(tmp_path / "script.py"))
    np.testing.assert_array_equal(mp.read(tmp_path / "ore-processed.ome.tif"), expected)
