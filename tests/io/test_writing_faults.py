"""Killed, cancelled or out of disk while writing: the earlier result stays whole."""

import subprocess
import sys

import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.engine.execution.job import Cancelled, Job

NAMES = ["a.tif", "a.ome.tif", "a.ome.zarr", "a.png"]
EARLIER = np.arange(600, dtype="uint8").reshape(20, 30)

STALLS = """
import sys, numpy as np, napari_microprep as mp
from napari_microprep.engine.execution.job import Job

def stall(label, done, total):
    if done == 1:
        print("half-way", flush=True)
        sys.stdin.readline()

with Job(on_progress=stall, workers=1).active():
    mp.write(np.ones((3000, 3000), "uint8"), sys.argv[1], overwrite=True)
"""

RUNS_OUT = """
import resource, sys, numpy as np, napari_microprep as mp
noise = np.random.default_rng(0).integers(0, 256, (3000, 3000), "uint8")
resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))
try:
    mp.write(noise, sys.argv[1], overwrite=True, compression=sys.argv[2])
except OSError as error:
    print(error)
"""


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def stalled_writer(path):
    command = [sys.executable, "-c", STALLS, path]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "half-way\n"
    return process


@pytest.mark.parametrize("name", ["a.tif", "a.ome.zarr"])
@pytest.mark.parametrize("earlier", [True, False])
def test_killed(tmp_path, name, earlier):
    if earlier:
        mp.write(EARLIER, tmp_path / name)
    before = contents(tmp_path)
    with stalled_writer(tmp_path / name) as process:
        process.kill()
    after = contents(tmp_path)
    assert before.items() < after.items()
    assert (tmp_path / name).exists() == earlier

    mp.write(EARLIER, tmp_path / "next.png")
    (tmp_path / "next.png").unlink()
    assert contents(tmp_path) == before


def test_a_live_run_is_left_alone(tmp_path):
    with stalled_writer(tmp_path / "slow.tif") as process:
        mp.write(EARLIER, tmp_path / "quick.tif")
        process.communicate("go on\n")
    assert process.returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["quick.tif", "slow.tif"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("when", ["first", "last"])
def test_cancelled(tmp_path, name, when):
    def cancel(label, done, total):
        if done == (1 if when == "first" else total):
            job.cancel()

    mp.write(EARLIER, tmp_path / name)
    before = contents(tmp_path)
    job = Job(on_progress=cancel, workers=2)
    with job.active(), pytest.raises(Cancelled):
        mp.write(np.ones((3000, 3000), "uint8"), tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on file size to set")
@pytest.mark.parametrize(
    ("name", "compression"), [*((name, "auto") for name in NAMES), ("a.tif", "none")]
)
def test_out_of_disk(tmp_path, name, compression):
    mp.write(EARLIER, tmp_path / name)
    before = contents(tmp_path)
    command = [sys.executable, "-c", RUNS_OUT, tmp_path / name, compression]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == (
        f"cannot write {tmp_path / name}: File too large\n",
        "",
    )
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("a.tif", "a.tif"),
        ("a.tif", "folder/../a.tif"),
        ("a.zarr", "a.zarr"),
        ("a.zarr", "a.zarr/0/b.tif"),
        ("a.zarr/0", "a.zarr"),
    ],
)
def test_the_input_is_never_written_on(tmp_path, source, target):
    (tmp_path / "folder").mkdir()
    mp.write(EARLIER, tmp_path / source.split("/")[0])
    before = contents(tmp_path)
    image = mp.invert(mp.Image(EARLIER).replace(path=tmp_path / source))
    with pytest.raises(ValueError, match="would change the input"):
        mp.write(image, tmp_path / target, overwrite=True)
    assert contents(tmp_path) == before


def test_a_further_input_is_never_replaced(tmp_path):
    mp.write(markers := np.eye(8, dtype="u1"), path := tmp_path / "markers.tif")
    result = mp.watershed(mp.Image(np.ones((8, 8), "u1")), mp.read(path))
    with pytest.raises(ValueError, match=r"the input, markers\.tif"):
        mp.write(result, path, overwrite=True)
    assert np.array_equal(mp.read(path), markers)
