import pytest

import napari_microprep as mp
from tests.measure.classification.scenes import scene, strokes


@pytest.fixture(scope="package")
def taught():
    pixels, truth = scene()
    image = mp.Image(pixels, pixel_size=(0.5, 0.5))
    return pixels, truth, mp.train_phases(image, strokes(truth), ["smooth", "rough", "bright"])
