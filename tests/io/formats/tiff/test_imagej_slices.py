import numpy as np
import pytest
import tifffile

import napari_microprep as mp


@pytest.mark.parametrize(
    ("entries", "is_volume"),
    [
        ("", False),
        ("unit=micron", False),
        ("hyperstack=true\nunit=micron\nfinterval=30", False),
        ("unit=micron\nspacing=2\nfinterval=30", True),
        ("hyperstack=true", True),
    ],
)
def test_slices_that_may_be_a_time_lapse_are_no_volume(tmp_path, entries, is_volume):
    text = f"ImageJ=1.54f\nimages=6\nslices=6\n{entries}\nloop=false\n"
    tifffile.imwrite(tmp_path / "a.tif", np.ones((6, 8, 9), "u1"), description=text, metadata=None)
    image = mp.read(tmp_path / "a.tif")
    assert (image.axes, image.is_volume()) == ("ZYX", is_volume)
