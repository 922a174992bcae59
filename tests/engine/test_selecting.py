import numpy as np
import pytest

from napari_microprep.engine.selecting import select

VIEWS = np.s_[...], np.s_[1:, 2:-3], np.s_[::-1], np.s_[:, ::2], np.s_[:1], np.s_[:, :0]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize(
    ("dtype", "shape", "axes"),
    [("u1", (9, 99), 2), ("?", (9, 99, 3), 2), ("f4", (4, 9, 21), 3), ("c8", (9, 21), 2)],
)
def test_select_is_numpys_where_for_any_layout(rng, view, dtype, shape, axes):
    pixels, other = (rng.integers(0, 3, shape).astype(dtype)[view] for _ in range(2))
    first = (rng.random(shape[:axes]) < 0.5)[view]
    spread = first.reshape(first.shape + (1,) * (len(shape) - axes))
    np.testing.assert_array_equal(select(first, pixels, 1), np.where(spread, pixels, 1))
    expected = np.where(spread, pixels, other)
    np.testing.assert_array_equal(select(first, pixels, other), expected)
    select(first, pixels, other, pixels)
    np.testing.assert_array_equal(pixels, expected)
