import numpy as np
import pytest

from napari_microprep.kernels.grouped_sums import add_outer_products
from napari_microprep.kernels.small_matrices import multiply, scan_shifts, solve, tridiagonalise


@pytest.mark.parametrize("inner", [1, 2, 3, 4, 7, 13])
def test_the_product_is_numpys(rng, inner):
    left = rng.normal(size=(5, inner)) * (rng.random((5, inner)) < 0.4)
    right, out = rng.normal(size=(2, inner, 9)), np.full((2, 5, 9), np.nan)
    multiply(left, right, out)
    np.testing.assert_allclose(out, left @ right, atol=1e-12)


@pytest.mark.parametrize("band", [0, 3, 30])
def test_the_solution_is_numpys_whatever_the_band(rng, band):
    root = np.tril(np.triu(rng.normal(size=(30, 30))), band) * (rng.random((30, 30)) < 0.5)
    matrix, vector = root @ root.T + 0.1 * np.eye(30), rng.normal(size=30)
    expected = np.linalg.solve(matrix, vector)
    solve(matrix, vector)
    np.testing.assert_allclose(vector, expected, atol=1e-9)


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (2, 2), (25, 25), (25, 3)])
def test_shifted_matrices_have_their_determinants_and_inverses(rng, size, rank):
    root = rng.normal(size=(size, rank))
    matrix, vector = root @ root.T, root @ rng.normal(size=rank)
    bands, factors, out = np.empty((2, size)), np.logspace(-3, 6, 4), np.empty((2, 4))
    tridiagonalise(matrix.copy(), vector.copy(), bands)
    largest = scan_shifts(bands, factors, out)
    assert largest == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    for height, (taken, logs) in zip(factors / largest, out.T, strict=True):
        shifted = np.eye(size) + height * matrix
        assert taken == pytest.approx(height * vector @ np.linalg.solve(shifted, vector))
        assert logs == pytest.approx(np.linalg.slogdet(shifted)[1])


def test_outer_products_are_summed_by_group_and_in_all(rng):
    rows, weights, groups = rng.normal(size=(40, 5)), rng.random(40), rng.integers(0, 3, 40)
    own, shared = np.zeros((3, 2, 5)), np.zeros((3, 5))
    add_outer_products(rows, weights, groups, own, shared)
    np.testing.assert_allclose(shared, (rows.T * weights @ rows)[2:])
    for group in range(3):
        np.testing.assert_allclose(own[group], (rows.T * weights * (groups == group) @ rows)[:2])
