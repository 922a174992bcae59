import pickle
import warnings

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.io.listing import find_images
from napari_microprep.io.reading import files_of, identity_of, list_series, stage_position

PIXELS = np.random.default_rng(0).integers(1, 4000, (2, 2, 9, 12)).astype("uint16")
"""Two positions of two channels, each plane in a file of its own."""


def document(body, uuid):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:{uuid}">{body}</OME>'


def image_element(position, name):
    data = "".join(
        f'<Channel Name="w{c}" Color="16711935" SamplesPerPixel="1"/>'
        f'<TiffData FirstC="{c}" IFD="0">'
        f'<UUID FileName="s{position}{c}.ome.tif">urn:s{position}{c}</UUID></TiffData>'
        for c in range(2)
    )
    return (
        f'<Image Name="{name}"><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="12" SizeY="9" '
        f'SizeC="2" SizeZ="1" SizeT="1" PhysicalSizeX="{position + 1}">{data}'
        f'<Plane PositionX="-{position}" PositionXUnit="mm" PositionY="7"/></Pixels></Image>'
    )


BODY = image_element(0, "Overview") + image_element(1, "Map")


def write_set(folder, holder=None, body=BODY):
    """`holder` names the only file that holds the description; by default, all do."""
    for position, c in np.ndindex(2, 2):
        name = f"s{position}{c}.ome.tif"
        own = body if holder in (None, name) else f'<BinaryOnly MetadataFile="{holder}"/>'
        xml, padding = document(own, name[:3]), "x" * (1 + 100 * position + 10 * c)
        tifffile.imwrite(
            folder / name,
            PIXELS[position, c],
            description=xml,
            metadata=None,
            software=padding,
            resolution=(1e4, 1e4),
            resolutionunit="centimeter",
        )
    if holder and holder.endswith(".ome"):
        (folder / holder).write_text(document(body, "companion"), encoding="utf-8")
    return sorted(folder.iterdir())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("holder", [None, "s00.ome.tif", "set.companion.ome"])
def test_any_member_opens_its_own_image_with_its_own_calibration(tmp_path, holder):
    paths = write_set(tmp_path, holder)
    for position, c in np.ndindex(2, 2):
        path = tmp_path / f"s{position}{c}.ome.tif"
        image = pickle.loads(pickle.dumps(mp.read(path)))
        np.testing.assert_array_equal(image, PIXELS[position])
        assert (image.axes, image.pixel_size) == ("CYX", (position + 1,) * 2)
        assert (image.channels, image.channel_colours) == (("w0", "w1"), ("#00ff00",) * 2)
        assert stage_position(path) == (7, -1000 * position)
        assert sorted(files_of(path)) == paths
    assert len({identity_of(path) for path in paths}) == len(find_images(tmp_path)) == 2
    other = mp.read(paths[-1], "Map")
    np.testing.assert_array_equal(other, PIXELS[1])
    assert stage_position(other) == (7, -1000)


def test_no_member_is_overwritten(tmp_path):
    first, *others = write_set(tmp_path, "s00.ome.tif")
    for sibling in others:
        with pytest.raises(ValueError, match="would change the input"):
            mp.write(mp.read(first), sibling, overwrite=True)


def test_a_renamed_member_is_known_by_its_uuid(tmp_path):
    write_set(tmp_path)[3].rename(tmp_path / "other.tif")
    np.testing.assert_array_equal(mp.read(tmp_path / "other.tif"), PIXELS[1])
    np.testing.assert_array_equal(mp.read(tmp_path / "s00.ome.tif"), PIXELS[0])
    with pytest.raises(ValueError, match=r"s10\.ome\.tif is incomplete: s11\.ome\.tif"):
        mp.read(tmp_path / "s10.ome.tif")


def test_a_member_without_its_description_says_so(tmp_path):
    write_set(tmp_path, "set.companion.ome")[-1].unlink()
    with pytest.warns(UserWarning, match=r"set\.companion\.ome is missing"):
        image = mp.read(tmp_path / "s10.ome.tif")
    np.testing.assert_array_equal(image, PIXELS[1, 0])
    assert image.pixel_size is None


def test_a_member_that_is_stored_in_another_way_is_refused(tmp_path):
    first, second, *_ = write_set(tmp_path)
    xml = document(BODY, "s01")
    tifffile.imwrite(second, PIXELS[0, 1], description=xml, metadata=None, byteorder=">")
    with pytest.raises(ValueError, match=r"s01\.ome\.tif is stored in another way"):
        mp.read(first)


def test_a_file_of_another_run_under_a_members_name_is_mentioned(tmp_path):
    first, second, *_ = write_set(tmp_path)
    tifffile.imwrite(second, PIXELS[1, 1], description=document(BODY, "other"), metadata=None)
    with pytest.warns(UserWarning, match=r"s01\.ome\.tif may come from another run"):
        mp.read(first)


def test_several_images_in_one_file(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as tiff:
        tiff.write(PIXELS[0, 0, :4, :4], metadata={"Name": "macro image"})
        for number, pixels in enumerate(PIXELS, 1):
            tiff.write(
                pixels, metadata={"axes": "TYX", "Name": f"B/{number}", "PhysicalSizeX": number}
            )
    assert [(s.name, s.kind, s.is_default) for s in list_series(path)] == [
        ("macro image", "preview", False),
        ("B/1", "image", True),
        ("B/2", "image", False),
    ]
    with pytest.warns(UserWarning, match=r"2 separate images, and only series 1 \(B/1\)"):
        np.testing.assert_array_equal(mp.read(path), PIXELS[0])
    for wish in (2, "2", "b/2", np.int64(2)):
        image = mp.read(path, series=wish)
        assert (image.name, image.series, image.pixel_size) == ("a B-2", 2, (2, 2))
        np.testing.assert_array_equal(image, PIXELS[1])
    for wish in (3, -1, "C"):
        with pytest.raises(ValueError, match=r"a\.ome\.tif has no series .*1 \(B/1\)"):
            mp.read(path, series=wish)


ODD = st.sampled_from(["", "0", "7", "-1", "nan", "1e999", "../", '"', "<", "é", "s00.ome.tif"])


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, BODY.count('"') // 2 - 1), ODD), min_size=1, max_size=3))
def test_any_description_gives_an_image_or_a_refusal_by_name(tmp_path_factory, changes):
    parts = BODY.split('"')
    for place, value in changes:
        parts[2 * place + 1] = value
    paths = write_set(tmp_path_factory.mktemp("any"), "set.companion.ome", '"'.join(parts))
    try:
        with warnings.catch_warnings(action="ignore"):
            assert np.isin(mp.read(paths[1]), PIXELS).all()
    except ValueError as error:
        assert ".ome.tif" in str(error)
