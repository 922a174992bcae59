import pickle

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.io.metadata.axes import Reordered

PIXELS = np.arange(3 * 6 * 8, dtype="uint8").reshape(3, 6, 8)


@given(st.permutations(range(4)), st.booleans(), st.booleans())
def test_any_order_of_axes_is_numpys(order, stored_as_colour, colour):
    pixels = np.arange(120).reshape(2, 3, 5, 4)
    raster = Reordered(ArrayRaster(pixels, has_samples=stored_as_colour), order, colour=colour)
    expected, plane, box = pixels.transpose(order), raster.all_planes()[-1], Box(1, 0, 2, 2)
    np.testing.assert_array_equal(compute(raster), expected)
    np.testing.assert_array_equal(raster.read(plane, box), expected[plane][box.slices])


@pytest.mark.parametrize(
    ("last", "options", "axes"),
    [
        (False, {"photometric": "minisblack"}, "TYX"),
        (False, {"photometric": "rgb", "planarconfig": "separate"}, "zyx"),
        (True, {"photometric": "rgb"}, "YXC"),
        (True, {"photometric": "minisblack", "planarconfig": "contig"}, "YXT"),
    ],
)
def test_the_user_names_the_axes_as_they_are_stored(tmp_path, last, options, axes):
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(PIXELS, 0, -1) if last else PIXELS, **options)
    image = pickle.loads(pickle.dumps(mp.read(tmp_path / "a.tif", axes=axes)))
    assert image.axes == axes.upper().replace("YX", "") + "YX"
    np.testing.assert_array_equal(image, PIXELS)


def test_what_was_known_of_a_renamed_axis_is_dropped_and_bad_axes_are_refused(tmp_path):
    saved = mp.Image(PIXELS, axes="CYX", channels=list("abc"), pixel_size=(2, 3))
    mp.write(saved, path := tmp_path / "a.tif")
    image = mp.read(path, axes="SYX")
    assert (image.shape, image.channels, image.pixel_size) == ((6, 8, 3), None, (2, 3))
    for axes in ("YX", "TZC", "YYX", "1YX"):
        with pytest.raises(ValueError, match=r"do not fit a, of shape \(3, 6, 8\)"):
            mp.read(path, axes=axes)
