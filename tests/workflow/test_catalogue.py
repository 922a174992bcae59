"""What must hold for every declared step, so that a new one is covered without asking."""

import runpy

import dask.array as da
import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.steps.step import Step
from napari_microprep.sample_data import ore_section
from napari_microprep.workflow.catalogue import catalogue
from napari_microprep.workflow.script import as_python

REQUIRED = {
    "marker": "points:20,20",
    "kernel": "1,2,1",
    "thresholds": "60,120",
    "footprint": "disk:2",
    "pixel_size": "0.5um",
}
ROI = "ellipse:10,10,70,80"
STEPS = [name for name, declared in catalogue().items() if issubclass(declared, Step)]
STEPS.remove("project")  # it needs a stack, and has tests of its own


def required_values(name):
    fields = catalogue()[name].parameters()
    return {key: REQUIRED[key] for key, field in fields.items() if field.is_required()}


@pytest.fixture(scope="module")
def ore():
    return ore_section((90, 100)).image


@pytest.mark.parametrize("name", catalogue())
def test_it_is_explained_and_survives_a_recipe_file(tmp_path, name):
    declared = catalogue()[name]
    assert declared.summary().endswith(".")
    assert all(field.description for field in declared.parameters().values())
    recipe = mp.Recipe([{name: {**required_values(name), "roi": ROI}}])
    recipe.save(tmp_path / "recipe.yaml")
    assert mp.Recipe.load(tmp_path / "recipe.yaml") == recipe


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STEPS)
def test_recipe_chunks_command_and_script_give_the_same_pixels(tmp_path, ore, name):
    values = {**required_values(name), "roi": ROI}
    recipe = mp.Recipe([{name: values}])
    expected = recipe(ore)
    np.testing.assert_allclose(recipe(da.from_array(ore, (31, 17))), expected, atol=1e-4)
    mp.write(ore, source := tmp_path / "ore.tif")
    flags = [
        word for key, value in values.items() for word in (f"--{key}".replace("_", "-"), value)
    ]
    assert main([name.replace("_", "-"), str(source), str(tmp_path / "out.ome.tif"), *flags]) == 0
    np.testing.assert_array_equal(mp.read(tmp_path / "out.ome.tif"), expected)
    (tmp_path / "script.py").write_text(as_python(recipe, source), encoding="utf-8")
    runpy.run_path(str(tmp_path / "script.py"))
    np.testing.assert_array_equal(mp.read(tmp_path / "ore-processed.ome.tif"), expected)
