"""The seam joiner against labelling the whole array at once."""

import numpy as np
import pytest
from skimage import measure

from napari_microprep.engine.box import Box
from napari_microprep.filters.objects.seams import Block, SeamJoiner, TileSums
from napari_microprep.kernels.components import LAST_PIXEL, component_sums, pieces_of


@pytest.mark.parametrize(("connectivity", "axes"), [(6, 1), (18, 2), (26, 3)])
@pytest.mark.parametrize("tile", [(1, 99, 99), (1, 4, 5), (3, 1, 4), (4, 6, 1), (99, 5, 99)])
def test_any_tiling_gives_the_same_objects(rng, connectivity, axes, tile):
    ids = rng.integers(1, 3, (9, 14, 17), np.uint8) * (rng.random((9, 14, 17)) < 0.7 / axes)
    ids[:, :2] = ids[..., :3] = 0
    whole = Block(Box(2, 3, 14, 17), range(9))
    joiner, found = SeamJoiner(whole, connectivity, highest=[LAST_PIXEL]), []
    for block in whole.split(*tile):
        part = ids[(block.slices, *block.box.slices)]
        pieces, corner = pieces_of(part, connectivity), (block.slices[0], *block.box[:2])
        sums = component_sums(pieces, part == 2, corner, ids.shape)
        found += joiner.add(TileSums.of(pieces, sums, block, whole)).tolist()
    expected = []
    for region in measure.regionprops(measure.label(ids, connectivity=axes), ids):
        last = np.ravel_multi_index(region.coords[-1], ids.shape)
        twos = region.area * (region.intensity_max == 2)
        expected.append([region.area, *region.coords.sum(axis=0), twos, last])
    assert sorted(found) == sorted(expected)
