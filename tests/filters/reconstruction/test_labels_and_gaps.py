import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import measure, segmentation

import napari_microprep as mp
from tests.filters.reconstruction.support import cells_of


@pytest.fixture(params=[None, 8])
def cells(request):
    with cells_of(request.param):
        yield


def test_labels_are_not_greys():
    labels = np.zeros((40, 60), np.uint16)
    labels[10:30, :15], labels[10:30, 15:30], labels[10:30, 30:45] = 5, 3, 9
    assert np.unique(mp.clear_border(mp.Image(labels, labels=True))).tolist() == [0, 3, 9]


def test_each_piece_of_a_label_is_kept_or_removed_whole(rng, cells):
    ids = np.kron(rng.integers(0, 4, (12, 14), np.uint16), np.ones((2, 2), np.uint16)) * 70
    image, pieces = mp.Image(ids, labels=True), measure.label(ids)
    assert_array_equal(mp.clear_border(image), segmentation.clear_border(ids))
    marked = ids * np.isin(pieces, [pieces[3, 4], pieces[20, 9]])
    assert_array_equal(mp.reconstruction([(3, 4), (20, 9)], image), marked)
    fits = [
        ndimage.binary_erosion(ids == i, np.ones((3, 3)), border_value=1) for i in (70, 140, 210)
    ]
    opened = ids * np.isin(pieces, pieces[np.any(fits, axis=0)])
    assert_array_equal(mp.opening_by_reconstruction(image, "square:3"), opened)


def test_a_hole_goes_to_the_innermost_label_that_surrounds_it(cells):
    ids = np.zeros((24, 40), np.uint8)
    ids[1:23, 1:23], ids[3:21, 3:21], ids[7:17, 7:17], ids[9:15, 9:15] = 4, 0, 9, 0
    ids[3:5, 3:5] = 2
    ids[4:12, 26:32], ids[4:12, 32:38], ids[6:10, 29:35] = 5, 6, 0  # neither shuts this one in
    expected = ids.copy()
    expected[9:15, 9:15] = 9
    expected[3:21, 3:21][expected[3:21, 3:21] == 0] = 4
    assert_array_equal(mp.fill_holes(mp.Image(ids, labels=True)), expected)


def test_what_makes_no_sense_refuses_labels():
    image = mp.Image(np.eye(4, dtype=np.uint8), labels=True)
    for call in (
        lambda: mp.closing_by_reconstruction(image, "disk:1"),
        lambda: mp.geodesic_dilation([(0, 0)], image),
        lambda: mp.reconstruction([(0, 0)], image, method="erosion"),
        lambda: mp.clear_border(image, connectivity="disk:2"),
    ):
        with pytest.raises(ValueError, match="labels"):
            call()


@pytest.mark.parametrize(
    "call",
    [
        mp.fill_holes,
        mp.clear_border,
        lambda image: mp.opening_by_reconstruction(image, "disk:1", iterations=2),
        lambda image: mp.closing_by_reconstruction(image, "disk:1"),
        lambda image: mp.reconstruction("rectangle:0,0,3,3", image),
        lambda image: mp.geodesic_dilation("rectangle:0,0,3,3", image, size=5),
    ],
)
def test_a_no_data_value_acts_as_nan(rng, cells, call):
    pixels = rng.integers(100, 256, (30, 33), np.uint8)
    gaps = rng.random(pixels.shape) < 0.25
    expected = np.nan_to_num(call(np.where(gaps, np.nan, pixels).astype("f4")), nan=50)
    assert_array_equal(call(mp.Image(np.where(gaps, 50, pixels), nodata=50)), expected)


@pytest.mark.parametrize("kind", ["grey", "floats", "labels", "volume"])
@pytest.mark.parametrize("function", [mp.fill_holes, mp.clear_border])
@pytest.mark.parametrize("widths", [1, [(0, 5), (3, 0)]])
def test_padding_lies_outside_the_image(rng, kind, function, widths):
    pixels = (rng.random((4, 20, 24)) < (0.1 if function is mp.clear_border else 0.7)) * np.uint8(9)
    pixels = pixels.astype("f4" if kind == "floats" else "u1")
    pixels[:, 8, 8] = 7  # a gap within the image is no way out
    widths = [(0, 0), *np.broadcast_to(widths, (2, 2))]
    results = [
        function(mp.Image(each, nodata=7, labels=kind == "labels"), volume=kind == "volume")
        for each in (pixels, np.pad(pixels, widths, constant_values=7))
    ]
    assert (np.asarray(results[0]) != pixels).any()
    assert_array_equal(results[1], np.pad(results[0], widths, constant_values=7))


@pytest.mark.parametrize(("width", "left"), [(15, 1), (16, 0)])
def test_an_unscanned_corner_is_padding_and_a_few_dead_pixels_are_not(width, left):
    pixels = np.zeros((40, 40), np.uint8)
    pixels[:5, :width], pixels[5, 8] = 7, 1
    assert np.asarray(mp.clear_border(mp.Image(pixels, nodata=7)))[5, 8] == left


def test_each_block_of_a_dask_marker_is_computed_once():
    calls = []
    marker = da.zeros((1536, 1536), dtype="u1", chunks=256).map_blocks(
        lambda block: calls.append(1) or block + 1, meta=np.empty((0, 0), "u1")
    )
    assert (mp.reconstruction(marker, np.full(marker.shape, 9, np.uint8)) == 1).all()
    assert len(calls) == 36


def test_it_takes_at_most_ten_bytes_a_pixel(rng):
    mask = np.tile(ndimage.uniform_filter(rng.integers(0, 256, (250, 250), np.uint8), 5), (8, 8))
    marker = mp.erosion(mask, "disk:9")
    mp.reconstruction(marker[:99, :99], mask[:99, :99])
    tracemalloc.start()
    mp.reconstruction(marker, mask)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * mask.size
