import itertools
import json
import pickle
import zipfile

import numpy as np
import pytest
import tifffile

import napari_microprep as mp
from napari_microprep.filters.illumination import nodes
from tests.filters.illumination.scenes import light, lit

SHAPE = (64, 96)
IMAGE = lit(200, light("cos4", SHAPE))


@pytest.fixture(scope="module")
def backgrounds():
    return [
        mp.auto_background(IMAGE),
        mp.gaussian_background(IMAGE, size=41),
        mp.gaussian_background(IMAGE[::-1], size=41),
        mp.periodic_background(IMAGE, pitch=32, dark=4),
        mp.measured_background(IMAGE, dark=IMAGE // 20),
    ]


def test_the_mean_is_arithmetic_whatever_the_order(backgrounds):
    mean = mp.mean_background(backgrounds)
    np.testing.assert_allclose(mean, np.mean(backgrounds, axis=0), rtol=1e-5)
    np.testing.assert_allclose(mean.dark, (4 + IMAGE // 20) / 5, rtol=1e-5)
    for order in itertools.islice(itertools.permutations(backgrounds), 0, None, 17):
        np.testing.assert_array_equal(mp.mean_background(iter(order)), mean)


def test_the_mean_refuses_other_shapes_and_nothing():
    with pytest.raises(ValueError, match=r"\(64, 96\) and \(96, 64\)"):
        mp.mean_background([IMAGE, IMAGE.T])
    with pytest.raises(ValueError, match="at least one"):
        mp.mean_background([])


def test_saving_keeps_every_value_and_the_record(backgrounds, tmp_path):
    for background in [*backgrounds, mp.mean_background(backgrounds)]:
        background.save(tmp_path / "b.background", overwrite=True)
        loaded = mp.Background.load(tmp_path / "b.background")
        assert loaded == background == pickle.loads(pickle.dumps(background))
        assert loaded.record == background.record
        np.testing.assert_array_equal(loaded, background)
    assert backgrounds[1].record == {"kind": "gaussian", "size": 41, "passes": 3, "source": "image"}
    with pytest.raises(FileExistsError):
        background.save(tmp_path / "b.background")


def test_the_file_opens_with_numpy_alone(backgrounds, tmp_path):
    backgrounds[0].save(tmp_path / "b.background")
    with np.load(tmp_path / "b.background", allow_pickle=False) as archive:
        header = json.loads(archive["background.json"])
        values = archive[header["light"][0]["nodes"]]
    assert (header["version"], header["record"]["kind"]) == (2, "auto")
    assert values[0, -1, -1] == np.asarray(backgrounds[0])[-1, -1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3"),
        ({"format": "other"}, "not a background file"),
        ({"colours": 3}, "stated shape"),
        ({"size": [0, 5]}, "damaged.*size"),
    ],
)
def test_newer_and_damaged_files_are_refused_by_name(backgrounds, tmp_path, change, message):
    backgrounds[0].save(tmp_path / "good.background")
    path = tmp_path / "bad.background"
    with zipfile.ZipFile(tmp_path / "good.background") as good, zipfile.ZipFile(path, "w") as bad:
        bad.writestr("light-0.npy", good.read("light-0.npy"))
        header = json.loads(good.read("background.json")) | change
        bad.writestr("background.json", json.dumps(header))
    with pytest.raises(ValueError, match=f"bad.background.*{message}"):
        mp.Background.load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="cut off"):
        mp.Background.load(path)


def test_export_is_a_float_tiff(backgrounds, tmp_path):
    backgrounds[0].export(tmp_path / "b.tif")
    exported = tifffile.imread(tmp_path / "b.tif")
    assert exported.dtype == np.float32
    np.testing.assert_array_equal(exported, backgrounds[0])
    with pytest.raises(ValueError, match="export it"):
        backgrounds[0].save(tmp_path / "c.tif")


def test_a_huge_blank_field_stays_in_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "MEMORY_BYTES", 100)
    mp.write(IMAGE, tmp_path / "blank.tif")
    background = mp.measured_background(tmp_path / "blank.tif", dark=3)
    assert isinstance(background.surfaces[0].nodes, nodes.ImageNodes)
    np.testing.assert_allclose(mp.mean_background([background] * 2), IMAGE - 3.0)


def test_resizing_stretches_the_same_light():
    resized = mp.measured_background(light("cos4", SHAPE)).resized(200, 150)
    np.testing.assert_allclose(resized, light("cos4", (200, 150)), rtol=1e-4)
