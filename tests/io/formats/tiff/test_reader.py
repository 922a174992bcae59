import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import psutil
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Pillow
from PIL import ImageOps

import napari_microprep as mp
from napari_microprep.engine import cache
from napari_microprep.engine.box import Box
from napari_microprep.io.formats.tiff import raster as tiff_raster
from napari_microprep.io.storage import scratch


@pytest.fixture
def saved(tmp_path):
    """Writes with tifffile, and opens with our reader."""

    def saved(pixels, name="image.tif", **options):
        tifffile.imwrite(tmp_path / name, pixels, **options)
        return mp.read(tmp_path / name)

    return saved


@pytest.fixture
def decodes(monkeypatch):
    """The strips and tiles that have been decoded."""
    places, decode = [], tiff_raster._Compressed._decoded

    def counted(self, file, place):
        places.append(place)
        return decode(self, file, place)

    monkeypatch.setattr(tiff_raster._Compressed, "_decoded", counted)
    return places


def noise(shape, dtype="uint8"):
    values = np.random.default_rng(1).integers(-(2**20), 2**20, shape)
    return values > 0 if dtype == "bool" else values.astype(dtype)


@pytest.mark.filterwarnings("ignore:.*marks its three planes")
@given(
    dtype=st.sampled_from(["uint8", "int8", "uint16", "int16", "int32", "float32", "float64"]),
    layout=st.sampled_from([{}, {"rowsperstrip": 1}, {"rowsperstrip": 7}, {"tile": (16, 32)}]),
    compression=st.sampled_from([None, None, "lzw", "packbits", "deflate", "zstd"]),
    colour=st.sampled_from([None, "contig", "separate"]),
    planes=st.sampled_from([(), (2,), (2, 5)]),
    byteorder=st.sampled_from("<>"),
    flag=st.booleans(),
    corners=st.tuples(*[st.integers(0, 36), st.integers(0, 1099)] * 2),
)
def test_any_window_of_any_layout_holds_what_was_written(
    tmp_path_factory, dtype, layout, compression, colour, planes, byteorder, flag, corners
):
    path = tmp_path_factory.mktemp("layout") / "image.tif"
    pixels = noise((*planes, 37, 1100, *([3] if colour else [])), dtype)
    tifffile.imwrite(
        path,
        np.moveaxis(pixels, -1, -3) if colour == "separate" else pixels,
        photometric="rgb" if colour else "minisblack",
        planarconfig=colour,
        compression=compression,
        predictor=flag and compression in ("lzw", "deflate"),
        byteorder=byteorder,
        bigtiff=flag,
        **layout,
    )
    image = mp.read(path)
    assert (image.dtype, image.axes.endswith("S")) == (dtype, bool(colour))
    np.testing.assert_array_equal(image, pixels)
    (y0, y1), (x0, x1) = sorted(corners[::2]), sorted(corners[1::2])
    box, plane = Box(y0, x0, y1 + 1, x1 + 1), tuple(length - 1 for length in planes)
    np.testing.assert_array_equal(image.raster.read(plane, box), pixels[plane][box.slices])


def test_windows_are_read_where_the_system_has_no_positioned_read(saved, monkeypatch):
    monkeypatch.delattr(os, "preadv", raising=False)
    pixels = noise((5, 5000))
    assert np.array_equal(saved(pixels).raster.read((), Box(1, 9, 4, 99)), pixels[1:4, 9:99])


@pytest.mark.parametrize("compression", ["jpeg", "jpeg2000", "png"])
@pytest.mark.parametrize("shape", [(70, 90), (70, 90, 3)])
def test_picture_codecs_in_tiles(saved, compression, shape):
    image = saved(noise(shape), compression=compression, tile=(32, 32))
    np.testing.assert_array_equal(image, tifffile.imread(image.path))


def test_aperio_jpeg_2000_of_the_ycbcr_kind_comes_out_as_rgb(saved):
    rgb = noise((32, 32, 3))
    tile = imagecodecs.jpeg2k_encode(
        np.asarray(Pillow.fromarray(rgb).convert("YCbCr")), codecformat="j2k", mct=False
    )
    image = saved(iter([tile]), shape=rgb.shape, dtype="u1", tile=(32, 32), compression=33003)
    np.testing.assert_allclose(np.asarray(image).astype(int), rgb, atol=3)


@pytest.mark.parametrize(
    ("dtype", "bits", "white"), [("uint8", 8, 255), ("uint16", 16, 65535), ("uint8", 4, 15)]
)
def test_white_is_zero_is_inverted(saved, dtype, bits, white):
    pixels = noise((9, 12), dtype) & white
    image = saved(pixels, photometric="miniswhite", bitspersample=bits)
    np.testing.assert_array_equal(image, white - pixels)


@pytest.mark.parametrize("photometric", ["miniswhite", "minisblack"])
def test_one_bit_is_true_where_it_looks_white(saved, photometric):
    image = saved(noise((9, 13), "bool"), photometric=photometric, metadata=None, software="Scan")
    with Pillow.open(image.path) as shown:
        assert np.array_equal(image, np.asarray(shown.convert("L")) == 255)
    assert image.dtype == bool


INDICES = np.arange(256, dtype=np.uint8).reshape(16, 16)
RAMP = np.arange(256)
SHUFFLED = np.random.default_rng(2).permutation(256)


def palette(red, green=None, blue=None):
    channels = [red, red if green is None else green, red if blue is None else blue]
    return {"photometric": "palette", "colormap": np.uint16(channels) * 257}


@pytest.mark.parametrize(
    ("grey", "expected"),
    [(RAMP, RAMP), (255 - RAMP, 255 - RAMP), (SHUFFLED, SHUFFLED)],
    ids=["identity", "inverted", "shuffled"],
)
def test_a_grey_palette_gives_one_channel_that_looks_right(saved, grey, expected):
    np.testing.assert_array_equal(saved(INDICES, **palette(grey)), expected[INDICES])


def test_a_stretching_palette_keeps_every_level_and_gives_the_contrast(saved):
    image = saved(INDICES, **palette(np.clip((RAMP - 30) * 5, 0, 255)))
    np.testing.assert_array_equal(image, INDICES)
    assert image.raster.display_range == (30, 81)


def test_a_few_annotation_colours_leave_a_grey_image_grey(saved):
    green = np.where(RAMP % 9, RAMP, 255)
    np.testing.assert_array_equal(saved(INDICES, **palette(RAMP, green)), INDICES)
    # The same palette under a picture that is drawn in those colours.
    assert saved(INDICES // 9 * 9, "drawing.tif", **palette(RAMP, green)).axes == "YXS"


def test_a_colour_palette_is_applied_unless_imagej_only_tints_with_it(saved):
    tint = palette(0 * RAMP, RAMP, 0 * RAMP)
    np.testing.assert_array_equal(saved(INDICES, **tint), INDICES[..., np.newaxis] * [0, 1, 0])
    np.testing.assert_array_equal(saved(INDICES, "tinted.tif", imagej=True, **tint), INDICES)


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr"])
def test_other_colour_spaces_become_rgb(tmp_path, mode):
    picture = Pillow.frombytes(mode, (12, 9), noise((9, 12, 4)).tobytes())
    picture.save(tmp_path / "a.tif")
    found = np.asarray(mp.read(tmp_path / "a.tif")).astype(int)
    np.testing.assert_allclose(found, np.asarray(picture.convert("RGB")), atol=1)


@pytest.mark.parametrize("planarconfig", ["contig", "separate"])
@pytest.mark.parametrize(
    ("extras", "axes"), [(["unassalpha"], "YXS"), ([0], "CYX"), ([0, 0, 0, 0], "CYX")]
)
def test_only_alpha_makes_a_second_sample_part_of_a_pixel(saved, planarconfig, extras, axes):
    planar = noise((len(extras) + 1, 9, 12))
    packed = np.moveaxis(planar, 0, -1)
    stored = packed if planarconfig == "contig" else planar
    image = saved(stored, photometric="minisblack", planarconfig=planarconfig, extrasamples=extras)
    assert image.axes == axes
    np.testing.assert_array_equal(image, packed if axes == "YXS" else planar)


@pytest.mark.parametrize("axes", ["ZYX", "CYX"])
def test_three_slices_stored_as_rgb_planes_are_what_the_description_says(saved, axes):
    image = saved(noise((3, 9, 12)), photometric="rgb", metadata={"axes": axes})
    assert (image.axes, image.shape) == (axes, (3, 9, 12))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_tag_turns_the_image(saved, orientation):
    pixels = noise((9, 12, 3))
    picture = Pillow.fromarray(pixels)
    picture.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(picture))
    image = saved(pixels, extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(image, expected)
    np.testing.assert_array_equal(image.raster.read((), Box(1, 2, 4, 7)), expected[1:4, 2:7])


def test_layouts_whose_pages_are_not_planes(saved):
    pixels = noise((20, 24, 5))
    image = saved(pixels, photometric="minisblack", metadata={"axes": "YXC"})
    assert image.axes == "CYX"
    np.testing.assert_array_equal(image, np.moveaxis(pixels, -1, 0))
    volume = noise((20, 32, 32))
    image = saved(volume, "volume.tif", volumetric=True, tile=(16, 16, 16), compression="zlib")
    np.testing.assert_array_equal(image, volume)


@pytest.mark.parametrize("truncate", [False, True])
def test_an_imagej_hyperstack_has_its_axes_and_calibration(saved, truncate):
    pixels = noise((2, 5, 3, 9, 12), "uint16")
    fields = {"axes": "TZCYX", "unit": "nm", "spacing": 300, "finterval": 2.5}
    image = saved(pixels, imagej=True, resolution=(0.01, 0.02), metadata=fields, truncate=truncate)
    assert (image.axes, image.pixel_size) == ("TZCYX", (0.05, 0.1))
    assert image.spacing == {"Z": 0.3, "T": 2.5}
    np.testing.assert_array_equal(image, pixels)


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": (300, 300), "resolutionunit": "inch"},
        {"resolution": (11811, 11811), "resolutionunit": "centimeter"},
        {"resolution": (72, 72), "imagej": True, "metadata": {"unit": "inch"}},
        {"resolution": (118, 118), "imagej": True, "metadata": {"unit": "cm"}},
        {"resolution": (2, 2), "imagej": True, "metadata": {"unit": "pixel"}},
    ],
)
def test_a_print_resolution_is_no_pixel_size(saved, options):
    assert saved(INDICES, **options).pixel_size is None


def test_an_ome_pyramid_has_its_levels_and_calibration(tmp_path):
    pixels = noise((2, 3, 64, 96), "uint16")
    fields = {"axes": "CZYX", "PhysicalSizeZ": 2, "PhysicalSizeY": 0.5}
    fields |= {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm"}
    options = {"tile": (32, 32), "compression": "zlib", "photometric": "minisblack"}
    with tifffile.TiffWriter(tmp_path / "a.b.OME.TIF", ome=True) as tiff:
        tiff.write(pixels, subifds=1, metadata=fields, **options)
        tiff.write(pixels[..., ::2, ::2], subfiletype=1, **options)
    image = mp.read(tmp_path / "a.b.OME.TIF")
    assert (image.name, image.axes) == ("a.b", "CZYX")
    assert (image.pixel_size, image.spacing) == ((0.5, 0.25), {"Z": 2})
    (level,) = pickle.loads(pickle.dumps(image.levels))
    np.testing.assert_array_equal(level.read((1, 2), level.bounds), pixels[1, 2, ::2, ::2])


def test_an_ome_tiff_spread_over_files(tmp_path):
    pixels = noise((2, 9, 12))
    data = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.tif">urn:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z, plane in enumerate(pixels):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:{z}"><Image>'
            '<Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="12" SizeY="9" SizeZ="2" SizeC="1" '
            f'SizeT="1">{data}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.tif", plane, description=xml, metadata=None)
    np.testing.assert_array_equal(mp.read(tmp_path / "0.tif"), pixels)
    (tmp_path / "1.tif").unlink()
    with pytest.raises(ValueError, match=r"0\.tif is incomplete"):
        mp.read(tmp_path / "0.tif")


def test_an_aperio_slide_has_its_pyramid_and_not_its_label(tmp_path):
    pixels = noise((128, 192, 3))
    options = {"description": "Aperio Image Library|AppMag = 20|MPP = 0.25", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "slide.svs") as tiff:
        tiff.write(pixels, tile=(32, 32), **options)
        tiff.write(pixels[::3, ::3], **options)
        tiff.write(pixels[::4, ::4], tile=(32, 32), **options)
        tiff.write(noise((200, 200, 3)), subfiletype=1, **options)
    image = mp.read(tmp_path / "slide.svs")
    assert (image.shape, image.pixel_size) == (pixels.shape, (0.25, 0.25))
    assert [level.shape for level in image.levels] == [(32, 48, 3)]


def test_further_images_in_a_file_are_mentioned_but_a_thumbnail_is_not(tmp_path):
    for name, shapes in (("thumb.tif", [(9, 11), (90, 100)]), ("two.tif", [(90, 100), (80, 99)])):
        for shape in shapes:
            tifffile.imwrite(tmp_path / name, noise(shape), append=True, metadata=None)
    assert mp.read(tmp_path / "thumb.tif").shape == (90, 100)
    with pytest.warns(UserWarning, match="2 separate images"):
        mp.read(tmp_path / "two.tif")


def test_one_huge_strip_is_decoded_once_by_any_number_of_threads(saved, decodes):
    pixels = np.tile(noise((50, 50)), (90, 90))
    image = saved(pixels, compression="zstd", rowsperstrip=len(pixels))
    boxes = list(image.raster.bounds.split(500, 900))
    with ThreadPoolExecutor(4) as pool:
        parts = pool.map(lambda box: image.raster.read((), box), boxes)
        assert all(np.array_equal(p, pixels[b.slices]) for p, b in zip(parts, boxes, strict=True))
    assert len(decodes) == 1


def test_margins_do_not_decode_tiles_again(saved, decodes):
    image = saved(noise((64, 64)), compression="zlib", tile=(16, 16))
    for box in image.raster.bounds.split(16, 16):
        image.raster.read((), box.grown(3, 3) & image.raster.bounds)
    assert len(decodes) == 16


@pytest.mark.parametrize("free", [1 << 40, 0], ids=["room on disk", "disk full"])
def test_narrow_windows_of_wide_strips(saved, decodes, monkeypatch, tmp_path, free):
    monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path / "scratch"))
    monkeypatch.setattr(scratch, "free_bytes", lambda: free)
    monkeypatch.setattr(cache, "_ordinary", cache.Budget(100_000))
    pixels = noise((38, 20_000))
    image = saved(pixels, compression="packbits", rowsperstrip=4)
    for box in image.raster.bounds.split(38, 2000):
        np.testing.assert_array_equal(image.raster.read((), box), pixels[box.slices])
    assert len(decodes) == (10 if free else 100)


def test_an_image_pickles_as_its_path_and_holds_no_file_open(saved):
    pixels = noise((512, 512))
    image = saved(pixels, compression="zlib", tile=(16, 16))
    np.asarray(image)
    data = pickle.dumps(image)
    assert len(data) < 2000
    np.testing.assert_array_equal(pickle.loads(data), pixels)
    assert str(image.path) not in [file.path for file in psutil.Process().open_files()]


def test_a_small_tiff_needs_neither_dask_nor_zarr(saved):
    code = (
        "import sys, numpy, napari_microprep as mp; numpy.asarray(mp.read(sys.argv[1]));"
        "print({'dask', 'zarr', 'PIL', 'scipy'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, saved(INDICES).path]
    assert subprocess.check_output(command, text=True).strip() == "set()"
