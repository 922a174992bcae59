"""The parts of a CZI scene that were never scanned, which its readers fill with black."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.raster import Array, Plane, Raster


def unscanned(path: Path, scene: int, size: tuple[int, int]) -> Raster | None:
    """True outside the tiles of the scene at that index; None if it is one rectangle."""
    # It comes with bioio-czi.
    czi = import_module("pylibCZIrw.czi") if find_spec("pylibCZIrw") else None
    if czi is None or not hasattr(czi.CziReader, "enumerate_subblocks"):
        inform(f"Unscanned parts of {path.name} are read as black: upgrade pylibCZIrw to find them")
        return None
    tiles: set[Box] = set()

    def keep(_index: int, block: Any) -> bool:
        at, is_full_size = block.logicalRect, block.physicalSize.w == block.logicalRect.w
        if is_full_size and (not scenes or block.coordinate.to_dict().get("S") == scenes[scene]):
            tiles.add(Box(at.y, at.x, at.y + at.h, at.x + at.w))
        return True

    with czi.open_czi(str(path)) as file:
        scenes = sorted(file.scenes_bounding_rectangle)
        file.enumerate_subblocks(keep)
    edges = np.array(list(tiles)).reshape(-1, 4)
    if len(edges) < 2:
        return None
    edges -= np.tile(edges[:, :2].min(axis=0), 2)
    return _Outside(edges, size) if tuple(edges[:, 2:].max(axis=0)) == size else None


class _Outside(Raster):
    def __init__(self, edges: Array, size: tuple[int, int]) -> None:
        super().__init__(size, bool, has_samples=False)
        self._edges = edges

    def read(self, plane: Plane, box: Box) -> Array:
        out, edges = np.ones(box.shape, bool), self._edges
        touches = (edges[:, :2] < box[2:]).all(axis=1) & (edges[:, 2:] > box[:2]).all(axis=1)
        for tile in edges[touches].tolist():
            out[(Box(*tile) & box).within(box).slices] = False
        return out
