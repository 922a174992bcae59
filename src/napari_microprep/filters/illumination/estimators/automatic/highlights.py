"""Find the light from the brightest matter, such as the bare glass in the gaps of dense tissue.

A stiff surface is laid on the brightest patch of each cell of a grid. Cells that show no such
matter lie below it, and lose their weight.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.pair_fit import (
    Basis,
    Light,
    Scene,
    half_sample_mode,
    tensor_product,
)

CELLS = 12
"""Along each side."""
_SIZES = (50.0, 0.15, 0.1, 0.015, 0.01)
"""What is expected of the surface's terms in log units, by their degree."""
_TERMS = np.array([(i, degree - i) for degree in range(len(_SIZES)) for i in range(degree + 1)])
_TOLERANCES = (0.1, 0.05, 0.03, 0.02, 0.015, 0.015)
"""How far below the surface a highlight still counts, round by round."""


def light_of_highlights(scene: Scene) -> tuple[Light, float] | None:
    """The light of the first field, and its likely error in log units. None for too few patches."""
    means = scene.means[0]
    if min(means.shape) < 4 * CELLS or np.mean(means > 0) < 0.5:
        return None
    logs = np.log(means, out=np.full(means.shape, -np.inf), where=means > 0)
    down, across = (legvander(np.linspace(-1, 1, n), len(_SIZES) - 1) for n in means.shape)
    # Two halves of the cells, in squares of four like a chessboard, show how far to trust them.
    black = (np.indices((CELLS, CELLS)) // 2).sum(axis=0).ravel() % 2 == 0
    surface, first, second = (
        _laid_on(logs, down, across, used) for used in (black | ~black, black, ~black)
    )
    left, right = map(np.linalg.pinv, map(Basis.at, scene.bases, scene.centres))
    coefficients = tensor_product(left, surface, right)
    level = half_sample_mode(logs - surface)
    return Light(scene.bases, coefficients + level), float(np.std(first - second)) / 2


def _laid_on(logs: Array, down: Array, across: Array, used: Array) -> Array:
    """The surface on the highlights of the cells that are `used`."""
    rows, columns = (n // CELLS for n in logs.shape)
    ys, xs = (np.linspace(0, n - n // CELLS, CELLS).astype(int) for n in logs.shape)
    inside = np.add.outer(np.arange(rows) * logs.shape[1], np.arange(columns)).ravel()
    cells = np.add.outer(np.add.outer(ys * logs.shape[1], xs).ravel()[used], inside)
    stiffness, surface = np.diag(np.take(_SIZES, _TERMS.sum(axis=1)) ** -2.0), np.zeros(logs.shape)
    for number, tolerance in enumerate(_TOLERANCES):
        brightest = cells[np.arange(len(cells)), (logs - surface).take(cells).argmax(axis=1)]
        y, x = np.unravel_index(brightest[np.isfinite(logs.take(brightest))], logs.shape)
        terms, values = down[y][:, _TERMS[:, 0]] * across[x][:, _TERMS[:, 1]], logs[y, x]
        above = (values - surface[y, x]) * (number > 0) / tolerance
        for _ in range(8):
            weights = np.where(above < 0, 1 / (1 + above**2), 1 / np.hypot(1, above / 3))
            weighted = terms.T * weights / tolerance**2
            amounts = np.linalg.solve(weighted @ terms + stiffness, weighted @ values)
            above = (values - terms @ amounts) / tolerance
        surface = np.einsum("yk,xk->yx", down[:, _TERMS[:, 0]] * amounts, across[:, _TERMS[:, 1]])
    return surface
