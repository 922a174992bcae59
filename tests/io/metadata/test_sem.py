import math

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image as Pillow

import napari_microprep as mp
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.io.metadata import sem
from napari_microprep.io.reading import files_of, stage_position
from tests.io.metadata.test_data_bar import captioned

FIELD = np.random.default_rng(0).integers(1, 255, (384, 512), np.uint8)
THERMO = (
    "[Scan]\nPixelWidth=2.5e-007\nPixelHeight=5e-007\n"
    "[Image]\nResolutionX=512\nResolutionY=350\n[PrivateFei]\nDatabarHeight=0\n"
)
TESCAN = "[MAIN]\nImageStripSize=40\nPixelSizeX=250.00e-9\nPixelSizeY=500.00e-9\n"
ZEISS = "0\n0\n0\n5.824988e-009\nAP_PIXEL_SIZE\nPixel Size = 5.825 nm\n"
JEOL = "$CM_FORMAT JEOL-SEM\n$$SM_MICRON_BAR 40\n$$SM_MICRON_MARKER 10µm\n$CM_FULL_SIZE 512 320\n"
HITACHI = (
    "[SemImageFile]\nDataSize=512x384\nPixelSize=250.0\nDataDisplayCombine=1\n"
    "StagePositionX=-2000\nStagePositionY=3000\n"
)
PHILIPS = "[ImageDevice]\nSizeY = 192.0\nRatioXY = 1.2\n[Vector]\nMagnification = 1000\n"


def tagged(path, code, data, pixels=FIELD):
    tifffile.imwrite(path, pixels, resolution=(96, 96), extratags=[(code, "B", len(data), data)])
    return mp.read(path)


def with_frame(rows, *, field=FIELD, line=1, frame=0, fill=255):
    pixels = field.copy()
    pixels[-rows:-1, 2:-1] = frame
    pixels[line - rows : -1 - line, 2 + line : -1 - line] = fill
    pixels[-20:-12, 20:200:3] = frame
    return pixels


@pytest.mark.parametrize(
    ("text", "bar"),
    [(THERMO, 34), (THERMO.replace("ResolutionY", "Other").replace("t=0", "t=29"), 29)],
)
def test_thermo(tmp_path, text, bar):
    image = tagged(tmp_path / "a.tif", 34682, text.replace("\n", "\r\n").encode() + b"\0")
    assert (image.pixel_size, image.data_bar) == ((0.5, 0.25), bar)


def test_an_image_that_was_saved_without_its_bar_has_none(tmp_path):
    text = THERMO.replace("Height=0", "Height=34")
    assert tagged(tmp_path / "a.tif", 34682, text.encode(), FIELD[:350]).data_bar == 0


def test_an_image_of_another_width_than_the_scan_has_no_scale(tmp_path):
    with pytest.warns(UserWarning, match="0.25 µm if it was cropped"):
        image = tagged(tmp_path / "a.tif", 34682, THERMO.encode(), FIELD[:, :300])
    assert (image.pixel_size, image.data_bar) == (None, 0)


def test_tescan_in_a_tag_or_beside_the_image(tmp_path):
    inside = tagged(tmp_path / "a.tif", 50431, bytes(range(256)) + TESCAN.encode() + b"\0\xff")
    Pillow.fromarray(FIELD).save(tmp_path / "b.png")
    (tmp_path / "b-png.hdr").write_text(TESCAN)
    for image in (inside, mp.read(tmp_path / "b.png")):
        assert (image.pixel_size, image.data_bar) == ((0.5, 0.25), 40)


@pytest.mark.parametrize(
    ("code", "data", "size"),
    [
        (34118, ZEISS.encode(), 0.011649976),
        (34119, ZEISS.encode("utf-16-le"), 0.011649976),
        (34118, (ZEISS + "AP_IMAGE_PIXEL_SIZE\nImage Pixel Size = 2.5 µm").encode("cp1252"), 2.5),
    ],
)
def test_zeiss(tmp_path, code, data, size):
    image = tagged(tmp_path / "a.tif", code, data, with_frame(34))
    assert (image.pixel_size, image.data_bar) == (pytest.approx((size, size)), 34)


@pytest.mark.parametrize(
    "field", [FIELD, 0 * FIELD, 0 * FIELD + 255], ids=["grey", "black", "white"]
)
@pytest.mark.parametrize("style", [{}, {"line": 3}, {"frame": 255, "fill": 0}])
def test_a_drawn_bar_is_found_by_its_frame_and_none_is_imagined(field, style):
    assert sem.framed_bar(ArrayRaster(field)) == 0
    found = sem.framed_bar(ArrayRaster(with_frame(60, field=field, **style)))
    if (field == style.get("frame", 0)).all():  # where the frame ends cannot be seen
        assert found == pytest.approx(60, abs=2)
    else:
        assert found == 60


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "cp437", "shift_jis"])
@pytest.mark.parametrize("names", [("a b.tif", "a b.txt"), ("A.BMP", "A.TXT")])
def test_jeol(tmp_path, encoding, names):
    Pillow.fromarray(FIELD).save(tmp_path / names[0])
    text = JEOL.replace("µ", "μ") if encoding == "shift_jis" else JEOL
    (tmp_path / names[1]).write_text(text, encoding=encoding, newline="\r\n")
    image = mp.read(tmp_path / names[0])
    assert (image.pixel_size, image.data_bar) == ((0.25, 0.25), 64)


def test_notes_beside_an_image_are_ignored_but_a_damaged_jeol_file_is_not(tmp_path):
    Pillow.fromarray(FIELD).save(tmp_path / "a.tif")
    (tmp_path / "a.txt").write_text("polished on Monday")
    assert mp.read(tmp_path / "a.tif").pixel_size is None
    (tmp_path / "a.txt").write_text(JEOL[:30])
    with pytest.warns(UserWarning, match=r"a\.txt gives no usable pixel size"):
        assert mp.read(tmp_path / "a.tif").pixel_size is None


def test_a_result_of_ours_is_not_calibrated_by_a_text_file_of_its_name(tmp_path):
    (tmp_path / "a.txt").write_text(JEOL, encoding="utf-8")
    mp.write(FIELD, tmp_path / "a.tif")
    assert mp.read(tmp_path / "a.tif").data_bar == 0


def test_hitachi_in_a_text_file_or_in_a_comment(tmp_path):
    pixels = captioned(FIELD, 40)
    Pillow.fromarray(pixels).save(tmp_path / "a.bmp")
    (tmp_path / "a.txt").write_text(HITACHI, encoding="utf-16")
    comment = HITACHI.partition("\n")[2].encode("utf-16-le")
    for image in (mp.read(tmp_path / "a.bmp"), tagged(tmp_path / "b.tif", 40092, comment, pixels)):
        assert (image.pixel_size, image.data_bar) == ((0.25, 0.25), 40)
        assert stage_position(image) == (3, -2)
    assert [path.name for path in files_of(tmp_path / "a.bmp")] == ["a.bmp", "a.txt"]
    assert tagged(tmp_path / "c.tif", 40092, "PixelSize=3".encode("utf-16-le")).pixel_size is None


def test_a_zeiss_bar_without_a_frame(tmp_path):
    assert tagged(tmp_path / "a.tif", 34118, ZEISS.encode(), captioned(FIELD, 40)).data_bar == 40
    assert tagged(tmp_path / "b.tif", 34118, ZEISS.encode()).data_bar == 0
    on_black = captioned(0 * FIELD, 40)
    image = tagged(tmp_path / "c.tif", 34118, ZEISS.encode(), on_black)
    assert "estimated from its text" in image.messages.notes[0]
    rows = image.data_bar
    assert rows < 50
    assert not on_black[:-rows].any()


def test_a_jeol_magnification_gives_a_guess_that_is_called_one(tmp_path):
    Pillow.fromarray(FIELD).save(tmp_path / "a.tif")
    (tmp_path / "a.txt").write_text(
        "$CM_MAG 500\n$CM_FULL_SIZE 512 384\n$CM_STAGE_POS -0.002 0.003"
    )
    with pytest.warns(UserWarning, match="is a guess"):
        image = mp.read(tmp_path / "a.tif")
    assert (image.pixel_size, stage_position(image)) == ((0.5, 0.5), (3, -2))
    assert image.pixel_size_source.startswith("a guess")


@pytest.mark.parametrize(("bar", "side"), [(100, 0.5), (107, 0.46875)])
def test_the_drawn_bar_tells_what_a_jeol_magnification_refers_to(tmp_path, bar, side):
    pixels = FIELD.copy()
    pixels[350:354, 200 : 200 + bar] = 255
    Pillow.fromarray(pixels).save(tmp_path / "a.tif")
    (tmp_path / "a.txt").write_text("$CM_MAG 500\n$CM_FULL_SIZE 512 384\n$$SM_MICRON_MARKER 50um")
    assert mp.read(tmp_path / "a.tif").pixel_size == (side, side)


def test_philips_pixels_are_not_square(tmp_path):
    image = tagged(tmp_path / "a.tif", 34680, PHILIPS.encode())
    assert image.pixel_size == pytest.approx((192 / 384, 192 * 1.2 / 512))


STAGES = [
    (34682, "[EBeam]\nStageX=1\nStageY=1\n[Stage]\nStageX=-2e-6\nStageY=0.000003\n"),
    (50431, "StageX=-2.0e-6\nStageY=3.0e-6\n"),
    (34118, "AP_STAGE_AT_Y\nStage at Y = 0.003 mm\nAP_STAGE_AT_X\nStage at X = -2.0 um\n"),
]


@pytest.mark.parametrize(("code", "text"), STAGES)
def test_stage_positions(tmp_path, code, text):
    assert stage_position(tagged(tmp_path / "a.tif", code, text.encode()).path) == (3, -2)


ODD = st.one_of(
    st.text(max_size=6),
    st.sampled_from(["nan", "inf", "-1", "0", "1e308", "1e-320", "9" * 5000, "\n", "=", ",", "²"]),
)


@settings(max_examples=300)
@given(
    st.sampled_from([THERMO, TESCAN, ZEISS, JEOL, HITACHI, PHILIPS, *(text for _, text in STAGES)]),
    st.lists(st.tuples(st.integers(0, 120), st.integers(0, 9), ODD), max_size=4),
)
def test_any_header_gives_a_usable_size_and_bar_or_none(text, edits):
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length :]
    scans = [parse(text) for parse in (sem.parse_thermo, sem.parse_tescan, sem.parse_jeol)]
    scans += [sem.parse_hitachi(text), sem.parse_philips(text, 384, 512)]
    for scan in (*scans, sem.Scan(sem.parse_zeiss(text, 512))):
        assert scan.pixel_size is None or all(0 < side < math.inf for side in scan.pixel_size)
        assert scan.stage is None or all(map(math.isfinite, scan.stage))
        assert 0 <= scan.data_bar(ArrayRaster(FIELD)) < len(FIELD)
