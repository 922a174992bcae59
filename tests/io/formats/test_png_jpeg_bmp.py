import imagecodecs
import numpy as np
import pytest
from PIL import Image as Pillow
from PIL import ImageOps

import napari_microprep as mp
from napari_microprep.engine.box import Box


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
def test_png_keeps_every_bit(tmp_path, rng, dtype, samples):
    pixels = rng.integers(0, 65536, (9, 12, *samples)).astype(dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    image = mp.read(tmp_path / "a.png")
    assert (image.dtype, image.axes) == (dtype, "YXS" if samples else "YX")
    np.testing.assert_array_equal(image, pixels)


@pytest.mark.parametrize("suffix", ["png", "bmp"])
@pytest.mark.parametrize(
    ("grey", "stored", "read_as"),
    [(False, "P", "RGB"), (True, "P", "L"), (True, "1", "1"), (True, "L", "L"), (0, "RGB", "RGB")],
)
def test_palettes_and_single_bits(tmp_path, rng, suffix, grey, stored, read_as):
    picture = Pillow.fromarray(rng.integers(0, 256, (9, 13, 3), np.uint8))
    picture = picture.convert("L").convert("RGB") if grey else picture
    picture = picture.quantize(11) if stored == "P" else picture.convert(stored)
    picture.save(tmp_path / f"a.{suffix}")
    pixels = np.asarray(mp.read(tmp_path / f"a.{suffix}"))
    np.testing.assert_array_equal(pixels, np.asarray(picture.convert(read_as)), strict=True)


@pytest.mark.parametrize(("colour", "read_as"), [((9, 9, 9), "LA"), ((9, 0, 0), "RGBA")])
def test_a_palette_with_transparency_gives_alpha(tmp_path, colour, read_as):
    picture = Pillow.fromarray(np.eye(5, dtype=np.uint8))
    picture.putpalette([200, 200, 200, *colour])
    picture.save(tmp_path / "a.png", transparency=1)
    with Pillow.open(tmp_path / "a.png") as saved:
        expected = np.asarray(saved.convert("RGBA").convert(read_as))
    np.testing.assert_array_equal(mp.read(tmp_path / "a.png"), expected)


def test_a_transparent_grey_level_is_not_a_channel(tmp_path):
    Pillow.fromarray(np.eye(5, dtype=np.uint8)).save(tmp_path / "a.png", transparency=1)
    np.testing.assert_array_equal(mp.read(tmp_path / "a.png"), np.eye(5))


@pytest.mark.parametrize(("suffix", "mode"), [("jpg", "L"), ("jpg", "CMYK"), ("png", "RGB")])
def test_exif_orientation_and_cmyk(tmp_path, rng, suffix, mode):
    exif = Pillow.Exif()
    exif[274] = 8
    picture = Pillow.frombytes(mode, (24, 16), rng.bytes(24 * 16 * 4))
    picture.save(path := tmp_path / f"a.{suffix}", exif=exif)
    with Pillow.open(path) as saved:
        expected = ImageOps.exif_transpose(saved).convert("L" if mode == "L" else "RGB")
    np.testing.assert_allclose(np.asarray(mp.read(path)).astype(int), np.asarray(expected), atol=1)


def test_a_huge_png_is_decoded_once_and_not_on_opening(tmp_path, monkeypatch):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.ones((4200, 4200), "u1"), level=1))
    calls, decode = [], imagecodecs.png_decode
    monkeypatch.setattr(imagecodecs, "png_decode", lambda data: calls.append(1) or decode(data))
    image = mp.read(tmp_path / "a.png")
    assert not calls
    assert np.asarray(image).all()
    assert image.raster.read((), Box(5, 5, 9, 9)).all()
    assert len(calls) == 1
