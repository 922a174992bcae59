import pickle

import numpy as np

from napari_microprep.display.contact_sheet import contact_sheet
from napari_microprep.engine.box import Box
from napari_microprep.sample_data import PHASE_LEVELS, ore_mosaic, ore_section


def test_a_section_is_its_phases_under_its_field():
    ore = ore_section((300, 400), blur=0, noise=0)
    assert set(np.unique(ore.phases)) == {0, 1, 2, 3}
    np.testing.assert_allclose(ore.image, np.array(PHASE_LEVELS)[ore.phases] * ore.field, atol=0.51)


def test_the_mosaic_is_the_same_however_it_is_read():
    mosaic = ore_mosaic()
    assert mosaic.shape == (32000, 64000)
    box = Box(20000, 41000, 21300, 42100)
    whole = mosaic.raster.read((), box)
    assert whole.std() > 5
    elsewhere = pickle.loads(pickle.dumps(mosaic.raster))
    for part in box.split(333, 777):
        np.testing.assert_array_equal(elsewhere.read((), part), whole[part.within(box).slices])


def test_the_levels_of_the_mosaic_look_like_its_reduction():
    mosaic = ore_mosaic((4096, 4096))
    reduced = np.asarray(mosaic).reshape(1024, 4, 1024, 4).mean(axis=(1, 3))
    level = mosaic.levels[1]
    assert np.abs(level.read((), level.bounds) - reduced).mean() < 1.5


def test_a_contact_sheet_shows_each_panel_enlarged():
    panels = {"dark": np.full((10, 10), 40, np.uint8), "light": np.full((10, 10), 200, np.uint8)}
    sheet = contact_sheet(panels, width=100)
    left, right = np.array_split(sheet[..., 0], 2, axis=1)
    assert (left[26:] == 40).sum() == (right[26:] == 200).sum() == 100 * 100
