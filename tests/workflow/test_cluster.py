"""A real scheduler and two worker processes, on loopback."""

import socket
import sys
import time

import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import napari_microprep as mp
from napari_microprep.cli.main import main
from napari_microprep.engine.execution import cluster as clusters
from napari_microprep.engine.execution.job import Cancelled, Job, check_cancelled, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.filters.image_parameter import OptionalImage
from napari_microprep.io.reading import FileRaster
from napari_microprep.sample_data import ore_mosaic
from napari_microprep.workflow.batch.running import Batch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = [
    {"correct_illumination": {"background": "auto", "offset": "zero"}},
    {"delineate": {"threshold": "auto"}},
    {"opening_by_reconstruction": {"footprint": "disk:3"}},
    {"area_fractions": {"thresholds": [48, 105, 175]}},
]


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", processes=True, silence_logs=50, **options) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "mosaic.tif"
    mp.write(ore_mosaic((4500, 6200)), path, compression="none", pyramid=False)
    return path


@pytest.fixture(scope="module")
def on_threads(source):
    return np.asarray(mp.Recipe(STEPS)(mp.read(source)))


def test_the_command_gives_the_same_pixels_and_table(cluster, source, on_threads, tmp_path):
    mp.Recipe(STEPS).save(recipe := tmp_path / "recipe.yaml")
    arguments = ["run", str(recipe), str(source), "--format", "ome.zarr", "--out", str(tmp_path)]
    assert main([*arguments, "--scheduler", cluster.scheduler_address]) == 0
    np.testing.assert_array_equal(mp.read(tmp_path / "mosaic.ome.zarr"), on_threads)
    darkest = np.count_nonzero(on_threads < 48)
    assert f",{darkest}," in (tmp_path / "measurements.csv").read_text(encoding="utf-8-sig")


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.tif"])
def test_with_the_active_client_no_pixels_pass_through_it(
    cluster, source, tmp_path, monkeypatch, name
):
    result = mp.delineate(mp.read(source), threshold=30)
    expected = np.asarray(result)
    with Client(cluster) as client, monkeypatch.context() as patch:
        for method in ("read", "read_into"):
            patch.setattr(FileRaster, method, lambda *_: pytest.fail("the client read pixels"))
        mp.write(result, tmp_path / name)
        lazily = result.data[:900].compute()
        assert not any(client.run(lambda: {"qtpy", "napari"} & set(sys.modules)).values())
    np.testing.assert_array_equal(mp.read(tmp_path / name), expected)
    np.testing.assert_array_equal(lazily, expected[:900])


@pytest.mark.parametrize(
    "work",
    [
        lambda image: mp.reconstruction(image // 2, image),
        lambda image: mp.delineate(image, "auto"),
        lambda image: mp.area_fractions(image, [100]),
    ],
)
def test_an_array_that_the_cluster_holds_gives_the_same(cluster, work):
    pixels = np.asarray(ore_mosaic((200, 300)))
    expected = work(pixels)
    with Client(cluster):
        held = da.from_array(pixels, (70, 110)).map_blocks(np.copy).persist()
        np.testing.assert_array_equal(np.asarray(work(held)), expected)


def test_cancelling_stops_a_task_that_is_running(cluster, tmp_path):
    def endless(folder):
        (folder / "started").touch()
        try:
            for _ in range(3000):
                check_cancelled()
                time.sleep(0.01)
        except Cancelled:
            (folder / "stopped").touch()
            raise

    with Client(cluster), Job().active() as job:
        job.stop.is_set = (tmp_path / "started").exists
        with pytest.raises(Cancelled):
            list(map_tasks(endless, [tmp_path], label="Waiting", worker_readable=True))
        for _ in range(3000):
            if not (tmp_path / "stopped").exists():
                time.sleep(0.01)
    assert (tmp_path / "stopped").exists()


def test_the_warnings_of_workers_reach_the_user(cluster):
    with Client(cluster), Job().active() as job:
        list(map_tasks(warn, ["take care"], label="Warning", worker_readable=True))
    assert job.warnings == ["take care"]


def test_a_killed_worker_changes_nothing(cluster, source, on_threads, tmp_path):
    killed = {}

    def kill_a_worker(label, done, total):
        first_or_last = not killed or label.startswith("Writing")
        if total > 4 and done == 1 and first_or_last and label not in killed:
            client.wait_for_workers(2)
            killed[label] = min(client.run(lambda: psutil.Process().pid).values())
            psutil.Process(killed[label]).kill()

    with Client(cluster) as client, Job(on_progress=kill_a_worker).active():
        mp.write(mp.Recipe(STEPS)(mp.read(source)), tmp_path / "out.ome.zarr")
    assert len(killed) >= 2
    np.testing.assert_array_equal(mp.read(tmp_path / "out.ome.zarr"), on_threads)


def test_a_scheduler_that_does_not_answer_is_one_line(source, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(clusters, "SECONDS_TO_CONNECT", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert main(["invert", str(source), str(tmp_path / "out.tif"), "--scheduler", address]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"no dask scheduler answers at {address}" in line


def test_one_slide_of_a_batch_is_shared_between_the_workers(cluster, source, tmp_path):
    def tasks_done(dask_worker):
        return dask_worker.state.executed_count

    recipe = mp.Recipe([{"delineate": {"threshold": 30}}, STEPS[-1]])
    with Client(cluster) as client:
        client.wait_for_workers(2)
        before = client.run(tasks_done)
        (batch := Batch(recipe, [source], tmp_path)).run()
        done = [count - before[worker] for worker, count in client.run(tasks_done).items()]
    assert batch.items[0].status == "done" and min(done) >= sum(done) // 5 >= 2
    assert "this computer" not in str(batch.items[0].said)


def test_what_runs_on_the_client_says_so(cluster):
    with Client(cluster), Job().active() as job:
        list(map_tasks(abs, [1, 2], label="Counting"))
    assert "“Counting” ran on this computer" in job.notes[0]


@pytest.fixture
def halved(tmp_path):
    """Makes a step that notes the pixels of each call, in whichever process; gives their sum."""
    log = tmp_path / "calls.txt"

    def make(**options):
        @mp.step(dtype=np.uint8, **options)
        def halved(pixels):
            with log.open("a") as file:
                print(pixels.size, file=file)
            return pixels // 2

        # The smaller calls try the margin.
        return halved, lambda: sum(n for n in map(int, log.read_text().split()) if n > 50_000)

    return make


TWO_READERS = [
    {"halved": {"as": "half"}},
    {"local_threshold": {"size": 9, "as": "mask"}},
    {"invert": {"from": "half", "roi": "mask"}},
    {"histogram": {"from": "half"}},
]


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "field.tif"
    mp.write(ore_mosaic((4096, 3000)), path, compression="none", pyramid=False)
    return path


@pytest.mark.parametrize("way", ["write", "data", "batch"])
def test_a_result_with_two_readers_is_computed_once(cluster, field, halved, tmp_path, way):
    _, pixels_computed = halved(margin=0)
    recipe, image, half = mp.Recipe(TWO_READERS), mp.read(field), np.asarray(mp.read(field)) // 2
    with Client(cluster), Job().active() as job:
        if way == "write":
            mp.write(recipe(image), tmp_path / "field.tif")
        elif way == "batch":
            Batch(recipe, [field], tmp_path).run()
        found = recipe(image).data.compute() if way == "data" else mp.read(tmp_path / "field.tif")
    assert pixels_computed() == half.size
    assert "this computer" not in str(job.said())
    np.testing.assert_array_equal(found, mp.invert(half, roi=mp.local_threshold(half, 9)))


class Sum(mp.Step):
    name = "sum_of_two"
    other: OptionalImage = mp.parameter(help="What to add.")

    def apply(self, tile, out):
        out[...] = tile.pixels + tile.input("other")


@pytest.mark.parametrize("kind", ["file", "dask"])
def test_one_graph_computes_a_result_once_for_two_readers(cluster, field, halved, kind):
    _, pixels_computed = halved(margin=0)
    recipe = mp.Recipe([{"halved": {"as": "half"}}, "invert", {"sum_of_two": {"other": "half"}}])
    pixels = np.asarray(image := mp.read(field))
    with Client(cluster):
        lazy = recipe(image).data if kind == "file" else recipe(da.from_array(pixels, 1500))
        np.testing.assert_array_equal(lazy.compute(), 255)
    assert pixels_computed() == pixels.size


def test_a_whole_plane_is_computed_by_one_worker(cluster, field, halved, tmp_path):
    step, pixels_computed = halved()
    with Client(cluster):
        mp.write(step(mp.read(field)), tmp_path / "out.ome.zarr")
    assert pixels_computed() == 4096 * 3000
    np.testing.assert_array_equal(
        mp.read(tmp_path / "out.ome.zarr"), np.asarray(mp.read(field)) // 2
    )


def test_a_volume_is_reconstructed_by_one_worker(cluster, halved, tmp_path):
    volume = np.asarray(ore_mosaic((8 * 500, 500))).reshape(8, 500, 500)
    mp.write(mp.Image(volume, axes="ZYX"), tmp_path / "volume.ome.tif")
    step, pixels_computed = halved(margin=0)
    with Client(cluster):
        result = mp.fill_holes(step(mp.read(tmp_path / "volume.ome.tif")), connectivity=6)
        mp.write(result, tmp_path / "out.ome.zarr")
    assert pixels_computed() == volume.size
    expected = mp.fill_holes(mp.Image(volume // 2, axes="ZYX"), connectivity=6)
    np.testing.assert_array_equal(mp.read(tmp_path / "out.ome.zarr"), expected)


def test_a_result_outlives_the_workers_that_held_it(cluster, field, tmp_path):
    recipe = mp.Recipe([{"invert": {"as": "dark"}}, {"histogram": {}}])
    expected = ~np.asarray(mp.read(field))
    with Client(cluster) as client:
        result = recipe.run(mp.read(field), [None], measuring=True).result()
        result.raster.prepare()
        psutil.Process(min(client.run(lambda: psutil.Process().pid).values())).kill()
        mp.write(result, tmp_path / "out.ome.zarr")
    np.testing.assert_array_equal(mp.read(tmp_path / "out.ome.zarr"), expected)
    np.testing.assert_array_equal(result, expected)


def test_the_workers_find_the_objects_of_a_step_of_ones_own(cluster, source):
    @mp.step(margin=8, labels=True)
    def one_in_each_cell(pixels):
        ids = np.zeros(pixels.shape, np.uint8)
        ids[20, 20] = clusters.on_worker()
        return ids

    with Client(cluster):
        assert np.asarray(one_in_each_cell(mp.read(source))).max() == 3 * 4
