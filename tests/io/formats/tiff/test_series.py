"""TIFFs that say little, or something misleading, about what they hold."""

import pickle
import warnings

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.io.reading import list_series, stage_position

PIXELS = np.random.default_rng(0).integers(1, 4000, (5, 40, 48)).astype("uint16")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"metadata": None}])
def test_appended_pages_are_a_stack(path, options):
    for plane in PIXELS:
        tifffile.imwrite(path, plane, append=True, **options)
    np.testing.assert_array_equal(np.asarray(mp.read(path)), PIXELS, strict=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_four_planes_saved_with_defaults_are_channels(path):
    tifffile.imwrite(path, PIXELS[:4], photometric="rgb", planarconfig="separate")
    assert mp.read(path).axes == "CYX"
    np.testing.assert_array_equal(mp.read(path), PIXELS[:4])


@pytest.mark.parametrize("count", [2, 4, 5])
def test_a_short_last_axis_is_taken_for_channels_with_a_note(path, count):
    tifffile.imwrite(path, np.dstack(PIXELS[:count]))
    image = mp.read(path)
    assert "taken for channels" in image.messages.notes[0]
    assert image.axes == "CYX"
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image)), PIXELS[:count])
    assert mp.read(path, axes="YXT").shape == PIXELS[:count].shape


def test_true_alpha_and_a_truly_narrow_stack_stay_as_they_are(path):
    tifffile.imwrite(path, np.dstack([*PIXELS[:3], np.full_like(PIXELS[0], 65535)]))
    assert mp.read(path).axes == "YXS"
    tifffile.imwrite(path, np.dstack(PIXELS))
    assert mp.read(path, axes="ZYX").shape == (40, 48, 5)


def test_a_preview_before_the_data_is_not_what_opens(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(np.zeros((80, 96, 3), "u1"), subfiletype=1)
        tiff.write(PIXELS[0])
    np.testing.assert_array_equal(mp.read(path), PIXELS[0])
    assert mp.read(path, 0).shape == (80, 96, 3)
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(np.zeros((40, 48, 3), "u1"))
        tiff.write(PIXELS[0])
    with pytest.warns(UserWarning, match="only series 1"):
        np.testing.assert_array_equal(mp.read(path), PIXELS[0])


def test_stage_positions_are_series_and_never_z(path):
    stack = PIXELS[:4].reshape(2, 2, 40, 48)
    tifffile.imwrite(path, stack, metadata={"axes": "TRYX"})
    assert [(s.name, s.shape) for s in list_series(path)][1] == ("Position 1", (2, 40, 48))
    image = mp.read(path, "Position 1")
    assert image.axes == "TYX"
    np.testing.assert_array_equal(image, stack[:, 1])


@pytest.mark.parametrize(("compression", "planes"), [(None, ()), ("zlib", ()), ("zlib", (2,))])
def test_unscanned_tiles_are_gaps(path, compression, planes):
    absent = np.zeros((*planes, 2, 3), bool)
    absent.flat[[2, -3]] = True
    tiles = (None if is_absent else np.full((16, 16), 100, "u1") for is_absent in absent.flat)
    options = {"shape": (*planes, 30, 40), "dtype": "u1", "tile": (16, 16)}
    tifffile.imwrite(path, tiles, compression=compression, **options)
    image = pickle.loads(pickle.dumps(mp.read(path)))
    expected = absent.repeat(16, -1).repeat(16, -2)[..., :30, :40]
    np.testing.assert_array_equal(compute(image.gaps), expected)
    np.testing.assert_array_equal(image.with_nan(), np.where(expected, np.nan, 100))


RAMP = np.arange(256, dtype="uint16") * 257


@pytest.mark.parametrize(
    "options",
    [{"photometric": "miniswhite"}, {"photometric": "palette", "colormap": [RAMP[::-1]] * 3}],
)
def test_an_inverting_lookup_table_leaves_imagejs_values(path, options):
    mask = np.eye(9, dtype="uint8") * 255
    tifffile.imwrite(path, mask, description="ImageJ=1.54f\n", metadata=None, **options)
    with Job().active() as job:
        np.testing.assert_array_equal(mp.read(path), mask)
    assert "inverting lookup table" in job.notes[0]


def test_an_imagej_colour_map_leaves_the_values(path):
    values = np.arange(256, dtype="uint8").reshape(16, 16)
    tifffile.imwrite(path, values, imagej=True, colormap=np.stack([RAMP, RAMP[::-1], RAMP // 2]))
    np.testing.assert_array_equal(mp.read(path), values)


def test_imagej_leaves_out_a_z_step_of_one_and_we_an_unknown_one(path, tmp_path):
    fields = {"axes": "ZYX", "unit": "micron"}
    tifffile.imwrite(path, PIXELS, imagej=True, resolution=(2, 2), metadata=fields)
    assert mp.read(path).spacing == {"Z": 1}
    mp.write(mp.Image(PIXELS, pixel_size=(1, 1)), tmp_path / "b.tif")
    assert mp.read(tmp_path / "b.tif").spacing == {}


@pytest.mark.parametrize(
    ("resolution", "unit", "size"),
    [(20_000, "centimeter", 0.5), (50_800, "inch", 0.5), (4800, "inch", None), (5e4, "none", None)],
)
def test_a_resolution_too_fine_for_a_printer_is_a_guess(path, resolution, unit, size):
    tifffile.imwrite(path, PIXELS[0], resolution=(resolution,) * 2, resolutionunit=unit)
    image = mp.read(path)
    assert image.pixel_size == (size and (size, size))
    assert size is None or image.pixel_size_source.startswith("a guess")


def metaseries(state):
    values = {"spatial-calibration-state": state, "spatial-calibration-units": "nm"}
    values |= {"spatial-calibration-x": 250, "spatial-calibration-y": 500, "image-name": "A&amp;B"}
    values |= {"stage-position-x": -2, "stage-position-y": 3}
    props = (f'<prop id="{key}" type="string" value="{value}"/>' for key, value in values.items())
    return {"description": f"<MetaData>{''.join(props)}</MetaData>", "software": "MetaSeries"}


def sightx(mode):
    lenses = f"<ModeString>{mode}</ModeString><SelectorValue>1000</SelectorValue>"
    text = (
        f"<TemReporter><EosMode>eosTEM</EosMode><ImageFormingSystem>{lenses}</ImageFormingSystem>"
    )
    return {"description": text, "resolution": (40, 20), "resolutionunit": "centimeter"}


def gatan(unit):
    scales = [(65009, "d", 1, 250.0), (65010, "d", 1, 500.0)]
    return {"extratags": [(65003, "s", 0, unit), (65004, "s", 0, unit), *scales]}


@pytest.mark.parametrize(
    ("tags", "real", "other"),
    [(metaseries, "on", "off"), (sightx, "MAG", "DIFF"), (gatan, "nm", "1/nm")],
)
def test_makers_calibrations_count_only_where_they_are_lengths(path, tags, real, other):
    for setting, size in ((other, None), (real, (0.5, 0.25))):
        tifffile.imwrite(path, PIXELS[0], metadata=None, **tags(setting))
        assert mp.read(path).pixel_size == size
    if tags is metaseries:
        assert (mp.read(path).channels, stage_position(path)) == (("A&B",), (3, -2))


IMAGEJ = {
    "description": "ImageJ=1.54\nunit=um\nspacing=2\nxorigin=3\nfinterval=1\n",
    "resolution": (2, 2),
}


@given(
    st.sampled_from([metaseries("on"), sightx("MAG"), IMAGEJ]),
    st.integers(0, 500),
    st.integers(0, 9),
    st.sampled_from(["", "0", "-", "nan", "1e999", "1e-320", '"', "<", "\n", "&#0;"]),
)
def test_any_description_leaves_the_pixels_alone(tmp_path_factory, tags, start, length, insert):
    text, path = tags["description"], tmp_path_factory.mktemp("any") / "a.tif"
    start %= len(text)
    changed = {**tags, "description": text[:start] + insert + text[start + length :]}
    tifffile.imwrite(path, PIXELS[0], metadata=None, **changed)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(mp.read(path), PIXELS[0])
