"""OME-Zarr from a server of the test's own, on loopback."""

import json
import pickle

import fsspec
import numpy as np
import pytest
import zarr

import napari_microprep as mp
from napari_microprep.cli.main import main
from tests.io.formats.test_zarr_reader import PIXELS, write


@pytest.mark.parametrize(
    ("version", "options"), [("0.4", {}), ("0.5", {}), ("0.5", {"shards": (1, 2, 80, 400)})]
)
def test_pixels_are_fetched_when_needed_and_by_workers_too(tmp_path, server, version, options):
    write(tmp_path / "a.zarr", version, **options)
    image = mp.read(server.url + "/")
    assert (image.name, image.pixel_size, len(image.levels)) == ("a", (0.1, 0.2), 1)
    assert all(".z" in path[-10:] or path.endswith("zarr.json") for path in server.asked)
    assert image.raster.worker_readable
    assert np.array_equal(mp.Image(pickle.loads(pickle.dumps(image.raster))), PIXELS)


def test_the_layout_of_bioformats2raw_needs_no_listing(tmp_path, server, capsys):
    zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    write(tmp_path / "a.zarr/0", "0.4")
    write(tmp_path / "a.zarr/1", "0.4", PIXELS + 1)
    assert np.array_equal(mp.read(server.url, 1), PIXELS + 1)
    assert main(["info", server.url]) == 0
    assert "(2, 3, 70, 600)" in capsys.readouterr().out


@pytest.mark.parametrize("fault", [403, 500, 503, "hang up", "cut off"])
def test_a_failure_is_never_blank_pixels_and_is_not_remembered(tmp_path, server, fault):
    write(tmp_path / "a.zarr")
    image = mp.read(server.url)
    server.faults["/a.zarr/s0/c/1/0/1/1"] = fault
    with pytest.raises(OSError, match=r"s0/c/1/0/1/1 of a\.zarr could not be fetched"):
        np.asarray(image)
    server.faults.clear()
    assert np.array_equal(image, PIXELS)


def test_a_chunk_that_is_not_stored_is_blank_with_a_warning(tmp_path, server):
    (write(tmp_path / "a.zarr") / "s0/c/0/0/0/0").unlink()
    with pytest.warns(UserWarning, match="stores no pixels"):
        assert np.count_nonzero(np.asarray(mp.read(server.url)) == 0) == 2 * 40 * 200


def test_an_address_without_an_image_is_refused(server):
    with pytest.raises(ValueError, match=r"a\.zarr was not found"):
        mp.read(server.url)


def test_an_object_store(tmp_path):
    store = fsspec.filesystem("memory")
    store.put(str(write(tmp_path / "a.zarr")), root := f"/{tmp_path.name}.zarr", recursive=True)
    assert np.array_equal(mp.read(f"memory:/{root}"), PIXELS)
    store.rm(root, recursive=True)


def test_an_address_in_a_recipe_or_an_image_is_never_fetched(tmp_path, server):
    header = write(tmp_path / "b.zarr", "0.4") / ".zattrs"
    header.write_text(header.read_text().replace('"s0"', json.dumps(server.url)))
    with pytest.raises(ValueError, match="outside itself"):
        mp.read(tmp_path / "b.zarr")
    steps = [{"watershed": {"markers": server.url}}]
    (tmp_path / "recipe.yaml").write_text(json.dumps({"version": 2, "steps": steps}))
    with pytest.raises(ValueError, match="no file"):
        mp.Recipe.load(tmp_path / "recipe.yaml")
    assert not server.asked
