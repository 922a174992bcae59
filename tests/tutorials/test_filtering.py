import numpy as np

import napari_microprep as mp
from napari_microprep.sample_data import ore_section


def test_tutorial(user, tmp_path):
    user.viewer.open_sample("napari-microprep", "ore_section")
    user.open_widget("Start")
    user.choose("Job", "Only filtering")
    user.follow("Remove the halos at edges")
    for label in ("Preview", "Show before", "Apply"):
        user.press(label)
    user.press("Save image…", path=(path := tmp_path / "clean.tif"))

    ore, saved = ore_section().image, mp.read(path)
    np.testing.assert_array_equal(saved, mp.Recipe.load(path)(ore))
    assert saved.pixel_size == (0.5, 0.5)
    halos = (np.count_nonzero((each > 160) & (each < 185)) for each in (np.asarray(saved), ore))
    assert next(halos) < next(halos) / 2
