import pytest

import napari_microprep as mp
from napari_microprep.sample_data import ore_section


@pytest.fixture
def fields(tmp_path):
    (folder := tmp_path / "fields").mkdir()
    for seed in (1, 2, 10):
        mp.write(ore_section((96, 96), seed=seed).image, folder / f"field {seed}.tif")
    return folder
