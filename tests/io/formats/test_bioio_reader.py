import sys
from datetime import timedelta
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.io.formats import bioio_reader
from napari_microprep.io.reading import list_series

PIXELS = np.arange(2 * 3 * 2 * 6 * 8, dtype="uint16").reshape(2, 3, 2, 1, 6, 8)
"""Scenes, then T, C, Z, Y and X."""


@pytest.fixture
def decoded(monkeypatch):
    """Stands in for bioio and its CZI plug-in, and lists the chunks that they decode."""
    chunks = []

    def decode(block):
        chunks.append(block.shape)
        return block

    class Reader:
        __module__ = "bioio_czi.reader"

    class BioImage:
        scenes, physical_pixel_sizes = ("left", "right", "colour"), (None, 0.5, 0.25)
        time_interval = timedelta(minutes=1)

        def __init__(self, path):
            if path.read_bytes() != b"ZISRAWFILE":
                raise RuntimeError("unsupported")
            self.reader = Reader()

        def set_scene(self, index):
            if index == 2:
                array = xarray.DataArray(
                    da.zeros((6, 8, 3), dtype="u1") + np.uint8([3, 2, 1]), dims=list("YXS")
                )
            else:
                lazy = da.from_array(PIXELS[index], (1, 1, 1, 4, 8)).map_blocks(
                    decode, meta=PIXELS[0, :0]
                )
                array = xarray.DataArray(lazy, dims=list("TCZYX"), coords={"C": ["DAPI", "GFP"]})
            self.reader.xarray_dask_data = array

    monkeypatch.setitem(sys.modules, "bioio", SimpleNamespace(BioImage=BioImage))
    monkeypatch.setitem(sys.modules, "bioio_czi", SimpleNamespace())
    monkeypatch.setattr(bioio_reader, "unscanned", lambda *_: None)
    return chunks


def test_scenes_open_lazily_with_axes_channels_and_scale(tmp_path, decoded):
    (path := tmp_path / "a.czi").write_bytes(b"ZISRAWFILE")
    assert [each.name for each in list_series(path)] == ["left", "right", "colour"]
    image = mp.read(path, "right")
    assert (image.axes, image.channels) == ("TCYX", ("DAPI", "GFP"))
    assert (image.pixel_size, image.spacing, decoded) == ((0.5, 0.25), {"T": 60}, [])
    for _ in range(2):
        part = image.raster.read((2, 1), Box(3, 1, 5, 4))
    np.testing.assert_array_equal(part, PIXELS[1, 2, 1, 0, 3:5, 1:4])
    assert len(decoded) == 2
    np.testing.assert_array_equal(image, PIXELS[1, :, :, 0])
    assert np.asarray(mp.read(path, "colour"))[0, 0].tolist() == [1, 2, 3]


def test_a_missing_plug_in_gives_the_line_to_install_and_damage_does_not(
    tmp_path, decoded, monkeypatch
):
    monkeypatch.setitem(sys.modules, "bioio_dv", None)
    for name, cause in (("a.dv", "pip install .* bioio-dv$"), ("a.czi", "a.czi is damaged")):
        (tmp_path / name).write_bytes(b"other")
        with pytest.raises(ValueError, match=cause):
            mp.read(tmp_path / name)
    monkeypatch.setitem(sys.modules, "bioio", None)
    with pytest.raises(ValueError, match=r'pip install "napari-microprep\[formats]" bioio-czi$'):
        mp.read(tmp_path / "a.czi")


@pytest.mark.parametrize("line", ["from json import gone", "import gone"])
def test_a_plug_in_that_does_not_load_gives_the_cause(tmp_path, decoded, monkeypatch, line):
    (tmp_path / "bioio_dv.py").write_text(line)
    (tmp_path / "a.dv").write_bytes(b"other")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=r"is installed but does not load: .*'gone'"):
        mp.read(tmp_path / "a.dv")


@pytest.mark.parametrize(
    ("name", "series", "axes", "size", "channels", "means"),
    [
        ("single.czi", 0, "YX", 1.083333, ("Bright",), 3651.559),
        ("two_scenes.czi", 0, "ZYX", 0.195644, ("ChA",), 13530.31),
        ("two_scenes.czi", 1, "ZYX", 0.195644, ("ChA",), 12310.88),
        ("rgb.czi", 0, "YXS", 1.083333, None, [13.809, 28.025, 14.771]),
        ("cluster.nd2", 0, "TZCYX", 0.167809, ("5-FAM/pH 9.0", "FM 4-64/2% CHAPS"), 68.377),
    ],
)
def test_real_files(shared_data, name, series, axes, size, channels, means):
    plugin = f"bioio_{name[-3:]}"
    pytest.importorskip(plugin, reason=f"the optional plug-in {plugin} is not installed")
    image = mp.read(shared_data / "instruments" / name, series)
    assert (image.axes, image.channels) == (axes, channels)
    assert image.pixel_size == pytest.approx((size, size), rel=1e-5)
    found = np.asarray(image).mean(axis=(0, 1) if "S" in axes else None)
    np.testing.assert_allclose(found, means, atol=0.006)


def test_the_unscanned_corner_of_a_czi_is_no_data(shared_data):
    pytest.importorskip("bioio_czi", reason="the optional plug-in bioio_czi is not installed")
    values = np.asarray(mp.read(shared_data / "instruments/generated_l_shaped.czi").with_nan())
    assert np.isnan(values).mean() == 0.25
    assert np.nanmin(values) == 200
