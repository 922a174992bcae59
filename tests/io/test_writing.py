"""What is written, as other programs read it."""

import itertools
import subprocess
import sys
from xml.etree import ElementTree

import dask.array as da
import imagecodecs
import numpy as np
import PIL.Image
import pytest
import pyvips
import tensorstore
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from ome_zarr_models.v05.image import Image as OmeZarrImage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.pyramid import halve
from napari_microprep.engine.raster import Raster
from napari_microprep.engine.steps.step import Step
from napari_microprep.io.formats import zarr_writer
from napari_microprep.io.formats.tiff import writer as write_tiff
from napari_microprep.io.rasters import write_plan

CONTAINERS = ["a.tif", "a.ome.tif", "a.ome.zarr"]


def noise(shape, dtype="uint8"):
    values = np.random.default_rng(0).random(shape)
    if np.dtype(dtype).kind in "fc":
        return (values * (1 + 2j if np.dtype(dtype).kind == "c" else -3)).astype(dtype)
    return values < 0.5 if dtype == "bool" else (values * 2**40).astype("int64").astype(dtype)


def levels_of(path):
    """Each level and the axes, by tifffile or by TensorStore."""
    if path.suffix != ".zarr":
        with tifffile.TiffFile(path) as file:
            series = file.series[0]
            return [level.asarray() for level in series.levels], series.axes
    (multiscale,) = OmeZarrImage.from_zarr(zarr.open_group(path)).ome_attributes.multiscales
    arrays = [
        tensorstore.open({"driver": "zarr3", "kvstore": f"file://{path / level.path}/"}).result()
        for level in multiscale.datasets
    ]
    axes = "".join(axis.name for axis in multiscale.axes).upper()
    return [array.read().result() for array in arrays], axes


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize(
    "dtype", ["bool", "uint8", "int8", "uint16", "int32", "float32", "float64", "complex64"]
)
def test_every_pixel_type_is_kept(tmp_path, name, dtype):
    pixels = noise((2, 37, 531), dtype)
    mp.write(pixels, tmp_path / name)
    (found,), axes = levels_of(tmp_path / name)
    assert_same(found, pixels.astype("u1") if (name, dtype) == ("a.ome.tif", "bool") else pixels)
    assert axes == "ZYX"


@pytest.mark.parametrize(
    ("name", "compression"),
    [
        *itertools.product(CONTAINERS, ["none", "deflate", "zstd"]),
        *itertools.product(CONTAINERS[:2], ["lzw"]),
    ],
)
def test_every_compression_is_lossless(tmp_path, name, compression):
    pixels = noise((1030, 1100), "uint16") >> 12
    mp.write(pixels.astype(">u2"), tmp_path / name, compression=compression, pyramid=True)
    (full, half), _ = levels_of(tmp_path / name)
    assert_same(full, pixels)
    assert_same(half, halve(pixels))
    size = sum(path.stat().st_size for path in tmp_path.rglob("*"))
    assert (size > pixels.nbytes) == (compression == "none")


@given(
    name=st.sampled_from(CONTAINERS),
    compression=st.sampled_from(["none", "auto"]),
    shape=st.tuples(st.integers(2, 150), st.integers(2, 150)),
    task=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    block=st.sampled_from([(7, 150), (20, 20)]),
)
def test_pieces_join_whatever_their_shape(tmp_path_factory, name, compression, shape, task, block):
    def tile_shape(raster, multiple=1):
        return tuple(-(-length // multiple) * multiple for length in task)

    pixels, path = noise(shape), tmp_path_factory.mktemp("pieces") / name
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(write_plan, "tile_shape", tile_shape)
        patch.setattr(write_tiff, "TILE", 32)
        patch.setattr(write_tiff, "_STRIP_BYTES", 500)
        patch.setattr(zarr_writer, "CHUNK", 32)
        image = mp.Image(pixels)
        image.raster.block = block
        mp.write(image, path, compression=compression, pyramid=True)
    (full, half), _ = levels_of(path)
    assert_same(full, pixels)
    assert_same(half.reshape(halve(pixels).shape), halve(pixels))


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_large_image_gets_a_pyramid_of_the_exact_result(tmp_path, name):
    pixels = noise((41, 4099))
    mp.write(mp.invert(da.from_array(pixels, chunks=(30, 1000))), tmp_path / name)
    levels, _ = levels_of(tmp_path / name)
    assert [level.shape[-1] for level in levels] == [4099, 2050, 1025, 513]
    expected = 255 - pixels
    for level in levels:
        assert_same(level, expected)
        expected = halve(expected)
    mp.write(pixels, tmp_path / name, pyramid=False, overwrite=True)
    assert len(levels_of(tmp_path / name)[0]) == 1


class Classes(Step):
    """Keep the values, and call them classes."""

    name = "classes"

    def gives_labels(self):
        return True

    def apply(self, tile, out):
        out[...] = tile.pixels
        tile.report("were dark", out == 0)


@pytest.mark.parametrize("name", CONTAINERS)
def test_classes_stay_unmixed_and_tallies_warn_once(tmp_path, name):
    pixels = np.tile(np.uint8([[0, 200], [200, 200]]), (20, 20))
    with pytest.warns(UserWarning, match=r"25 % of the pixels \(400\) were dark"):
        mp.write(Classes()(mp.Image(pixels)), tmp_path / name, pyramid=True)
    assert set(np.unique(levels_of(tmp_path / name)[0][1])) <= {0, 200}


@pytest.mark.parametrize("name", CONTAINERS[:2])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        ("YXS", (20, 30, 2)),
        ("YXS", (20, 30, 4)),
        ("TYXS", (2, 20, 30, 3)),
        ("ZYX", (3, 20, 4)),
        ("ZCYX", (5, 2, 20, 30)),
        ("CZYX", (3, 5, 20, 30)),
        ("TCZYX", (2, 3, 4, 20, 30)),
    ],
)
def test_tiff_keeps_the_axes(tmp_path, name, axes, shape):
    mp.write(mp.Image(noise(shape), axes=axes), tmp_path / name, pyramid=True)
    (found, *_), found_axes = levels_of(tmp_path / name)
    assert_same(found, noise(shape))
    assert found_axes == axes


@pytest.mark.parametrize(
    ("axes", "stored", "order"), [("ZCYX", "CZYX", (1, 0, 2, 3)), ("TYXS", "TCYX", (0, 3, 1, 2))]
)
def test_ome_zarr_has_its_own_order_of_axes(tmp_path, axes, stored, order):
    pixels = noise((2, 5, 7, 3))
    mp.write(mp.Image(pixels, axes=axes), tmp_path / "a.zarr")
    (found,), found_axes = levels_of(tmp_path / "a.zarr")
    assert_same(found, pixels.transpose(order))
    assert found_axes == stored


CALIBRATED = mp.Image(noise((3, 20, 30)), pixel_size=(0.1, 0.25)).replace(spacing={"Z": 0.3})


def test_ome_tiff_is_calibrated_and_names_stay_text(tmp_path):
    mp.write(CALIBRATED.replace(name='<b>é&amp; "{x}"\x01'), tmp_path / "a.ome.tif")
    root = ElementTree.fromstring(tifffile.tiffcomment(tmp_path / "a.ome.tif"))
    assert root.find("{*}Image").get("Name") == '<b>é&amp; "{x}"\ufffd'
    pixels = root.find("{*}Image/{*}Pixels")
    assert [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"] == ["0.3", "0.1", "0.25"]
    assert {pixels.get(f"PhysicalSize{axis}Unit") for axis in "ZYX"} == {"µm"}


def test_plain_tiff_is_calibrated(tmp_path):
    mp.write(CALIBRATED, tmp_path / "a.TIF")
    with tifffile.TiffFile(tmp_path / "a.TIF") as file:
        assert file.pages.first.resolution == (4, 10)
        assert file.imagej_metadata.items() >= {"unit": "micron", "spacing": 0.3}.items()


def test_ome_zarr_is_calibrated_on_every_level(tmp_path):
    mp.write(CALIBRATED, tmp_path / "a.zarr", pyramid=True)
    (multiscale,) = zarr.open_group(tmp_path / "a.zarr").attrs["ome"]["multiscales"]
    assert {axis["unit"] for axis in multiscale["axes"]} == {"micrometer"}
    full, half = (level["coordinateTransformations"] for level in multiscale["datasets"])
    assert (full[0]["scale"], full[1]["translation"]) == ([0.3, 0.1, 0.25], [0, 0, 0])
    assert (half[0]["scale"], half[1]["translation"]) == ([0.3, 0.2, 0.5], [0, 0.05, 0.125])


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.png"])
def test_libvips_reads_the_same_colours(tmp_path, name):
    pixels = noise((700, 531, 3), "uint16")
    mp.write(pixels, tmp_path / name)
    assert_same(pyvips.Image.new_from_file(tmp_path / name, fail_on="warning").numpy(), pixels)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
def test_png_keeps_every_bit(tmp_path, monkeypatch, dtype, samples):
    monkeypatch.setattr(write_plan, "tile_shape", lambda raster: (16, 64))
    pixels = noise((50, 33, *samples), dtype)
    mp.write(pixels, tmp_path / "a.png", rgb=bool(samples))
    assert_same(imagecodecs.png_decode((tmp_path / "a.png").read_bytes()), pixels)


def test_png_holds_a_mask(tmp_path):
    mp.write(noise((50, 33), "bool"), tmp_path / "a.png", compression="none")
    with PIL.Image.open(tmp_path / "a.png") as picture:
        assert_same(np.asarray(picture), noise((50, 33), "bool"))


@pytest.mark.parametrize(
    ("name", "pixels", "options", "message"),
    [
        ("a.png", noise((5, 5), "float32"), {}, "PNG cannot hold float32"),
        ("a.png", noise((5, 5), "int16"), {}, "PNG cannot hold int16"),
        ("a.png", noise((5, 5), "complex64"), {}, "PNG cannot hold complex64"),
        ("a.png", noise((2, 5, 5)), {}, "a stack of 2 planes"),
        ("a.png", noise((5, 5)), {"pyramid": True}, "a pyramid"),
        ("a.ome.tif", noise((5, 5), "int64"), {}, "OME-TIFF cannot hold int64"),
        ("a.zarr", noise((2,) * 6), {}, "more than this format has"),
        ("a.zarr", noise((5, 5)), {"compression": "lzw"}, "one of auto, none, deflate, zstd"),
        ("a.tif", noise((5, 5)), {"compression": "jpeg"}, "no compression 'jpeg'"),
        ("a.jpg", noise((5, 5)), {}, "must end in"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, pixels, options, message):
    with pytest.raises(ValueError, match=message):
        mp.write(pixels, tmp_path / name, **options)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", CONTAINERS[:2])
def test_a_result_that_may_pass_4_gb_is_bigtiff_from_the_start(tmp_path, name):
    def look(label, done, total):
        if done == 3:
            (partial,) = tmp_path.rglob("new.partial")
            headers.append(partial.read_bytes()[:4])
            raise InterruptedError

    headers = []
    with Job(on_progress=look).active(), pytest.raises(InterruptedError):
        flat = np.broadcast_to(np.uint16(7), (2**21, 1024))
        mp.write(flat, tmp_path / name, compression="none", pyramid=False)
    assert headers == [b"II+\0"]


@pytest.mark.parametrize("pyramid", [True, False])
def test_a_mosaic_is_tiled_unless_it_is_saved_without_a_pyramid(tmp_path, monkeypatch, pyramid):
    monkeypatch.setattr(write_tiff, "MOSAIC_PIXELS", 1000)
    mp.write(np.zeros((1100, 1200), np.uint8), tmp_path / "mosaic.tif", pyramid=pyramid)
    with tifffile.TiffFile(tmp_path / "mosaic.tif") as file:
        assert file.pages.first.is_tiled == pyramid


def test_plain_tiff_is_tiled_once_imagej_could_not_hold_it(tmp_path, monkeypatch):
    monkeypatch.setattr(write_tiff, "IMAGEJ_PIXELS", 1000)
    mp.write(noise((600, 700)), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages.first.is_tiled
        assert_same(file.asarray(), noise((600, 700)))


def test_a_small_tiff_needs_no_heavy_library(tmp_path):
    script = (
        "import sys, numpy as np, napari_microprep as mp\n"
        "mp.write(np.eye(9), sys.argv[1], pyramid=True)\n"
        "print({'dask', 'zarr', 'numba', 'scipy'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.tif"], text=True)
    assert output == "set()\n"


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif", "a.ome.tif"])
def test_a_chain_across_z_is_written_without_reading_voxels_again(tmp_path, rng, name):
    class Counting(Raster):
        count = 0

        def read(self, plane, box):
            self.count += box.area
            return pixels[plane][box.slices]

    pixels = rng.random((60, 40, 50), np.float32)
    source = Counting(pixels.shape, pixels.dtype, has_samples=False)
    result = mp.Image(source, axes="ZYX")
    for _ in range(2):
        result = mp.gaussian_blur(result, 1, sigma_z=1)
    mp.write(result, tmp_path / name, pyramid=True)
    assert 1 <= source.count / pixels.size <= 3
    assert np.array_equal(mp.read(tmp_path / name), result)
    assert [path.name for path in tmp_path.iterdir()] == [name]
