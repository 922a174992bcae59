"""Writing through a real scheduler and two worker processes, on the loopback interface."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.engine.raster import Raster


class Pattern(Raster):
    """Notes which processes read it. With `fatal`, the first to reach its foot is killed."""

    def __init__(self, notes: Path, *, fatal=False):
        super().__init__((3000, 4200), "uint8", has_samples=False, block=(1024, 1024))
        self.notes, self.fatal = notes, fatal
        notes.mkdir()

    def read(self, plane, box):
        (self.notes / str(os.getpid())).touch()
        if self.fatal and box.y0 and box.x1 == self.width and not (self.notes / "0").exists():
            (self.notes / "0").touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        y, x = np.ogrid[box.slices]
        return (y * 7).astype("uint8") ^ (x // 3).astype("uint8")

    def readers(self):
        return {int(path.name) for path in self.notes.iterdir()}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("name", "fatal"),
    [("a.ome.zarr", False), ("a.tif", False), ("a.ome.zarr", True), ("a.ome.tif", True)],
)
def test_workers_write_what_threads_write(tmp_path, client, name, fatal):
    source = Pattern(tmp_path / "notes", fatal=fatal)
    with Job(client=client).active() as job:
        mp.write(mp.invert(mp.Image(source)), tmp_path / name)
    assert source.readers() and os.getpid() not in source.readers()
    assert len(source.readers()) >= 2 and not any("this computer" in note for note in job.notes)
    assert (0 in source.readers()) == fatal

    mp.write(mp.invert(mp.Image(Pattern(tmp_path / "more notes"))), tmp_path / f"local-{name}")
    found, expected = mp.read(tmp_path / name), mp.read(tmp_path / f"local-{name}")
    assert len(found.levels) == 3
    pairs = zip((found.raster, *found.levels), (expected.raster, *expected.levels), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_array_equal(compute(ours), compute(theirs))


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif"])
def test_workers_filter_a_folder_of_slices_across_z(tmp_path, client, rng, name):
    for z in (0, 1, 2, 4, 5, 6):
        mp.write(rng.random((20, 30), np.float32), tmp_path / f"z{z}.tif")
    result = mp.gaussian_blur(mp.read(tmp_path), 1, sigma_z=1)
    with Job(client=client).active() as job:
        mp.write(result, tmp_path / name)
    assert not any("this computer" in note for note in job.notes)
    np.testing.assert_array_equal(mp.read(tmp_path / name).with_nan(), result.with_nan())


def test_workers_fetch_from_an_address(tmp_path, client, server):
    mp.write(pixels := np.arange(6000, dtype="u2").reshape(3, 40, 50), tmp_path / "a.zarr")
    with Job(client=client).active() as job:
        mp.write(mp.read(server.url), tmp_path / "b.zarr")
    assert not any("this computer" in note for note in job.notes)
    np.testing.assert_array_equal(mp.read(tmp_path / "b.zarr"), pixels)
