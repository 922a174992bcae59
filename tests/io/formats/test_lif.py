import struct

import liffile
import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.io.reading import list_series, stage_position


def write_lif(path, stored, dimensions, channels, attachment=""):
    """`dimensions` are (id, length, stride, step), and `channels` (tag, offset)."""
    described = "".join(
        f'<DimensionDescription DimID="{id_}" NumberOfElements="{n}" Origin="0" BitInc="0" '
        f'Length="{step * (n - 1)}" Unit="m" BytesInc="{stride}"/>'
        for id_, n, stride, step in dimensions
    )
    listed = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="{8 * stored.itemsize}" '
        'NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" LUTName="Red" IsLUTInverted="0" '
        f'BytesInc="{offset}" BitInc="0"/>'
        for tag, offset in channels
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="p"><Children><Element Name="Scan">'
        f"<Data><Image><ImageDescription><Channels>{listed}</Channels><Dimensions>{described}"
        f"</Dimensions></ImageDescription>{attachment}</Image></Data>"
        f'<Memory Size="{stored.nbytes}" MemoryBlockID="B"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, stored.nbytes, 0x2A, 1) + b"B\0"
    path.write_bytes(head + block + stored.tobytes())
    return path


def test_colour_is_stored_blue_first_in_padded_rows(tmp_path, rng):
    stored = rng.integers(0, 255, (5, 8, 3), np.uint8)
    dimensions = [(1, 7, 3, 1e-6), (2, 5, 24, 1e-6)]
    path = write_lif(tmp_path / "a.lif", stored, dimensions, [(3, 0), (2, 1), (1, 2)])
    image = mp.read(path)
    assert image.axes == "YXS"
    assert np.array_equal(image, stored[:, :7, ::-1])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"a\.lif is (cut off|damaged)"):
        mp.read(path)


def test_a_tile_scan_of_stacks_with_channels(tmp_path, rng):
    stored = rng.integers(0, 999, (2, 2, 3, 5, 7), np.uint16)
    m, c, z, y, x = stored.strides
    dimensions = [(1, 7, x, 5e-7), (2, 5, y, 5e-7), (3, 3, z, -2e-6), (10, 2, m, 1)]
    tiles = '<Tile PosX="0.001" PosY="0.002"/><Tile PosX="0.003" PosY="0.002"/>'
    scan = f'<Attachment Name="TileScanInfo" FlipX="1">{tiles}</Attachment>'
    path = write_lif(tmp_path / "a.lif", stored, dimensions, [(0, 0), (0, c)], scan)
    assert [(each.name, each.scan) for each in list_series(path)][1] == ("Scan tile 1", "Scan")
    image = mp.read(path, 1)
    assert (image.axes, image.pixel_size, image.spacing) == ("ZCYX", (0.5, 0.5), {"Z": 2})
    assert np.array_equal(image.raster.read((2, 1), Box(1, 2, 4, 6)), stored[1, 1, 2, 1:4, 2:6])
    assert stage_position(image) == (2000, -3000)


def test_xz_scans_equal_those_of_liffile(shared_data):
    path = shared_data / "instruments/xz_scans.lif"
    for index, (axes, width) in enumerate(
        [("TCYX", 0.14028), ("ZCYX", 0.14028), ("CYX", 0.102697)]
    ):
        image = mp.read(path, index)
        assert (image.axes, image.pixel_size[1]) == (axes, pytest.approx(width, rel=1e-5))
        assert np.array_equal(image, liffile.imread(path, index))


@pytest.mark.parametrize("name", ["generated_tile_scan.lif", "generated_tile_scan_navigator.lif"])
def test_a_tile_scan_is_stitched(shared_data, name):
    found = mp.register_tiles(shared_data / "instruments" / name)
    np.testing.assert_allclose(found, 144 * np.array(list(np.ndindex(2, 3))), atol=1)
