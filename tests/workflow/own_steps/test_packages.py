"""Real packages, built and installed apart, that add steps through the entry point."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp

PROJECT = """
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"
[project]
name = "{name}"
version = "1"
[project.entry-points."napari_microprep.steps"]
steps = "{module}"
[tool.hatch.build.targets.wheel]
only-include = ["{module}.py"]
"""
HEADER = "import napari_microprep as mp\nimport numpy as np\nfrom scipy import ndimage\n"
MODULES = {
    "lab-steps": '''
@mp.step(margin=lambda size: size // 2)
def spread(pixels, size: int = 3):
    """Spread the bright pixels."""
    return ndimage.maximum_filter(pixels, size)

class Brightest(mp.Measurement):
    """The highest grey level."""
    name = "brightest_level"
    def measure(self, image):
        return mp.Table(("highest",), [(int(np.max(np.asarray(image))),)])

twin = mp.step(margin=0, name="twin")(lambda pixels: pixels)
median = mp.step(margin=0, name="median")(lambda pixels: pixels * 0)
''',
    "rival-steps": 'twin = mp.step(margin=0, name="twin")(lambda pixels: pixels)',
    "broken-steps": "import a_library_that_is_absent",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, wheels = tmp_path_factory.mktemp("packages"), []
    for name, code in MODULES.items():
        project, module = folder / name, name.replace("-", "_")
        project.mkdir()
        (project / "pyproject.toml").write_text(PROJECT.format(name=name, module=module))
        (project / f"{module}.py").write_text(HEADER + code)
        wheels.append(project)
    install = [sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation"]
    subprocess.run([*install, "--quiet", "--target", folder / "site", *wheels], check=True)
    return folder / "site"


@pytest.fixture
def microprep(site, tmp_path, rng):
    mp.write(rng.integers(1, 200, (40, 50), np.uint8), tmp_path / "in.tif")
    paths = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))

    def run(*words):
        return subprocess.run(
            [sys.executable, "-m", "napari_microprep.cli", *words],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": paths},
        )

    return run


def test_their_steps_run_and_a_recipe_names_the_missing_package(microprep, tmp_path):
    assert microprep("spread", "in.tif", "out.ome.tif", "--size", "5").returncode == 0
    pixels = np.asarray(mp.read(tmp_path / "in.tif"))
    wanted = ndimage.maximum_filter(pixels, 5)
    np.testing.assert_array_equal(mp.read(tmp_path / "out.ome.tif"), wanted)
    assert microprep("brightest-level", "in.tif").stdout.split() == ["highest", str(pixels.max())]
    with pytest.raises(ValueError, match="needs the package lab-steps, which is not installed"):
        mp.Recipe.load(tmp_path / "out.ome.tif")


def test_a_broken_package_and_equal_names_stop_nothing_else(microprep, tmp_path):
    shown = microprep("--help")
    assert "Spread the bright pixels." in shown.stdout
    assert "broken-steps failed to load (ModuleNotFoundError" in shown.stdout + shown.stderr
    refused = microprep("twin", "in.tif", "twin.tif")
    assert refused.returncode
    assert "each have a step called 'twin'" in refused.stderr
    assert microprep("median", "in.tif", "out.tif", "--footprint", "disk:1").returncode == 0
    assert np.asarray(mp.read(tmp_path / "out.tif")).all()
