import numpy as np
from numpy.testing import assert_array_equal

import napari_microprep as mp
from napari_microprep.filters.extent.steps import Crop, DataBar
from napari_microprep.workflow.document import Document

PIXELS = np.arange(60, dtype=np.uint8).reshape(10, 6)
TOP = mp.Roi.rectangle(0.5, 0.5, 6.5, 4.5)


def test_a_crop_keeps_the_scale_and_the_place_and_without_a_roi_cuts_off_the_data_bar():
    image = mp.Image(np.stack([PIXELS] * 2), pixel_size=(2, 3), data_bar=2)
    cropped = mp.crop(image, TOP)
    assert_array_equal(cropped, [PIXELS[1:7, 1:5]] * 2)
    assert (cropped.pixel_size, cropped.position, cropped.data_bar) == ((2, 3), {"Y": 2, "X": 3}, 0)
    assert_array_equal(mp.crop(image), [PIXELS[:8]] * 2)


def test_a_data_bar_that_is_set_after_a_crop_is_counted_from_the_bottom_of_the_crop():
    document = Document(mp.Image(PIXELS))
    document.add([DataBar.create(rows=2)], document.add([Crop.create(roi=TOP)]))
    result = document.recipe()(document.source)
    assert_array_equal(result.without_data_bar(), PIXELS[1:5, 1:5])
