from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.box import Box

AREA = Box(0, 0, 14, 14)
halves = st.integers(-6, 34).map(lambda number: Fraction(number, 2))


def in_polygon(y, x, vertices):
    """On an edge, or with an odd number of edges to its right; in exact arithmetic."""
    crossings = 0
    for (y0, x0), (y1, x1) in zip(vertices, vertices[1:] + vertices[:1], strict=True):
        between = min(y0, y1) <= y <= max(y0, y1) and min(x0, x1) <= x <= max(x0, x1)
        if between and (y - y0) * (x1 - x0) == (x - x0) * (y1 - y0):
            return True
        if (y0 > y) != (y1 > y):
            crossings += x < x0 + (y - y0) * (x1 - x0) / (y1 - y0)
    return crossings % 2 == 1


@given(st.lists(st.tuples(halves, halves), min_size=3, max_size=7), st.integers(1, 14))
def test_a_polygon_holds_the_centres_inside_or_on_it_whatever_the_tiles(vertices, side):
    roi, mask = mp.Roi.polygon(np.array(vertices, float)), np.zeros(AREA.shape, bool)
    for tile in AREA.split(side, side):
        mask[tile.slices] = roi.mask(tile)
    expected = [[in_polygon(y, x, vertices) for x in range(14)] for y in range(14)]
    np.testing.assert_array_equal(mask, expected)


@given(st.floats(0, 3.2), st.floats(0.6, 9), st.floats(0.6, 9))
def test_a_turned_ellipse_follows_its_equation(angle, a, b):
    u, v = np.array([np.sin(angle), np.cos(angle)]), np.array([np.cos(angle), -np.sin(angle)])
    centre = np.array([6.13, 7.29])
    corners = [centre + i * a * u + j * b * v for i, j in ((-1, -1), (-1, 1), (1, 1), (1, -1))]
    offsets = np.moveaxis(np.indices(AREA.shape), 0, -1) - centre
    expected = (offsets @ u / a) ** 2 + (offsets @ v / b) ** 2 <= 1
    np.testing.assert_array_equal(mp.Roi.parse({"ellipse": corners}).mask(AREA), expected)


def test_corners_may_come_in_either_order():
    assert mp.Roi.rectangle(5, 9, 2, 3).bounds == Box(2, 3, 6, 10)
    assert mp.Roi.ellipse(8, 8, 2, 2).mask(AREA).sum() == 29  # the disk of radius 3


@pytest.mark.parametrize(
    "text",
    ["rectangle:1,2,3.5,4", "ellipse:0,0,5,9", "polygon:0,0,4,1,2,7", "ellipse:0,2,1,4,5,2,4,0"],
)
def test_a_roi_survives_being_described(text):
    roi = mp.Roi.parse(text)
    assert mp.Roi.parse(roi.describe()) == roi


@pytest.mark.parametrize(
    ("roi", "cause"),
    [
        (mp.Roi.rectangle(20, 20, 30, 30), "outside the image"),
        (mp.Roi.rectangle(1.2, 1.2, 1.8, 1.8), "empty"),
        (mp.Roi.polygon([(-9, 5), (5, -9), (-9, -9)]), "empty"),
        ([], "empty"),
        ("circle:1,2,3", "unknown ROI shape"),
        ("rectangle:1,2,3", "pairs of numbers"),
        ("rectangle:0,0,nan,3", "finite"),
        (np.ones((10, 10)), "a mask or labels"),
        (7, "a Roi, a mask, or a list"),
    ],
)
def test_a_useless_roi_is_refused(roi, cause):
    with pytest.raises(ValueError, match=cause):
        mp.invert(np.zeros((10, 10), np.uint8), roi=roi)
