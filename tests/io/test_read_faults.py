import io
import os
import pickle
import struct
import warnings
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image as Pillow

import napari_microprep as mp

PIXELS = np.random.default_rng(0).integers(0, 256, (5, 40, 48), np.uint8)


def tiff(pixels=PIXELS[0], **options):
    tifffile.imwrite(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def pyramid(**options):
    with tifffile.TiffWriter(file := io.BytesIO(), **options) as writer:
        writer.write(PIXELS[0], subifds=1, tile=(16, 16), metadata={} if options else None)
        writer.write(PIXELS[0, ::2, ::2], subfiletype=1, tile=(16, 16), metadata=None)
    return file.getvalue()


def picture(kind, **options):
    Pillow.fromarray(PIXELS[0]).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


FILES = {
    "plain.tif": tiff(),
    "tiles.tif": tiff(tile=(16, 16), compression="zlib"),
    "jpeg.tif": tiff(tile=(16, 16), compression="jpeg"),
    "directory last.tif": picture("TIFF", compression="tiff_lzw"),
    "pages.tif": tiff(PIXELS, compression="lzw", metadata=None),
    "shaped.tif": tiff(PIXELS),
    "imagej.tif": tiff(PIXELS, imagej=True),
    "one directory.tif": tiff(PIXELS, imagej=True, truncate=True),
    "stack.ome.tif": tiff(PIXELS, ome=True, metadata={"axes": "ZYX"}),
    "pyramid.tif": pyramid(),
    "pyramid.ome.tif": pyramid(ome=True),
    "a.png": picture("PNG"),
    "a.jpg": picture("JPEG"),
    "progressive.jpg": picture("JPEG", progressive=True),
    "a.bmp": picture("BMP"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_anywhere_is_refused_on_opening_or_has_lost_nothing(tmp_path, name):
    data = FILES[name]
    (path := tmp_path / name).write_bytes(data)
    whole = mp.read(path)
    pixels = np.asarray(whole)
    for length in {*range(0, len(data), len(data) // 40), *range(len(data) - 200, len(data), 9)}:
        path.write_bytes(data[:length])
        try:
            image = mp.read(path)
        except ValueError as error:
            assert name in str(error)
        else:
            assert (image.axes, len(image.levels)) == (whole.axes, len(whole.levels)), length
            np.testing.assert_array_equal(image, pixels, err_msg=f"cut at {length}")


@settings(max_examples=300)
@given(
    st.sampled_from(list(FILES)),
    st.lists(st.tuples(st.integers(-300, 300), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_a_damaged_header_gives_an_image_or_a_refusal_by_name(tmp_path_factory, name, changes):
    data = bytearray(FILES[name])
    for place, value in changes:
        data[place] = value
    (path := tmp_path_factory.mktemp("damaged") / name).write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            image = mp.read(path)
            assert np.asarray(image).shape == image.shape
    except ValueError as error:
        assert name in str(error)


def with_tags(path, data, **values):
    path.write_bytes(data)
    with tifffile.TiffFile(path, mode="r+") as file:
        for name, value in values.items():
            tag = file.pages[0].tags[name]
            tag.overwrite(value(tag.value) if callable(value) else value, dtype="I")
    return path


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zlib", "zstd", "jpeg"])
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_tile_that_is_absent_or_short_does_not_become_black(tmp_path, compression, kept):
    data = tiff(tile=(32, 32), compression=compression)
    shorter = {"TileByteCounts": lambda counts: (int(counts[0] * kept), *counts[1:])}
    with pytest.raises(ValueError, match=r"a\.tif is .*damaged"):
        np.asarray(mp.read(with_tags(tmp_path / "a.tif", data, **shorter)))


def test_an_overstated_last_strip_is_not_taken_for_damage(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", PIXELS[0], rowsperstrip=16)
    with_tags(path, path.read_bytes(), StripByteCounts=(16 * 48,) * 3)
    np.testing.assert_array_equal(mp.read(path), PIXELS[0])


@pytest.mark.parametrize("compression", [None, "lzw", "zlib"])
@pytest.mark.parametrize("side", [50_000, 4_000_000, 2**32 - 1])
@pytest.mark.parametrize("one_strip", [False, True])
def test_a_tiff_that_claims_an_absurd_size_is_refused(tmp_path, compression, side, one_strip):
    claims = {"ImageWidth": side, "ImageLength": side, "RowsPerStrip": side if one_strip else 1}
    path = with_tags(tmp_path / "a.tif", tiff(compression=compression, metadata=None), **claims)
    with pytest.raises(ValueError, match=r"a\.tif"):
        mp.read(path)


@pytest.mark.parametrize(("side", "cause"), [(60_000, "cannot hold"), (900_000, "limit is 4 GiB")])
def test_a_png_that_claims_an_absurd_size_is_refused(tmp_path, side, cause):
    data = FILES["a.png"]
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    (tmp_path / "a.png").write_bytes(
        data[:12] + header + zlib.crc32(header).to_bytes(4) + data[33:]
    )
    with pytest.raises(ValueError, match=rf"a\.png.*{cause}"):
        mp.read(tmp_path / "a.png")


@pytest.mark.parametrize("name", ["plain.tif", "tiles.tif", "a.png"])
def test_a_file_that_changes_after_opening_is_not_misread(tmp_path, name):
    (path := tmp_path / name).write_bytes(FILES[name])
    image = mp.read(path)
    elsewhere = pickle.loads(pickle.dumps(image))
    os.utime(path, (0, 1))
    for copy in (image, elsewhere):
        with pytest.raises(OSError, match=f"{name} has changed"):
            np.asarray(copy)


def test_what_is_no_image_is_refused_by_name(tmp_path):
    (tmp_path / "notes.tif").write_text("notes")
    with pytest.raises(ValueError, match=r"notes\.tif is not a TIFF"):
        mp.read(tmp_path / "notes.tif")
    with pytest.raises(FileNotFoundError, match=r"absent\.tif"):
        mp.read(tmp_path / "absent.tif")
    (tmp_path / "nothing").mkdir()
    with pytest.raises(ValueError, match="no images"):
        mp.read(tmp_path / "nothing")


def test_awkward_names_in_a_read_only_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "lâmina nº 1").mkdir()
    (folder / "Seção [a].TIF").write_bytes(FILES["a.png"])
    folder.chmod(0o555)
    monkeypatch.chdir(folder)
    image = mp.read("Seção [a].TIF")
    monkeypatch.chdir(tmp_path)
    assert image.name == "Seção [a]"
    np.testing.assert_array_equal(image, PIXELS[0])
    assert len(list(folder.iterdir())) == 1
