"""The outlines of a mosaic's tiles: a Shapes layer in which the user can drag them."""

from __future__ import annotations

import numpy as np
from napari import Viewer
from napari.layers import Layer, Shapes

from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.raster import Mosaic
from napari_microprep.mosaic.registration import Registration
from napari_microprep.viewer.layers.convert import AUXILIARY
from napari_microprep.viewer.layers.shapes import add_shapes_over

# From Okabe and Ito's palette, which people with colour blindness can tell apart.
COLOURS = {
    "good fit": "#00b386",
    "weak fit": "#f0e442",
    "check": "#ff5a1f",
    "blank": "#56b4e9",
}
_NOT_REGISTERED = "#bbbbbb"
_GOOD_CORRELATION = 0.5


def add_outlines(
    viewer: Viewer, over: Layer, mosaic: Mosaic, registration: Registration | None
) -> Shapes:
    """One rectangle for each tile, coloured by how well it fits, and ready to be dragged."""
    tiles, count = mosaic.tiles, len(mosaic.tiles)
    fits = [_fit(registration, index) for index in range(count)]
    corners = np.array([(0, 0), (0, 1), (1, 1), (1, 0)]) * tiles.size - 0.5
    shapes = add_shapes_over(
        viewer,
        over,
        "Tile outlines",
        data=mosaic.corners[:, np.newaxis] + corners,
        shape_type="rectangle",
        edge_color=[COLOURS.get(fit, _NOT_REGISTERED) for fit in fits],
        features={
            "tile": np.arange(count),
            "name": [tiles.name(index) for index in range(count)],
            "fit": fits,
            "state": registration.states if registration else ["not registered"] * count,
            "correlation": registration.correlations if registration else np.full(count, np.nan),
        },
        metadata=dict(AUXILIARY),
    )
    shapes.mode = "select"
    return shapes


def _fit(registration: Registration | None, index: int) -> str:
    if registration is None:
        return "as given"
    if (state := registration.states[index]) != "registered":
        return "blank" if state == "blank" else "check"
    return "weak fit" if registration.correlations[index] < _GOOD_CORRELATION else "good fit"


def drags(shapes: Shapes, mosaic: Mosaic) -> dict[int, Array]:
    """By how many pixels (y, x) each outline has been moved, if at all."""
    centres = mosaic.corners + np.array(mosaic.tiles.size) / 2 - 0.5
    found: dict[int, Array] = {}
    for tile, vertices in zip(shapes.features["tile"], shapes.data, strict=True):
        # A shape that was drawn later gets the number of a tile, but is not its outline.
        if tile in range(len(centres)):
            found.setdefault(int(tile), np.mean(vertices, axis=0) - centres[int(tile)])
    return {tile: move for tile, move in found.items() if np.abs(move).max() >= 0.5}


def selected_in_words(shapes: Shapes) -> str:
    """The name and the fit of the one outline that is selected."""
    if len(shapes.selected_data) != 1:
        return ""
    tile = shapes.features.iloc[next(iter(shapes.selected_data))]
    correlation = f", correlation {tile['correlation']:.2f}" * bool(tile["correlation"] > 0)
    return f"{tile['name']}: {tile['state']}{correlation}"
