"""Files as instruments and other programs saved them, against their published readings."""

import numpy as np
import pytest
from PIL import Image as Pillow

import napari_microprep as mp
from napari_microprep.io.reading import is_image_path


@pytest.mark.parametrize(
    ("name", "shape", "size", "bar"),
    [
        ("sem/delin_img.tif", (1024, 1024), None, 0),
        ("sem/tima_bse.png", (500, 500), None, 0),
        ("sem/tfs_example.tif", (1092, 1536), 0.269792, 68),
        ("sem/FEI-Helios-Ebeam-16bits.tif", (471, 512), 3.3724, 29),
        ("sem/test_tiff_Zeiss_SEM_1k.tif", (768, 1024), 2.614514, 77),
        ("sem/test_tiff_Zeiss_SEM_512pix.tif", (384, 512), 0.011649976, 34),
        ("sem/tescan_example_sem1.tif", (888, 1024), 2.5012, 120),
        ("sem/JEOL SEM - etched sidewall 01.tif", (1024, 1280), 0.1 / 53, 64),
        ("illumination/worms_well.tif", (463, 461), None, 0),
        ("illumination/brain_tiles/C3-BrainSection0033.tif", (512, 512), 1 / 0.3871, 0),
        ("histology/CMU-1-Small-Region.svs", (2967, 2220, 3), 0.499, 0),
        ("histology/he_example1.tif", (1024, 1024, 3), None, 0),
        ("histology/he_source_rgba.png", (438, 584, 4), None, 0),
        ("formats/xyzc_16bit__spots.tif", (17, 2, 88, 89), 1 / 10.623103, 0),
        ("formats/multi-channel-z-series.ome.tif", (3, 5, 167, 439), None, 0),
        ("formats/2d_dataset_v4.ome.zarr", (64, 64), None, 0),
    ],
)
def test_shape_pixel_size_and_data_bar(shared_data, name, shape, size, bar):
    image = mp.read(shared_data / name)
    assert (image.shape, image.data_bar) == (shape, bar)
    assert image.pixel_size == (size and pytest.approx((size, size)))


@pytest.mark.parametrize(
    ("name", "axes", "means"),
    [
        ("palette-1c-8b.tiff", "YXS", [150.0, 115.9, 66.4]),
        ("basn3p08.png", "YXS", [135.3, 135.3, 111.4]),
        ("cramps.tif", "YX", 181.2),
        ("16bit.MM.deflate.tif", "YX", 384.1),
        ("tiff_strip_planar_lzw.tiff", "YXS", [169.7, 155.1, 160.6]),
        ("tiff_strip_ycbcr_jpeg_2x2_sampling.tif", "YXS", [119.3, 132.0, 94.1]),
        ("basn4a08.png", "YXS", [127.0, 127.0]),
        ("basn2c16.png", "YXS", [32767.5, 32767.5, 11263.8]),
        ("hopper.bmp", "YXS", [89.7, 80.1, 95.4]),
    ],
)
def test_means(shared_data, name, axes, means):
    image = mp.read(shared_data / "formats" / name)
    assert image.axes == axes
    np.testing.assert_allclose(np.asarray(image).mean(axis=(0, 1)), means, atol=0.06)


@pytest.mark.parametrize(
    ("name", "mode", "turns"),
    [
        ("miniswhite-1c-1b.tiff", "1", 0),
        ("exif_orientation_6.jpg", "RGB", -1),
        ("pil_sample_cmyk.jpg", "RGB", 0),
    ],
)
def test_what_a_mean_cannot_show(shared_data, name, mode, turns):
    with Pillow.open(shared_data / "formats" / name) as picture:
        expected = np.rot90(np.asarray(picture.convert(mode)), turns)
    np.testing.assert_array_equal(mp.read(shared_data / "formats" / name), expected)


def test_stacks(shared_data):
    spots = mp.read(shared_data / "formats/xyzc_16bit__spots.tif")
    assert (spots.axes, spots.spacing) == ("ZCYX", {"Z": 0.4})
    signed = mp.read(shared_data / "formats/multi-channel-z-series.ome.tif")
    assert (signed.axes, np.asarray(signed).min()) == ("CZYX", -1)


PRAIRIE = "ome_prairie/TSeries-camp-005_Cycle00002_Ch2_000003.ome.tif"
VECTRA = ("Alexa 594", "Cy3", "Cy5", "DAPI", "FITC")


@pytest.mark.filterwarnings("ignore:.*separate images")
@pytest.mark.parametrize(
    ("name", "axes", "shape", "width", "others"),
    [
        ("zeiss_black_bar_1908248.tif", "YX", (768, 1024), 7.34375e-3, {"data_bar": 56}),
        ("zeiss_black_bar_1908249.tif", "YX", (768, 1024), 7.34375e-3, {"data_bar": 56}),
        ("hitachi_tm4000_x200.tif", "YX", (960, 1280), 0.4960938, {"data_bar": 59}),
        ("hitachi_tm4000_x1200.tif", "YX", (960, 1280), 0.08268229, {"data_bar": 59}),
        ("jeol_4700f.tif", "YX", (960, 1280), 2.0, {}),
        ("philips_xl30.tif", "YX", (968, 1424), 185 * 1.333 / 1424, {}),
        ("olympus_sis.tif", "YX", (101, 112), 2.3928e-5, {"mean": 7999.08}),
        ("gimp_float_with_thumbnail.tif", "YX", (125, 141), None, {"mean": 0.50423}),
        ("digitalmicrograph.tif", "YX", (68, 68), 0.168675, {}),
        ("tvips.tif", "YX", (1024, 1024), 1.420804e-3, {}),
        ("jeol_sightx_tem.tif", "YX", (556, 556), 1.820789e-3, {}),
        ("metaseries_fitc.tif", "YX", (512, 512), 1.3668, {"channels": ("FITC_05",)}),
        ("micromanager_two_positions_MMStack.ome.tif", "TYX", (10, 256, 256), 5.2304, {}),
        ("bioformats_export_P1_T0.tif", "YX", (256, 256), 5.2304, {}),
        ("ome_companion/multifile-Z3.ome.tiff", "ZYX", (5, 24, 18), None, {}),
        ("ome_companion/multifile.companion.ome", "ZYX", (5, 24, 18), None, {"name": "multifile"}),
        (PRAIRIE, "TCYX", (4, 2, 128, 128), 4.05296, {"channels": ("Ch1", "Ch2")}),
        ("zeiss_16bit.lsm", "YX", (512, 512), 0.691888, {"mean": 2295.06, "channels": ("ChS1",)}),
        ("vectra_component_data.tif", "CYX", (5, 260, 348), 0.497147, {"channels": VECTRA}),
        ("hamamatsu_tritc.ndpi", "YXS", (4864, 3968, 3), 0.228175, {}),
        ("plate_mip.zarr", "CZYX", (2, 1, 1080, 1280), 0.1625, {"mean": 1}),
        (
            "plate_mip.zarr/B/03/0/labels/organoids",
            "ZYX",
            (1, 1080, 1280),
            0.1625,
            {"labels": True},
        ),
    ],
)
def test_instruments(shared_data, name, axes, shape, width, others):
    path = shared_data / "instruments" / name
    assert is_image_path(path)
    image = mp.read(path)
    assert (image.axes, image.shape) == (axes, shape)
    assert (image.pixel_size and image.pixel_size[1]) == (width and pytest.approx(width, rel=1e-5))
    for field, expected in {"data_bar": 0, **others}.items():
        if field == "mean":
            assert np.asarray(image).mean() == pytest.approx(expected, rel=1e-5)
        else:
            assert getattr(image, field) == expected


def test_a_member_of_a_real_set_and_a_real_position_lie_where_they_belong(shared_data):
    folder = shared_data / "instruments"
    with Pillow.open(folder / PRAIRIE) as plane:
        np.testing.assert_array_equal(np.asarray(mp.read(folder / PRAIRIE))[2, 1], plane)
    exported = np.asarray(mp.read(folder / "bioformats_export_P1_T0.tif"))
    stack = folder / "micromanager_two_positions_MMStack.ome.tif"
    same = [np.array_equal(mp.read(stack, series).select(t=0), exported) for series in (0, 1)]
    assert same == [True, False]
