import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.kernels.chords import plan_mask
from napari_microprep.kernels.periodic_lines import best_plan

shapes = mp.footprints


@pytest.mark.parametrize(
    "footprint",
    [
        *map(shapes.disk, (7, 9.5, 13, 15, 25, 31)),
        shapes.disk(12, anchor=(2, 20)),
        shapes.ellipse(22, 41),
        shapes.octagon(11),
        shapes.diamond(12),
        shapes.line(31, 30),
        shapes.Footprint(np.tril(np.ones((17, 17)))),
    ],
)
def test_the_quickest_plan_is_exact(rng, footprint):
    # Few dark pixels, so that each prints the footprint and a wrong point of it would show.
    pixels = np.where(rng.random((90, 130)) < 0.001, rng.integers(0, 99, (90, 130)), 255)
    pixels, mask = pixels.astype(np.uint8), np.asarray(footprint)
    origin = np.subtract(footprint.anchor, np.array(mask.shape) // 2)
    expected = ndimage.minimum_filter(
        pixels, footprint=mask, mode="constant", cval=255, origin=origin
    )
    np.testing.assert_array_equal(mp.erosion(pixels, footprint), expected)


def test_a_large_disk_takes_fewer_reads_than_by_chords():
    mask = np.asarray(shapes.disk(31))
    assert len(best_plan(mask, (31, 31)).taps) < len(plan_mask(mask, (31, 31)).taps) / 2
