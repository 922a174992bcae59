import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.measure.objects.density import density_map


def test_it_is_a_gaussian_count_of_centres_per_area(rng):
    dots = np.zeros((303, 401), bool)
    dots[::3, ::3] = rng.random((101, 134)) < np.linspace(0.05, 0.5, 134)
    found = np.asarray(density_map(mp.Image(dots, pixel_size=(1, 0.5)), 40))
    count, area = (
        ndimage.gaussian_filter(a, (20, 40), mode="constant") for a in (1.0 * dots, 0.5 + 0 * dots)
    )
    np.testing.assert_allclose(found, 1e6 * count / area, rtol=0.06)


def test_it_does_not_fall_towards_the_edge_of_what_was_searched():
    dots = np.zeros((200, 300), bool)
    dots[2::5, 2::5] = True
    labels = mp.label(mp.Image(dots), roi=mp.Roi.rectangle(0, 0, 199, 99))
    found = np.asarray(density_map(labels, 20))
    assert found[:, :100] == pytest.approx(1e6 / 25, rel=1e-3)
    assert np.isnan(found[:, 100:]).all()


def test_an_object_of_a_volume_counts_once():
    rods = np.zeros((3, 40, 40), bool)
    rods[:, 5::10, 5::10] = True
    assert np.asarray(density_map(mp.Image(rods, axes="ZYX"), 40)) == pytest.approx(1e4)
